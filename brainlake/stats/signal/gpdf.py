"""Global PDF-based non-local means: each series becomes a weighted mean of all that resemble it.

The weights are symmetric, so each tile above the diagonal is computed once and used twice.
"""

from collections.abc import Iterator

import numba
import numpy as np

from brainlake.errors import BrainlakeError
from brainlake.stats.signal.gpdf_kernel import FEWEST_SAMPLES, SAMPLE_R, STEPS, weight_table
from brainlake.stats.signal.missing import centred, kept_frames, varying

TILE = 1024
HISTOGRAM_LOCATIONS = 23_000
FEWEST_LOCATIONS = 50
# Of a scan's variance. What is below this in a filtered series is float32 rounding.
_NEGLIGIBLE_VARIANCE = 1e-8
_NEGLIGIBLE_WEIGHT = 1e-20


def gpdf_filter(series: np.ndarray, alpha: float, samples: int | None = None) -> np.ndarray:
    """Return a scan filtered by GPDF, and centred.

    `samples` is the number of independent frames, by default the rank.
    """
    kept = kept_frames(series, FEWEST_SAMPLES)
    frames = series if kept.all() else series[kept]
    inside = np.flatnonzero(varying(frames))
    if len(inside) < FEWEST_LOCATIONS:
        raise BrainlakeError(
            f"varies at {len(inside)} locations, but GPDF needs at least {FEWEST_LOCATIONS}"
        )
    unit, norms = np.empty((len(inside), len(frames)), np.float32), np.empty(len(inside))
    for rows in _tiles(len(inside)):
        deviations = centred(frames.take(inside[rows], axis=1))
        norms[rows] = np.linalg.norm(deviations.astype(np.float64), axis=0)
        unit[rows] = (deviations / norms[rows]).T
    del frames
    basis = temporal_basis(unit)
    # With few locations the rank says nothing about the frames.
    samples = samples or (basis.shape[1] + 1 if len(unit) > len(basis) else len(basis))
    if samples < FEWEST_SAMPLES:
        raise BrainlakeError(f"has {samples} independent frames, but GPDF needs {FEWEST_SAMPLES}")
    unit = unit @ basis
    table = weight_table(correlation_histogram(unit), samples, alpha)
    means = non_local_means(unit, norms, table)
    del unit
    filtered = np.full(series.shape, np.nan, np.float32)
    for rows in _tiles(len(inside)):
        filtered[np.ix_(kept, inside[rows])] = basis @ means[rows].T
    return filtered


def temporal_basis(unit: np.ndarray) -> np.ndarray:
    """Return an orthonormal (frames, rank) basis of the series.

    Band-passed series span far fewer dimensions than they have frames.
    """
    pieces = (unit[rows].astype(np.float64) for rows in _tiles(len(unit)))
    variances, axes = np.linalg.eigh(sum(piece.T @ piece for piece in pieces))
    needed = variances.cumsum() > _NEGLIGIBLE_VARIANCE * variances.sum()
    return np.ascontiguousarray(axes[:, needed], np.float32)


def correlation_histogram(unit: np.ndarray) -> np.ndarray:
    """Count the correlations of distinct pairs of the (locations, dimensions) unit rows.

    Of many locations, a fixed random sample is used.
    """
    if len(unit) > HISTOGRAM_LOCATIONS:
        unit = unit[np.sort(np.random.default_rng(0).permutation(len(unit))[:HISTOGRAM_LOCATIONS])]
    counts = np.zeros(len(SAMPLE_R), np.int64)
    for rows, columns, tile in _correlations(unit):
        _count(tile, rows == columns, counts)
    return counts


def non_local_means(unit: np.ndarray, norms: np.ndarray, table: np.ndarray) -> np.ndarray:
    """Replace each row of `unit * norms` by a mean of all, weighted by `table` of correlations.

    Each row weighs itself as much as the one most like it.
    """
    # The last column adds up the weights. The scale keeps products clear of denormal numbers.
    scale = np.median(norms)
    values = np.ones((len(unit), unit.shape[1] + 1), np.float32)
    np.multiply(unit, (norms / scale).astype(np.float32)[:, None], out=values[:, :-1])
    table = np.where(table < _NEGLIGIBLE_WEIGHT, 0, table)[STEPS:]
    lines = np.column_stack([table, np.diff(table, append=table[-1])]).astype(np.float32)

    sums, largest = np.zeros_like(values), np.zeros(len(unit), np.float32)
    for rows, columns, tile in _correlations(unit):
        _weigh(tile, lines)
        if rows == columns:
            np.fill_diagonal(tile, 0)
        else:
            sums[columns] += tile.T @ values[rows]
            np.maximum(largest[columns], tile.max(axis=0), out=largest[columns])
        sums[rows] += tile @ values[columns]
        np.maximum(largest[rows], tile.max(axis=1), out=largest[rows])
    # A series like no other stays as it is.
    values *= np.where(largest > 0, largest, 1)[:, None]
    sums += values
    sums /= sums[:, -1:].copy()
    sums *= np.float32(scale)
    return sums[:, :-1]


def _tiles(size: int) -> list[slice]:
    return [slice(start, min(start + TILE, size)) for start in range(0, size, TILE)]


def _correlations(unit: np.ndarray) -> Iterator[tuple[slice, slice, np.ndarray]]:
    tiles, room = _tiles(len(unit)), np.empty(TILE * TILE, np.float32)
    for n, rows in enumerate(tiles):
        for columns in tiles[n:]:
            left, right = unit[rows], unit[columns]
            tile = room[: len(left) * len(right)].reshape(len(left), len(right))
            yield rows, columns, np.matmul(left, right.T, out=tile)


@numba.njit(nogil=True, cache=True)
def _count(tile: np.ndarray, on_diagonal: bool, counts: np.ndarray) -> None:
    for row in range(len(tile)):
        for r in tile[row, row + 1 if on_diagonal else 0 :]:
            # Copies of one series, as nearest-neighbour resampling makes, say nothing.
            if r < 1 - 1e-6:
                counts[np.uint32((r + 1) * STEPS + 0.5)] += 1


@numba.njit(nogil=True, cache=True, fastmath=True)
def _weigh(tile: np.ndarray, lines: np.ndarray) -> None:
    """Turn correlations into weights, in place. `lines` has a height and slope per step from 0."""
    width, steps = tile.shape[1], np.float32(STEPS)
    below, pairs = np.empty(width, np.int32), np.empty(width, np.uint64)
    packed, found = lines.view(np.uint64).ravel(), pairs.view(np.float32)
    # In three loops, so that only the look-up is done one value at a time.
    for row in range(len(tile)):
        values = tile[row]
        for j in range(width):
            below[j] = np.int32(min(max(values[j] * steps, np.float32(0)), steps))
        for j in range(width):
            pairs[j] = packed[np.uint32(below[j])]
        for j in range(width):
            weight = found[2 * j] + found[2 * j + 1] * (values[j] * steps - np.float32(below[j]))
            values[j] = weight if values[j] >= 0 else np.float32(0)
