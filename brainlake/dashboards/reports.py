"""Writes reports, each as one HTML file with no script and nothing to fetch."""

from collections.abc import Mapping
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from markupsafe import Markup

import brainlake
from brainlake.dashboards import markup
from brainlake.dashboards.cached_store import CachedStore
from brainlake.dashboards.figures.style import MEDIA_TYPES, figure_bytes
from brainlake.dashboards.markup import tag
from brainlake.dashboards.plotting import check_options, result_figure
from brainlake.dashboards.qc.report import study_report, subject_report
from brainlake.dashboards.results.maps import VIEW
from brainlake.dashboards.results.report import result_report
from brainlake.errors import BrainlakeError, listed
from brainlake.formats.paths import PathLike, as_path
from brainlake.pipeline.export.output_folder import write_together
from brainlake.pipeline.study import Study
from brainlake.store.access import is_writable

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def report(
    store: PathLike,
    result: str | None = None,
    *,
    out: PathLike,
    subject: str | None = None,
    overwrite: bool = False,
    **view: Any,
) -> Path:
    """Write a result, a participant's QC or, with neither, the study's QC as one HTML file.

    Parameters
    ----------
    result
        The name of a saved result.
    out
        The file. A result's map alone is written if it ends in .png, .svg or .pdf.
    subject
        A participant's ID, alone or with a session.
    view
        Options that choose a result's map, as in `plot`.
    """
    cached, path = CachedStore(Study(store).path), as_path(out)
    form = path.suffix.lower().removeprefix(".")
    check_options(view, VIEW)
    if (result and subject) or (view and not result):
        raise BrainlakeError("Report either a RESULT, with options for its view, or a --subject.")
    if form in MEDIA_TYPES and not result:
        raise BrainlakeError(
            f"A QC report must end in .html. For a map, name a result: "
            f"{listed(cached.results) or 'there is none yet'}."
        )
    if form not in ("html", "htm", *MEDIA_TYPES):
        raise BrainlakeError(
            f"--out must end in .html, or for a result's map in .png, .svg or .pdf: {path}"
        )
    if cached.root in path.resolve().parents:
        raise BrainlakeError(f"{path} lies inside the store. Write it elsewhere.")
    if not is_writable(path.parent):
        raise BrainlakeError(
            f"{path.absolute().parent} is read-only for you. Choose another --out."
        )
    if path.exists() and not overwrite:
        raise BrainlakeError(f"{path} exists. Choose another name, or add --overwrite.")
    if result and form in MEDIA_TYPES:
        content = figure_bytes(result_figure(cached, result, view), form, 300)
    else:
        content = report_html(cached, result, subject, view).encode(errors="replace")
    write_together(path.parent, lambda aside: (aside / path.name).write_bytes(content), overwrite)
    return path


def report_html(
    cached: CachedStore, result: str | None, subject: str | None, view: Mapping[str, Any]
) -> str:
    """Return the whole page for a result, a participant's QC or, with neither, the study's QC."""
    if result:
        title, body = result, result_report(cached, result, view)
    elif subject:
        title, body = f"QC of {subject}", subject_report(cached, subject)
    else:
        title, body = "Quality control", study_report(cached)
    now = f"{datetime.now(UTC):%Y-%m-%d %H:%M} UTC"
    made = f"{cached.root.name}, {now}, brainlake {brainlake.__version__}"
    head = [
        tag("meta", charset="utf-8"),
        tag("meta", name="viewport", content="width=device-width"),
        tag("meta", http_equiv="Content-Security-Policy", content=_POLICY),
        tag("link", rel="icon", href="data:,"),
        tag("title", title),
        tag("style", Markup(markup.static_text("style.css"))),
    ]
    heading = tag("div.line", tag("h1", title), tag("span.muted.push", made))
    page = tag(
        "html",
        tag("head", head),
        tag("body.brainlake.report", tag("main", heading, body)),
        lang="en",
    )
    return f"<!DOCTYPE html>\n{page}\n"
