"""The words and figures for BrainSync distances between pairs of scans, and for their test."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from brainlake.dashboards.figures.style import new_figure, plain
from brainlake.dashboards.kinds import Figures, Kind, Tables
from brainlake.errors import counted, listed

_MOST_LABELS = 30


class SyncPairwise(Kind):
    title = "pair distances of {measure} ~ {formula}, testing {test}"
    statistic = "r"

    def lines(self) -> Iterator[str]:
        result, attrs, tested = self.result, self.attrs, "formula" in self.attrs
        if tested:
            yield self.title.format_map(attrs)
            yield attrs["meaning"]
        else:
            yield f"pair distances of {attrs['measure']}"
        n, pairs = len(attrs["subjects"]), attrs["n_pairs"]
        some = "all" if pairs == n * (n - 1) // 2 else "a sample of"
        yield f"{self.scans_used()}, {some} {counted(pairs, 'pair')}. {self.describe_frames()}"
        if attrs["pairs_group"]:
            how = "reused from" if attrs["pairs_reused"] else "kept for other tests in"
            yield f"Distances {how} {attrs['pairs_group']}."
        yield from self.coverage_lines("tested" if tested else "used")
        if not tested:
            yield f"Mean distance (2 - 2r): {float(result['mean_distance'].mean()):.4f}."
            return
        yield self.describe_peak("Highest r", "r")
        yield f"Significant at 0.05: {listed(self.count_significant())}."
        yield self.describe_max_t()
        yield f"Mean over all locations: r {attrs['overall_r']:.4f}, p {attrs['overall_p']:.4g}."

    def methods(self) -> str:
        attrs = self.attrs
        rank = f", each reduced to {attrs['rank']} temporal components" if attrs["rank"] else ""
        sentences = [
            f"With brainlake {self.version}, {attrs['n_pairs']:,} pairs of scans of "
            f"{attrs['measure']} ({attrs['frames']:,} frames{rank}) were synced by BrainSync, and "
            "their distance 2 - 2r was taken at each location.",
            self.describe_sample(),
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
                f"{f' ({listed(limits)})' if limits else ''}, corrected by Benjamini-Hochberg "
                "(FDR) and by the largest statistic of each permutation (FWE).",
            ]
        return " ".join(sentences)

    def figures(self) -> Figures:
        figure, axes = new_figure(4.6, 3.8)
        bar = figure.colorbar(axes.imshow(self._between_scans(), interpolation="nearest"))
        bar.set_label("Root of the mean distance", fontsize=9)
        bar.ax.tick_params(labelsize=8)
        labels = [plain(label) for label in self.result["subject_a"].values]
        if len(labels) <= _MOST_LABELS:
            axes.set_xticks(range(len(labels)), labels, rotation=90, fontsize=6)
            axes.set_yticks(range(len(labels)), labels, fontsize=6)
        return {"Distances between scans": figure}

    def tables(self) -> Tables:
        distances = pd.DataFrame(self._between_scans())
        columns = {"pairs": distances.count(), "mean distance": distances.mean()}
        table = pd.DataFrame({"scan": self.result["subject_a"].values, **columns})
        return {"Scans, furthest from the others first": table.sort_values("mean distance")[::-1]}

    def _between_scans(self) -> np.ndarray:
        return np.where(
            np.eye(self.result.sizes["subject_a"]), np.nan, self.result["distance"].values
        )
