"""The words and figures for test-retest reliability."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from brainlake.dashboards.figures.evaluation import histogram
from brainlake.dashboards.figures.style import ACCENT, INK, new_figure
from brainlake.dashboards.kinds import Figures
from brainlake.dashboards.results.evaluation import Evaluation, interval, number, share_cells
from brainlake.errors import counted, listed
from brainlake.pipeline.evaluation.reliability import GOOD, MODERATE
from brainlake.stats.evaluation.icc import FORMS

_MOST_RANKED = 400


class Reliability(Evaluation):
    title = "reliability of {measure}, as {test}"
    statistic, correction = "icc", "none"

    def printed_title(self) -> str:
        attrs = self.attrs
        people, over = counted(attrs["participants"], "participant"), listed(attrs["levels"])
        return f"{attrs['test']} of {attrs['measure']} in {people}, over {attrs['repeats']} {over}"

    def findings(self) -> Iterator[str]:
        attrs, summary = self.attrs, self.attrs["summary"]
        mean, clipped = summary["mean"], summary["mean_clipped"]
        yield f"Mean ICC {mean:.6f}, or {clipped:.6f} with negatives as 0."
        yield self.describe_peak("Highest ICC", "icc")
        yield f"dbICC of whole maps {number(attrs['dbicc']['value'])}{interval(attrs['dbicc'])}."
        if attrs["effect"] is not None:
            n = summary["n_needed"]
            size = f"{n:,} participants" if n and np.isfinite(n) else "no finite sample"
            yield (
                f"A true correlation of {attrs['effect']:g} takes {size} at the mean ICC "
                "(80% power, two-sided 0.05)."
            )
        yield from self.comparison_findings()

    def summary(self) -> pd.DataFrame:
        row = {"locations": f"{self.attrs['locations']['tested']:,}"}
        return pd.DataFrame([row | share_cells(self.attrs["summary"], "poor", "moderate", "good")])

    def methods(self) -> str:
        attrs = self.attrs
        sentences = [
            f"The test-retest reliability of {attrs['measure']} was estimated at each of "
            f"{self.locations_used()} as {attrs['test']} ({FORMS[attrs['form']]}), from the mean "
            f"squares of {attrs['participants']:,} participants by {attrs['repeats']} "
            f"{listed(attrs['levels'])}, with brainlake {self.version}.",
            self.describe_sample(),
            "Negative estimates were kept. Each has a one-sided F test against 0 and a 95% "
            f"interval, and is called poor below {MODERATE} and good above {GOOD}.",
            "The reliability of whole maps is the distance-based ICC (dbICC) on Euclidean "
            "distances.",
        ]
        if attrs["bootstraps"]:
            sentences.append(
                f"Its interval spans the middle 95% of {attrs['bootstraps']:,} resamples of "
                f"participants (seed {attrs['seed']})."
            )
        return " ".join([*sentences, *self.comparison_method("mean ICC")])

    def figures(self) -> Figures:
        icc, label = self.result["icc"].values, self.attrs["test"]
        return {
            "Poor, moderate and good": histogram(icc, label, [MODERATE, GOOD], "Locations"),
            **self._ranked(),
            **self.comparison_figures("icc", "ICC"),
        }

    def _ranked(self) -> Figures:
        order = np.argsort(self.result["icc"].values)[: self.attrs["locations"]["tested"]]
        ranks = np.unique(np.linspace(0, len(order) - 1, _MOST_RANKED).round().astype(int))
        icc, low, high = (self.result[k].values[order[ranks]] for k in ("icc", "ci_low", "ci_high"))
        figure, axes = new_figure()
        width = min(3, 250 / len(ranks))
        axes.vlines(ranks + 1, low, high, color=ACCENT, alpha=0.35, linewidth=width)
        axes.plot(ranks + 1, icc, ".", color=INK, markersize=3)
        axes.set(xlabel="Rank of the location", ylabel=self.attrs["test"])
        return {"Ranked, with 95% intervals": figure}
