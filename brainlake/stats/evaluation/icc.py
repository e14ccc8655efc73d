"""Intraclass correlations of (participants, repeats, locations) tables without gaps."""

import numpy as np
from scipy import special

from brainlake.stats.distributions import SMALLEST_P
from brainlake.stats.evaluation.bootstrap import LEVEL, Weighted, batches, inner_products

# Shrout and Fleiss's three forms for a single scan, and what each asks.
FORMS = {1: "one-way random", 2: "absolute agreement", 3: "consistency"}
# Below this share of a location's variance, a mean square is float64 rounding.
_NOTHING = 1e-13
_UPPER = (1 + LEVEL) / 2


def _split(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return participants' means about the grand mean, and scans about their participant's mean."""
    means = table.mean(axis=1)
    return means - means.mean(axis=0), table - means[:, None]


def _icc(
    form: int, n: float, k: int, between: np.ndarray, repeats: np.ndarray, error: np.ndarray
) -> np.ndarray:
    """Compute the ICC of `n` participants and `k` repeats from a two-way table's mean squares."""
    total = between + repeats + error
    if form == 1:
        error = (repeats + (n - 1) * error) / n
    variance = between + (k - 1) * error
    if form == 2:
        variance += k * (repeats - error) / n
    defined = variance > _NOTHING * total
    return np.divide(between - error, variance, out=np.full_like(total, np.nan), where=defined)


def icc_maps(table: np.ndarray, form: int) -> dict[str, np.ndarray]:
    """Return each location's ICC, its confidence limits, and the F test of its being above 0."""
    n, k, _ = table.shape
    means, within = _split(table)
    shifts = within.mean(axis=0)
    within -= shifts
    between = k * (means**2).sum(axis=0) / (n - 1)
    repeats = n * (shifts**2).sum(axis=0) / (k - 1)
    error = np.einsum("ikv,ikv->v", within, within) / ((n - 1) * (k - 1))
    icc = _icc(form, n, k, between, repeats, error)

    dof = (n if form == 1 else n - 1) * (k - 1)
    noise = (repeats + (n - 1) * error) / n if form == 1 else error
    # Identical repeats get a huge F, not an infinite one.
    noise = np.maximum(noise, _NOTHING**2 * (between + repeats))
    f = between / noise
    if form == 2:
        low, high = _agreement_limits(icc, n, k, between, repeats, noise)
    else:
        bounds = f / special.fdtri(n - 1, dof, _UPPER), f * special.fdtri(dof, n - 1, _UPPER)
        low, high = ((bound - 1) / (bound + k - 1) for bound in bounds)
    p = np.maximum(special.fdtrc(n - 1, dof, f), SMALLEST_P)
    maps = {"icc": icc, "ci_low": low, "ci_high": high, "F": f, "p": p}
    return {name: np.where(np.isnan(icc), np.nan, values) for name, values in maps.items()}


def _agreement_limits(
    icc: np.ndarray, n: int, k: int, between: np.ndarray, repeats: np.ndarray, error: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the confidence limits of ICC form 2, by Satterthwaite's degrees of freedom.

    Their weights are scaled to stay finite at an ICC of 1.
    """
    a, b = k * icc * repeats, (n * (1 - icc) + (n - 1) * k * icc) * error
    with np.errstate(all="ignore"):
        dof = (a + b) ** 2 / (a**2 / (k - 1) + b**2 / ((n - 1) * (k - 1)))
        rest = k * repeats + (k * n - k - n) * error
        scales = 1 / special.fdtri(n - 1, dof, _UPPER), special.fdtri(dof, n - 1, _UPPER)
        low, high = (n * (s * between - error) / (rest + n * s * between) for s in scales)
    return low, high


def weighted_icc(table: np.ndarray, form: int) -> Weighted:
    """Return a function that gives the ICC at each location for each resample's weights."""
    _, k, width = table.shape
    means, within = _split(table)
    # The last repeat's shift is minus the sum of the others.
    terms = np.hstack([means, means**2, (within**2).sum(axis=1), *within.transpose(1, 0, 2)[:-1]])

    def statistic(weights: np.ndarray) -> np.ndarray:
        n = weights[0].sum()
        sums = (weights @ terms).reshape(len(weights), -1, width).transpose(1, 0, 2)
        between = k * (sums[1] - sums[0] ** 2 / n)
        repeats = ((sums[3:] ** 2).sum(axis=0) + sums[3:].sum(axis=0) ** 2) / n
        error = (sums[2] - repeats) / ((n - 1) * (k - 1))
        icc = _icc(form, n, k, between / (n - 1), repeats / (k - 1), error)
        icc[between + sums[2] <= _NOTHING * sums[1]] = np.nan
        return icc

    return statistic


def distance_sums(table: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return the mean squared distances within and between participants, as two rows.

    They add over blocks.

    The first column is the sample and the others are its resamples, in which two copies of one
    participant are no pair.
    """
    n, k, _ = table.shape
    means, within = _split(table)
    lengths, spreads = (means**2).sum(axis=1), np.einsum("ikv,ikv->i", within, within)
    counts = np.vstack([np.ones((1, n), counts.dtype), counts])
    centres = inner_products((w[:, None] for w in batches(counts)), len(counts), means)[:, 0, 0]
    parts = [
        (w @ spreads, n * w @ lengths + (w * (n - w)) @ spreads / k, n**2 - (w**2).sum(axis=1))
        for w in batches(counts)
    ]
    inside, across, pairs = np.hstack(parts)
    between = 2 * (across - centres) / np.where(pairs > 0, pairs, np.nan)
    return np.array([2 * inside / (n * (k - 1)), between])
