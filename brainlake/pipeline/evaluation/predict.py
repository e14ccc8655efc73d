"""Predicts a column from a measure, with nested cross-validation. One task is one outer fold."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from importlib.metadata import version

import numpy as np
import xarray as xr

from brainlake.errors import ModelError, counted, listed, unknown_name
from brainlake.pipeline.analysis.blocks import BlockSource
from brainlake.pipeline.analysis.cautions import prediction_cautions
from brainlake.pipeline.analysis.masks import Mask, resolve_mask
from brainlake.pipeline.analysis.scans import Scans, text_array
from brainlake.pipeline.analysis.sweep import sweep
from brainlake.pipeline.derive.harmonize import site_design
from brainlake.pipeline.evaluation.folds import nested_folds
from brainlake.pipeline.execution.memory import INTERPRETER_BYTES
from brainlake.pipeline.execution.runner import Runner
from brainlake.spaces.coordinates import location_coords
from brainlake.stats.combat import SiteEffects, SiteModel
from brainlake.stats.evaluation.prediction import (
    TUNED,
    Fold,
    FoldFit,
    default_grid,
    fit_fold,
    uses_gram,
)
from brainlake.stats.whole_numbers import check_seed

MAX_GRID = 100
_FEWEST = 10
# Of the Gram or feature matrix: itself, a fold's part of it, and the solver's copies.
_MATRIX_COPIES = 4
_BLOCK_COPIES = 10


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
    survey = sweep(source, inside, runner, None, "Checking locations")
    n_features = int(survey.usable.sum())
    values = default_grid(model, n_features) if values is None else values
    gram = uses_gram(model, len(observed), n_features)
    blocks, task_bytes = _plan(source, runner, model, gram, n_features, sites)
    blocks = [columns for columns in blocks if survey.usable[columns].any()]
    job = _FoldJob(source, blocks, survey.usable, sites, model, values, gram)

    predicted, baseline, fold_of = *np.empty((2, len(observed))), np.empty(len(observed), object)
    weight, selected = np.zeros((2, len(inside))) + np.where(survey.usable, 0, np.nan)
    chosen, errors = np.empty((2, len(outer)))
    empty: list[int] = []

    def gather(position: int, fit: FoldFit) -> None:
        test = outer[position].test
        predicted[test], fold_of[test] = fit.predicted, names[position]
        baseline[test], chosen[position] = outer[position].target.mean(), fit.chosen
        errors[position] = np.abs(fit.predicted - observed[test]).mean()
        weight[survey.usable] += fit.weight
        selected[survey.usable] += fit.weight != 0
        if not fit.weight.any():
            empty.append(position)

    runner.each(job, outer, gather, "Cross-validating", task_bytes, resumable=True)
    if empty:
        scans.notes.append(
            f"No location was selected in {counted(len(empty), 'fold')} of {len(outer):,}, so the "
            "training mean was predicted there."
        )
    dim = scans.data.dims[-1]
    variables = {
        "weight": (dim, weight / len(outer)),
        **({"selected": (dim, selected / len(outer))} if model == "cpm" else {}),
        "observed": ("subject", observed),
        "predicted": ("subject", predicted),
        "held_out_in": ("subject", fold_of),
        "chosen": ("fold", chosen),
        "mae": ("fold", errors),
    }
    result = xr.Dataset(variables, location_coords(scans.data))
    result = result.assign_coords(subject=text_array(scans.table.index), fold=text_array(names))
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
            f"{' and below 1' * (model == 'cpm')}, not {listed(values) or 'none'}."
        )
    return values


def _site_design(
    scans: Scans, target: str, site: str | None, protect: str | None
) -> tuple[np.ndarray, np.ndarray] | None:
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


def _note_leaks(
    scans: Scans, target: str, sites: tuple[np.ndarray, np.ndarray] | None, outer: list[Fold]
) -> None:
    scans.notes += prediction_cautions(scans.data, scans.name, target)
    if sites and any(
        (np.bincount(sites[0][fold.train], minlength=sites[0].max() + 1) < 2).any()
        for fold in outer
    ):
        scans.notes.append(
            "A site with under two training scans is harmonised from its own scans, without "
            f"their {target}. That also removes any real difference in its mean {target}."
        )


def _plan(
    source: BlockSource,
    runner: Runner,
    model: str,
    gram: bool,
    n_features: int,
    sites: tuple[np.ndarray, np.ndarray] | None,
) -> tuple[list[slice], int]:
    """The blocks that a fold streams, and the bytes that it holds."""
    n = source.shape[0]
    matrix = 0 if model == "cpm" else 8 * _MATRIX_COPIES * n * (n if gram else n_features)
    if matrix > runner.spare_bytes():
        raise ModelError(
            f"A {model} fold of {n:,} scans needs --memory "
            f"{np.ceil((matrix + INTERPRETER_BYTES) / 1e8) / 10:g}GB or more. Allow that, or use "
            "--model cpm, which needs next to none."
        )
    effects = 32 * n_features * (sites[0].max() + sites[1].shape[1] + 2) if sites else 0
    held = int(matrix + effects + 32 * n_features)
    blocks = source.blocks(runner, _BLOCK_COPIES, held)
    if n * source.shape[1] * source.dtype.itemsize * _BLOCK_COPIES < 2**24:
        blocks = [slice(0, source.shape[1])]
    widest = max(columns.stop - columns.start for columns in blocks)
    return blocks, held + _BLOCK_COPIES * source.dtype.itemsize * n * widest


@dataclass(frozen=True)
class _FoldJob:
    source: BlockSource
    blocks: list[slice]
    usable: np.ndarray
    sites: tuple[np.ndarray, np.ndarray] | None
    model: str
    grid: np.ndarray
    gram: bool

    def __call__(self, fold: Fold) -> FoldFit:
        if self.sites is None:
            return fit_fold(self.model, self._raw, fold, self.grid, self.gram)
        sites, covariates = self.sites
        combat = SiteModel.of(sites, covariates, np.isin(np.arange(len(sites)), fold.train))
        effects = SiteEffects.joined([combat.fit(block) for block in self._raw()])
        combat.shrink(effects)

        def harmonised() -> Iterator[np.ndarray]:
            start = 0
            for block in self._raw():
                columns = slice(start, start := start + block.shape[1])
                for site in np.unique(sites):
                    rows = sites == site
                    block[rows] = effects.remove(block[rows], site, covariates[rows], columns)
                yield block

        return fit_fold(self.model, harmonised, fold, self.grid, self.gram)

    def _raw(self) -> Iterator[np.ndarray]:
        for columns in self.blocks:
            block = np.compress(self.usable[columns], self.source.read(columns), axis=1)
            yield block.astype(np.float64, copy=False)


def _scores(observed: np.ndarray, predicted: np.ndarray, baseline: np.ndarray) -> dict[str, float]:
    errors = predicted - observed
    return {
        "r": float(np.corrcoef(observed, predicted)[0, 1]) if np.ptp(predicted) else np.nan,
        "r2": float(1 - np.mean(errors**2) / observed.var()),
        "mae": float(np.abs(errors).mean()),
        "rmse": float(np.sqrt(np.mean(errors**2))),
        "baseline_mae": float(np.abs(baseline - observed).mean()),
    }
