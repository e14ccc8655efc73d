"""Correlations over the uncensored frames, as Fisher z. NaN where they are not defined."""

import numpy as np

from brainlake.errors import BrainlakeError
from brainlake.stats.signal.missing import uncensored, unit_norm, varying

_FEWEST_FRAMES = 3
_TILE = 768
# A correlation this near 1 cannot be told from 1, whose z is infinite.
_ONE = {"float32": 1 - 1e-6, "float64": 1 - 1e-12}


def fisher_z(r: np.ndarray) -> np.ndarray:
    """Return arctanh(r), and NaN where r cannot be told from 1 or -1."""
    return np.arctanh(np.where(np.abs(r) < _ONE[r.dtype.name], r, np.nan))


def pearson_r(series: np.ndarray) -> np.ndarray:
    """Return the correlation matrix of the locations, with NaN for those that do not vary."""
    unit, inside = _standardised(series)
    return _embedded(unit.T @ unit, inside)


def pearson_z(series: np.ndarray) -> np.ndarray:
    return fisher_z(pearson_r(series))


def partial_z(series: np.ndarray, shrinkage: float | None) -> np.ndarray:
    """Return the z of partial correlations, from correlations shrunk towards the identity.

    If `shrinkage` is None, it is Ledoit and Wolf's estimate.
    """
    from sklearn.covariance import ledoit_wolf_shrinkage

    unit, inside = _standardised(series)
    if inside.sum() < 2:
        return np.full((len(inside),) * 2, np.nan)
    if shrinkage is None:
        shrinkage = ledoit_wolf_shrinkage(unit, assume_centered=True)
    shrunk = (1 - shrinkage) * (unit.T @ unit) + shrinkage * np.eye(unit.shape[1])
    sizes, axes = np.linalg.eigh(shrunk)
    # Float32 rounding lifts the null directions of a filtered series to about this size.
    if (rank := int((sizes > 1e-9 * sizes[-1]).sum())) < len(sizes):
        raise BrainlakeError(
            f"has {rank:,} independent time courses in {len(sizes):,} regions, too few for "
            "partial correlations without shrinkage. Leave --shrinkage out, or raise it"
        )
    precision = (axes / sizes) @ axes.T
    scale = np.sqrt(precision.diagonal())
    return _embedded(fisher_z(-precision / np.outer(scale, scale)), inside)


def seed_z(series: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the z of every location with the seed, a weighted mean of locations."""
    frames = uncensored(series, _FEWEST_FRAMES)
    inside = varying(frames)
    members = inside & (weights != 0)
    seed = frames[:, members].astype(np.float64) @ weights[members, None]
    if not varying(seed)[0]:
        raise BrainlakeError("has no signal in the seed")
    course, r = unit_norm(seed, np.float64)[:, 0], np.full(len(inside), np.nan)
    for start in range(0, len(inside), _TILE):
        chosen = start + np.flatnonzero(inside[start : start + _TILE])
        r[chosen] = course @ unit_norm(frames.take(chosen, axis=1), np.float64)
    return fisher_z(r)


def mean_pair_z(series: np.ndarray, labels: np.ndarray, n_regions: int) -> np.ndarray:
    """Return the mean z of all pairs of two regions' locations; within one, of distinct pairs.

    `labels` counts regions from 1. Pairs with infinite z are left out.
    """
    frames = uncensored(series, _FEWEST_FRAMES)
    members = np.flatnonzero(varying(frames) & (labels > 0))
    members = members[np.argsort(labels[members], kind="stable")]
    tiles = []
    for start in range(0, len(members), _TILE):
        own = members[start : start + _TILE]
        regions, starts, sizes = np.unique(labels[own] - 1, return_index=True, return_counts=True)
        tiles.append((unit_norm(frames.take(own, axis=1)), regions, starts, sizes))

    sums, pairs = np.zeros((2, n_regions, n_regions))
    for n, (left, rows, row_starts, heights) in enumerate(tiles):
        for right, columns, column_starts, widths in tiles[n:]:
            r, corners = left.T @ right, (row_starts, column_starts)
            count = np.outer(heights, widths).astype(np.float64)
            if right is left:
                np.fill_diagonal(r, 1)
            if max(r.max(), -r.min()) >= _ONE["float32"]:
                infinite = np.abs(r) >= _ONE["float32"]
                r[infinite] = 0
                count -= _region_sums(infinite.astype(np.float32), *corners)
            # Adding the transposes below counts a tile on the diagonal twice.
            share = 0.5 if right is left else 1
            sums[np.ix_(rows, columns)] += share * _region_sums(np.arctanh(r, out=r), *corners)
            pairs[np.ix_(rows, columns)] += share * count
    return (sums + sums.T) / np.where(pairs + pairs.T > 0, pairs + pairs.T, np.nan)


def _region_sums(tile: np.ndarray, row_starts: np.ndarray, column_starts: np.ndarray) -> np.ndarray:
    return np.add.reduceat(np.add.reduceat(tile, column_starts, 1), row_starts, 0, np.float64)


def _standardised(series: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    frames = uncensored(series, _FEWEST_FRAMES)
    inside = varying(frames)
    return unit_norm(frames[:, inside], np.float64), inside


def _embedded(matrix: np.ndarray, inside: np.ndarray) -> np.ndarray:
    whole = np.full((len(inside),) * 2, np.nan)
    whole[np.ix_(inside, inside)] = matrix
    return whole
