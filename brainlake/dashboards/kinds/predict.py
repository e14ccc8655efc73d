"""What a prediction shows."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from brainlake.dashboards.figures import evaluation
from brainlake.dashboards.figures.style import ACCENT, INK, new_figure, plain
from brainlake.dashboards.results.description import describe_sample
from brainlake.errors import listed
from brainlake.pipeline.evaluation.wording import MODEL_NAMES, locations_used, number
from brainlake.stats.evaluation.prediction import TUNED

HEADLINE = "prediction of {target} from {measure}"
STATISTIC = "weight"
_MOST_FOLDS = 40


def methods(result: xr.Dataset) -> str:
    attrs = result.attrs
    model, folds, grid = attrs["model"], attrs["folds"], attrs["grid"]
    outer = f"leaving out one {folds} at a time" if isinstance(folds, str) else f"in {folds} folds"
    how = "chosen by mean squared error in up to 10 inner folds from" if len(grid) > 1 else "set to"
    fitted = "Feature selection" if model == "cpm" else "Standardisation"
    if attrs["harmonize"]:
        kept = f", keeping {attrs['protect']}," if attrs["protect"] else ""
        fitted += f" and ComBat by {attrs['harmonize']}{kept}"
    return " ".join(
        [
            f"{MODEL_NAMES[model][0].upper()}{MODEL_NAMES[model][1:]} predicted {attrs['target']} "
            f"from {locations_used(result)} of {attrs['measure']}, with brainlake "
            f"{attrs['versions']['brainlake']} and scikit-learn "
            f"{attrs['versions']['scikit-learn']}.",
            describe_sample(attrs),
            f"It was cross-validated {outer}, with each participant's scans in one fold "
            f"(seed {attrs['seed']}).",
            f"{fitted} {'were' if attrs['harmonize'] else 'was'} fitted in each training set.",
            f"The {TUNED[model]} was {how} {listed((number(value, 3) for value in grid), 100)}.",
            "Scores are of the pooled out-of-fold predictions.",
        ]
    )


def figures(result: xr.Dataset) -> dict[str, Figure]:
    target = result.attrs["target"]
    values = result["observed"].values, result["predicted"].values
    labels = f"Observed {target}", f"Predicted {target}"
    found = {"Held-out predictions": evaluation.identity_scatter(*values, *labels)}
    if result.sizes["fold"] <= _MOST_FOLDS:
        found["Error by fold, and overall"] = _errors(result)
    return found


def _errors(result: xr.Dataset) -> Figure:
    names = [plain(name) for name in result["fold"].values]
    figure, axes = new_figure(height=max(3, 0.15 * len(names) + 0.6))
    axes.barh(np.arange(len(names)), result["mae"].values, color=ACCENT, tick_label=names)
    axes.axvline(result.attrs["summary"]["mae"], color=INK, linestyle="--", linewidth=0.8)
    axes.set(xlabel="Mean absolute error", ylim=(len(names) - 0.4, -0.6))
    return figure


def tables(result: xr.Dataset) -> dict[str, pd.DataFrame]:
    names = result["fold"].values
    by_fold = {
        "fold": names,
        "scans": result["held_out_in"].to_series().value_counts()[names].to_numpy(),
        TUNED[result.attrs["model"]]: result["chosen"].values,
        "MAE": result["mae"].values,
    }
    return evaluation.summary_tables(result) | {"By fold": pd.DataFrame(by_fold)}
