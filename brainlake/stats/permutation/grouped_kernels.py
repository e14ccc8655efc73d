"""Turns the products of cells with residuals into Welch's v or Johansen's G, for each shuffle.

A shuffle gives each row of the design a weight: how often it is drawn, or 0 if its scan is
missing. Everything but the products follows from the Gram matrix of each cell under those weights.
Where subtraction would lose too many digits, a dof of `UNSURE` asks for a fit from the scans.
"""

import numba
import numpy as np

from brainlake.stats.models.subsets import cholesky, invert_lower
from brainlake.stats.models.welch import subset_roots
from brainlake.stats.permutation.cells import Cells

UNSURE = -1.0
# Of a unit column's square: less than this is rounding.
_DEPENDENT = 1e-11
# How many times the inverse of a Gram matrix, and a subtraction, may magnify rounding.
_MOST_INVERSE = 1e3
_MOST_CANCELLATION = 50.0
# Noisy groups leave rounding in quiet ones, as if this share of the mean variance were theirs.
_SPILL = 1e-3
_CHUNK_VALUES = 2**14
_REFIT_VALUES = 2**15
_FAST = {"reassoc", "contract"}


@numba.njit(nogil=True, cache=True, error_model="numpy")
def fill_roots(
    cells: Cells,
    rank: int,
    products: np.ndarray,
    squares: np.ndarray,
    weights: np.ndarray,
    sources: np.ndarray,
    starts: np.ndarray,
    present: np.ndarray,
    roots: np.ndarray,
    dofs: np.ndarray,
) -> None:
    """Fill in (shuffles, locations) `roots`, which are v or the square root of G, and `dofs`.

    `products` holds (shuffles, rank of the cell, locations) for one cell after another.
    `squares` is (groups, shuffles, locations) and `weights` (shuffles, scans), each with one
    shuffle if all are alike. `sources`, unless empty, is the row that each place takes.
    """
    chunk = min(1024, max(64, _CHUNK_VALUES // cells.offsets[-1] // 64 * 64))
    has, used = np.empty(len(cells.order)), np.empty(len(cells.order))
    for run in range(len(present)):
        moves = False
        for i in range(len(has)):
            has[i] = present[run, cells.order[i]]
            moves |= len(sources) > 0 and not has[i]
        for shuffle in range(len(roots)):
            own = min(shuffle, len(weights) - 1)
            if shuffle == own or moves:
                if moves:
                    for i in range(len(used)):
                        used[sources[shuffle, i]] = has[i]
                else:
                    for i in range(len(used)):
                        used[i] = weights[own, i] * has[i]
                sound, wide_grams, wide_whitening, freedom, parts = _weighted(cells, used, rank)
                grams = wide_grams.astype(products.dtype)
                whitening = wide_whitening.astype(products.dtype)
            if not sound:
                dofs[shuffle, starts[run] : starts[run + 1]] = UNSURE
                continue
            for start in range(starts[run], starts[run + 1], chunk):
                stop = min(start + chunk, starts[run + 1])
                local = _gathered(products, cells.offsets, roots.shape, shuffle, start, stop)
                whitened = whitening @ local
                effect, totals = whitened[-rank:], squares[:, own, start:stop]
                root, dof = roots[shuffle, start:stop], dofs[shuffle, start:stop]
                if len(freedom) == 1:
                    _pooled(whitened, rank, squares[0, own, start:stop], freedom[0], root, dof)
                    continue
                changes = _changes(cells, grams, local, whitening.T @ whitened)
                variances, sizes = _variances(totals, changes, freedom)
                if rank == 1:
                    _welch(effect[0], variances, sizes, freedom, parts, root, dof)
                else:
                    _johansen(effect, variances, sizes, freedom, parts, root, dof)


@numba.njit(nogil=True, cache=True, error_model="numpy", fastmath=_FAST)
def _grams(cells: Cells, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the cells' weighted Gram matrices, stacked, and their products with `to_design`."""
    grams = np.zeros((cells.offsets[-1], len(cells.local)))
    weighted = np.zeros(cells.to_design.shape)
    for cell in range(len(cells.groups)):
        first, size = cells.offsets[cell], cells.offsets[cell + 1] - cells.offsets[cell]
        start, stop = cells.bounds[cell], cells.bounds[cell + 1]
        own = weights[start:stop]
        for a in range(size):
            one = cells.local[a, start:stop]
            for b in range(a + 1):
                other, total = cells.local[b, start:stop], 0.0
                for i in range(len(own)):
                    total += own[i] * one[i] * other[i]
                grams[first + a, b] = grams[first + b, a] = total
        for a in range(first, first + size):
            for b in range(size):
                value = grams[a, b]
                for k in range(cells.to_design.shape[1]):
                    weighted[a, k] += value * cells.to_design[first + b, k]
    return grams, weighted


@numba.njit(nogil=True, cache=True, error_model="numpy", fastmath=_FAST)
def _weighted(
    cells: Cells, weights: np.ndarray, rank: int
) -> tuple[bool, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Work out what a fit needs of the design, when its rows have these weights.

    That is: whether it is well conditioned, the cells' Gram matrices, the matrix from coordinates
    to orthonormal coefficients, each group's residual dof, and its part of the effect's covariance.
    """
    grams, weighted = _grams(cells, weights)
    lower = cells.to_design.T @ weighted
    cholesky(lower, _DEPENDENT)
    p, n_groups, sound = len(lower), cells.groups[-1] + 1, True
    for k in range(p):
        if not lower[k, k]:
            # The inverse gets a row of 0 for a column that these scans lack.
            lower[k, k] = np.inf
            sound &= k < p - rank
    inverse = np.empty((p, p))
    invert_lower(lower, inverse)
    for k in range(p):
        for b in range(k + 1):
            sound &= inverse[k, b] ** 2 < _MOST_INVERSE
    whitening, applied = cells.to_design @ inverse.T, weighted @ inverse.T
    freedom, parts = np.zeros(n_groups), np.zeros((n_groups, rank, rank))
    for cell in range(len(cells.groups)):
        g, left = cells.groups[cell], weights[cells.bounds[cell] : cells.bounds[cell + 1]].sum()
        for row in range(cells.offsets[cell], cells.offsets[cell + 1]):
            for k in range(p):
                left -= whitening[row, k] * applied[row, k]
            for a in range(rank):
                for b in range(rank):
                    parts[g, a, b] += whitening[row, p - rank + a] * applied[row, p - rank + b]
        freedom[g] += left
    for g in range(n_groups):
        if freedom[g] < 1e-8:
            freedom[g] = np.inf
            sound &= np.trace(parts[g]) < 1e-13
    return sound, grams, np.ascontiguousarray(whitening.T), freedom, parts


@numba.njit(nogil=True, cache=True)
def _gathered(
    products: np.ndarray,
    offsets: np.ndarray,
    shape: tuple[int, int],
    shuffle: int,
    start: int,
    stop: int,
) -> np.ndarray:
    """Return one shuffle's (coordinates, locations) from the products of all cells."""
    local = np.empty((offsets[-1], stop - start), products.dtype)
    for cell in range(len(offsets) - 1):
        first, size = offsets[cell], offsets[cell + 1] - offsets[cell]
        for a in range(size):
            at = np.uint64((first * shape[0] + shuffle * size + a) * shape[1] + start)
            for j in range(stop - start):
                local[first + a, j] = products[at + np.uint64(j)]
    return local


@numba.njit(nogil=True, cache=True, fastmath=_FAST)
def _changes(cells: Cells, grams: np.ndarray, local: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    """Return what the fit adds to each group's sum of squares. Overwrites `local`."""
    width = local.shape[1]
    changes = np.zeros((cells.groups[-1] + 1, width), local.dtype)
    for cell in range(len(cells.groups)):
        first, g = cells.offsets[cell], cells.groups[cell]
        for a in range(first, cells.offsets[cell + 1]):
            for b in range(first, a):
                value = grams[a, b - first]
                if abs(value) > 1e-14:
                    for j in range(width):
                        local[a, j] -= value * fitted[b, j]
            value = grams[a, a - first]
            for j in range(width):
                changes[g, j] += fitted[a, j] * (value * fitted[a, j] - local[a, j] - local[a, j])
    return changes


@numba.njit(nogil=True, cache=True, error_model="numpy", fastmath=_FAST)
def _variances(
    totals: np.ndarray, changes: np.ndarray, freedom: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each group's variance, and the size of the numbers whose rounding is in it."""
    n_groups, width = changes.shape
    variances, sizes = np.empty((n_groups, width)), np.empty((n_groups, width))
    spill = np.zeros(width)
    for g in range(n_groups):
        scale = 1 / freedom[g]
        for j in range(width):
            sizes[g, j] = totals[g, j] * scale
            variance = sizes[g, j] + changes[g, j] * scale
            variances[g, j] = variance if variance > 0 else 0.0
            spill[j] += sizes[g, j]
    for g in range(n_groups):
        for j in range(width):
            sizes[g, j] += spill[j] * (_SPILL / n_groups)
    return variances, sizes


@numba.njit(nogil=True, cache=True, error_model="numpy", fastmath=_FAST)
def _pooled(
    whitened: np.ndarray,
    rank: int,
    totals: np.ndarray,
    freedom: float,
    roots: np.ndarray,
    dofs: np.ndarray,
) -> None:
    """Fill in t or the square root of F, where all scans have one variance."""
    p, width = whitened.shape
    fitted, explained = np.zeros(width), np.zeros(width)
    for k in range(p):
        into = fitted if k < p - rank else explained
        for j in range(width):
            into[j] += whitened[k, j] * whitened[k, j]
    dof = np.rint(freedom)
    for j in range(width):
        left = totals[j] - fitted[j] - explained[j]
        root = np.sqrt(dof / rank * explained[j] / left)
        roots[j] = -root if (rank == 1) & (whitened[p - 1, j] < 0) else root
        dofs[j] = dof if totals[j] < _MOST_CANCELLATION * left else UNSURE


@numba.njit(nogil=True, cache=True, error_model="numpy", fastmath=_FAST)
def _welch(
    effect: np.ndarray,
    variances: np.ndarray,
    sizes: np.ndarray,
    freedom: np.ndarray,
    parts: np.ndarray,
    roots: np.ndarray,
    dofs: np.ndarray,
) -> None:
    """Fill in v and its Welch-Satterthwaite dof."""
    width = len(effect)
    total, spread, size = np.zeros(width), np.zeros(width), np.zeros(width)
    for g in range(len(freedom)):
        part, scale = parts[g, 0, 0], 1 / freedom[g]
        for j in range(width):
            share = variances[g, j] * part
            total[j] += share
            spread[j] += share * share * scale
            size[j] += sizes[g, j] * part
    for j in range(width):
        roots[j] = effect[j] / np.sqrt(total[j])
        dof = total[j] * total[j] / spread[j]
        dofs[j] = dof if size[j] < _MOST_CANCELLATION * total[j] else UNSURE


@numba.njit(nogil=True, cache=True, error_model="numpy", fastmath=_FAST)
def _invert(matrices: np.ndarray) -> None:
    """Invert (rank, rank, locations) positive definite matrices in place, by Gauss-Jordan."""
    rank, _, width = matrices.shape
    factor = np.empty(width)
    for k in range(rank):
        for j in range(width):
            factor[j], matrices[k, k, j] = 1 / matrices[k, k, j], 1.0
        for b in range(rank):
            for j in range(width):
                matrices[k, b, j] *= factor[j]
        for a in range(rank):
            if a != k:
                for j in range(width):
                    factor[j], matrices[a, k, j] = matrices[a, k, j], 0.0
                for b in range(rank):
                    for j in range(width):
                        matrices[a, b, j] -= factor[j] * matrices[k, b, j]


@numba.njit(nogil=True, cache=True, error_model="numpy", fastmath=_FAST)
def _johansen(
    effect: np.ndarray,
    variances: np.ndarray,
    sizes: np.ndarray,
    freedom: np.ndarray,
    parts: np.ndarray,
    roots: np.ndarray,
    dofs: np.ndarray,
) -> None:
    """Fill in the square root of G, and its denominator's dof."""
    rank, width = effect.shape
    precision = (parts.reshape(len(parts), -1).T @ variances).reshape(rank, rank, width)
    _invert(precision)
    wald, spread, size = np.zeros(width), np.zeros(width), np.zeros(width)
    for a in range(rank):
        for b in range(rank):
            for j in range(width):
                wald[j] += effect[a, j] * precision[a, b, j] * effect[b, j]
    trace, of_square, work = np.empty(width), np.empty(width), np.empty((rank, rank, width))
    for g in range(len(freedom)):
        np.dot(parts[g], precision.reshape(rank, -1), work.reshape(rank, -1))
        trace[:], of_square[:] = 0, 0
        for a in range(rank):
            for j in range(width):
                trace[j] += work[a, a, j]
                of_square[j] += work[a, a, j] * work[a, a, j]
            for b in range(a):
                for j in range(width):
                    of_square[j] += 2 * work[a, b, j] * work[b, a, j]
        scale = 0.5 / freedom[g]
        for j in range(width):
            spread[j] += variances[g, j] ** 2 * (of_square[j] + trace[j] ** 2) * scale
            size[j] += sizes[g, j] * abs(trace[j])
    for j in range(width):
        roots[j] = np.sqrt(wald[j] / (rank + 2 * spread[j] * (rank - 1) / (rank + 2)))
        dof = rank * (rank + 2) / (3 * spread[j])
        dofs[j] = dof if size[j] < _MOST_CANCELLATION + 2 * rank else UNSURE


@numba.njit(nogil=True, cache=True)
def refit_unsure(
    rows: np.ndarray,
    groups: np.ndarray,
    rank: int,
    drawn: np.ndarray,
    flips: bool,
    resampled: bool,
    values: np.ndarray,
    run_of: np.ndarray,
    present: np.ndarray,
    roots: np.ndarray,
    dofs: np.ndarray,
) -> None:
    """Fit each shuffle from the scans themselves, in float64, where its dof is `UNSURE`.

    `rows` is the (columns, scans) design, and `run_of` each location's row of `present`. If
    `resampled`, values move with the rows of the design.
    """
    p, n = rows.shape
    width, no_details = max(8, _REFIT_VALUES // n), np.empty((0, 0))
    basis, labels = np.empty((1, p, n)), np.empty((1, n), np.int64)
    tile, has = np.empty((width, n)), np.empty((width, n), np.bool_)
    unsure, starts = np.empty(len(values), np.int64), np.empty(width + 1, np.int64)
    for shuffle in range(len(drawn)):
        count = 0
        for at in range(len(values)):
            unsure[count] = at
            count += dofs[shuffle, at] == UNSURE
        if not count:
            continue
        for i in range(n):
            source, sign = (i, drawn[shuffle, i]) if flips else (drawn[shuffle, i], 1)
            labels[0, i] = groups[source]
            for k in range(p):
                basis[0, k, i] = sign * rows[k, source]
        for first in range(0, count, width):
            chosen, n_runs = unsure[first : min(first + width, count)], 0
            for j in range(len(chosen)):
                if j == 0 or run_of[chosen[j]] != run_of[chosen[j - 1]]:
                    _copy(present[run_of[chosen[j]]], drawn[shuffle], resampled, has[n_runs])
                    starts[n_runs] = j
                    n_runs += 1
            starts[n_runs] = len(chosen)
            if resampled or chosen[-1] - chosen[0] >= len(chosen):
                sample = tile[: len(chosen)]
                for j in range(len(chosen)):
                    _copy(values[chosen[j]], drawn[shuffle], resampled, sample[j])
            else:
                sample = values[chosen[0] : chosen[-1] + 1]
            root, dof = subset_roots(basis, labels, rank, sample, starts, has[:n_runs], no_details)
            for j in range(len(chosen)):
                roots[shuffle, chosen[j]], dofs[shuffle, chosen[j]] = root[0, j], dof[0, j]


@numba.njit(nogil=True, cache=True, inline="always")
def _copy(values: np.ndarray, drawn: np.ndarray, resampled: bool, out: np.ndarray) -> None:
    for i in range(len(out)):
        out[i] = values[np.uint32(drawn[i])] if resampled else values[i]
