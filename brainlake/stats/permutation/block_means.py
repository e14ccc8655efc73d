"""Keeps the means of exchangeability blocks out of what is shuffled within them.

Where the model gives exchangeability blocks no means of their own, its covariates' slopes are
fitted partly to those means. The error of such a slope leaves a trend within each of them, which
the observed statistic keeps and shuffles destroy, so that p is too small.
"""

import numpy as np

from brainlake.stats.models.least_squares import Model

# Below this `leak`, means of exchangeability blocks that hold 90% of the variance widen a
# statistic's own by under a tenth.
HARMLESS_LEAK = 0.01


def _block_sums(values: np.ndarray, codes: np.ndarray) -> np.ndarray:
    sums = np.zeros((codes.max() + 1, values.shape[1]))
    np.add.at(sums, codes, values)
    return sums


def _within(values: np.ndarray, codes: np.ndarray) -> np.ndarray:
    return values - (_block_sums(values, codes) / np.bincount(codes)[:, None])[codes]


def leak(model: Model, codes: np.ndarray) -> float:
    """Return the variance that exchangeability blocks' means add to the effect's shuffled part.

    It is a share of the errors' own, when the two vary equally. `codes` numbers each scan's
    exchangeability block from 0.
    """
    effect = _within(model.effect, codes)
    through_slopes = _block_sums(model.nuisance @ (model.nuisance.T @ effect), codes)
    return float((through_slopes**2).sum() / max((effect**2).sum(), 1e-300))


def slopes_within(model: Model, codes: np.ndarray) -> np.ndarray:
    """Return the matrix that takes values to their slopes within exchangeability blocks.

    It is (nuisance columns, scans).
    """
    left, strengths, right = np.linalg.svd(_within(model.nuisance, codes), full_matrices=False)
    varies = strengths > 1e-8
    return (right[varies].T / strengths[varies]) @ left[:, varies].T


def moving_columns(model: Model, codes: np.ndarray) -> np.ndarray:
    """Return the model's orthonormal columns, less those that are constant within every block.

    The tested columns stay last, and as they are.
    """
    _, strengths, rotation = np.linalg.svd(_within(model.nuisance, codes), full_matrices=False)
    return np.column_stack([model.nuisance @ rotation[strengths > 1e-8].T, model.effect])


def share_between(columns: np.ndarray, codes: np.ndarray) -> float:
    """Return the largest share of any unit column's square that lies in the blocks' means."""
    return float(((columns - _within(columns, codes)) ** 2).sum(axis=0).max())
