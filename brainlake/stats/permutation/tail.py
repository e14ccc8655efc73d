"""Estimates small p from few shuffles, by a generalised Pareto tail (Winkler et al. 2016)."""

import numpy as np

from brainlake.errors import warn
from brainlake.stats.distributions import SMALLEST_P

FEWEST_SHUFFLES = 200
_FEWEST_IN_TAIL = 20
_REPLICATES = 199


def tail_p(scores: np.ndarray, null: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """Return `counted`, the plain permutation p, with those under 0.1 read from a fitted tail.

    If no tail fits `null`, warn and return it unchanged.
    """
    chosen = counted < 0.1
    if not chosen.any():
        return counted
    for quantile in np.arange(0.751, 0.9, 0.01):
        start = np.quantile(null, quantile)
        excess = np.sort(null[null > start]) - start
        if len(excess) >= _FEWEST_IN_TAIL and np.ptp(excess) and _fits(excess):
            break
    else:
        warn("No Pareto tail fits a null distribution, so its p-values are counted as usual.")
        return counted
    shape, scale = _moments(excess)
    share, beyond = len(excess) / len(null), np.maximum(scores[chosen] - start, 0)
    # A fitted tail may end, and give p = 0. Past what the shuffles can show it goes on as an
    # exponential one, which errs towards a larger p.
    edge = _quantile(1 / len(excess), shape, scale) if shape > 0 else np.inf
    seen = np.minimum(beyond, edge)
    log_p = _log_survival(seen, shape, scale) - (beyond - seen) / (scale - shape * seen)
    p = counted.copy()
    p[chosen] = np.clip(share * np.exp(log_p), SMALLEST_P, 0.1)
    return p


def _moments(excess: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Estimate the Pareto shape and scale by the method of moments, along the last axis."""
    mean = excess.mean(axis=-1, keepdims=True)
    ratio = mean**2 / excess.var(axis=-1, ddof=1, keepdims=True)
    return np.where(ratio == 1, 1e-12, (ratio - 1) / 2), mean * (ratio + 1) / 2


def _log_survival(x: np.ndarray, shape: np.ndarray, scale: np.ndarray) -> np.ndarray:
    return np.log1p(np.maximum(-shape * x / scale, 1e-12 - 1)) / shape


def _quantile(survival: np.ndarray | float, shape: np.ndarray, scale: np.ndarray) -> np.ndarray:
    return -scale * np.expm1(shape * np.log(survival)) / shape


def _anderson_darling(excess: np.ndarray) -> np.ndarray:
    n = excess.shape[-1]
    survival = np.exp(_log_survival(excess, *_moments(excess))).clip(1e-12, 1 - 1e-12)
    terms = np.log1p(-survival) + np.log(survival[..., ::-1])
    return -n - terms @ np.arange(1, 2 * n, 2) / n


def _fits(excess: np.ndarray) -> bool:
    """Say whether a Pareto tail passes the Anderson-Darling test at 5%.

    Critical values depend on the shape and on its being estimated, so they are simulated.
    """
    sample = excess[:: -(-len(excess) // 5000)]
    survival = 1 - np.random.default_rng(0).random((_REPLICATES, len(sample)))
    replicates = np.sort(_quantile(survival, *_moments(sample)), axis=1)
    return bool(np.mean(_anderson_darling(replicates) >= _anderson_darling(sample)) > 0.05)
