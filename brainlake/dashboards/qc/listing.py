"""The scans of a measure as a list: sorted, searched and shown with their flags and ratings."""

import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from markupsafe import Markup

from brainlake.dashboards.figures.qc import MOST_LEVELS
from brainlake.dashboards.markup import badge, breakable, cell_text, joined, scrolling_table, tag
from brainlake.errors import BrainlakeError, unknown_name
from brainlake.pipeline.qc.assessment import Assessment
from brainlake.store.qc.ratings import VERDICTS, Rating

Verdicts = Mapping[str, list[Rating]]
ORDERING = ("sort", "only", "search")
FILTERS = {
    "": "all scans",
    "flagged": "flagged",
    "unrated": "not rated",
    "fail": "failed",
    "unsure": "unsure",
    "pass": "passed",
    "disputed": "raters disagree",
}
_LEADING = ("mean_fd", "dvars", "tsnr", "distance", "correlation", "coverage", "outlier_ratio")
_NO_COVARIATES = ("subject", "participant", "values_checksum")


def metric_names(found: Assessment) -> list[str]:
    """Return the QC metrics in the order shown: the usual ones first, and constant ones last."""
    names = list(map(str, found.metrics))
    names = list(dict.fromkeys([*(name for name in _LEADING if name in names), *names]))
    varies = found.metrics.max() > found.metrics.min()
    return sorted(names, key=lambda name: not varies[name])


def grouping_columns(scans: pd.DataFrame) -> list[str]:
    """Return the covariates to plot by: those that vary, and are numbers or have few levels."""

    def usable(column: pd.Series) -> bool:
        most = np.inf if pd.api.types.is_numeric_dtype(column) else MOST_LEVELS
        return 1 < column.nunique() <= most

    return [str(name) for name in scans if name not in _NO_COVARIATES and usable(scans[name])]


def site_column(columns: list[str]) -> str:
    """Return the first column that is named like a site or a scanner, or ""."""
    return next((c for c in columns if re.match("site|scanner|cent(re|er)", c, re.IGNORECASE)), "")


def is_disputed(held: list[Rating]) -> bool:
    return len({rating.verdict for rating in held}) > 1


def verdict_badge(held: list[Rating] | None) -> Markup:
    if not held:
        return Markup()
    return joined(
        badge(held[0].verdict, held[0].verdict), is_disputed(held) and [" ", badge("disputed")]
    )


def listed_rows(found: Assessment, verdicts: Verdicts, settings: Mapping[str, str]) -> np.ndarray:
    """Return the rows of the scans that fit the settings `only` and `search`, in order.

    The setting `sort` names a column, after a "-" for falling order. Without it the worst come
    first.
    """
    held = [verdicts.get(label, []) for label in found.scans["subject"].tolist()]
    rows, sort = found.worst_first, settings.get("sort", "")
    if name := sort.removeprefix("-"):
        own = {
            "score": found.score,
            "rating": [VERDICTS.index(h[0].verdict) if h else np.nan for h in held],
        }
        columns = {**dict(found.scans.items()), **dict(found.metrics.items()), **own}
        if name not in columns:
            raise BrainlakeError(unknown_name("column", name, columns))
        keys = pd.Series(columns[name]).iloc[rows]
        rows = keys.sort_values(ascending=name == sort, kind="stable").index.to_numpy()

    only = settings.get("only", "")
    tests: dict[str, Callable[[int], bool]] = {
        "": lambda row: True,
        "flagged": lambda row: bool(found.reasons[row]),
        "unrated": lambda row: not held[row],
        "disputed": lambda row: is_disputed(held[row]),
    }
    if only not in FILTERS:
        raise BrainlakeError(unknown_name("filter", only, filter(None, FILTERS)))
    fits = tests.get(only, lambda row: bool(held[row]) and held[row][0].verdict == only)
    rows = np.array([row for row in rows if fits(row)], int)
    if words := settings.get("search", "").casefold().split():
        texts = (
            found.scans.drop(columns="values_checksum").select_dtypes(exclude="number").to_numpy()
        )

        def matches(row: int) -> bool:
            cells = [*texts[row], *found.reasons[row], *(rating.note for rating in held[row])]
            text = " ".join(cell for cell in cells if isinstance(cell, str)).casefold()
            return all(word in text for word in words)

        rows = np.array([row for row in rows if matches(row)], int)
    return rows


def scan_list(
    found: Assessment,
    verdicts: Verdicts,
    rows: np.ndarray,
    metrics: list[str],
    by: str,
    heading: Callable[[str], Any] = breakable,
    link: Callable[[str], dict[str, Any]] | None = None,
) -> Markup:
    """Return these rows as a table of scans with their ratings, metrics and flags.

    `by` names a covariate to show. `link` gives the attributes of a scan's row, and under "href"
    the address that its name leads to.
    """
    numbers = found.metrics[metrics].to_numpy()

    def line(row: int) -> Markup:
        label = found.scans["subject"].iloc[row]
        held, attributes = verdicts.get(label), link(label) if link else {}
        name = tag("a", label, href=attributes.pop("href")) if link else label
        notes = "; ".join(rating.note for rating in held or () if rating.note)
        cells = [
            tag("td", name),
            by and tag("td", cell_text(found.scans[by].iloc[row])),
            tag("td", verdict_badge(held)),
            tag("td.number", "" if np.isnan(found.score[row]) else f"{found.score[row]:.1f}"),
            (metric_cell(found, row, *pair) for pair in zip(metrics, numbers[row], strict=True)),
            tag("td.why", "; ".join(found.reasons[row]), notes and tag("p.muted", notes)),
        ]
        return tag("tr", cells, **attributes)

    head = [
        *(tag("th", heading(name)) for name in ("subject", by, "rating") if name),
        *(tag("th.number", heading(name)) for name in ("score", *metrics)),
        tag("th", "flags and notes"),
    ]
    return scrolling_table(head, map(line, rows), "scans")


def metric_cell(found: Assessment, row: int, metric: str, value: float) -> Markup:
    """Return the table cell of one scan's metric, marked if a rule flagged it."""
    is_flagged = (row, metric) in found.flagged_cells
    return tag("td.number.flagged" if is_flagged else "td.number", cell_text(value))


def table_metrics(found: Assessment, also: list[str], most: int = 8) -> list[str]:
    """Choose a table's metrics: the first few, those in `also`, and those that were flagged.

    Producers give hundreds, under long names, so theirs lead only where brainlake has none.
    """
    names = metric_names(found)
    leading = [name for name in names if name in found.computed][:most] or names[:3]
    wanted = {*leading, *also, *(column for _, column in found.flagged_cells)}
    return [name for name in names if name in wanted]
