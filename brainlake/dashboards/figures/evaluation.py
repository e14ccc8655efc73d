"""Figures and sentences that the results of several evaluations share."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from brainlake.dashboards.figures.style import ACCENT, INK, MUTED, PALETTE, new_figure, plain
from brainlake.pipeline.evaluation.wording import findings, summary_table

# Above this, points hide each other and make a heavy file.
_MOST_POINTS = 2000


def histogram(values: np.ndarray, label: str, cuts: Sequence[float], what: str) -> Figure:
    figure, axes = new_figure()
    finite = values[np.isfinite(values)]
    span = (finite[0] - 0.5, finite[0] + 0.5) if len(finite) and np.ptp(finite) < 1e-9 else None
    axes.hist(finite, int(np.clip(1.5 * len(finite) ** 0.5, 5, 60)), range=span, color=ACCENT)
    for cut in cuts:
        axes.axvline(cut, color=INK, linestyle="--", linewidth=0.8)
    axes.set(xlabel=plain(label), ylabel=what)
    return figure


def identity_scatter(x: np.ndarray, y: np.ndarray, x_label: str, y_label: str) -> Figure:
    """With the line on which the two would be equal."""
    figure, axes = new_figure()
    both = np.isfinite(x) & np.isfinite(y)
    scatter(axes, x[both], y[both])
    start = float(np.mean(x[both]))
    axes.axline((start, start), slope=1, color=MUTED, linestyle="--", linewidth=0.8)
    axes.set(xlabel=plain(x_label), ylabel=plain(y_label))
    return figure


def scatter(axes: Axes, x: np.ndarray, y: np.ndarray) -> None:
    if len(x) > _MOST_POINTS:
        axes.hexbin(x, y, gridsize=50, bins="log", mincnt=1, cmap="viridis", rasterized=True)
    else:
        axes.scatter(x, y, s=12, color=ACCENT, alpha=0.55, linewidths=0)


def comparison_figures(result: xr.Dataset, name: str, label: str) -> dict[str, Figure]:
    """`name` is the map that was compared, and `label` what people call it."""
    if not (comparison := result.attrs.get("comparison")):
        return {}
    first, second = result.attrs["measure"], comparison["measure"]
    replicates = result["bootstrap_difference"].values
    figure = histogram(replicates, f"{first} minus {second}", [0], "Resamples")
    if comparison["ci_low"] is not None and np.isfinite(comparison["ci_low"]):
        limits = comparison["ci_low"], comparison["ci_high"]
        figure.axes[0].axvspan(*limits, color=PALETTE[4], alpha=0.25, linewidth=0, zorder=0)
    found = {"Difference between the variants, with its 95% BCa interval": figure}
    if f"{name}_versus" in result:
        maps = result[f"{name}_versus"].values, result[name].values
        labels = f"{label} of {second}", f"{label} of {first}"
        found["The variants, location by location"] = identity_scatter(*maps, *labels)
    return found


def comparison_method(result: xr.Dataset, what: str) -> list[str]:
    attrs = result.attrs
    if not attrs.get("comparison"):
        return []
    return [
        f"The {what} was compared with that of {attrs['comparison']['measure']} by the 95% "
        f"bias-corrected and accelerated interval of {attrs['bootstraps']:,} resamples of "
        f"participants, shared by both (seed {attrs['seed']}).",
        "Whether they differ was judged by Student's 95% interval on jackknife pseudo-values.",
    ]


def summary_tables(result: xr.Dataset) -> dict[str, pd.DataFrame]:
    tables = {"Summary": summary_table(result)}
    if lines := findings(result):
        tables["Findings"] = pd.DataFrame({"finding": lines})
    return tables
