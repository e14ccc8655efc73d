"""Figures for QC: a scan's carpet plot, and the QC metrics across a study."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from brainlake.dashboards.figures.style import ACCENT, FAIL, INK, WARN, blank_figure, plain, styled
from brainlake.dashboards.results.adjusted import jitter, level_names

_Z_LIMIT = 2.5
MOST_LEVELS = 40


@dataclass(frozen=True, eq=False)
class Carpet:
    """What a carpet plot shows of one scan: some of its time series, with DVARS and motion."""

    rows: np.ndarray  # (some locations, frames), each with mean 0 and variance 1
    dvars: np.ndarray
    fd: np.ndarray | None
    tr: float
    plural: str  # what the rows are, such as "voxels"

    def thumbnail(self, width: int = 480, height: int = 170) -> np.ndarray:
        """Resample the rows to a grey image of bytes."""
        down, across = (
            np.arange(n) * m // n for n, m in zip((height, width), self.rows.shape, strict=True)
        )
        z = np.nan_to_num(self.rows[np.ix_(down, across)]).clip(-_Z_LIMIT, _Z_LIMIT)
        return (127.5 * (1 + z / _Z_LIMIT)).astype(np.uint8)


def carpet_figure(carpet: Carpet) -> Figure:
    frames = carpet.rows.shape[1]
    step = carpet.tr if carpet.tr > 0 else 1
    traces = [("DVARS", np.arange(1, frames), carpet.dvars, ACCENT)]
    if carpet.fd is not None:
        # Where frames were censored, the motion is longer than the series and cannot line up.
        label = "FD (mm)" if len(carpet.fd) == frames else f"FD (mm),\n{len(carpet.fd)} frames"
        traces.insert(0, (label, np.linspace(0, frames - 1, len(carpet.fd)), carpet.fd, FAIL))
    figure = blank_figure(9, 2.7 + 0.6 * len(traces), layout=None)
    grid = {"left": 0.075, "right": 0.99, "top": 0.98, "bottom": 0.125, "hspace": 0.1}
    panels = figure.subplots(
        len(traces) + 1, sharex=True, height_ratios=[1] * len(traces) + [4], gridspec_kw=grid
    )
    for axes, (label, when, values, colour) in zip(panels, traces, strict=False):
        styled(axes).plot(when * step, values, color=colour, linewidth=1)
        axes.set_ylabel(label, fontsize=8)
        axes.locator_params("y", nbins=2)
        if colour == FAIL:
            axes.axhline(0.5, color=INK, linewidth=0.6, linestyle=":")
    extent = (-step / 2, (frames - 0.5) * step, len(carpet.rows), 0)
    look: dict[str, Any] = {
        "cmap": "gray",
        "vmin": -_Z_LIMIT,
        "vmax": _Z_LIMIT,
        "interpolation": "nearest",
    }
    styled(panels[-1]).imshow(carpet.rows, aspect="auto", extent=extent, **look)
    panels[-1].set(yticks=[], ylabel=carpet.plural, xlabel="seconds" if carpet.tr > 0 else "frame")
    return figure


@dataclass(frozen=True)
class Grouping:
    """The place of each scan on the horizontal axis of a QC metric's plot."""

    label: str
    x: np.ndarray
    levels: list[str]  # empty for a continuous covariate

    @classmethod
    def by(cls, scans: pd.DataFrame, column: str) -> "Grouping":
        """Place scans by a column's numbers or levels, or all together if `column` is empty."""
        if column and pd.api.types.is_numeric_dtype(scans[column]) and scans[column].nunique() > 12:
            return cls(column, scans[column].to_numpy(np.float64), [])
        names = level_names(scans[column]) if column else pd.Series("all scans", scans.index)
        codes, levels = pd.factorize(names, sort=True)
        return cls(column, codes + jitter(len(scans), 0.55), list(levels))

    def boxes(self, values: np.ndarray) -> list[np.ndarray]:
        """Return for each level one line that draws its quartiles and median."""
        lines = []
        for level in range(len(self.levels)):
            if len(own := values[(np.rint(self.x) == level) & np.isfinite(values)]):
                low, middle, high = np.percentile(own, [25, 50, 75])
                x = level + 0.34 * np.array([-1, 1, 1, -1, -1, 1, 1])
                lines.append(np.column_stack([x, [middle, middle, high, high, low, low, middle]]))
        return lines


def metrics_figure(
    metrics: pd.DataFrame, grouping: Grouping, flagged: set[tuple[int, str]]
) -> Figure:
    """Plot each QC metric in a panel, and mark the (row, metric) cells that are `flagged`."""
    across = min(len(metrics.columns), 3 if len(grouping.levels) <= 6 else 2)
    down, slanted = math.ceil(len(metrics.columns) / across), sum(map(len, grouping.levels)) > 24
    figure, many = blank_figure(9, (2.1 + 0.4 * slanted) * down), len(metrics) > 400
    for number, name in enumerate(map(str, metrics), 1):
        axes, values = styled(figure.add_subplot(down, across, number)), metrics[name].to_numpy()
        odd = [row for row, column in flagged if column == name]
        dots: dict[str, Any] = {"ms": 2 if many else 3.5, "mew": 0, "rasterized": many}
        axes.plot(grouping.x, values, "o", color=ACCENT, alpha=0.45, **dots)
        axes.plot(grouping.x[odd], values[odd], "o", color=WARN, ms=4.5, mew=0)
        for line in grouping.boxes(values):
            axes.plot(*line.T, color=INK, linewidth=0.7)
        if grouping.levels:
            slant: dict[str, Any] = (
                {"rotation": 45, "ha": "right", "fontsize": 7} if slanted else {}
            )
            axes.set_xticks(range(len(grouping.levels)), map(plain, grouping.levels), **slant)
            axes.set_xlim(-0.6, len(grouping.levels) - 0.4)
        axes.set(ylabel=plain(name), xlabel=plain(grouping.label))
    return figure
