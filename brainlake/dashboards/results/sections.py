"""The sections of HTML that a result's page and its report share."""

from collections.abc import Mapping
from typing import Any

import xarray as xr
from markupsafe import Markup
from matplotlib.figure import Figure

from brainlake.dashboards.cached_store import CachedStore
from brainlake.dashboards.kinds import kind_of, unless_partial
from brainlake.dashboards.markup import card, definitions, figure_image, joined, notice, table, tag
from brainlake.dashboards.results import description
from brainlake.errors import listed

_MOST_ROWS, _MOST_SUBJECTS = 200, 10_000
_SUMMARY = "Summary"


def warnings_of(attrs: Mapping[str, Any], stale: str | None) -> Markup:
    """Show why a result is stale, if it is, and its notes."""
    again = f"This result is stale: {stale}. Run it again before you rely on it."
    return joined(stale and notice(again, "warn"), map(notice, attrs.get("notes") or ()))


def choice(attrs: Mapping[str, Any]) -> Markup:
    """Show which test the analysis chose and why, if it chose one."""
    return joined((sentence := kind_of(attrs).choice()) and tag("p.choice", sentence))


def summary(result: xr.Dataset) -> Markup:
    """Show the table called "Summary", which comes first because it may be the answer."""
    rows = description.tables(result).get(_SUMMARY)
    return Markup() if rows is None else card("", table(rows, _MOST_ROWS))


def own_findings(result: xr.Dataset) -> Markup:
    """Show a result's tables other than the summary, and its kind's figures."""
    tables = [entry for entry in description.tables(result).items() if entry[0] != _SUMMARY]
    return joined(
        (tag("div.short", card(title, table(rows, _MOST_ROWS))) for title, rows in tables),
        _figures(description.own_figures(result)),
    )


def _figures(figures: dict[str, Figure]) -> Markup:
    return tag("div.columns", (card(t, figure_image(figure, t)) for t, figure in figures.items()))


def details(store: CachedStore, name: str) -> Markup:
    """Show how a result was made: its design, methods, command, scans and facts."""
    kind = kind_of(store.result(name))
    attrs, subjects = kind.attrs, kind.attrs.get("subjects") or ()
    command = description.command(attrs, str(store.root))
    groups = {f"{len(subjects):,} scans used": subjects}
    for reason, labels in kind.dropped().items():
        groups[f"{len(labels):,} left out ({reason})"] = labels
    lists = (
        tag(
            "details",
            tag("summary", title),
            tag("p.muted", listed(labels, _MOST_SUBJECTS)),
            open=len(labels) <= 10,
        )
        for title, labels in groups.items()
    )
    about = [
        card(
            "Methods",
            tag("p", unless_partial(kind.methods) or "This result does not record its method."),
            command and [tag("h3", "To repeat it"), tag("pre", command)],
            bool(subjects) and [tag("h3", "Subjects"), lists],
        ),
        (facts := description.facts(attrs)) and card("Model", definitions(facts)),
    ]
    return joined(_figures(description.model_figures(store, attrs)), tag("div.columns", about))
