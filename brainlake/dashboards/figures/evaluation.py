"""Histograms and scatter plots that several kinds of result draw."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from brainlake.dashboards.figures.style import ACCENT, INK, MUTED, new_figure, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Above this, points hide each other and make a heavy file.
_MOST_POINTS = 2000


def histogram(values: np.ndarray, label: str, cuts: Sequence[float], what: str) -> "Figure":
    """Draw the finite values, with a dashed line at each cut. `what` names what is counted."""
    figure, axes = new_figure()
    finite = values[np.isfinite(values)]
    span = (finite[0] - 0.5, finite[0] + 0.5) if len(finite) and np.ptp(finite) < 1e-9 else None
    axes.hist(finite, int(np.clip(1.5 * len(finite) ** 0.5, 5, 60)), range=span, color=ACCENT)
    for cut in cuts:
        axes.axvline(cut, color=INK, linestyle="--", linewidth=0.8)
    axes.set(xlabel=plain(label), ylabel=what)
    return figure


def identity_scatter(x: np.ndarray, y: np.ndarray, x_label: str, y_label: str) -> "Figure":
    """Plot y against x, with the line on which the two would be equal."""
    figure, axes = new_figure()
    both = np.isfinite(x) & np.isfinite(y)
    scatter(axes, x[both], y[both])
    start = float(np.mean(x[both]))
    axes.axline((start, start), slope=1, color=MUTED, linestyle="--", linewidth=0.8)
    axes.set(xlabel=plain(x_label), ylabel=plain(y_label))
    return figure


def scatter(axes: "Axes", x: np.ndarray, y: np.ndarray) -> None:
    """Draw points, or their density if there are many."""
    if len(x) > _MOST_POINTS:
        axes.hexbin(x, y, gridsize=50, bins="log", mincnt=1, cmap="viridis", rasterized=True)
    else:
        axes.scatter(x, y, s=12, color=ACCENT, alpha=0.55, linewidths=0)
