"""Corrections for testing many locations. NaN marks a location outside the family."""

import numpy as np


def benjamini_hochberg(p: np.ndarray) -> np.ndarray:
    flat = p.ravel()
    # NaN sorts last.
    order = np.argsort(flat)[: np.count_nonzero(~np.isnan(flat))]
    scaled = flat[order]
    scaled *= len(order)
    scaled /= np.arange(1, len(order) + 1)
    adjusted = np.full(flat.shape, np.nan)
    adjusted[order] = np.minimum.accumulate(scaled[::-1])[::-1]
    return adjusted.reshape(p.shape)


def permutation_p(observed: np.ndarray, null: np.ndarray, exhaustive: bool) -> np.ndarray:
    """The share of shuffles at least as extreme, the observed labelling being one of them.

    An exhaustive null holds that labelling already.
    """
    reached = len(null) - np.searchsorted(np.sort(null), observed, side="left")
    p = np.maximum(reached, 1) / len(null) if exhaustive else (reached + 1) / (len(null) + 1)
    return np.where(np.isnan(observed), np.nan, p)
