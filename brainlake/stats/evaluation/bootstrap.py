"""Resamples of participants as rows of weights, so that a statistic of sums is a matrix product."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import special

LEVEL = 0.95
_TAILS = np.array([(1 - LEVEL) / 2, (1 + LEVEL) / 2])
# Resamples by locations that are worked on at once: small enough for the cache.
BATCH, TILE = 128, 512

# From (resamples, participants) weights to (resamples, locations) values.
Weighted = Callable[[np.ndarray], np.ndarray]


def draw_counts(classes: np.ndarray, resamples: int, seed: int) -> np.ndarray:
    """Draw (resamples, participants) counts of how often each resample holds each participant.

    Every class keeps its size.
    """
    random = np.random.default_rng(seed)
    counts = np.zeros((resamples, len(classes)), np.uint8)
    for label in np.unique(classes):
        members = np.flatnonzero(classes == label)
        for row in counts:
            drawn = random.integers(len(members), size=len(members))
            row[members] = np.bincount(drawn, minlength=len(members))
    return counts


def batches(counts: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the rows of `counts` as float64 weights, BATCH at a time."""
    for start in range(0, len(counts), BATCH):
        yield counts[start : start + BATCH].astype(np.float64)


def _leaving_one_out(n: int) -> Iterator[np.ndarray]:
    for start in range(0, n, BATCH):
        yield 1 - np.eye(min(BATCH, n - start), n, start)


def resampled_totals(
    prepare: Callable[[np.ndarray], Weighted], values: np.ndarray, counts: np.ndarray
) -> np.ndarray:
    """Return the sum of a statistic over locations, and how many it was defined at, as two rows.

    The columns are the sample itself, then the jackknife's samples, then the resamples.
    """
    n = counts.shape[1]
    totals = np.zeros((2, 1 + n + len(counts)))
    for start in range(0, values.shape[-1], TILE):
        statistic, done = prepare(values[..., start : start + TILE]), 0
        for source in ([np.ones((1, n))], _leaving_one_out(n), batches(counts)):
            for weights in source:
                found = statistic(weights)
                defined = ~np.isnan(found)
                totals[:, done : done + len(found)] += found.sum(1, where=defined), defined.sum(1)
                done += len(found)
    return totals


def percentile_interval(replicates: np.ndarray) -> np.ndarray:
    """Return the central 95% of the replicates that are not NaN."""
    defined = replicates[~np.isnan(replicates)]
    return np.quantile(defined, _TAILS) if len(defined) else np.full(2, np.nan)


def bca_interval(observed: float, jackknife: np.ndarray, replicates: np.ndarray) -> np.ndarray:
    """Return bias-corrected and accelerated limits. NaN if every replicate lies on one side."""
    replicates, jackknife = (values[~np.isnan(values)] for values in (replicates, jackknife))
    if len(replicates) and np.ptp(replicates) < 1e-12:
        return np.full(2, observed)
    below = ((replicates < observed).sum() + (replicates <= observed).sum()) / 2
    if not 0 < below < len(replicates) or not len(jackknife):
        return np.full(2, np.nan)
    influence = jackknife.mean() - jackknife
    spread = (influence**2).sum()
    acceleration = (influence**3).sum() / (6 * spread**1.5) if spread else 0.0
    bias = special.ndtri(below / len(replicates))
    shifted = bias + special.ndtri(_TAILS)
    return np.quantile(replicates, special.ndtr(bias + shifted / (1 - acceleration * shifted)))


def jackknife_interval(observed: float, jackknife: np.ndarray) -> np.ndarray:
    """Return Student's limits for the mean of Tukey's pseudo-values.

    They miss less often than BCa's.
    """
    n = len(jackknife)
    pseudo = n * observed - (n - 1) * jackknife
    return pseudo.mean() + special.stdtrit(n - 1, _TAILS) * pseudo.std(ddof=1) / np.sqrt(n)


def inner_products(
    row_batches: Iterator[np.ndarray], n_rows: int, values: np.ndarray
) -> np.ndarray:
    """Return (R @ values) @ (R @ values).T for each (k, participants) matrix R of every batch.

    `n_rows` counts the rows of them all. Many rows are cheaper through the Gram matrix.
    """
    n, width = values.shape
    through_gram = n * width / 2 + n_rows * n < n_rows * width
    factor = values @ values.T if through_gram else values
    found = []
    for rows in row_batches:
        left = (rows.reshape(-1, n) @ factor).reshape(*rows.shape[:2], -1)
        found.append(left @ (rows if through_gram else left).transpose(0, 2, 1))
    return np.concatenate(found)
