"""Tests pair distances by permuting subjects, since pairs that share a scan are not independent.

Both statistics are a weighted sum of a location's distances, with weights that follow from the
tested variable. So a batch of permutations is one matrix product. With covariates, only the part
of the variable that they do not explain is permuted.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numba
import numpy as np
from scipy import linalg

from brainlake.errors import ModelError
from brainlake.stats.corrections import benjamini_hochberg, counted_p, permutation_p
from brainlake.stats.permutation.shuffles import BATCH, Shuffles

_CACHE_BYTES = 2**26
_TILE_VALUES = 2**19
# Of the product of two unit vectors in float32. A permutation this near counts as a tie.
_TIE = 2e-6
# Distances come from float32 correlations, so a smaller spread is rounding.
_LEAST_SPREAD = 2e-6
_DEPENDENT = 1e-8


@dataclass(frozen=True)
class PairFit:
    """The statistic at each location, and how the permutations compare with it."""

    statistic: np.ndarray  # NaN where a location's distances are missing or do not vary
    lowest_tie: np.ndarray  # the least that a permutation must reach to count
    reached: np.ndarray  # by how many permutations, at each location
    maxima: np.ndarray  # of each permutation, over the locations


class PairTest(ABC):
    """A permutation test whose statistic is a weighted sum of a location's pair distances."""

    def __init__(
        self,
        pairs: np.ndarray,
        tested: np.ndarray,
        covariates: Sequence[np.ndarray],
        shuffles: Shuffles,
    ) -> None:
        """Prepare the test.

        `tested` and each term of `covariates` are (subjects, columns). `pairs` index rows.
        """
        self.pairs, self.shuffles = np.ascontiguousarray(pairs), shuffles
        constant = np.ones((len(tested), 1))
        self.nuisance = _orthonormal(np.hstack([constant, *map(_centred, covariates)]))
        # Whitened, so that neither units nor the coding of a factor matter.
        self.variable = _orthonormal(_centred(tested)).T
        self.residual = self.variable - self.variable @ self.nuisance @ self.nuisance.T
        self._stacks: dict[int, np.ndarray] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_stacks": {}}

    @property
    def work_bytes(self) -> int:
        """What a task needs besides its block."""
        return _CACHE_BYTES + 4 * BATCH * len(self.pairs) + 32 * max(_TILE_VALUES, len(self.pairs))

    @abstractmethod
    def weights(self, residuals: np.ndarray) -> np.ndarray:
        """Return (permutations, pairs) weights for (columns, permutations, subjects) residuals."""

    @abstractmethod
    def _standardise(self, centred: np.ndarray, mean: np.ndarray) -> np.ndarray:
        """Change distances in place. The statistic is then weights @ them + what is returned."""

    def fit(self, block: np.ndarray) -> PairFit:
        """Test every location of a (pairs, locations) float32 block, which is overwritten."""
        size = block.shape[1]
        statistic, lowest, offset = np.empty(size), np.empty(size), np.empty(size, np.float32)
        observed = self.weights(self.residual[:, None])[0]
        width = max(1, _TILE_VALUES // len(block))
        for columns in (slice(start, start + width) for start in range(0, size, width)):
            tile = block[:, columns].astype(np.float64)
            mean = tile.mean(axis=0)
            tile -= mean
            varies = _lengths(tile) > _LEAST_SPREAD * len(tile) ** 0.5
            with np.errstate(invalid="ignore", divide="ignore"):
                shift = self._standardise(tile, mean)
            untested = ~(varies & np.isfinite(shift))
            tile[:, untested] = 0
            statistic[columns] = np.where(untested, np.nan, observed @ tile + shift)
            tie = _TIE * (_lengths(tile) * np.linalg.norm(observed) + np.abs(shift) / 8)
            lowest[columns] = statistic[columns] - tie
            block[:, columns], offset[columns] = tile, np.where(untested, -np.inf, shift)

        reached, maxima = np.zeros(size, np.int32), np.empty(self.shuffles.count, np.float32)
        limits = lowest.astype(np.float32)
        for batch in range(self.shuffles.n_batches):
            null = self._stack(batch) @ block
            null += offset
            reached += (null >= limits).sum(axis=0, dtype=np.int32)
            maxima[self.shuffles.span(batch)] = null.max(axis=1)
        return PairFit(statistic, lowest, reached, maxima)

    def as_r(self, statistic: np.ndarray) -> np.ndarray:
        """Return the statistic on the scale of a correlation."""
        return statistic

    def maps(self, fit: PairFit) -> dict[str, np.ndarray]:
        """Return r and its upper-tail p-values, from the fit of all locations."""
        count, exhaustive = self.shuffles.count, self.shuffles.exhaustive
        p = counted_p(fit.reached, count, exhaustive)
        p = np.where(np.isnan(fit.statistic), np.nan, p)
        return {
            "r": self.as_r(fit.statistic),
            "p": p,
            "p_fdr": benjamini_hochberg(p),
            "p_fwe": np.maximum(permutation_p(fit.lowest_tie, fit.maxima, exhaustive), p),
        }

    def _stack(self, batch: int) -> np.ndarray:
        """Return the weights of a batch of permutations. The first batches are cached."""
        stack = self._stacks.get(batch)
        if stack is None:
            moved = self.shuffles.apply(batch, self.residual)
            stack = np.empty((moved.shape[1], len(self.pairs)), np.float32)
            step = max(1, _TILE_VALUES // len(self.pairs))
            for start in range(0, len(stack), step):
                stack[start : start + step] = self.weights(moved[:, start : start + step])
            if (batch + 1) * BATCH * stack[0].nbytes <= _CACHE_BYTES:
                self._stacks[batch] = stack
        return stack


class PairCorrelation(PairTest):
    """The correlation of distance with the squared difference in the variable, given the
    squared difference in each covariate."""

    def __init__(
        self,
        pairs: np.ndarray,
        tested: np.ndarray,
        covariates: Sequence[np.ndarray],
        shuffles: Shuffles,
    ) -> None:
        super().__init__(pairs, tested, covariates, shuffles)
        # The sum of a factor's columns stands for its first level, which has no column.
        sums = [term.sum(axis=1, keepdims=True) for term in covariates if term.shape[1] > 1]
        columns = np.hstack([np.empty((len(tested), 0)), *covariates, *sums])
        differences = (columns[pairs[:, 0]] - columns[pairs[:, 1]]) ** 2
        self.given = _orthonormal(np.column_stack([np.ones(len(pairs)), differences]))
        if len(pairs) < self.given.shape[1] + 2 or not self.weights(self.residual[:, None]).any():
            raise ModelError(
                f"Over the {len(pairs):,} pairs used, differences in the tested term are constant "
                "or follow from those in the covariates. Use more --pairs or a smaller model."
            )

    def weights(self, residuals: np.ndarray) -> np.ndarray:
        variable = residuals + (self.variable - self.residual)[:, None]
        weights = _over_pairs(variable, self.pairs, True)
        before = _lengths(weights.T)
        weights -= weights @ self.given @ self.given.T
        after = _lengths(weights.T)
        weights /= np.where(after > _DEPENDENT * before, after, np.inf)[:, None]
        return weights

    def _standardise(self, centred: np.ndarray, mean: np.ndarray) -> np.ndarray:
        centred -= self.given @ (self.given.T @ centred)
        length = _lengths(centred)
        centred /= length
        return np.where(length > _LEAST_SPREAD * len(centred) ** 0.5, 0.0, np.nan)


class DistanceRegression(PairTest):
    """MDMR: the share of the spread left by the covariates that the variable explains.

    With G = -RDR/2 for the matrix D of distances and the covariates' residual maker R, that is
    tr(U'GU) / tr(G) for an orthonormal basis U of the variable's residual. It needs all pairs.
    """

    @property
    def dof(self) -> int:
        return len(self.nuisance) - self.nuisance.shape[1] - len(self.variable)

    def as_r(self, statistic: np.ndarray) -> np.ndarray:
        return np.sqrt(statistic.clip(0, 1))

    def maps(self, fit: PairFit) -> dict[str, np.ndarray]:
        odds = fit.statistic / np.maximum(1 - fit.statistic, 1e-12)
        return super().maps(fit) | {"F": self.dof / len(self.variable) * odds}

    def weights(self, residuals: np.ndarray) -> np.ndarray:
        residuals = residuals - residuals @ self.nuisance @ self.nuisance.T
        left, strengths, _ = np.linalg.svd(residuals.transpose(1, 2, 0), full_matrices=False)
        basis = left * (strengths > _DEPENDENT)[:, None]
        return -_over_pairs(np.ascontiguousarray(basis.transpose(2, 0, 1)), self.pairs, False)

    def _standardise(self, centred: np.ndarray, mean: np.ndarray) -> np.ndarray:
        hat = _over_pairs(np.ascontiguousarray(self.nuisance.T[:, None]), self.pairs, False)[0]
        spread = hat @ centred + hat.sum() * mean
        centred /= spread
        # Each centred unit column's weights sum to a half.
        return np.where(spread > 0, len(self.variable) / 2 * mean / spread, np.nan)


def _centred(columns: np.ndarray) -> np.ndarray:
    return columns - columns.mean(axis=0)


def _lengths(columns: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("ij,ij->j", columns, columns))


def _orthonormal(columns: np.ndarray) -> np.ndarray:
    """Return an orthonormal basis for the span of `columns`, whatever their units."""
    lengths = _lengths(columns)
    return linalg.orth(columns[:, lengths > 0] / lengths[lengths > 0], _DEPENDENT)


@numba.njit(nogil=True, cache=True)
def _over_pairs(values: np.ndarray, pairs: np.ndarray, differences: bool) -> np.ndarray:
    """Sum each pair's squared differences, or else products, over the first axis.

    `values` is (columns, shuffles, subjects), and the result is (shuffles, pairs).
    """
    out = np.zeros((values.shape[1], len(pairs)))
    for shuffle in range(len(out)):
        for column in range(len(values)):
            row, total = values[column, shuffle], out[shuffle]
            for pair in range(len(pairs)):
                a, b = row[pairs[pair, 0]], row[pairs[pair, 1]]
                total[pair] += (a - b) ** 2 if differences else a * b
    return out
