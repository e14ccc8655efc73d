"""What a reliability result shows."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from brainlake.dashboards.figures import evaluation
from brainlake.dashboards.figures.style import ACCENT, INK, new_figure
from brainlake.dashboards.results.description import describe_sample
from brainlake.errors import listed
from brainlake.pipeline.evaluation.reliability import GOOD, MODERATE
from brainlake.pipeline.evaluation.wording import locations_used
from brainlake.stats.evaluation.icc import FORMS

HEADLINE = "reliability of {measure}, as {test}"
STATISTIC, CORRECTION = "icc", "none"
_MOST_RANKED = 400
tables = evaluation.summary_tables


def methods(result: xr.Dataset) -> str:
    attrs = result.attrs
    sentences = [
        f"The test-retest reliability of {attrs['measure']} was estimated at each of "
        f"{locations_used(result)} as {attrs['test']} ({FORMS[attrs['form']]}), from the mean "
        f"squares of {attrs['participants']:,} participants by {attrs['repeats']} "
        f"{listed(attrs['levels'])}, with brainlake {attrs['versions']['brainlake']}.",
        describe_sample(attrs),
        "Negative estimates were kept. Each has a one-sided F test against 0 and a 95% interval, "
        f"and is called poor below {MODERATE} and good above {GOOD}.",
        "The reliability of whole maps is the distance-based ICC (dbICC) on Euclidean distances.",
    ]
    if attrs["bootstraps"]:
        sentences.append(
            f"Its interval spans the middle 95% of {attrs['bootstraps']:,} resamples of "
            f"participants (seed {attrs['seed']})."
        )
    return " ".join([*sentences, *evaluation.comparison_method(result, "mean ICC")])


def figures(result: xr.Dataset) -> dict[str, Figure]:
    icc, label = result["icc"].values, result.attrs["test"]
    return {
        "Poor, moderate and good": evaluation.histogram(icc, label, [MODERATE, GOOD], "Locations"),
        "Ranked, with 95% intervals": _ranked(result),
        **evaluation.comparison_figures(result, "icc", "ICC"),
    }


def _ranked(result: xr.Dataset) -> Figure:
    order = np.argsort(result["icc"].values)[: result.attrs["locations"]["tested"]]
    ranks = np.unique(np.linspace(0, len(order) - 1, _MOST_RANKED).round().astype(int))
    icc, low, high = (result[name].values[order[ranks]] for name in ("icc", "ci_low", "ci_high"))
    figure, axes = new_figure()
    axes.vlines(ranks + 1, low, high, color=ACCENT, alpha=0.35, linewidth=min(3, 250 / len(ranks)))
    axes.plot(ranks + 1, icc, ".", color=INK, markersize=3)
    axes.set(xlabel="Rank of the location", ylabel=result.attrs["test"])
    return figure
