"""Keeps the means of blocks out of what is shuffled within them.

Where the model gives blocks no means of their own, its covariates' slopes are fitted partly
to those means. The error of such a slope leaves a trend within every block, which the
observed statistic keeps and shuffles destroy, so that p is too small.
"""

import numpy as np

from brainlake.stats.models.least_squares import Model

# Below this, block means with 90% of the variance widen a statistic's own by under a tenth.
HARMLESS_LEAK = 0.01


def _block_sums(values: np.ndarray, codes: np.ndarray) -> np.ndarray:
    sums = np.zeros((codes.max() + 1, values.shape[1]))
    np.add.at(sums, codes, values)
    return sums


def _within(values: np.ndarray, codes: np.ndarray) -> np.ndarray:
    return values - (_block_sums(values, codes) / np.bincount(codes)[:, None])[codes]


def leak(model: Model, codes: np.ndarray) -> float:
    """The variance that block means add to the shuffled part of the effect, as a share of the
    errors' own, when the two vary equally."""
    effect = _within(model.effect, codes)
    through_slopes = _block_sums(model.nuisance @ (model.nuisance.T @ effect), codes)
    return float((through_slopes**2).sum() / max((effect**2).sum(), 1e-300))


def slopes_within(model: Model, codes: np.ndarray) -> np.ndarray:
    """(nuisance columns, scans): takes values to the slopes that they have within blocks."""
    left, strengths, right = np.linalg.svd(_within(model.nuisance, codes), full_matrices=False)
    varies = strengths > 1e-8
    return (right[varies].T / strengths[varies]) @ left[:, varies].T
