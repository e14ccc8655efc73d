"""The body of a result's report."""

from collections.abc import Mapping
from typing import Any

from markupsafe import Markup

from brainlake.dashboards import markup
from brainlake.dashboards.cached_store import CachedStore
from brainlake.dashboards.markup import card, figure_image, joined, tag
from brainlake.dashboards.plotting import chosen_position, result_figure
from brainlake.dashboards.results import sections
from brainlake.dashboards.results.clusters import peak_table
from brainlake.dashboards.results.description import headline
from brainlake.dashboards.results.diagnostics import influence_card, residuals_card
from brainlake.dashboards.results.maps import choose_map, mapped_dim
from brainlake.errors import BrainlakeError
from brainlake.store.spaces import space_of

_MOST_ROWS, _MOST_REGIONS = 30, 200


def result_report(store: CachedStore, name: str, view: Mapping[str, Any]) -> Markup:
    """Write the HTML of a stored result, with a map for each test unless `view` chooses one."""
    result = store.result(name)
    parts = [
        sections.choice(result.attrs),
        sections.warnings_of(result.attrs, store.why_stale(name)),
        sections.summary(result),
    ]
    rest = residuals_card(result), sections.own_findings(result), sections.details(store, name)
    if not mapped_dim(result):
        return joined(tag("p", headline(result.attrs)), parts, rest)
    anatomy = store.anatomy(space_of(result))
    every = "contrast" in result.dims and not view.get("contrast")
    for level in [{"contrast": str(c)} for c in result["contrast"].values] if every else [{}]:
        choice = {**view, **level}
        shown = choose_map(result, choice)
        position = chosen_position(anatomy, shown, view.get("at"))
        around = anatomy.around(shown.layer, position, view.get("surface", ""))
        caption = tag("p", shown.summary, " ", shown.meaning, " ", anatomy.remark)
        heading = headline(result.attrs, shown.test)
        parts.append(card(heading or name, markup.picture(around, shown.layer, name), caption))
        if (found := peak_table(shown, anatomy.space)).count:
            rows = found.table(_MOST_REGIONS if shown.dim == "region" else _MOST_ROWS).drop(
                columns="position"
            )
            parts.append(card(found.title, markup.table(rows, total=found.count)))
        values = _values_card(store, name, choice)
        influence = influence_card(result, shown.test, anatomy.space)
        parts.append(tag("div.columns", values, influence) if influence else values)
    return joined(parts, rest)


def _values_card(store: CachedStore, name: str, view: Mapping[str, Any]) -> Markup:
    """Plot the subjects' values at the chosen location, if the store has them."""
    try:
        values = figure_image(result_figure(store, name, {**view, "show": "subjects"}), "subjects")
    except BrainlakeError:
        return Markup()
    bias = "The peak was picked for its strength, so the effect looks larger here than it is."
    return card("The subjects' values", values, not view.get("at") and tag("p.muted", bias))
