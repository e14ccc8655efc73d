"""The HTML of a GLM's diagnostics: its residuals, and the scans that its peak rests on."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from markupsafe import Markup

from brainlake.dashboards.kinds import kind_of, unless_partial
from brainlake.dashboards.kinds.glm import Glm
from brainlake.dashboards.markup import card, joined, tag
from brainlake.errors import counted
from brainlake.spaces.base import Space

# A longer table is cut up, so that its parts can stand side by side.
_MOST_ROWS = 14


def residuals_card(result: xr.Dataset) -> Markup:
    """Show the residuals' shape, and their SD by the levels of each factor, if they are known."""
    if not isinstance(kind := kind_of(result), Glm):
        return Markup()
    return joined(unless_partial(lambda: _residuals(kind)))


def _residuals(kind: Glm) -> Markup:
    found, by_column = kind.diagnostics, kind.residual_sds()
    low, high = (f"{end:z.2f}" for end in found["skewness_range"])
    span = "" if low == high else f" ({low} to {high} in different parts of the map)"
    shape = (
        f"Skewness {found['skewness']:z.2f}{span} and excess kurtosis {found['kurtosis']:z.2f}. "
        "Normal errors have 0 for both."
    )
    longest = np.nanmax([1.5, *(levels["sd"].max() for levels in by_column.values())])
    tables = [
        _spread_table(column, levels.iloc[rows], longest)
        for column, levels in by_column.items()
        for rows in np.array_split(np.arange(len(levels)), -(-len(levels) // _MOST_ROWS))
    ]
    legend = "Each level's residual SD, as a multiple of that of all scans. The tick is at 1."
    return card(
        "Residuals",
        tag("p", shape),
        bool(tables) and [tag("p.muted", legend), tag("div.spreads", tables)],
        aside=tag("span.muted", f"from {counted(found['locations'], 'location')}"),
    )


def _spread_table(column: str, levels: pd.DataFrame, longest: float) -> Markup:
    """Tabulate some levels' SDs, with bars on which `longest` fills the cell."""

    def row(level: Any, n: int, sd: float) -> Markup:
        bar = tag("span.spread", style=f"--sd:{sd / longest:.1%};--one:{1 / longest:.1%}")
        text, drawn = ("n/a", None) if np.isnan(sd) else (f"{sd:.2f}", bar)
        numbers = tag("td.number", f"{n:,}"), tag("td.number", text)
        return tag("tr", tag("td", level), numbers, tag("td", drawn))

    head = tag("tr", tag("th", column), tag("th.number", "n"), tag("th.number", "SD"), tag("th"))
    rows = map(row, levels.index, levels["n"], levels["sd"])
    return tag("table", tag("thead", head), tag("tbody", rows))


def influence_card(
    result: xr.Dataset,
    test: str,
    space: Space,
    link: Callable[[str], Any] = str,
    go_to: Callable[[int], Any] = lambda position: None,
) -> Markup:
    """Show the scans that move a test's peak most, if they are known.

    The app passes `link` to write a scan's label, and `go_to` to make a button for a position.
    """
    kind = kind_of(result)
    if not isinstance(kind, Glm) or not (peak := unless_partial(lambda: kind.influence(test))):
        return Markup()
    name = peak.statistic
    numbers = (f"{name} with it", "without", "change")
    head = tag("tr", tag("th", "scan"), (tag("th.number", heading) for heading in numbers))
    rows = (
        tag(
            "tr",
            tag("td.metric", link(scan)),
            (tag("td.number", f"{value:.2f}") for value in (peak.value, without)),
            tag("td.number", f"{without - peak.value:+z.2f}"),
        )
        for scan, without in peak.without.items()
    )
    of_test = f" of {test}" if "contrast" in result.dims else ""
    remark = f"Each scan was left out in turn, and {name} found again by least squares."
    if f"{name}_robust" in result:
        remark += f" The peak is that of {name}_robust."
    elif kind.attrs.get("errors") == "robust":
        remark += f" The model's own {name} differs from that."
    return card(
        "Most influence on the peak",
        tag("p", f"The peak{of_test} is at {space.label(peak.position)}."),
        tag("table", tag("thead", head), tag("tbody", rows)),
        tag("p.muted", f"{remark} Influence alone is no reason to exclude a scan."),
        aside=go_to(peak.position),
    )
