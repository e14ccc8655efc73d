"""Runs a nested cross-validation over the blocks of a measure. One task is one outer fold."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from brainlake.errors import ModelError
from brainlake.pipeline.analysis.blocks import BlockSource, MemoryNeed
from brainlake.pipeline.analysis.sweep import Outputs, Part, Rounds, sweep
from brainlake.pipeline.execution.memory import INTERPRETER_BYTES
from brainlake.pipeline.execution.runner import Runner
from brainlake.stats.combat import held_out_effects
from brainlake.stats.evaluation.prediction import Blocks, Fold, fit_fold, target_bytes, uses_gram

# Of the Gram or feature matrix: itself, a fold's part of it, and the solver's copies.
_MATRIX_COPIES = 4
_BLOCK_COPIES = 10
# A measure that needs less than this is read as one block.
_ONE_BLOCK_BYTES = 2**24
# The targets of one pass may take this much, or as much as the matrix that they share.
_TARGETS_BYTES, _MOST_TARGETS = 2**26, 1024
# Each scan's site from 0, and its protected covariates.
SiteDesign = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class CrossValidation:
    """A model, its folds and the features of a measure, ready to be run on any targets."""

    source: BlockSource
    usable: np.ndarray  # a flag for every location
    folds: list[Fold]
    combat: SiteDesign | None
    model: str
    grid: np.ndarray

    def run(self, targets: np.ndarray, runner: Runner, label: str) -> Outputs:
        """Predict each column of the (scans, targets) array, in sums `predicted` and `decision`.

        For one target there are also the counts `weight` and `selected`, the sum `empty` of folds
        that use no location, and the maxima `chosen`.
        """
        source, need = self.source, self._need(targets.shape[1], runner)
        if np.prod(source.shape) * source.dtype.itemsize * _BLOCK_COPIES < _ONE_BLOCK_BYTES:
            source = replace(source, alignment=source.shape[1])
        kernel = _FoldKernel(self.folds, targets, self.combat, self.model, self.grid, self._gram)
        rounds = Rounds(len(self.folds), 1, True)
        return sweep(kernel, [source], self.usable, runner, label, need, rounds, True)

    def targets_at_once(self, runner: Runner) -> int:
        """Say how many targets one run should take."""
        room = max(_TARGETS_BYTES, self._matrix_bytes)
        room = min(room, (runner.spare_bytes() - self._matrix_bytes) // 2)
        return int(np.clip(room // self._target_bytes, 1, _MOST_TARGETS))

    @property
    def _shape(self) -> tuple[int, int]:
        return self.source.shape[0], int(self.usable.sum())

    @property
    def _gram(self) -> bool:
        return uses_gram(self.model, *self._shape)

    @property
    def _matrix_bytes(self) -> int:
        n, n_features = self._shape
        columns = n if self._gram else n_features
        return 0 if self.model == "cpm" else 8 * _MATRIX_COPIES * n * columns

    @property
    def _target_bytes(self) -> int:
        return max(target_bytes(self.model, self._shape[0], self.grid, f) for f in self.folds)

    def _need(self, n_targets: int, runner: Runner) -> MemoryNeed:
        """Estimate what one fold holds, and refuse one that the budget cannot."""
        (n, n_features), matrix = self._shape, self._matrix_bytes
        if matrix > runner.spare_bytes():
            raise ModelError(
                f"A {self.model} fold of {n:,} scans needs --memory "
                f"{np.ceil((matrix + INTERPRETER_BYTES) / 1e8) / 10:g}GB or more. Allow that, or "
                "use --model cpm, which needs next to none."
            )
        rows = self.combat[0].max() + 2 * self.combat[1].shape[1] + 3 if self.combat else 1
        held = matrix + 32 * n_features * rows + n_targets * self._target_bytes
        return MemoryNeed(_BLOCK_COPIES, int(held))


@dataclass(frozen=True)
class _FoldKernel:
    """Trains a model on one outer fold, whose features it streams, and predicts its test scans."""

    folds: list[Fold]
    targets: np.ndarray
    combat: SiteDesign | None
    model: str
    grid: np.ndarray
    gram: bool

    def __call__(self, part: Part) -> Outputs:
        (fold,) = self.folds[part.rounds]
        features: Blocks = partial(_features, part)
        if self.combat:
            features = _harmonised(features, *self.combat, fold)
        fit = fit_fold(self.model, features, fold, self.targets[fold.train], self.grid, self.gram)
        predicted, decision = np.zeros((2, *self.targets.shape))
        predicted[fold.test], decision[fold.test] = fit.predicted, fit.decision
        found = Outputs(sums={"predicted": predicted, "decision": decision})
        if fit.weight is not None:
            found.counts["weight"], found.maxima["chosen"] = fit.weight, fit.chosen
            found.sums["empty"] = np.array(int(not fit.weight.any()))
            if self.model == "cpm":
                found.counts["selected"] = (fit.weight != 0).astype(np.float64)
        return found


def _features(part: Part) -> Iterator[np.ndarray]:
    for columns, block in part.stream():
        yield np.compress(part.inside[columns], block, axis=1).astype(np.float64, copy=False)


def _harmonised(raw: Blocks, sites: np.ndarray, covariates: np.ndarray, fold: Fold) -> Blocks:
    """Return what streams the features, harmonised as the fold's training scans say."""
    training = np.isin(np.arange(len(sites)), fold.train)
    effects = held_out_effects(sites, covariates, training, raw())

    def harmonised() -> Iterator[np.ndarray]:
        start = 0
        for block in raw():
            columns = slice(start, start := start + block.shape[1])
            for site in np.unique(sites):
                rows = sites == site
                block[rows] = effects.remove(block[rows], site, np.empty(0), columns)
            yield block

    return harmonised
