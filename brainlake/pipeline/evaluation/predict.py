"""Predicts a column from a measure by nested cross-validation, and says how well that went."""

from collections.abc import Sequence
from dataclasses import dataclass
from importlib.metadata import version

import numpy as np
import pandas as pd
import xarray as xr

from brainlake.errors import ModelError, counted, listed, unknown_name
from brainlake.pipeline.analysis.cautions import prediction_cautions
from brainlake.pipeline.analysis.masks import Mask, resolve_mask
from brainlake.pipeline.analysis.scans import Scans, as_text
from brainlake.pipeline.analysis.sweep import Outputs, sweep_complete
from brainlake.pipeline.analysis.variables import TUNED, as_result
from brainlake.pipeline.derive.harmonize import site_design
from brainlake.pipeline.evaluation.cross_validation import CrossValidation, SiteDesign
from brainlake.pipeline.evaluation.dependence import (
    find_sites,
    note_families,
    target_shuffles,
    units_of,
)
from brainlake.pipeline.evaluation.folds import nested_folds
from brainlake.pipeline.execution.runner import Runner
from brainlake.stats.corrections import counted_p
from brainlake.stats.evaluation.prediction import Fold, default_grid
from brainlake.stats.evaluation.prediction_scores import (
    auc,
    balanced_accuracy,
    correlation,
    sites_differ,
    training_means,
)
from brainlake.stats.permutation.shuffles import Shuffles
from brainlake.stats.whole_numbers import MAX_RESAMPLES, check_seed, whole_number

MAX_GRID = 100
_FEWEST = 10
# Scores closer than this are equal but for rounding.
_TIE = 1e-9
# The site gets a note if less than this share of the squared score is left within sites.
_LEFT_WITHIN_SITES = 2 / 3


def predict(
    data: xr.DataArray,
    target: str,
    *,
    model: str = "ridge",
    folds: int | str = 10,
    groups: str | None = None,
    grid: float | Sequence[float] | None = None,
    site: str | None = None,
    harmonize: str | None = None,
    protect: str | None = None,
    permutations: int = 0,
    mask: Mask = None,
    seed: int = 0,
    memory: str | int | None = None,
    workers: int | None = None,
) -> xr.Dataset:
    """Predict a column of numbers, or of two classes, for scans that the model has not seen.

    Parameters
    ----------
    data
        Dims (subject, location). A participant's scans always share a fold.
    model
        ``"ridge"``, ``"svr"`` (linear) or ``"cpm"`` (connectome-based predictive modelling).
    folds
        How many random folds, or a column whose values are left out in turn, such as ``"site"``.
    groups
        A column, such as the family, whose scans share a fold and are shuffled as one.
    grid
        The values of alpha, C or the p threshold that inner folds choose from. One fixes it.
    site
        The column of sites, for the scores of the site alone and within sites, and for shuffles.
        By default it is ``harmonize``, or else a column with a name such as site or scanner,
        or else the column of ``folds``.
    harmonize, protect
        The column of sites for a ComBat that is fitted in each training set, and a formula of
        the effects that it keeps. The target cannot be among them.
    permutations
        How many shuffles of the target to repeat the whole cross-validation on, for a p-value.

    Returns
    -------
    Dataset
        ``observed``, ``predicted`` and ``held_out_in`` per scan, ``weight`` per location, and
        ``chosen`` and ``mae`` per fold. Two classes add ``observed_class``, ``predicted_class``
        and ``decision``, and shuffles add ``null_score``. The attribute ``summary`` holds the
        scores and ``p``.
    """
    if model not in TUNED:
        raise ModelError(unknown_name("model", str(model), TUNED))
    check_seed(seed)
    permutations = whole_number("permutations", permutations, 0, MAX_RESAMPLES)
    values = None if grid is None else _checked_grid(model, grid)
    runner, scans = Runner(memory, workers), Scans.of(data)
    scans.require(target, *(name for name in (folds, groups, site) if isinstance(name, str)))
    combat = _site_design(scans, target, harmonize, protect)
    scans.check_enough(_FEWEST)
    observed, classes = _read_target(scans, target)
    site, sites = find_sites(scans, target, harmonize if site is None else site, folds)
    units, inner = units_of(scans, groups), values is None or len(values) > 1 or bool(classes)
    names, outer = nested_folds(scans, observed, folds, units, groups, seed, inner)
    fold_of = np.empty(len(observed), object)
    for name, fold in zip(names, outer, strict=True):
        fold_of[fold.test] = name
    _note_leaks(scans, target, combat, outer)
    if groups is None:
        note_families(scans, fold_of, shuffled=permutations > 0)
    shuffles = None
    if permutations:
        shuffles = target_shuffles(scans, observed, units, sites, permutations, seed)
    scans.issue_notes()

    inside, mask_record = resolve_mask(mask, scans.data)
    source = scans.source(runner)
    survey = sweep_complete(None, source, inside, runner, "Checking locations")
    values = default_grid(model, int(survey.usable.sum())) if values is None else values
    validation = CrossValidation(source, survey.usable, outer, combat, model, values)
    found = validation.run(observed[:, None], runner, "Cross-validating")
    if empty := found.sums["empty"]:
        scans.notes.append(
            f"No location was selected in {counted(int(empty), 'fold')} of {len(outer):,}, so the "
            "training mean was predicted there."
        )
    scoring, predicted = _Scoring(outer, sites, bool(classes)), found.sums["predicted"][:, 0]
    summary = scoring.summary(observed[:, None], found)
    if sites is not None and sites_differ(observed, sites):
        _note_site(scans, target, str(site), summary)
    arrays = {
        **{
            name: np.where(survey.usable, n / len(outer), np.nan)
            for name, n in found.counts.items()
        },
        "observed": observed,
        "predicted": predicted,
        "held_out_in": fold_of,
        "chosen": found.maxima["chosen"],
        "mae": np.array([np.abs(predicted - observed)[fold.test].mean() for fold in outer]),
    }
    if classes:
        labels = np.array(classes, object if isinstance(classes[0], str) else None)
        arrays["decision"] = found.sums["decision"][:, 0]
        arrays["observed_class"] = labels[(observed == observed.max()).astype(int)]
        arrays["predicted_class"] = labels[(arrays["decision"] > 0).astype(int)]
    if shuffles:
        arrays["null_score"] = _null_scores(validation, scoring, observed, shuffles, runner)
        # A score that is undefined, as for predictions that do not vary, counts as 0.
        reached = np.nan_to_num(arrays["null_score"]) >= np.nan_to_num(summary[scoring.name]) - _TIE
        summary["p"] = float(counted_p(reached.sum(), shuffles.count, shuffles.exhaustive))
    result = as_result("predict", arrays, scans.data, subject=scans.labels, fold=names)
    raised = f"the predicted {target}"
    if classes and isinstance(classes[1], str):
        raised = f"the odds that {target} is {classes[1]}"
    result.attrs = scans.record(
        "predict",
        test=target,
        meaning=f"Positive weight: higher values raise {raised}.",
        target=target,
        classes=classes,
        model=model,
        folds=folds,
        groups=groups,
        grid=values.tolist(),
        site=site,
        harmonize=harmonize,
        protect=protect,
        participants=scans.participants.nunique(),
        mask=mask_record,
        locations=survey.count_locations(),
        summary=summary,
        permutations=permutations,
        n_shuffles=shuffles.count if shuffles else 0,
        exhaustive=bool(shuffles and shuffles.exhaustive),
        tested_score=scoring.name if shuffles else None,
        seed=seed,
    )
    result.attrs["versions"]["scikit-learn"] = version("scikit-learn")
    return result


def _read_target(scans: Scans, target: str) -> tuple[np.ndarray, list[str] | list[float] | None]:
    """Return the target as numbers, and its classes if it has two. Text becomes 0 and 1."""
    column = scans.table[target]
    is_number = pd.to_numeric(column, errors="coerce").notna()
    levels = sorted(set(text := as_text(column)))
    if len(levels) == 2 and not is_number.all():
        return (text == levels[1]).to_numpy(np.float64), levels
    if not is_number.any():
        raise ModelError(
            f"{target} must hold numbers or two classes, but has {counted(len(levels), 'value')}: "
            f"{listed(levels, 5)}. Choose the scans of two classes with --where."
        )
    values = np.unique(observed := scans.numbers(target))
    return observed, values.tolist() if len(values) == 2 else None


def _checked_grid(model: str, grid: float | Sequence[float]) -> np.ndarray:
    values, limit = np.ravel(np.asarray(grid, np.float64)), 1 if model == "cpm" else np.inf
    if not 0 < len(values) <= MAX_GRID or not ((values > 0) & (values < limit)).all():
        raise ModelError(
            f"--grid takes 1 to {MAX_GRID} values of {model}'s {TUNED[model]}, each above 0"
            f"{' and below 1' if model == 'cpm' else ''}, not {listed(values) or 'none'}."
        )
    return values


def _site_design(
    scans: Scans, target: str, site: str | None, protect: str | None
) -> SiteDesign | None:
    """Return the design for ComBat, or None without `site`. Refuse one that holds the target."""
    if site is None:
        if protect is not None:
            raise ModelError("--protect says what harmonising keeps, so it needs --harmonize COL.")
        return None
    if target in (site, *scans.require_formula(protect)):
        raise ModelError(
            f"Harmonising with {target} would write it into the held-out scans, and the model "
            "would read it back. Take it out of --protect and --harmonize."
        )
    return site_design(scans, site, protect, "--harmonize")


def _note_leaks(scans: Scans, target: str, sites: SiteDesign | None, outer: list[Fold]) -> None:
    """Add notes on the ways in which preprocessing may distort the prediction of the target."""
    scans.notes += prediction_cautions(scans.data, scans.name, target)
    if sites and any(
        (np.bincount(sites[0][fold.train], minlength=sites[0].max() + 1) < 2).any()
        for fold in outer
    ):
        scans.notes.append(
            "A site with under two training scans is harmonised from its own scans, without "
            f"their {target} or covariates. That can also remove a real difference in its mean "
            f"{target}."
        )


def _note_site(scans: Scans, target: str, site: str, summary: dict[str, float]) -> None:
    """Add a note if the model scores above chance, but much less so within sites."""
    key, name = ("auc", "AUC") if "auc" in summary else ("r", "r")
    overall, alone, within = (summary[f"{part}{key}"] for part in ("", "site_", "within_site_"))
    gain, left = np.nan_to_num(
        [2 * score - 1 if key == "auc" else score for score in (overall, within)]
    )
    if gain > 2 / np.sqrt(len(scans.rows)) and left < gain * np.sqrt(_LEFT_WITHIN_SITES):
        rest = f"within sites it is {within:.2f}"
        if np.isnan(within):
            rest = "nothing is left to predict within sites"
        scans.notes.append(
            f"{site} accounts for much of this prediction, since sites differ in {target}: the "
            f"model's {name} is {overall:.2f}, the site alone gives {alone:.2f}, and {rest}. "
            "Report the score within sites too, which is the one that --permutations tests."
        )


@dataclass(frozen=True)
class _Scoring:
    """Scores what a cross-validation found for (scans, targets) arrays of observed values."""

    folds: list[Fold]
    sites: np.ndarray | None
    two_classes: bool

    @property
    def name(self) -> str:
        """The key in the summary of the score that shuffles test."""
        score = "auc" if self.two_classes else "r"
        return score if self.sites is None else f"within_site_{score}"

    def tested(self, observed: np.ndarray, found: Outputs) -> np.ndarray:
        """Return the score that shuffles test, for each target."""
        if self.two_classes:
            return auc(observed == observed.max(), found.sums["decision"], self.sites)
        if self.sites is None:
            return correlation(observed, found.sums["predicted"])
        return self._r_within_sites(observed, found)

    def _r_within_sites(self, observed: np.ndarray, found: Outputs) -> np.ndarray:
        # A training mean is low where the held-out targets are high, which would bias r down.
        deviation = found.sums["predicted"] - training_means(observed, self.folds)
        return correlation(observed, deviation, self.sites)

    def summary(self, observed: np.ndarray, found: Outputs) -> dict[str, float]:
        """Return all scores of a single target."""
        baseline = training_means(observed, self.folds)
        scores = self._overall(observed, found.sums["predicted"], found.sums["decision"])
        scores["baseline_mae"] = np.abs(baseline - observed).mean()
        if self.sites is not None:
            guessed = training_means(observed, self.folds, self.sites)
            alone = self._overall(observed, guessed, (guessed - baseline).round(12))
            scores |= {f"site_{name}": score for name, score in alone.items()}
            scores["within_site_r"] = self._r_within_sites(observed, found)
            scores[self.name] = self.tested(observed, found)
        return {name: float(score.item()) for name, score in scores.items()}

    def _overall(
        self, observed: np.ndarray, predicted: np.ndarray, decision: np.ndarray
    ) -> dict[str, np.ndarray]:
        errors = predicted - observed
        scores = {
            "r": correlation(observed, predicted),
            "r2": 1 - np.mean(errors**2) / observed.var(),
            "mae": np.abs(errors).mean(),
            "rmse": np.sqrt(np.mean(errors**2)),
        }
        if self.two_classes:
            higher = observed == observed.max()
            scores["balanced_accuracy"] = balanced_accuracy(higher, decision)
            scores["auc"] = auc(higher, decision)
        return scores


def _null_scores(
    validation: CrossValidation,
    scoring: _Scoring,
    observed: np.ndarray,
    shuffles: Shuffles,
    runner: Runner,
) -> np.ndarray:
    """Repeat the cross-validation, its tuning included, for each shuffle of the target."""
    scores, step = np.empty(shuffles.count), validation.targets_at_once(runner)
    for start in range(0, shuffles.count, step):
        span = slice(start, min(start + step, shuffles.count))
        targets = observed[shuffles.drawn(span).T]
        label = f"Shuffles {start + 1:,} to {span.stop:,} of {shuffles.count:,}"
        scores[span] = scoring.tested(targets, validation.run(targets, runner, label))
    return scores
