"""Uncorrected p from the shuffles: counted at each location, or pooled over all of them.

A p that is counted at one location cannot fall below 1 / (shuffles + 1), which is too coarse for
the false discovery rate. The shuffled z of all locations together reach as far into the tail as
that needs. A p from them holds its rate on average over the locations, which is all that it asks.
"""

import numba
import numpy as np
from scipy import special

from brainlake.stats.distributions import SMALLEST_P

_LOWEST, _STEP, N_BINS = -8.0, 0.004, 6000


@numba.njit(nogil=True, cache=True)
def tally(evidence: np.ndarray, to_reach: np.ndarray, histogram: np.ndarray) -> np.ndarray:
    """Count at each location the shuffles whose `evidence` reaches `to_reach`.

    `evidence` is (shuffles, locations). It is also added to `histogram`, except where `to_reach`
    is NaN. A shuffle that cannot be estimated counts as reaching, for a larger p.
    """
    reached = np.zeros(len(to_reach), np.int32)
    for row in evidence:
        for j in range(len(row)):
            reached[j] += not row[j] < to_reach[j]
        for j in range(len(row)):
            place = (row[j] - _LOWEST) * (1 / _STEP)
            # Only a sample that could not be estimated lies beyond the last bin.
            if place < N_BINS and not np.isnan(to_reach[j]):
                histogram[int(max(place, 0))] += 1
    return reached


def pooled_p(to_reach: np.ndarray, histogram: np.ndarray) -> np.ndarray:
    """Return the share of all shuffled z that reach each value. NaN stays NaN.

    Beyond the largest of them, p goes on falling as a normal tail does.
    """
    beyond = np.append(np.cumsum(histogram[::-1])[::-1], 0)
    place = np.nan_to_num((to_reach - _LOWEST) / _STEP).clip(0, N_BINS).astype(np.int64)
    largest = _LOWEST + _STEP * np.count_nonzero(beyond)
    tail = special.log_ndtr(-np.maximum(to_reach, largest)) - special.log_ndtr(-largest)
    return np.maximum((beyond[place] + 1) / (beyond[0] + 1) * np.exp(tail), SMALLEST_P)
