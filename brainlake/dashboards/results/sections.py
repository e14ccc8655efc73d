"""The parts of a result's page that its report has too."""

from collections.abc import Mapping
from typing import Any

import xarray as xr
from markupsafe import Markup
from matplotlib.figure import Figure

from brainlake.dashboards.cached_store import CachedStore
from brainlake.dashboards.markup import card, definitions, figure_image, joined, notice, table, tag
from brainlake.dashboards.results import description
from brainlake.errors import listed

_MOST_ROWS, _MOST_SUBJECTS = 200, 10_000
_SUMMARY = "Summary"


def warnings_of(attrs: Mapping[str, Any], stale: str | None) -> Markup:
    again = f"This result is stale: {stale}. Run it again before you rely on it."
    return joined(stale and notice(again, "warn"), map(notice, attrs.get("notes") or ()))


def summary(result: xr.Dataset) -> Markup:
    """The table of that name, which may be the very answer."""
    rows = description.tables(result).get(_SUMMARY)
    return Markup() if rows is None else card("", table(rows, _MOST_ROWS))


def own_findings(result: xr.Dataset) -> Markup:
    """Its other tables, and its figures."""
    tables = [entry for entry in description.tables(result).items() if entry[0] != _SUMMARY]
    return joined(
        (tag("div.short", card(title, table(rows, _MOST_ROWS))) for title, rows in tables),
        _figures(description.own_figures(result)),
    )


def _figures(figures: dict[str, Figure]) -> Markup:
    return tag("div.columns", (card(t, figure_image(figure, t)) for t, figure in figures.items()))


def details(store: CachedStore, name: str) -> Markup:
    result = store.result(name)
    attrs, subjects = result.attrs, result.attrs.get("subjects") or ()
    command = description.command(attrs, str(store.root))
    groups = {f"{len(subjects):,} scans used": subjects}
    for reason, labels in description.dropped_by_reason(attrs).items():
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
            tag("p", description.methods(result)),
            command and [tag("h3", "To repeat it"), tag("pre", command)],
            bool(subjects) and [tag("h3", "Subjects"), lists],
        ),
        (facts := description.facts(attrs)) and card("Model", definitions(facts)),
    ]
    return joined(_figures(description.model_figures(store, attrs)), tag("div.columns", about))
