"""The diffusion tensor by iterated weighted least squares, and the maps that come from it."""

from dataclasses import dataclass

import numba
import numpy as np
from dipy.reconst import dti

from brainlake.stats.diffusion.shells import Shell

_REWEIGHTINGS = 2
_TILE = 1024
_N = 7  # the tensor's elements and the unweighted signal


@dataclass(frozen=True)
class Tensors:
    """The diffusion tensors of some voxels. NaN where the signal does not determine one."""

    eigenvalues: np.ndarray  # (voxels, 3) mm²/s, largest first and none negative
    direction: np.ndarray  # (voxels, 3) of the largest, along the voxel axes

    def maps(self) -> dict[str, np.ndarray]:
        values = self.eigenvalues
        fa = np.where(values[:, 0] > 0, dti.fractional_anisotropy(values), np.nan)
        diffusivities = dti.mean_diffusivity, dti.axial_diffusivity, dti.radial_diffusivity
        md, ad, rd = (np.where(np.isnan(fa), np.nan, of(values)) for of in diffusivities)
        return {"fa": fa, "md": md, "ad": ad, "rd": rd}


def fit_tensors(signal: np.ndarray, shell: Shell) -> Tensors:
    """Fit a tensor to each voxel, leaving out values that are not positive.

    `signal` is (the shell's volumes, voxels). Weights are the squared signal: first as measured,
    then twice as predicted. DIPY's own fit takes a pseudo-inverse per voxel; here a tile's normal
    equations are two matrix products.
    """
    scale = shell.b_value  # keeps the columns alike in size
    x, y, z = (shell.vectors * np.sqrt(shell.b / scale)[:, None]).T
    terms = x * x, 2 * x * y, y * y, 2 * x * z, 2 * y * z, z * z, np.ones_like(x)
    design = -np.column_stack(terms)
    rows, columns = np.tril_indices(_N)
    products = design[:, rows] * design[:, columns]
    elements = np.empty((signal.shape[1], 6))
    for start in range(0, signal.shape[1], _TILE):
        tile = signal[:, start : start + _TILE].T.astype(np.float64, order="C")
        usable = np.isfinite(tile) & (tile > 0)
        logs = np.log(tile, where=usable, out=np.zeros_like(tile))
        weights = np.where(usable, tile, 0) ** 2
        for remaining in range(_REWEIGHTINGS, -1, -1):
            fitted = _solve(weights @ products, (weights * logs) @ design)
            if remaining:
                with np.errstate(over="ignore", invalid="ignore"):
                    weights = np.exp(fitted @ (2 * design.T)) * usable
        elements[start : start + _TILE] = fitted[:, :6] / scale
    failed = ~np.isfinite(elements).all(axis=1)
    elements[failed] = 0
    values, vectors = dti.decompose_tensor(dti.from_lower_triangular(elements), min_diffusivity=0)
    values[failed] = vectors[failed] = np.nan
    return Tensors(values, vectors[:, :, 0])


@numba.njit(nogil=True, cache=True, error_model="numpy")
def _solve(packed: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Solve each row's packed lower triangle by Cholesky. A singular one gives NaN, no error."""
    out, lower = np.empty_like(targets), np.empty((_N, _N))
    for voxel in range(len(out)):
        x, cell = out[voxel], 0
        for i in range(_N):
            for j in range(i + 1):
                rest = packed[voxel, cell]
                for k in range(j):
                    rest -= lower[i, k] * lower[j, k]
                if j < i:
                    lower[i, j] = rest * lower[j, j]
                else:  # The diagonal holds reciprocals.
                    lower[i, i] = (
                        1 / np.sqrt(rest) if rest > 1e-11 * packed[voxel, cell] else np.nan
                    )
                cell += 1
            rest = targets[voxel, i]
            for k in range(i):
                rest -= lower[i, k] * x[k]
            x[i] = rest * lower[i, i]
        for i in range(_N - 1, -1, -1):
            for k in range(i + 1, _N):
                x[i] -= lower[k, i] * x[k]
            x[i] *= lower[i, i]
    return out
