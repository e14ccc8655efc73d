"""Reports: one HTML file each, with no script and nothing to fetch."""

import os
import uuid
from collections.abc import Mapping
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
from markupsafe import Markup

import brainlake
from brainlake.dashboards import markup
from brainlake.dashboards.figures.style import MEDIA_TYPES, figure_bytes
from brainlake.dashboards.library import Library
from brainlake.dashboards.markup import card, data_address, figure_image, joined, notice, tag
from brainlake.dashboards.plotting import (
    check_options,
    chosen_position,
    quality_figure,
    result_figure,
)
from brainlake.dashboards.quality import listing, study_sections, subject_sections
from brainlake.dashboards.quality.scan import pipeline_pictures, thumbnail, views_of
from brainlake.dashboards.results import sections
from brainlake.dashboards.results.clusters import findings
from brainlake.dashboards.results.description import headline
from brainlake.dashboards.results.maps import choose_map, mapped_dim
from brainlake.errors import BrainlakeError, counted, listed
from brainlake.pipeline.qc.rating import find_participants
from brainlake.pipeline.study import Study
from brainlake.store.attachments.pictures import read_picture
from brainlake.store.identifiers import participant_key
from brainlake.store.scores import load_rules
from brainlake.store.spaces import space_of

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_VIEW_OPTIONS = (
    "statistic",
    "correction",
    "alpha",
    "threshold",
    "faint",
    "surface",
    "at",
    "contrast",
)
_WORST_LISTED, _WORST_PICTURED, _MOST_CLUSTERS = 10, 6, 30


def report(
    store: str | os.PathLike[str],
    result: str | None = None,
    *,
    out: str | os.PathLike[str],
    subject: str | None = None,
    overwrite: bool = False,
    **view: Any,
) -> Path:
    """Write a result, a participant's QC or, with neither, the study's QC as one HTML file.

    A result's map alone is written if ``out`` ends in .png, .svg or .pdf. ``view`` chooses the
    map, as in `plot`.
    """
    library, path = Library(Study(store).path), Path(out).expanduser()
    form = path.suffix.lower().removeprefix(".")
    check_options(view, _VIEW_OPTIONS)
    if (result and subject) or (view and not result):
        raise BrainlakeError("Report either a RESULT, with options for its view, or a --subject.")
    if form not in ("html", "htm", *(MEDIA_TYPES if result else ())):
        raise BrainlakeError(
            f"--out must end in .html, or for a result's map in .png, .svg or .pdf: {path}"
        )
    if library.root in path.resolve().parents:
        raise BrainlakeError(f"{path} lies inside the store. Write it elsewhere.")
    if path.exists() and not overwrite:
        raise BrainlakeError(f"{path} exists. Choose another name, or add --overwrite.")
    if result and form in MEDIA_TYPES:
        content = figure_bytes(
            result_figure(library, library.result(result), result, view), form, 300
        )
    else:
        content = report_html(library, result, subject, view).encode(errors="replace")
    path.parent.mkdir(parents=True, exist_ok=True)
    aside = path.with_name(f".{uuid.uuid4().hex}")
    try:
        aside.write_bytes(content)
        return aside.replace(path)
    finally:
        aside.unlink(missing_ok=True)


def report_html(
    library: Library, result: str | None, subject: str | None, view: Mapping[str, Any]
) -> str:
    if result:
        title, body = result, _result(library, result, view)
    elif subject:
        title, body = f"QC of {subject}", _subject(library, subject)
    else:
        title, body = "Quality control", _study(library)
    now = f"{datetime.now(UTC):%Y-%m-%d %H:%M} UTC"
    made = f"{library.root.name}, {now}, brainlake {brainlake.__version__}"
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


def _result(library: Library, name: str, view: Mapping[str, Any]) -> Markup:
    result = library.result(name)
    parts = [
        sections.warnings_of(result.attrs, library.why_stale(name)),
        sections.own_findings(result),
    ]
    if not mapped_dim(result):
        return joined(tag("p", headline(result.attrs)), parts, sections.details(library, name))
    anatomy = library.anatomy(space_of(result))
    every = "contrast" in result.dims and not view.get("contrast")
    for level in [{"contrast": str(c)} for c in result["contrast"].values] if every else [{}]:
        choice = {**view, **level}
        shown = choose_map(result, choice)
        position = chosen_position(anatomy, shown, view.get("at"))
        around = anatomy.around(shown.layer, position, view.get("surface", ""))
        caption = tag("p", shown.summary, " ", shown.meaning, " ", anatomy.remark)
        heading = headline(result.attrs, shown.test)
        parts.append(card(heading or name, markup.picture(around, shown.layer, name), caption))
        title, table = findings(shown, anatomy.space)
        if len(table):
            parts.append(card(title, markup.table(table.drop(columns="position"), _MOST_CLUSTERS)))
        try:
            values = figure_image(
                result_figure(library, result, name, choice | {"show": "subjects"}), "subjects"
            )
        except BrainlakeError:
            continue
        bias = "The peak was picked for its strength, so the effect looks larger here than it is."
        parts.append(
            card("The subjects' values", values, not view.get("at") and tag("p.muted", bias))
        )
    return joined(parts, sections.details(library, name))


def _study(library: Library) -> Markup:
    if not library.measures:
        raise BrainlakeError(f"{library.root} has no scans to report on yet.")
    completeness, rules = study_sections.Completeness.of(library), load_rules(library.root)
    applied = ["PhiPipe's limits for motion and quality", "unusual scans"] * rules.defaults
    return joined(
        study_sections.tiles(library, completeness),
        completeness.html(),
        study_sections.stages_card(library.stages()),
        study_sections.measures_card(library),
        study_sections.demographics(library.participants()),
        notice(
            f"Rules that flag scans: {listed([*applied, *rules.own], 50) or 'none'}. "
            "Only scans rated as failed leave analyses."
        ),
        (_measure(library, name) for name in library.measures),
    )


def _measure(library: Library, name: str) -> Markup:
    found, verdicts = library.assessment(name), library.verdicts(name)
    labels, view = found.scans["subject"].tolist(), next(iter(views_of(library, name)))
    rows = [
        row
        for place, row in enumerate(found.worst_first)
        if place < _WORST_LISTED
        or found.reasons[row]
        or any(rating.verdict != "pass" for rating in verdicts.get(labels[row], ()))
    ]
    site = listing.site_column(listing.grouping_columns(found.scans))
    tiles = (
        tag(
            f"div{'.flagged' * bool(found.reasons[row])}",
            tag("b", labels[row]),
            tag(
                "img",
                src=data_address(thumbnail(library, name, labels[row], view), "image/png"),
                alt="",
            ),
        )
        for row in rows[:_WORST_PICTURED]
    )
    unscored = f"No metrics yet for {counted(found.unscored, 'scan')}: run `brainlake qc`."
    return card(
        name,
        found.unscored > 0 and notice(unscored, "warn"),
        not found.metrics.empty
        and tag("div.wide", figure_image(quality_figure(library, name), name)),
        tag("h3", "Flagged, doubted and worst scans"),
        listing.scan_list(
            found, verdicts, np.array(rows), listing.table_metrics(found, [], 5), site
        ),
        tag("div.gallery", tiles),
    )


def _subject(library: Library, subject: str) -> Markup:
    who = find_participants(library.root, [subject]).get(subject)
    if who is None:
        raise BrainlakeError(f"No participant or session with scans is called {subject!r}.")
    parts = []
    for name in library.measures:
        scans = library.measure(name).scans
        own = scans["participant"].map(participant_key) == participant_key(who.participant)
        for row in map(
            int, np.flatnonzero(own & ((scans["session"] == who.session) | (not who.session)))
        ):
            label, checksum = scans[["subject", "values_checksum"]].iloc[row]
            history = subject_sections.history_list(
                library.histories(name).get(label, []), name, checksum
            )
            facts = [
                subject_sections.metrics_card(library, name, row),
                subject_sections.covariates_card(library, name, row),
            ]
            parts += [
                tag(
                    "h1",
                    f"{name}: {label} ",
                    listing.verdict_badge(library.verdicts(name).get(label)),
                ),
                subject_sections.drawn_scan(library, name, row).html,
                tag("div.columns", facts),
                history and card("Ratings", history),
            ]

    def source(record: dict[str, Any]) -> str:
        return data_address(read_picture(library.root, record), record["media_type"])

    pictures = pipeline_pictures(library, who.participant, who.session)
    return joined(parts, subject_sections.pictures_card(pictures, source))
