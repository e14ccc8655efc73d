"""The words and figures for a cross-validated prediction."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from brainlake.dashboards.figures.evaluation import identity_scatter
from brainlake.dashboards.figures.style import ACCENT, INK, new_figure, plain
from brainlake.dashboards.kinds import Figures, Tables
from brainlake.dashboards.results.evaluation import Evaluation, number
from brainlake.errors import listed
from brainlake.pipeline.analysis.variables import TUNED

_MODELS = {"ridge": "ridge regression", "svr": "linear SVR", "cpm": "CPM"}
_MOST_FOLDS = 40


class Prediction(Evaluation):
    title = "prediction of {target} from {measure}"
    statistic = "weight"

    def printed_title(self) -> str:
        attrs, model = self.attrs, _MODELS[self.attrs["model"]]
        return f"{attrs['target']} from {attrs['measure']} by {model} in {self.scans_used()}"

    def findings(self) -> Iterator[str]:
        attrs, count = self.attrs, self.result.sizes["fold"]
        by_column, chosen = isinstance(attrs["folds"], str), self.result["chosen"].values
        folds = f"one per {attrs['folds']}" if by_column else "of random participants"
        span = " to ".join(dict.fromkeys([number(chosen.min()), number(chosen.max())]))
        how = "chosen in inner folds" if len(attrs["grid"]) > 1 else "as given"
        yield f"{count:,} folds, {folds}; {TUNED[attrs['model']]} {span}, {how}."
        if attrs["harmonize"]:
            yield f"ComBat by {attrs['harmonize']} was fitted inside each fold."

    def summary(self) -> pd.DataFrame:
        names = {"r": "r", "r2": "R²", "mae": "MAE", "rmse": "RMSE"}
        names["baseline_mae"] = "MAE of guessing the mean"
        return pd.DataFrame([{name: number(self.attrs["summary"][k]) for k, name in names.items()}])

    def methods(self) -> str:
        attrs = self.attrs
        model, folds, grid = attrs["model"], attrs["folds"], attrs["grid"]
        outer, how = f"in {folds} folds", "set to"
        if isinstance(folds, str):
            outer = f"leaving out one {folds} at a time"
        if len(grid) > 1:
            how = "chosen by mean squared error in up to 10 inner folds from"
        fitted = "Feature selection" if model == "cpm" else "Standardisation"
        if attrs["harmonize"]:
            kept = f", keeping {attrs['protect']}," if attrs["protect"] else ""
            fitted += f" and ComBat by {attrs['harmonize']}{kept}"
        return " ".join(
            [
                f"{_MODELS[model][0].upper()}{_MODELS[model][1:]} predicted {attrs['target']} "
                f"from {self.locations_used()} of {attrs['measure']}, with brainlake "
                f"{self.version} and scikit-learn {attrs['versions']['scikit-learn']}.",
                self.describe_sample(),
                f"It was cross-validated {outer}, with each participant's scans in one fold "
                f"(seed {attrs['seed']}).",
                f"{fitted} {'were' if attrs['harmonize'] else 'was'} fitted in each training set.",
                f"The {TUNED[model]} was {how} {listed((number(x, 3) for x in grid), 100)}.",
                "Scores are of the pooled out-of-fold predictions.",
            ]
        )

    def figures(self) -> Figures:
        target = self.attrs["target"]
        values = self.result["observed"].values, self.result["predicted"].values
        labels = f"Observed {target}", f"Predicted {target}"
        found = {"Held-out predictions": identity_scatter(*values, *labels)}
        if self.result.sizes["fold"] > _MOST_FOLDS:
            return found
        names = [plain(name) for name in self.result["fold"].values]
        figure, axes = new_figure(height=max(3, 0.15 * len(names) + 0.6))
        axes.barh(np.arange(len(names)), self.result["mae"].values, color=ACCENT, tick_label=names)
        axes.axvline(self.attrs["summary"]["mae"], color=INK, linestyle="--", linewidth=0.8)
        axes.set(xlabel="Mean absolute error", ylim=(len(names) - 0.4, -0.6))
        return found | {"Error by fold, and overall": figure}

    def tables(self) -> Tables:
        names = self.result["fold"].values
        by_fold = {
            "fold": names,
            "scans": self.result["held_out_in"].to_series().value_counts()[names].to_numpy(),
            TUNED[self.attrs["model"]]: self.result["chosen"].values,
            "MAE": self.result["mae"].values,
        }
        return super().tables() | {"By fold": pd.DataFrame(by_fold)}
