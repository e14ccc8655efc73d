"""Finds z from t or F by interpolation, a hundred times as fast as the distribution functions."""

from dataclasses import dataclass
from functools import lru_cache

import numba
import numpy as np

from brainlake.stats.distributions import f_to_p_and_z, t_to_p_and_z

# Knots are even in root / (root + _MIDDLE), and rows in the fourth root of 1 / dof.
_MIDDLE = 8.0
_LEAST_DOF = 0.5


@dataclass(frozen=True)
class ZTable:
    """z at fixed values of t or of the square root of F, with one row for each dof."""

    values: np.ndarray  # (rows, knots)
    signed: bool

    def look_up(self, roots: np.ndarray, dof: np.ndarray) -> np.ndarray:
        """Return z for (shuffles, locations) `roots`, which are t or the square root of F."""
        if len(self.values) == 1:
            return _in_one_row(self.values[0], roots, self.signed)
        return _between_rows(self.values, roots, np.broadcast_to(dof, roots.shape), self.signed)


@lru_cache(maxsize=16)
def z_table(rank: int, dof: float | None) -> ZTable:
    """Build the table for one number of degrees of freedom, or for any if `dof` is None."""
    place = np.linspace(0, 1, 4096 if dof else 1024).clip(0 if rank == 1 else 1e-6, 1 - 1e-12)
    rows = [dof] if dof else _LEAST_DOF / np.linspace(0, 1, 192).clip(0.02) ** 4
    roots, dofs = np.meshgrid(_MIDDLE * place / (1 - place), np.array(rows, float))
    z = (t_to_p_and_z(roots, dofs) if rank == 1 else f_to_p_and_z(roots**2, rank, dofs))[1]
    return ZTable(np.column_stack([z, z[:, -1]]).astype(np.float32), rank == 1)


@numba.njit(nogil=True, cache=True, fastmath=True, error_model="numpy")
def _in_one_row(row: np.ndarray, roots: np.ndarray, signed: bool) -> np.ndarray:
    z, last = np.empty(roots.shape, np.float32), np.float32(len(row) - 2)
    for shuffle in range(len(roots)):
        values, out = roots[shuffle], z[shuffle]
        for j in range(len(values)):
            size = np.float32(abs(values[j]))
            place = last * size / (size + np.float32(_MIDDLE))
            knot = np.uint32(place)
            found = row[knot] + (place - np.float32(knot)) * (row[knot + 1] - row[knot])
            out[j] = np.copysign(found, np.float32(values[j])) if signed else found
    return z


@numba.njit(nogil=True, cache=True, error_model="numpy")
def _between_rows(
    table: np.ndarray, roots: np.ndarray, dof: np.ndarray, signed: bool
) -> np.ndarray:
    z, last = np.empty(roots.shape, np.float32), table.shape[1] - 2
    for shuffle in range(len(roots)):
        for j in range(roots.shape[1]):
            size = abs(roots[shuffle, j])
            if not (size < np.inf and dof[shuffle, j] > 0):
                z[shuffle, j] = np.nan
                continue
            place = last * size / (size + _MIDDLE)
            height = (len(table) - 1) * np.sqrt(np.sqrt(min(_LEAST_DOF / dof[shuffle, j], 0.9999)))
            knot, row = int(place), int(height)
            near = table[row, knot] + (place - knot) * (table[row, knot + 1] - table[row, knot])
            far = table[row + 1, knot]
            far += (place - knot) * (table[row + 1, knot + 1] - far)
            found = near + (height - row) * (far - near)
            z[shuffle, j] = np.copysign(found, roots[shuffle, j]) if signed else found
    return z
