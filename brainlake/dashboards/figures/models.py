"""Figures of a model: its design, its null distribution, and its fit at one location."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from brainlake.dashboards.figures.style import ACCENT, FAIL, INK, PALETTE, new_figure, plain
from brainlake.dashboards.results.adjusted import Points
from brainlake.stats.design.matrix import Design


def design_figure(design: Design, test: str) -> Figure:
    """Draw a design matrix with each column scaled from 0 to 1, and mark the tested ones."""
    figure, axes = new_figure()
    matrix, tested = design.matrix, design.terms.get(test, [])
    span = np.ptp(matrix, axis=0)
    scaled = np.where(span > 0, (matrix - matrix.min(axis=0)) / np.where(span > 0, span, 1), 1)
    order = np.lexsort(matrix[:, tested].T) if tested else np.arange(len(matrix))
    axes.imshow(
        scaled[order].T, cmap="Greys", aspect="auto", interpolation="nearest", vmin=0, vmax=1.25
    )
    names = [name if len(name) < 26 else f"{name[:10]}…{name[-14:]}" for name in design.columns]
    axes.set_yticks(range(len(names)), map(plain, names), fontsize=min(8, 150 / len(names)))
    for column in tested:
        axes.get_yticklabels()[column].set(color=ACCENT, fontweight="bold")
    axes.set_xlabel("scans, ordered by the tested term" if tested else "scans")
    return figure


def null_figure(null: np.ndarray, threshold: float | None, statistic: str) -> Figure:
    """Draw a histogram of each shuffle's largest statistic, with the 5% threshold."""
    figure, axes = new_figure()
    axes.hist(null[np.isfinite(null)], bins=int(np.clip(len(null) ** 0.5, 5, 50)), color="#9db8d2")
    if threshold is not None:
        axes.axvline(threshold, color=FAIL, linewidth=1.2)
        axes.set_title(f"5% threshold: {threshold:.3g}", fontsize=8, loc="right", color=FAIL)
    axes.set(xlabel=plain(f"largest {statistic} of a shuffle"), ylabel="shuffles")
    return figure


def matrix_figure(variable: xr.DataArray) -> Figure:
    figure, axes = new_figure(4.0, 3.2)
    image = axes.imshow(variable.values, aspect="auto", interpolation="nearest")
    axes.set(ylabel=plain(variable.dims[0]), xlabel=plain(variable.dims[1]))
    figure.colorbar(image, shrink=0.8).ax.tick_params(labelsize=8)
    return figure


def group_colours(points: Points) -> dict[str, str]:
    groups = sorted(set(points.table["group"]))
    return {group: PALETTE[number % len(PALETTE)] for number, group in enumerate(groups)}


def points_figure(points: Points, title: str) -> Figure:
    """Plot the scans' values at one location, with the model's lines."""
    figure, axes = new_figure(4.6, 3.2)
    colours, many = group_colours(points), len(points.table) > 400
    for group, rows in points.table.groupby("group"):
        look: dict[str, Any] = {
            "color": colours[str(group)],
            "alpha": 0.3 if many else 0.7,
            "rasterized": many,
        }
        axes.plot(rows["x"], rows["y"], "o", ms=2 if many else 4, mew=0, label=plain(group), **look)
    for group, line in points.lines():
        axes.plot(*line.T, color=colours[group] if len(colours) > 1 else INK, linewidth=1.5)
    if points.levels:
        slanted: dict[str, Any] = {"rotation": 45, "ha": "right"} if len(points.levels) > 5 else {}
        axes.set_xticks(range(len(points.levels)), map(plain, points.levels), **slanted)
        axes.set_xlim(-0.6, len(points.levels) - 0.4)
    if len(colours) > 1:
        axes.legend(frameon=False, fontsize=8)
    axes.set(xlabel=plain(points.x_label), ylabel=plain(points.y_label))
    axes.set_title(plain(title), fontsize=8, loc="left")
    return figure
