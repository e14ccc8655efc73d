"""Corrects p-values for many tests, and counts them from the shuffles of a permutation test.

`adjust` offers the methods of R's p.adjust. Throughout, NaN marks a test outside the family: it is
not counted, and stays NaN.
"""

import numpy as np

from brainlake.errors import ModelError, unknown_name


def benjamini_hochberg(p: np.ndarray) -> np.ndarray:
    """Return p adjusted for the false discovery rate, with all of the array as one family."""
    flat = p.ravel()
    # NaN sorts last.
    order = np.argsort(flat)[: np.count_nonzero(~np.isnan(flat))]
    scaled = flat[order]
    scaled *= len(order)
    scaled /= np.arange(1, len(order) + 1)
    adjusted = np.full(flat.shape, np.nan)
    adjusted[order] = np.minimum.accumulate(scaled[::-1])[::-1]
    return adjusted.reshape(p.shape)


def counted_p(reached: np.ndarray, count: int, exhaustive: bool) -> np.ndarray:
    """Return the p of a statistic that `reached` of `count` shuffles equalled or exceeded.

    The observed labelling counts as one of the shuffles. An exhaustive set holds it already.
    """
    return np.maximum(reached, 1) / count if exhaustive else (reached + 1) / (count + 1)


def permutation_p(observed: np.ndarray, null: np.ndarray, exhaustive: bool) -> np.ndarray:
    """Return the p of each observed statistic against one null distribution for them all."""
    reached = len(null) - np.searchsorted(np.sort(null), observed, side="left")
    return np.where(np.isnan(observed), np.nan, counted_p(reached, len(null), exhaustive))


def five_percent_threshold(null: np.ndarray, exhaustive: bool) -> float | None:
    """Return the statistic above which `permutation_p` is at most 0.05.

    It is None if there are too few shuffles for that.
    """
    allowed = len(null) // 20 if exhaustive else (len(null) + 1) // 20 - 1
    return float(np.sort(null)[-1 - allowed]) if allowed >= int(exhaustive) else None


METHODS = ("fdr", "BH", "BY", "holm", "hochberg", "hommel", "bonferroni", "none")
# Hommel's procedure takes time in the square of the number of tests.
MOST_FOR_HOMMEL = 30_000


def adjust(p: np.ndarray, method: str) -> np.ndarray:
    """Adjust a one-dimensional array of p by one of `METHODS`, as R's p.adjust does."""
    if method not in METHODS:
        raise ModelError(unknown_name("correction", method, METHODS))
    n = np.count_nonzero(~np.isnan(p))
    if method in ("fdr", "BH"):
        return benjamini_hochberg(p)
    if method == "BY":
        return np.minimum(benjamini_hochberg(p) * (1 / np.arange(1, n + 1)).sum(), 1)
    order = np.argsort(p)[:n]
    rising = p[order]
    if method == "bonferroni":
        rising = n * rising
    elif method == "holm":
        rising = np.maximum.accumulate(np.arange(n, 0, -1) * rising)
    elif method == "hochberg":
        rising = np.minimum.accumulate(np.arange(1, n + 1) * rising[::-1])[::-1]
    elif method == "hommel":
        rising = _hommel(rising)
    adjusted = np.full(p.shape, np.nan)
    adjusted[order] = np.minimum(rising, 1)
    return adjusted


def _hommel(rising: np.ndarray) -> np.ndarray:
    """Return, for each of the sorted p, the largest Simes p of any set of tests that holds it."""
    n = len(rising)
    if n > MOST_FOR_HOMMEL:
        raise ModelError(
            f"Hommel's correction takes up to {MOST_FOR_HOMMEL:,} tests, not {n:,}. Use hochberg."
        )
    adjusted = rising.copy()
    for size in range(2, n + 1):
        simes = (size * rising[-size:] / np.arange(1, size + 1)).min()
        np.maximum(adjusted, np.minimum(size * rising, simes), out=adjusted)
    return adjusted
