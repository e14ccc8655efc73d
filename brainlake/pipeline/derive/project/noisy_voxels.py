"""Voxels that vary far more than those around them, as near vessels and the brain's edge."""

import numpy as np

from brainlake.spaces.base import Space
from brainlake.spaces.weights.gaussians import GaussianSums
from brainlake.stats.signal.means import weighted_means
from brainlake.stats.signal.missing import centred, uncensored

_NEIGHBOURHOOD_SIGMA_MM = 5.0
_DEVIATIONS = 0.5
_TILE = 2048


def noisy_voxels(series: np.ndarray, space: Space, ribbon: np.ndarray) -> np.ndarray:
    """HCP's rule: a coefficient of variation, relative to that of the `ribbon` voxels nearby,
    that is over half a standard deviation above the ribbon's mean."""
    frames = uncensored(series, 2)
    tiles = (frames[:, start : start + _TILE] for start in range(0, space.size, _TILE))
    with np.errstate(invalid="ignore", divide="ignore"):
        spread = np.concatenate([centred(tile).std(axis=0) for tile in tiles])
        mean = frames.mean(axis=0)
        reference = ribbon & (spread > 0)
        if reference.sum() < 2:
            return np.zeros(space.size, bool)
        # Series that were centred have no mean to divide by.
        has_baseline = np.median(mean[reference] / spread[reference]) > 1
        variation = np.where(mean > 0, spread / mean, np.inf) if has_baseline else spread
        reference &= np.isfinite(variation)
        nearby = weighted_means(
            GaussianSums.of(space, 0, _NEIGHBOURHOOD_SIGMA_MM), variation[None], reference
        )[0]
        relative = variation / nearby
    return relative > relative[reference].mean() + _DEVIATIONS * relative[reference].std()
