"""Weighted means over locations that leave missing values out."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse

# From (frames, sources) to the weighted sums (frames, targets).
Sums = Callable[[np.ndarray], np.ndarray]
_MOST_FRAMES = 32
_PIECE_VALUES = 2**22


def sparse_sums(weights: sparse.csr_array, frames: np.ndarray) -> np.ndarray:
    """Return (frames, targets) sums by the (targets, sources) `weights`."""
    return (weights @ np.ascontiguousarray(frames.T)).T


def sparse_means(
    weights: sparse.csr_array, values: np.ndarray, usable: np.ndarray | bool = True
) -> np.ndarray:
    """Return the `weighted_means` of a map or a time series, by (targets, sources) `weights`."""
    means = weighted_means(partial(sparse_sums, weights), np.atleast_2d(values), usable)
    return means if values.ndim == 2 else means[0]


def weighted_means(sums: Sums, frames: np.ndarray, usable: np.ndarray | bool = True) -> np.ndarray:
    """Return (frames, targets) means of the finite values at the `usable` sources.

    Their weights are rescaled to add up to 1. A target that none of them reaches is NaN.
    """
    step = int(np.clip(_PIECE_VALUES // frames.shape[1], 1, _MOST_FRAMES))
    pattern = np.zeros(0, bool)
    for start in range(0, len(frames), step):
        piece = frames[start : start + step]
        present = np.isfinite(piece) & usable
        live, anywhere = present.any(axis=1), present.any(axis=0)
        totals = sums(np.where(present, piece, 0))
        if np.count_nonzero(present) < live.sum() * anywhere.sum():
            weights, pattern = sums(present.astype(piece.dtype)), np.zeros(0, bool)
        elif not np.array_equal(anywhere, pattern):
            weights, pattern = sums(anywhere[None].astype(piece.dtype)), anywhere
        if not start:
            means = np.empty((len(frames), totals.shape[1]), np.float32)
        target = means[start : start + step]
        np.divide(totals, np.where(weights > 0, weights, np.nan), out=target)
        target[~live] = np.nan
    return means
