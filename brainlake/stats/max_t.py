"""The null distribution of the largest statistic, by Freedman-Lane.

Shuffling the orthonormal design is the same as shuffling the residuals, and lets a batch of
shuffles be one matrix product. Statistics are compared as partial r squared, which rises with
both |t| and F.
"""

from typing import Any

import numba
import numpy as np

from brainlake.stats.corrections import permutation_p
from brainlake.stats.glm import Model, unit_residuals
from brainlake.stats.shuffles import Shuffles

_TILE_COLUMNS = 4096
_CACHE_BYTES = 2**27
# Small samples have many ties and few degrees of freedom, and cost little in float64.
_MOST_SUBJECTS_IN_FLOAT64 = 24


class MaxT:
    def __init__(self, model: Model, shuffles: Shuffles) -> None:
        self.model, self.shuffles = model, shuffles
        self.dtype = np.float64 if len(model.basis) <= _MOST_SUBJECTS_IN_FLOAT64 else np.float32
        # A permuted constant stays orthogonal to the residuals, so it needs no row.
        skipped = int(model.centred and not shuffles.flips)
        self.rows = np.ascontiguousarray(model.basis[:, skipped:].T, self.dtype)
        self._stacks: dict[int, np.ndarray] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return MaxT, (self.model, self.shuffles)

    @property
    def work_bytes(self) -> int:
        """What a task needs besides its block."""
        batch = self.shuffles.span(0).stop
        per_shuffle = self.rows.nbytes + len(self.rows) * _TILE_COLUMNS * self.rows.itemsize
        return batch * (per_shuffle + 16 * self.rows.shape[1])

    def block_maxima(self, block: np.ndarray, tested: np.ndarray) -> np.ndarray:
        """Each shuffle's largest partial r squared in a block, which may be overwritten."""
        residuals = unit_residuals(self.model, block, tested, self.dtype)
        if tested.mean() < 0.8:
            residuals = np.compress(tested, residuals, axis=1)
        maxima = np.zeros(self.shuffles.count, self.dtype)
        floor = self.dtype(8 * np.finfo(self.dtype).eps)
        room = np.empty(len(self.rows) * self.shuffles.span(0).stop * _TILE_COLUMNS, self.dtype)
        for batch in range(self.shuffles.n_batches):
            stack, largest = self._stack(batch), maxima[self.shuffles.span(batch)]
            for start in range(0, residuals.shape[1], _TILE_COLUMNS):
                tile = residuals[:, start : start + _TILE_COLUMNS]
                products = room[: len(stack) * tile.shape[1]].reshape(len(stack), -1)
                np.matmul(stack, tile, out=products)
                shaped = products.reshape(len(self.rows), len(largest), -1)
                _raise_maxima(shaped, self.model.rank, floor, largest)
        return maxima

    def _stack(self, batch: int) -> np.ndarray:
        stack = self._stacks.get(batch)
        if stack is None:
            stack = self.shuffles.apply(batch, self.rows).reshape(-1, self.rows.shape[1])
            if (batch + 1) * stack.nbytes <= _CACHE_BYTES:
                self._stacks[batch] = stack
        return stack

    def p_values(self, statistic: np.ndarray, maxima: np.ndarray) -> np.ndarray:
        """Family-wise p of each t or F. A maximum within rounding of it counts as a tie."""
        ratio = (statistic**2 if self.model.rank == 1 else statistic) * self.model.rank
        r = np.sqrt(ratio / (ratio + self.model.dof))
        relative, absolute = (1e-10, 1e-12) if self.dtype is np.float64 else (5e-6, 3e-7)
        null = np.sqrt(maxima.astype(np.float64))
        return permutation_p(r * (1 - relative) - absolute, null, self.shuffles.exhaustive)


@numba.njit(nogil=True, cache=True, fastmath=True, error_model="numpy")
def _raise_maxima(products: np.ndarray, rank: int, floor: float, largest: np.ndarray) -> None:
    """`products` is (design columns, shuffles, locations), the tested columns last."""
    n_rows, n_shuffles, width = products.shape
    explained, left = np.empty(width, products.dtype), np.empty(width, products.dtype)
    for shuffle in range(n_shuffles):
        explained[:] = 0
        left[:] = 1
        for row in range(n_rows - rank):
            values = products[row, shuffle]
            for j in range(width):
                left[j] -= values[j] * values[j]
        for row in range(n_rows - rank, n_rows):
            values = products[row, shuffle]
            for j in range(width):
                explained[j] += values[j] * values[j]
        # Counting vectorises where a running maximum does not, and a new record is rare.
        best, records = largest[shuffle], 0
        for j in range(width):
            records += explained[j] > best * left[j]
        if records:
            for j in range(width):
                if explained[j] > best * left[j]:
                    best = max(best, explained[j] / max(left[j], floor))
            largest[shuffle] = best
