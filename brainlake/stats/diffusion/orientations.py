"""Orientation distributions: Q-ball for GFA, and spherical deconvolution for tracking."""

import inspect

import numpy as np
from dipy.reconst.csdeconv import ConstrainedSphericalDeconvModel, csdeconv, response_from_mask_ssst
from dipy.reconst.shm import QballModel

from brainlake.stats.diffusion.shells import Shell

_TILE = 16_384
_RESPONSE_VOXELS = 300
# Above it lie voxels with a failed fit, mostly at the brain's edge.
_MOST_CREDIBLE_FA = 0.95


def generalised_fa(signal: np.ndarray, shell: Shell) -> np.ndarray:
    """Return the GFA of the Funk-Radon transform. `signal` is (the shell's volumes, voxels)."""
    model = QballModel(shell.table(), shell.harmonic_order(6))
    gfa = np.full(signal.shape[1], np.nan)
    for start in range(0, len(gfa), _TILE):
        tile = signal[:, start : start + _TILE].T
        usable = np.isfinite(tile).all(axis=1) & (tile[:, ~shell.weighted].mean(axis=1) > 0)
        if usable.any():
            gfa[start + np.flatnonzero(usable)] = model.fit(tile[usable].astype(np.float64)).gfa
    return gfa


def fibre_orientations(signal: np.ndarray, shell: Shell, fa: np.ndarray) -> np.ndarray:
    """Return each voxel's fibre orientation distribution, as (voxels, harmonics) in DIPY's basis.

    The response is that of the most anisotropic voxels.
    """
    voxels, table = np.maximum(np.nan_to_num(signal.T), 1e-6), shell.table()
    ranked = np.argsort(-np.where(fa <= _MOST_CREDIBLE_FA, fa, 0), kind="stable")
    single = voxels[ranked[: np.clip(len(fa) // 10, 1, _RESPONSE_VOXELS)]]
    response, _ = response_from_mask_ssst(table, single, np.ones(len(single)))
    order = shell.harmonic_order(8)
    model = ConstrainedSphericalDeconvModel(table, response, sh_order_max=order)
    # What `model.fit` does, less the wrappers that take as long again for each voxel.
    deconvolve, design = inspect.unwrap(csdeconv), model.B_dwi * model.R.diagonal()
    how = {"tau": model.tau, "convergence": model.convergence, "P": design.T @ design}
    harmonics = np.empty((len(voxels), design.shape[1]))
    for row, values in zip(harmonics, voxels[:, shell.weighted], strict=True):
        row[:] = deconvolve(values, design, model.B_reg, **how)[0]
    return harmonics
