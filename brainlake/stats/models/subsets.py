"""Groups locations into runs that have the same scans, and cuts a design down to those scans."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numba
import numpy as np

_PIECE_VALUES = 2**17
_RUN_VALUES = 2**14
# Of a unit column: what is left of it below this is rounding.
_DEPENDENT = 1e-7


@dataclass(frozen=True)
class Subsets:
    """Some locations of a block, ordered in runs within which the same scans are present."""

    columns: np.ndarray  # where the locations lie in their block
    values: np.ndarray  # (locations, scans), float64, 0 where missing
    starts: np.ndarray  # of each run, and the end of the last
    present: np.ndarray  # (runs, scans)

    def unit_residuals(self, nuisance: np.ndarray) -> Self:
        """Take out (scans, columns) `nuisance`, and scale each location to length 1.

        The nuisance is fitted to each location's own scans.
        """
        rows = np.ascontiguousarray(nuisance.T)
        residuals = _residuals(rows, self.values, self.starts, self.present)
        lengths = np.linalg.norm(residuals, axis=1, keepdims=True)
        return replace(self, values=residuals / np.where(lengths > 0, lengths, 1))

    def split(self, width: int) -> Iterator[Self]:
        """Yield the same locations in pieces of at most `width`."""
        for start in range(0, len(self.columns), width):
            stop = min(start + width, len(self.columns))
            first, last = np.searchsorted(self.starts, [start, stop - 1], "right") - 1
            starts = self.starts[first : last + 2].clip(start, stop) - start
            present = self.present[first : last + 1]
            yield type(self)(self.columns[start:stop], self.values[start:stop], starts, present)


def subsets_of(block: np.ndarray, chosen: np.ndarray) -> Iterator[Subsets]:
    """Yield the `chosen` locations of a (scans, locations) block that vary, in pieces."""
    columns = np.flatnonzero(chosen)
    if not len(columns):
        return
    packed = np.ascontiguousarray(np.packbits(np.isfinite(block)[:, columns], axis=0).T)
    pattern = np.unique(packed.view(f"V{packed.shape[1]}").ravel(), return_inverse=True)[1]
    order = np.argsort(pattern, kind="stable")
    width, longest = (max(8, most // len(block)) for most in (_PIECE_VALUES, _RUN_VALUES))
    for start in range(0, len(order), width):
        piece = order[start : start + width]
        values = np.ascontiguousarray(block[:, columns[piece]].T, np.float64)
        present = np.isfinite(values)
        first = values[np.arange(len(values)), present.argmax(axis=1)]
        varies = (present & (values != first[:, None])).any(axis=1)
        if varies.any():
            piece, values, present = piece[varies], values[varies], present[varies]
            begins = np.diff(pattern[piece], prepend=-1) != 0
            begins[::longest] = True
            starts = np.append(np.flatnonzero(begins), len(piece))
            yield Subsets(columns[piece], np.where(present, values, 0), starts, present[begins])


@numba.njit(nogil=True, cache=True, fastmath={"reassoc", "contract"})
def orthonormal(rows: np.ndarray, present: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a basis and a triangle with `rows` = triangle.T @ basis on the scans present.

    This is Gram-Schmidt. A row that depends on earlier ones becomes 0, and so does its place on
    the diagonal.
    """
    p, n = rows.shape
    basis, triangle = np.empty((p, n)), np.zeros((p, p))
    for k in range(p):
        row, length = basis[k], 0.0
        for i in range(n):
            row[i] = rows[k, i] * present[i]
        # Once is enough unless most of the row cancels.
        for _ in range(2):
            for earlier in range(k):
                other, overlap = basis[earlier], 0.0
                for i in range(n):
                    overlap += other[i] * row[i]
                for i in range(n):
                    row[i] -= overlap * other[i]
                triangle[earlier, k] += overlap
            length = 0.0
            for i in range(n):
                length += row[i] * row[i]
            length = np.sqrt(length)
            if length > 0.1:
                break
        triangle[k, k] = length if length > _DEPENDENT else 0
        scale = 1 / length if length > _DEPENDENT else 0
        for i in range(n):
            row[i] *= scale
    return basis, triangle


@numba.njit(nogil=True, cache=True)
def residual_dof(triangle: np.ndarray, present: np.ndarray, rank: int) -> int:
    """Return the residual degrees of freedom, or 0 if the last `rank` rows cannot be estimated."""
    dof = present.sum()
    for k in range(len(triangle)):
        if triangle[k, k]:
            dof -= 1
        elif k >= len(triangle) - rank:
            return 0
    return dof


@numba.njit(nogil=True, cache=True)
def solve_last(triangle: np.ndarray, values: np.ndarray) -> None:
    """Back-substitute `values` in place, through the end of an upper triangle."""
    first = len(triangle) - len(values)
    for k in range(len(values) - 1, -1, -1):
        for later in range(k + 1, len(values)):
            values[k] -= triangle[first + k, first + later] * values[later]
        values[k] /= triangle[first + k, first + k]


@numba.njit(nogil=True, cache=True, error_model="numpy", fastmath={"reassoc", "contract"})
def cholesky(matrix: np.ndarray, least: float) -> None:
    """Factor the lower triangle in place. A column whose pivot is not above `least` becomes 0."""
    for k in range(len(matrix)):
        pivot = matrix[k, k]
        for earlier in range(k):
            pivot -= matrix[k, earlier] * matrix[k, earlier]
        matrix[k, k] = np.sqrt(pivot) if pivot > least else 0
        scale = 1 / matrix[k, k] if pivot > least else 0
        for row in range(k + 1, len(matrix)):
            value = matrix[row, k]
            for earlier in range(k):
                value -= matrix[row, earlier] * matrix[k, earlier]
            matrix[row, k] = value * scale


@numba.njit(nogil=True, cache=True, error_model="numpy")
def invert_lower(lower: np.ndarray, inverse: np.ndarray) -> None:
    """Fill `inverse` with the inverse of the top left corner of `lower` that has its size."""
    for row in range(len(inverse)):
        for column in range(len(inverse)):
            value = 1.0 if row == column else 0.0
            for k in range(column, row):
                value -= lower[row, k] * inverse[k, column]
            inverse[row, column] = value / lower[row, row]


@numba.njit(nogil=True, cache=True)
def _residuals(
    rows: np.ndarray, values: np.ndarray, starts: np.ndarray, present: np.ndarray
) -> np.ndarray:
    residuals = values.copy()
    if len(rows):
        for run in range(len(present)):
            basis = orthonormal(rows, present[run])[0]
            tile = residuals[starts[run] : starts[run + 1]]
            tile -= (tile @ basis.T) @ basis
    return residuals
