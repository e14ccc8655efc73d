"""The methods paragraph of a pairwise BrainSync test, and its scan-by-scan distances."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from brainlake.dashboards.figures.style import new_figure, plain
from brainlake.dashboards.results.description import describe_sample
from brainlake.errors import listed

HEADLINE = "pair distances of {measure} ~ {formula}, testing {test}"
STATISTIC = "r"
_MOST_LABELS = 30


def methods(result: xr.Dataset) -> str:
    attrs = result.attrs
    rank = f", each reduced to {attrs['rank']} temporal components" if attrs["rank"] else ""
    sentences = [
        f"With brainlake {attrs['versions']['brainlake']}, {attrs['n_pairs']:,} pairs of scans of "
        f"{attrs['measure']} ({attrs['frames']:,} frames{rank}) were synced by BrainSync, and "
        "their distance 2 - 2r was taken at each location.",
        describe_sample(attrs),
    ]
    if "formula" in attrs:
        how = "correlated with the squared difference in"
        if attrs["method"] == "mdmr":
            how = "regressed (MDMR) on"
        limits = [f"within {column}" for column in attrs["blocks"]]
        limits += [f"by whole {column}" for column in attrs["whole_blocks"]]
        sentences += [
            f"Distances were {how} {attrs['test']}, in the model {attrs['formula']}.",
            f"One-sided p-values come from {attrs['n_shuffles']:,} permutations of subjects"
            f"{f' ({listed(limits)})' if limits else ''}, corrected by Benjamini-Hochberg (FDR) "
            "and by the largest statistic of each permutation (FWE).",
        ]
    return " ".join(sentences)


def _between_scans(result: xr.Dataset) -> np.ndarray:
    return np.where(np.eye(result.sizes["subject_a"]), np.nan, result["distance"].values)


def figures(result: xr.Dataset) -> dict[str, Figure]:
    figure, axes = new_figure(4.6, 3.8)
    bar = figure.colorbar(axes.imshow(_between_scans(result), interpolation="nearest"))
    bar.set_label("Root of the mean distance", fontsize=9)
    bar.ax.tick_params(labelsize=8)
    if len(labels := [plain(label) for label in result["subject_a"].values]) <= _MOST_LABELS:
        axes.set_xticks(range(len(labels)), labels, rotation=90, fontsize=6)
        axes.set_yticks(range(len(labels)), labels, fontsize=6)
    return {"Distances between scans": figure}


def tables(result: xr.Dataset) -> dict[str, pd.DataFrame]:
    distances = pd.DataFrame(_between_scans(result))
    columns = {"pairs": distances.count(), "mean distance": distances.mean()}
    table = pd.DataFrame({"scan": result["subject_a"].values, **columns})
    return {"Scans, furthest from the others first": table.sort_values("mean distance")[::-1]}
