"""The words and figures for a cross-validated prediction."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from brainlake.dashboards.figures.evaluation import histogram, identity_scatter
from brainlake.dashboards.figures.style import ACCENT, INK, PALETTE, new_figure, plain
from brainlake.dashboards.kinds import Figures, Tables
from brainlake.dashboards.results.evaluation import Evaluation, number, percent
from brainlake.errors import listed
from brainlake.pipeline.analysis.variables import TUNED

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ERRORS = {"r": "r", "r2": "R²", "mae": "MAE", "rmse": "RMSE"}
_CLASS_SCORES = {"balanced_accuracy": "balanced accuracy", "auc": "AUC"}
_MODELS = {"ridge": "ridge regression", "svr": "linear SVR", "cpm": "CPM"}
_MOST_FOLDS = 40


class Prediction(Evaluation):
    title = "prediction of {target} from {measure}"
    statistic = "weight"

    @property
    def _classes(self) -> list[str]:
        """The names of the target's two classes, or none if it has more values."""
        classes = self.attrs.get("classes") or []
        return [name if isinstance(name, str) else f"{name:g}" for name in classes]

    @property
    def _tested(self) -> str:
        """What people call the score that was shuffled."""
        score = "AUC" if self._classes else "r"
        return f"{score} within sites" if self.attrs["site"] else score

    def printed_title(self) -> str:
        attrs, model = self.attrs, _MODELS[self.attrs["model"]]
        return f"{attrs['target']} from {attrs['measure']} by {model} in {self.scans_used()}"

    def findings(self) -> Iterator[str]:
        attrs, count = self.attrs, self.result.sizes["fold"]
        by_column, chosen = isinstance(attrs["folds"], str), self.result["chosen"].values
        folds = f"one per {attrs['folds']}" if by_column else "of random participants"
        if attrs.get("groups"):
            folds = f"{folds if by_column else 'random'}, with each {attrs['groups']} kept together"
        span = " to ".join(dict.fromkeys([number(chosen.min()), number(chosen.max())]))
        how = "chosen in inner folds" if len(attrs["grid"]) > 1 else "as given"
        yield f"{count:,} folds, {folds}; {TUNED[attrs['model']]} {span}, {how}."
        if attrs["harmonize"]:
            yield f"ComBat by {attrs['harmonize']} was fitted inside each fold."
        if self._classes:
            observed = self.result["observed_class"].values
            right, higher = observed == self.result["predicted_class"].values, self._higher()
            shares = (
                f"{right[own].sum():,} of {own.sum():,} scans with {attrs['target']} {name} "
                f"({percent(right[own].mean())})"
                for name, own in zip(self._classes, (~higher, higher), strict=True)
            )
            yield f"Classified correctly: {' and '.join(shares)}."
        scores, (key, name) = attrs["summary"], ("auc", "AUC") if self._classes else ("r", "r")
        if site := attrs.get("site"):
            alone = f"alone gives {name} {number(scores[f'site_{key}'], 3)} in the same folds"
            if attrs["folds"] == site:
                alone = "alone says nothing about a site that is left out"
            within = number(scores[f"within_site_{key}"], 3)
            yield f"{site} {alone}. Within sites, the model's {name} is {within}."
        if attrs.get("n_shuffles"):
            yield (
                f"p = {number(scores['p'], 3)} for {self._tested}, from {self.shuffles_drawn()} "
                f"shuffles of {attrs['target']}."
            )

    def _higher(self) -> np.ndarray:
        observed = self.result["observed"].values
        return observed == observed.max()

    def summary(self) -> pd.DataFrame:
        scores, names = self.attrs["summary"], _ERRORS
        if self._classes:
            numeric = not isinstance(self.attrs["classes"][0], str)
            names = _CLASS_SCORES | _ERRORS if numeric else _CLASS_SCORES
        row = {name: number(scores[key]) for key, name in names.items()}
        if "MAE" in row:
            row["MAE of guessing the mean"] = number(scores["baseline_mae"])
        p = {"p": number(scores["p"], 3)} if "p" in scores else {}
        if not (site := self.attrs.get("site")):
            return pd.DataFrame([row | p])
        rows = {"the model": row}
        for label, part in (("within sites", "within_site_"), (f"{site} alone", "site_")):
            if part != "site_" or self.attrs["folds"] != site:
                own = {name: part + key for key, name in names.items() if part + key in scores}
                rows[label] = dict.fromkeys(row, "") | {n: number(scores[own[n]]) for n in own}
        rows["within sites"] |= p
        table = pd.DataFrame([{"scores of": label, **cells} for label, cells in rows.items()])
        return table.fillna("")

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
        together = "each participant's scans"
        if attrs.get("groups"):
            together = f"the scans of each participant and each {attrs['groups']}"
        return " ".join(
            [
                f"{_MODELS[model][0].upper()}{_MODELS[model][1:]} predicted {attrs['target']} "
                f"from {self.locations_used()} of {attrs['measure']}, with brainlake "
                f"{self.version} and scikit-learn {attrs['versions']['scikit-learn']}.",
                self.describe_sample(),
                f"It was cross-validated {outer}, with {together} in one fold "
                f"(seed {attrs['seed']}).",
                f"{fitted} {'were' if attrs['harmonize'] else 'was'} fitted in each training set.",
                f"The {TUNED[model]} was {how} {listed((number(x, 3) for x in grid), 100)}.",
                "Scores are of the pooled out-of-fold predictions.",
                *self._further_methods(),
            ]
        )

    def _further_methods(self) -> Iterator[str]:
        attrs = self.attrs
        # Results that lack the attribute `site` were harmonised with each scan's own covariates.
        if attrs["protect"] and "site" in attrs:
            yield "All scans of a site got one shift and scale, whatever their own covariates."
        if self._classes:
            yield (
                f"The classes, {' and '.join(self._classes)}, were fitted as two numbers, and "
                "divided midway between their mean predictions in the inner folds."
            )
        if attrs.get("site"):
            yield (
                f"The model was also scored within each {attrs['site']}, and compared with "
                "guessing the mean of the training scans from the same site."
            )
        if attrs.get("n_shuffles"):
            moved = f"whole groups of {attrs['groups']}" if attrs["groups"] else "participants"
            yield (
                f"The one-sided p of {self._tested} is from repeating the nested cross-validation "
                f"on {self.shuffles_drawn()} shuffles of {attrs['target']} among {moved}"
                f"{' of the same site' if attrs['site'] else ''}."
            )

    def figures(self) -> Figures:
        target = self.attrs["target"]
        values = self.result["observed"].values, self.result["predicted"].values
        labels = f"Observed {target}", f"Predicted {target}"
        if self._classes:
            found = {"Held-out decisions": self._decisions(), "ROC curve": self._roc_curve()}
        else:
            found = {"Held-out predictions": identity_scatter(*values, *labels)}
        if "null_score" in self.result:
            score = self.attrs["summary"][self.attrs["tested_score"]]
            cuts = [] if score is None else [score]
            figure = histogram(self.result["null_score"].values, self._tested, cuts, "Shuffles")
            found["Shuffled targets, and the real one"] = figure
        if self._classes or self.result.sizes["fold"] > _MOST_FOLDS:
            return found
        names = [plain(name) for name in self.result["fold"].values]
        figure, axes = new_figure(height=max(3, 0.15 * len(names) + 0.6))
        axes.barh(np.arange(len(names)), self.result["mae"].values, color=ACCENT, tick_label=names)
        axes.axvline(self.attrs["summary"]["mae"], color=INK, linestyle="--", linewidth=0.8)
        axes.set(xlabel="Mean absolute error", ylim=(len(names) - 0.4, -0.6))
        return found | {"Error by fold, and overall": figure}

    def _decisions(self) -> "Figure":
        """Draw each class's decision values, and the line that divides the predicted classes."""
        figure, axes = new_figure()
        decision, higher = self.result["decision"].values, self._higher()
        edges = np.histogram_bin_edges(decision, int(np.clip(len(decision) ** 0.5, 5, 40)))
        for name, own, colour in zip(self._classes, (~higher, higher), PALETTE, strict=False):
            shares = np.histogram(decision[own], edges)[0] / own.sum()
            label = plain(f"{self.attrs['target']} {name}")
            axes.stairs(shares, edges, fill=True, alpha=0.55, color=colour, label=label)
        axes.axvline(0, color=INK, linestyle="--", linewidth=0.8)
        axes.set(
            xlabel=plain(f"Decision value (above 0: {self._classes[1]})"),
            ylabel="Share of the class",
        )
        axes.legend(fontsize=8, frameon=False)
        return figure

    def _roc_curve(self) -> "Figure":
        """Draw the ROC curve, with a dot where the classes were divided."""
        figure, axes = new_figure()
        decision, higher = self.result["decision"].values, self._higher()
        cuts = np.r_[0, -np.inf, np.unique(decision)]
        x, y = (
            1 - np.searchsorted(np.sort(decision[own]), cuts, side="right") / own.sum()
            for own in (~higher, higher)
        )
        axes.plot([0, 1], [0, 1], color=INK, linestyle="--", linewidth=0.8)
        axes.plot(x[1:], y[1:], x[0], y[0], "o", color=ACCENT)
        axes.set(xlabel="1 - specificity", ylabel=plain(f"Sensitivity to {self._classes[1]}"))
        return figure

    def tables(self) -> Tables:
        names = self.result["fold"].values
        by_fold = {
            "fold": names,
            "scans": self.result["held_out_in"].to_series().value_counts()[names].to_numpy(),
            TUNED[self.attrs["model"]]: self.result["chosen"].values,
            "MAE": self.result["mae"].values,
        }
        return super().tables() | {"By fold": pd.DataFrame(by_fold)}
