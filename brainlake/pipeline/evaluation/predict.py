"""Predicts a column from a measure, with nested cross-validation. One task is one outer fold."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from importlib.metadata import version

import numpy as np
import xarray as xr

from brainlake.errors import ModelError, counted, listed, unknown_name
from brainlake.pipeline.analysis.blocks import MemoryNeed
from brainlake.pipeline.analysis.cautions import prediction_cautions
from brainlake.pipeline.analysis.masks import Mask, resolve_mask
from brainlake.pipeline.analysis.scans import Scans
from brainlake.pipeline.analysis.sweep import Outputs, Part, Rounds, sweep, sweep_complete
from brainlake.pipeline.analysis.variables import TUNED, as_result
from brainlake.pipeline.derive.harmonize import site_design
from brainlake.pipeline.evaluation.folds import nested_folds
from brainlake.pipeline.execution.memory import INTERPRETER_BYTES
from brainlake.pipeline.execution.runner import Runner
from brainlake.stats.combat import SiteEffects, SiteModel
from brainlake.stats.evaluation.prediction import Fold, default_grid, fit_fold, uses_gram
from brainlake.stats.whole_numbers import check_seed

MAX_GRID = 100
_FEWEST = 10
# Of the Gram or feature matrix: itself, a fold's part of it, and the solver's copies.
_MATRIX_COPIES = 4
_BLOCK_COPIES = 10
# A measure that needs less than this is read as one block.
_ONE_BLOCK_BYTES = 2**24
# Each scan's site from 0, and its protected covariates.
SiteDesign = tuple[np.ndarray, np.ndarray]


def predict(
    data: xr.DataArray,
    target: str,
    *,
    model: str = "ridge",
    folds: int | str = 10,
    grid: float | Sequence[float] | None = None,
    harmonize: str | None = None,
    protect: str | None = None,
    mask: Mask = None,
    seed: int = 0,
    memory: str | int | None = None,
    workers: int | None = None,
) -> xr.Dataset:
    """Predict a numeric column for scans that the model has not seen.

    Parameters
    ----------
    data
        Dims (subject, location). A participant's scans always share a fold.
    model
        ``"ridge"``, ``"svr"`` (linear) or ``"cpm"`` (connectome-based predictive modelling).
    folds
        How many random folds, or a column whose values are left out in turn, such as ``"site"``.
    grid
        The values of alpha, C or the p threshold that inner folds choose from. One fixes it.
    harmonize, protect
        The column of sites for a ComBat that is fitted in each training set, and a formula of
        the effects that it keeps. The target cannot be among them.

    Returns
    -------
    Dataset
        ``observed``, ``predicted`` and ``held_out_in`` per scan, ``weight`` per location, and
        ``chosen`` and ``mae`` per fold. The attribute ``summary`` holds the scores.
    """
    if model not in TUNED:
        raise ModelError(unknown_name("model", str(model), TUNED))
    check_seed(seed)
    values = None if grid is None else _checked_grid(model, grid)
    runner, scans = Runner(memory, workers), Scans.of(data)
    scans.require(target, *([folds] if isinstance(folds, str) else []))
    sites = _site_design(scans, target, harmonize, protect)
    scans.check_enough(_FEWEST)
    observed = scans.numbers(target)
    names, outer = nested_folds(
        scans, observed, folds, seed, tuned=values is None or len(values) > 1
    )
    _note_leaks(scans, target, sites, outer)

    inside, mask_record = resolve_mask(mask, scans.data)
    source = scans.source(runner)
    survey = sweep_complete(None, source, inside, runner, "Checking locations")
    n_features = int(survey.usable.sum())
    values = default_grid(model, n_features) if values is None else values
    gram = uses_gram(model, len(observed), n_features)
    need = _memory_need(len(observed), n_features, model, gram, sites, runner)
    if np.prod(source.shape) * source.dtype.itemsize * _BLOCK_COPIES < _ONE_BLOCK_BYTES:
        source = replace(source, alignment=source.shape[1])
    kernel, rounds = _FoldKernel(outer, sites, model, values, gram), Rounds(len(outer), 1, True)
    found = sweep(kernel, [source], survey.usable, runner, "Cross-validating", need, rounds, True)

    predicted, baseline = found.sums["predicted"], np.empty(len(observed))
    fold_of = np.empty(len(observed), object)
    for name, fold in zip(names, outer, strict=True):
        baseline[fold.test], fold_of[fold.test] = fold.target.mean(), name
    if empty := found.sums["empty"]:
        scans.notes.append(
            f"No location was selected in {counted(int(empty), 'fold')} of {len(outer):,}, so the "
            "training mean was predicted there."
        )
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
    result = as_result("predict", arrays, scans.data, subject=scans.labels, fold=names)
    result.attrs = scans.record(
        "predict",
        test=target,
        meaning=f"Positive weight: higher values raise the predicted {target}.",
        target=target,
        model=model,
        folds=folds,
        grid=values.tolist(),
        harmonize=harmonize,
        protect=protect,
        participants=scans.participants.nunique(),
        mask=mask_record,
        locations=survey.count_locations(),
        summary=_scores(observed, predicted, baseline),
        seed=seed,
    )
    result.attrs["versions"]["scikit-learn"] = version("scikit-learn")
    return result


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
            f"their {target}. That also removes any real difference in its mean {target}."
        )


def _memory_need(
    n: int, n_features: int, model: str, gram: bool, sites: SiteDesign | None, runner: Runner
) -> MemoryNeed:
    """Estimate what one fold of `n` scans holds, and refuse one that the budget cannot."""
    matrix = 0 if model == "cpm" else 8 * _MATRIX_COPIES * n * (n if gram else n_features)
    if matrix > runner.spare_bytes():
        raise ModelError(
            f"A {model} fold of {n:,} scans needs --memory "
            f"{np.ceil((matrix + INTERPRETER_BYTES) / 1e8) / 10:g}GB or more. Allow that, or use "
            "--model cpm, which needs next to none."
        )
    effects = 32 * n_features * (sites[0].max() + sites[1].shape[1] + 2) if sites else 0
    return MemoryNeed(_BLOCK_COPIES, int(matrix + effects + 32 * n_features))


@dataclass(frozen=True)
class _FoldKernel:
    """Trains a model on one outer fold, whose features it streams, and predicts its test scans."""

    folds: list[Fold]
    sites: SiteDesign | None
    model: str
    grid: np.ndarray
    gram: bool

    def __call__(self, part: Part) -> Outputs:
        (fold,) = self.folds[part.rounds]
        fit = fit_fold(self.model, self._features(part, fold), fold, self.grid, self.gram)
        predicted = np.zeros(len(fold.train) + len(fold.test))
        predicted[fold.test] = fit.predicted
        counts = {"weight": fit.weight}
        if self.model == "cpm":
            counts["selected"] = (fit.weight != 0).astype(np.float64)
        sums = {"predicted": predicted, "empty": np.array(int(not fit.weight.any()))}
        return Outputs({}, sums, counts, {"chosen": np.array([fit.chosen], np.float64)})

    def _features(self, part: Part, fold: Fold) -> Callable[[], Iterator[np.ndarray]]:
        """Return what streams the features, harmonised as the fold's training scans say."""

        def raw() -> Iterator[np.ndarray]:
            for columns, block in part.stream():
                yield np.compress(part.inside[columns], block, axis=1).astype(
                    np.float64, copy=False
                )

        if self.sites is None:
            return raw
        sites, covariates = self.sites
        combat = SiteModel.of(sites, covariates, np.isin(np.arange(len(sites)), fold.train))
        effects = SiteEffects.joined([combat.fit(block) for block in raw()])
        combat.shrink(effects)

        def harmonised() -> Iterator[np.ndarray]:
            start = 0
            for block in raw():
                columns = slice(start, start := start + block.shape[1])
                for site in np.unique(sites):
                    rows = sites == site
                    block[rows] = effects.remove(block[rows], site, covariates[rows], columns)
                yield block

        return harmonised


def _scores(observed: np.ndarray, predicted: np.ndarray, baseline: np.ndarray) -> dict[str, float]:
    errors = predicted - observed
    return {
        "r": float(np.corrcoef(observed, predicted)[0, 1]) if np.ptp(predicted) else np.nan,
        "r2": float(1 - np.mean(errors**2) / observed.var()),
        "mae": float(np.abs(errors).mean()),
        "rmse": float(np.sqrt(np.mean(errors**2))),
        "baseline_mae": float(np.abs(baseline - observed).mean()),
    }
