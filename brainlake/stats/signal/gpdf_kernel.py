"""The weight that GPDF gives to a correlation, from the distribution of all of a scan's.

The sample correlations are a mixture over true ones. The weight rises with the odds that the
true correlation is not one of those near 0 (Li, Choi, Joshi, Wisnowski and Leahy).
"""

from functools import lru_cache

import numpy as np
from scipy import optimize

from brainlake.errors import BrainlakeError

STEPS = 1000  # bins from r = 0 to r = 1
SAMPLE_R = np.linspace(-1, 1, 2 * STEPS + 1)
TRUE_R = np.linspace(-1, 1, 201)
FEWEST_SAMPLES = 8
_LOG_H = np.log(0.01), np.log(1e10)


@lru_cache(maxsize=4)
def sampling_distributions(samples: int) -> np.ndarray:
    """Return the chance of each sample correlation given the true one, as (SAMPLE_R, TRUE_R)."""
    r, rho = SAMPLE_R[1:-1, None], TRUE_R[1:-1]
    # The series of 2F1(1/2, 1/2; samples - 1/2; x), whose terms fall at least as n ** -7.
    x, term = (1 + rho * r) / 2, np.ones((len(r), len(rho)))
    series = term.copy()
    for n in range(200):
        term *= x * ((n + 0.5) ** 2 / ((n + 1) * (n + samples - 0.5)))
        series += term
        if term.max() < 1e-12:
            break
    logs = (samples - 4) / 2 * np.log1p(-r * r) + (1.5 - samples) * np.log1p(-rho * r)
    chances = np.zeros((len(SAMPLE_R), len(TRUE_R)))
    chances[1:-1, 1:-1] = np.exp(logs - logs.max(axis=0)) * series
    chances[0, 0] = chances[-1, -1] = 1
    # Denormal numbers would slow the fit tenfold.
    chances[chances < 1e-150] = 0
    return chances / chances.sum(axis=0)


def weight_table(histogram: np.ndarray, samples: int, alpha: float) -> np.ndarray:
    """Return the weight at each SAMPLE_R, such that unconnected pairs get `alpha` on average."""
    chances = sampling_distributions(samples)
    prior = optimize.nnls(chances, histogram / max(histogram.sum(), 1), maxiter=50 * len(TRUE_R))[0]
    quartile = SAMPLE_R[np.searchsorted(chances[:, len(TRUE_R) // 2].cumsum(), 0.25)]
    null = np.abs(TRUE_R) <= abs(quartile) + 1e-9
    if prior[null].sum() < 1e-3:
        raise BrainlakeError(
            "has nearly no uncorrelated pairs of locations, which GPDF takes as its reference. "
            "Remove shared trends or the global signal with `derive clean` first"
        )
    unconnected, connected = (chances[:, part] @ prior[part] for part in (null, ~null))
    odds = np.divide(connected, unconnected, np.full(len(SAMPLE_R), np.inf), where=unconnected > 0)

    def weights(log_h: float) -> np.ndarray:
        return np.where(SAMPLE_R < -1e-9, 0, -np.expm1(-odds * np.exp(-2 * log_h)))

    def excess(log_h: float) -> float:
        return weights(log_h) @ unconnected / unconnected.sum() - alpha

    if excess(_LOG_H[0]) <= 0 or excess(_LOG_H[1]) >= 0:
        return weights(_LOG_H[int(excess(_LOG_H[0]) > 0)])
    return weights(optimize.brentq(excess, *_LOG_H, xtol=1e-6))
