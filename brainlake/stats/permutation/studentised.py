"""The null distribution of a studentised test, by shuffling residuals of one size.

Scans of unequal variance cannot swap, but their residuals can once each is divided by its scan's
scale. Under every shuffle the model is fitted again and its sandwich summed. Expanded, that is a
few matrix products: rows of the design with the residuals, and the weights with their squares.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numba
import numpy as np
from scipy import linalg, sparse

from brainlake.stats.models.hypothesis import Hypothesis
from brainlake.stats.models.least_squares import compacted, tiles_of
from brainlake.stats.models.sandwich import LEAST_FREEDOM, Sandwich, corrected_for_skew
from brainlake.stats.models.subsets import subsets_of
from brainlake.stats.permutation.exchangeability import Exchangeability
from brainlake.stats.permutation.null import Designs, Null, Residuals
from brainlake.stats.permutation.shuffles import Shuffles
from brainlake.stats.permutation.z_table import z_table

# A nuisance column that takes less than this share of the sandwich is allowed for on average,
# and needs no rows. In a large study that leaves three rows, whatever the covariates.
_WORTH_A_ROW = 0.005
# Below this, what `_restored` adds to the estimate changes the sandwich by about 1% at most.
_RESTORED_MATTERS = 1e-3
# Seeds end below this, so no analysis has it as its own.
_SECOND_STREAM = 2**32


@dataclass(frozen=True)
class _Powers(Residuals):
    """Residuals of one size in `complete`, 0 where a value is missing, and their higher powers."""

    higher: list[np.ndarray]  # squares, and for Hall's correction cubes
    share: np.ndarray  # of the scans, that have a value at each location


class StudentisedNull(Null):
    """Computes a studentised test under permutations within strata, or under sign flips."""

    def __init__(self, hypothesis: Hypothesis, shuffles: Shuffles, strata: np.ndarray) -> None:
        """`strata` numbers the exchangeability blocks, whose means no permutation changes."""
        assert hypothesis.sandwich
        self.sandwich: Sandwich = hypothesis.sandwich
        self._codes, self._sizes = strata, np.bincount(strata)
        self._members = sparse.csr_array((np.ones(len(strata)), (strata, np.arange(len(strata)))))
        super().__init__(hypothesis, shuffles, smith=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.hypothesis, self.shuffles, self._codes)

    @property
    def on_z(self) -> bool:
        return True

    def _centred(self, values: np.ndarray, present: np.ndarray | None = None) -> np.ndarray:
        """Take each stratum's mean out of (scans, columns) values. Sign flips need none taken."""
        if self.shuffles.flips:
            return values
        if present is None:
            return values - (self._members @ values / self._sizes[:, None])[self._codes]
        means = self._members @ values / np.maximum(self._members @ present, 1)
        return values - means[self._codes] * present

    def _prepare(self) -> tuple[int, int]:
        """Work out the rows that are shuffled: the estimate, the refit, and the weights."""
        model, weights = self.sandwich.model, self.sandwich.weights
        rank, n = model.rank, len(weights)
        effect, others = self._centred(model.effect), self._centred(model.nuisance)
        others = _span(others - (spanned := _span(effect)) @ (spanned.T @ others))
        shares, directions = np.linalg.eigh((others.T * weights) @ others)
        refitted = np.column_stack([effect, others @ directions[:, shares > _WORTH_A_ROW * rank]])
        solver = np.linalg.pinv(refitted)

        # Permuting cannot show how the estimate varies with the strata's own means, so each
        # shuffle adds a random sum of their residuals that varies as much.
        sizes = self._sizes[self._codes, None]
        self._restored = (model.effect - effect) * np.sqrt(sizes / np.maximum(sizes - 1, 1))
        self._restored *= sizes > 1
        restored = ((model.effect - effect) ** 2 * (sizes > 1)).sum()
        self._signs = replace(
            self.shuffles,
            flips=True,
            seed=self.shuffles.seed + _SECOND_STREAM,
            allowed=Exchangeability.free(n),
        )

        freedom = 1 - (refitted * solver.T).sum(axis=1)
        freedom -= 0 if self.shuffles.flips else 1 / sizes[:, 0]
        weights = weights * (1 - (model.basis**2).sum(axis=1)) / freedom.clip(LEAST_FREEDOM)
        weights *= ((effect**2).sum() + restored) / (weights @ freedom)
        # The refit takes (refitted' u)' (taken u) from the weighted squares of residuals u.
        weighted = solver * weights
        taken = 2 * weighted - weighted @ refitted @ solver
        self._apart = restored > _RESTORED_MATTERS * rank * self.sandwich.dof
        linear = [effect.T, refitted.T, taken] if self._apart else [refitted.T, taken]
        higher = [weights, effect[:, 0] ** 3] if self.sandwich.hall else [weights]
        self._rows, self._n_refitted = np.vstack([*linear, *higher]).astype(self.dtype), len(solver)
        return len(self._rows), self._rows.nbytes

    def designs(self, span: slice) -> Designs:
        stack = self.shuffles.moved(self.shuffles.drawn(span), self._rows)
        if self.shuffles.flips:
            # A square keeps its sign.
            squares = -1 - self.sandwich.hall
            stack[squares] = self._rows[squares]
        elif self._restored.any():
            restored = self._restored.T.astype(self.dtype)
            stack[: len(restored)] += self._signs.moved(self._signs.drawn(span), restored)
        return Designs(stack, np.empty(0))

    def residuals(self, block: np.ndarray, tested: np.ndarray) -> Residuals:
        model, scales = self.sandwich.model, self.sandwich.scales[:, None]
        block = block if tested.all() else compacted(block, tested)
        # Flips keep each residual with its scan, so they need not be of one size.
        freedom = 1 - (model.nuisance**2).sum(axis=1, keepdims=True)
        evening = 1 if self.shuffles.flips else freedom.clip(LEAST_FREEDOM) ** -0.5
        values, share = np.empty(block.shape, self.dtype), np.empty(block.shape[1])
        for columns, tile, count, _ in tiles_of(model, block):
            tile /= scales
            tile -= model.nuisance @ (model.nuisance.T @ tile)
            tile = self._centred(tile * evening)
            lengths = np.sqrt(np.einsum("ij,ij->j", tile, tile))
            np.divide(tile, np.where(lengths > 0, lengths, 1), values[:, columns], casting="unsafe")
            share[columns] = count / len(block)
        for piece in subsets_of(block, share < 1):
            present = np.repeat(piece.present, np.diff(piece.starts), axis=0).T
            unit = replace(piece, values=piece.values / scales.T).unit_residuals(model.nuisance)
            values[:, piece.columns] = self._centred(unit.values.T * evening, present * 1.0)
        higher = [values * values]
        if self.sandwich.hall:
            higher.append(higher[0] * values)
        return _Powers(np.flatnonzero(tested), values, [], higher, share.astype(self.dtype))

    def _z(
        self, residuals: Residuals, designs: Designs, largest: np.ndarray, wanted: bool
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        assert isinstance(residuals, _Powers)
        sandwich, (_, size, n), n_higher = self.sandwich, designs.stack.shape, len(residuals.higher)
        rank, width, stack = self.model.rank, self._width(size), designs.stack
        table = z_table(rank, sandwich.dof if self.hypothesis.uniform else None)
        first = rank if self._apart else 0
        for start in range(0, len(residuals.columns), width):
            tile = slice(start, start + width)
            share, columns = residuals.share[tile], residuals.columns[tile]
            linear = stack[:-n_higher].reshape(-1, n) @ residuals.complete[:, tile]
            linear = linear.reshape(-1, size, len(share))
            pairs = zip(stack[-n_higher:], residuals.higher, strict=True)
            variance, *third = (rows @ power[:, tile] for rows, power in pairs)
            roots = _roots(linear, variance, rank, first, self._n_refitted, share)
            z = table.look_up(roots, sandwich.dof * share[None].astype(np.float64))
            if third:
                # Exact for a plain mean, in which every scan has the same weight.
                weight, mean = float((sandwich.model.effect**4).sum()), linear[0] / share
                moment = third[0] - weight * mean * (
                    3 * (1 - weight) * variance + weight * share * mean * mean
                )
                z = corrected_for_skew(z, moment / (variance * np.sqrt(variance)))
            yield columns, z


def _span(columns: np.ndarray) -> np.ndarray:
    """Return an orthonormal basis of columns of length 1 or less, without what is only rounding."""
    directions, sizes, _ = linalg.svd(columns, full_matrices=False)
    return directions[:, sizes > 1e-6]


@numba.njit(nogil=True, cache=True, fastmath=True, error_model="numpy")
def _roots(
    linear: np.ndarray, variance: np.ndarray, rank: int, first: int, count: int, share: np.ndarray
) -> np.ndarray:
    """Return t or the root of F by shuffle and location, and take the refit out of `variance`.

    `linear` holds the `rank` estimates first, the `count` refitted coefficients from `first` on,
    and last what multiplies those. Missing scans shrink each sum to about `share` of itself.
    """
    roots, width = np.empty_like(variance), len(share)
    taken, explained = np.empty_like(share), np.empty_like(share)
    # With missing scans the refit is approximate, and must not take the whole variance.
    least = np.where(share < 1, 0.05, 1e-6).astype(share.dtype)
    tiny = np.float32(1e-24)
    for shuffle in range(len(variance)):
        taken[:], explained[:] = 0, 0
        for k in range(count):
            coefficient, factor = linear[first + k, shuffle], linear[k - count, shuffle]
            for j in range(width):
                taken[j] += coefficient[j] * factor[j]
        for k in range(rank):
            effect = linear[k, shuffle]
            for j in range(width):
                explained[j] += effect[j] * effect[j]
        own, out, effect = variance[shuffle], roots[shuffle], linear[0, shuffle]
        for j in range(width):
            own[j] = max(own[j] - taken[j] / share[j], least[j] * own[j] + tiny)
            root = np.sqrt(explained[j] / own[j])
            out[j] = -root if (effect[j] < 0) & (rank == 1) else root
    return roots
