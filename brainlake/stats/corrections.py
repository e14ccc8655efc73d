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


def five_percent_threshold(null: np.ndarray, exhaustive: bool) -> float | None:
    """Above this, `permutation_p` is at most 0.05. None if there are too few shuffles for that."""
    allowed = len(null) // 20 if exhaustive else (len(null) + 1) // 20 - 1
    return float(np.sort(null)[-1 - allowed]) if allowed >= int(exhaustive) else None
