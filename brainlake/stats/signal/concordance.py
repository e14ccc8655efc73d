"""Regional homogeneity: Kendall's W of each location and its neighbours."""

import numba
import numpy as np
from scipy import sparse

from brainlake.stats.signal.missing import uncensored, varying

_TILE = 512


def regional_homogeneity(series: np.ndarray, neighbours: sparse.csr_array) -> np.ndarray:
    """Return Kendall's W of each location's neighbourhood.

    `neighbours` includes each location itself. Those without signal take no part.
    """
    frames = uncensored(series, 3)
    inside = varying(frames)
    # Twice the centred mid-ranks, which are whole numbers.
    ranks = np.zeros(frames.shape[::-1], np.int16 if len(frames) < 2**15 else np.int32)
    for start in range(0, len(inside), _TILE):
        tile = np.ascontiguousarray(frames[:, start : start + _TILE].T)
        tile[~inside[start : start + _TILE]] = 0
        _rank(tile, np.argsort(tile, axis=1), ranks[start : start + _TILE])
    spreads = np.einsum("vt,vt->v", ranks, ranks, dtype=np.float64)
    return _concordance(ranks, spreads, neighbours.indptr, neighbours.indices)


@numba.njit(nogil=True, cache=True)
def _rank(tile: np.ndarray, orders: np.ndarray, ranks: np.ndarray) -> None:
    n_frames = tile.shape[1]
    for row in range(len(tile)):
        values, order, first = tile[row], orders[row], 0
        while first < n_frames:
            stop = first + 1
            while stop < n_frames and values[order[stop]] == values[order[first]]:
                stop += 1
            for place in range(first, stop):
                ranks[row, order[place]] = first + stop - n_frames
            first = stop


@numba.njit(nogil=True, cache=True, fastmath={"reassoc"})
def _concordance(
    ranks: np.ndarray, spreads: np.ndarray, starts: np.ndarray, members: np.ndarray
) -> np.ndarray:
    """Return each neighbourhood's W from centred ranks, whose squares correct for ties."""
    found, total = np.full(len(ranks), np.nan), np.empty(ranks.shape[1], np.int32)
    for centre in range(len(ranks)):
        total[:] = 0
        raters, spread = 0, 0.0
        for other in members[starts[centre] : starts[centre + 1]]:
            raters += spreads[other] > 0
            spread += spreads[other]
            own = ranks[other]
            for frame in range(len(total)):
                total[frame] += own[frame]
        if spreads[centre] > 0 and raters > 1:
            agreement = 0.0
            for frame in range(len(total)):
                agreement += float(total[frame]) ** 2
            found[centre] = agreement / (raters * spread)
    return found
