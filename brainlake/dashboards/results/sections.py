"""The parts of a result's page that its report has too."""

from collections.abc import Mapping
from typing import Any

from markupsafe import Markup

from brainlake.dashboards.library import Library
from brainlake.dashboards.markup import card, definitions, figure_image, joined, notice, table, tag
from brainlake.dashboards.results import description
from brainlake.errors import listed

_MOST_ROWS, _MOST_SUBJECTS = 200, 10_000


def warnings_of(attrs: Mapping[str, Any], stale: str | None) -> Markup:
    again = f"This result is stale: {stale}. Run it again before you rely on it."
    return joined(stale and notice(again, "warn"), map(notice, attrs.get("notes") or ()))


def details(library: Library, name: str) -> Markup:
    result = library.result(name)
    attrs, subjects = result.attrs, result.attrs.get("subjects") or ()
    figures = description.figures(library, result)
    command = description.command(attrs, str(library.root))
    dropped = (
        tag("p", tag("b", f"{len(labels):,} left out ({reason}): "), listed(labels, 100))
        for reason, labels in description.dropped_by_reason(attrs).items()
    )
    used = tag(
        "details",
        tag("summary", f"{len(subjects):,} scans used"),
        tag("p.muted", listed(subjects, _MOST_SUBJECTS)),
    )
    about = [
        card(
            "Methods",
            tag("p", description.methods(result)),
            command and [tag("h3", "To repeat it"), tag("pre", command)],
            bool(subjects) and [tag("h3", "Subjects"), used, dropped],
        ),
        (facts := description.facts(attrs)) and card("Model", definitions(facts)),
    ]
    return joined(
        (
            tag("div.short", card(t, table(rows, _MOST_ROWS)))
            for t, rows in description.tables(result).items()
        ),
        tag("div.columns", (card(t, figure_image(figure, t)) for t, figure in figures.items())),
        tag("div.columns", about),
    )
