"""Fits a random intercept by REML, with Satterthwaite's degrees of freedom.

With lambda the ratio of the intercepts' variance to the errors', the weighted cross-products
are those within clusters plus, for clusters of k scans, those of their means over 1 + k lambda.
They are summed once, so trying a lambda costs one small Cholesky factor and no pass over scans.
"""

from dataclasses import dataclass
from typing import Self

import numba
import numpy as np
import pandas as pd

from brainlake.errors import ModelError
from brainlake.stats.design.matrix import Design, group_codes
from brainlake.stats.models.error_model import ErrorModel
from brainlake.stats.models.least_squares import NOTHING, Fit, Model
from brainlake.stats.models.subsets import (
    Subsets,
    cholesky,
    invert_lower,
    orthonormal,
    residual_dof,
    solve_last,
)

# The values of log(1 + lambda) that are tried first.
_GRID = np.array([0, 0.03, 0.1, 0.25, 0.5, 0.9, 1.4, 2, 3, 4, 6, 9, 13, 18, 24])
_GOLDEN = (3 - 5**0.5) / 2
_WALD, _RATIO, _VARIANCE, _UNSCALED, _DOF, _TRACE, _TRACE_OF_SQUARE = range(7)


@dataclass(frozen=True)
class RandomIntercept(ErrorModel):
    """Errors that share a random offset within each level of a column, such as a participant."""

    column: str
    codes: np.ndarray  # each scan's level, from 0
    own_maps = ("icc",)  # the share of sigma squared that the intercepts take
    why_no_shuffles = (
        "The mixed model's p is parametric. To shuffle repeated scans, replace --random COL by "
        "--blocks COL for an effect within participants, or by --whole-blocks COL for one between "
        "them."
    )

    @classmethod
    def of(cls, design: Design, table: pd.DataFrame, column: str) -> Self:
        codes, remedy = group_codes(table, column), f"leave out --random {column}."
        if np.bincount(codes).max() < 2:
            raise ModelError(f"No {column} has more than one scan, so {remedy}")
        if not codes.any():
            raise ModelError(f"All scans have the same {column}, so {remedy}")
        if design.absorbs(codes):
            raise ModelError(
                f"The formula already gives each {column} a mean of its own. Take that term out, "
                f"or {remedy}"
            )
        return cls(column, codes)

    @property
    def correlated_within(self) -> list[str]:
        return [self.column]

    def fit_piece(self, model: Model, piece: Subsets, fit: Fit) -> None:
        rows, rank, where = np.ascontiguousarray(model.basis.T), model.rank, piece.columns
        found, effect, slopes = _fit(
            rows, rank, self.codes, piece.values, piece.starts, piece.present
        )
        wald, ratio, variance, unscaled, residual, trace, of_square = found.T
        # The expected information of (lambda, log variance) is half of this 2 x 2 matrix.
        determinant = of_square * residual - trace**2
        known = determinant > 1e-9 * np.maximum(trace**2, (1 + ratio) ** -2)
        slope = np.linalg.eigvalsh(slopes).T
        with np.errstate(divide="ignore", invalid="ignore"):
            each = determinant / (slope**2 * residual - 2 * slope * trace + of_square)
            # Fai and Cornelius (1996): the F whose mean is that of the squared t of its directions.
            mean = np.mean(each / (each - 2), axis=0)
            pooled = np.where(each.min(axis=0) > 2, 2 * mean / (mean - 1), each.min(axis=0))
        # At lambda = 0 the fit is ordinary least squares, and takes its dof.
        fit.dof[where] = dof = np.where(
            known & (ratio > 0), each[0] if rank == 1 else pooled, residual
        )
        fit.se[where] = model.to_beta[0, 0] * np.sqrt(unscaled * variance)
        fit.beta[:, where] = model.to_beta @ effect.T
        fit.statistic[where] = (
            np.copysign(np.sqrt(wald), effect[:, 0]) if rank == 1 else wald / rank
        )
        fit.sigma[where] = np.sqrt(variance * (1 + ratio))
        fit.own["icc"][where] = np.where(known, ratio / (1 + ratio), np.nan)
        fit.find_p(where, np.where(dof > 0, dof, np.nan))

    def method(self) -> str:
        return (
            f"A linear mixed model with a random intercept for {self.column} was fitted at each "
            "location by REML, with Satterthwaite's degrees of freedom."
        )


@numba.njit(nogil=True, cache=True, error_model="numpy")
def _fit(
    rows: np.ndarray,
    rank: int,
    clusters: np.ndarray,
    values: np.ndarray,
    starts: np.ndarray,
    present: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Fit each location by REML, for its summary, its effect and the slope of `_information`.

    The summary's columns are named by `_WALD` and the constants beside it.
    """
    found, effects = np.full((len(values), 7), np.nan), np.full((len(values), rank), np.nan)
    slopes = np.zeros((len(values), rank, rank))
    for run in range(len(present)):
        basis, triangle = orthonormal(rows, present[run])
        dof = residual_dof(triangle, present[run], rank)
        if dof < 1:
            found[starts[run] : starts[run + 1], _DOF] = 0
            continue
        basis = basis[np.flatnonzero(np.diag(triangle))]
        tile, p = values[starts[run] : starts[run + 1]], len(basis)
        ordinary = tile @ basis.T
        errors = tile - ordinary @ basis
        sizes, counts, design, data = _cross_products(basis, errors, clusters, present[run])
        sums, factor = np.zeros((len(design), p + 1, p + 1)), np.zeros((p + 1, p + 1))
        sums[:, :p, :p] = design
        for j in range(len(tile)):
            at, effect = starts[run] + j, ordinary[j, p - rank :]
            floor, left = NOTHING * np.dot(tile[j], tile[j]), data[:, j, p].sum()
            if left + np.dot(effect, effect) <= floor:
                continue
            sums[:, p] = data[:, j]
            sums[0, p, p] += floor
            ratio = np.expm1(_minimum(sums, sizes, counts, dof, factor))
            _deviance(np.log1p(ratio), sums, sizes, counts, dof, factor)
            variance, wald = factor[p, p] ** 2 / dof, 0.0
            for a in range(rank):
                whitened = factor[p, p - rank + a]
                for b in range(a, rank):
                    whitened += factor[p - rank + b, p - rank + a] * effect[b]
                effects[at, a] = whitened
                wald += whitened * whitened / variance
            solve_last(factor[:p, :p].T, effects[at])
            solve_last(triangle, effects[at])
            found[at, _WALD], found[at, _RATIO], found[at, _VARIANCE] = wald, ratio, variance
            found[at, _UNSCALED] = (factor[p - 1, p - 1] * triangle[-1, -1]) ** -2
            traces = _information(ratio, design, sizes, counts, factor, slopes[at])
            found[at, _DOF], (found[at, _TRACE], found[at, _TRACE_OF_SQUARE]) = dof, traces
    return found, effects, slopes


@numba.njit(nogil=True, cache=True, error_model="numpy")
def _cross_products(
    basis: np.ndarray, errors: np.ndarray, clusters: np.ndarray, present: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return the cluster sizes, their counts, and by size the products of design and data.

    The first size is 0, and stands for the deviations from the clusters' means.
    """
    p, size_of = len(basis), np.zeros(clusters.max() + 1, np.int64)
    for i in range(len(present)):
        size_of[clusters[i]] += present[i]
    counts = np.bincount(size_of)
    counts[0] = 1
    sizes = np.flatnonzero(counts)
    both, means = np.concatenate((basis, errors)), np.zeros((p + len(errors), len(size_of)))
    for row in range(len(both)):
        for i in range(len(present)):
            if present[i]:
                means[row, clusters[i]] += both[row, i] / size_of[clusters[i]]
        for i in range(len(present)):
            both[row, i] -= present[i] * means[row, clusters[i]]
    design, data = np.empty((len(sizes), p, p)), np.empty((len(sizes), len(errors), p + 1))
    for k, size in enumerate(sizes):
        part = np.ascontiguousarray(means[:, size_of == size]) * np.sqrt(size) if size else both
        products = part @ part[:p].T
        design[k], data[k, :, :p] = products[:p], products[p:]
        for j in range(len(errors)):
            data[k, j, p] = np.dot(part[p + j], part[p + j])
    return sizes, counts[sizes], design, data


@numba.njit(nogil=True, cache=True, error_model="numpy")
def _deviance(
    x: float, sums: np.ndarray, sizes: np.ndarray, counts: np.ndarray, dof: int, factor: np.ndarray
) -> float:
    """Return -2 log restricted likelihood at lambda = exp(x) - 1.

    The Cholesky factor is left in `factor`.
    """
    ratio, p, deviance = np.expm1(x), len(factor) - 1, 0.0
    for k in range(len(sizes)):
        weight = 1 / (1 + sizes[k] * ratio)
        deviance -= counts[k] * np.log(weight) if k else 0
        for a in range(p + 1):
            for b in range(a + 1):
                factor[a, b] = weight * sums[k, a, b] + (factor[a, b] if k else 0)
    cholesky(factor, 0.0)
    product = 1.0
    for a in range(p):
        product *= factor[a, a]
        if product < 1e-200:
            deviance, product = deviance + 2 * np.log(product), 1.0
    deviance += 2 * np.log(product) + 2 * dof * np.log(factor[p, p])
    return deviance if np.isfinite(deviance) else np.inf


@numba.njit(nogil=True, cache=True, error_model="numpy")
def _minimum(
    sums: np.ndarray, sizes: np.ndarray, counts: np.ndarray, dof: int, factor: np.ndarray
) -> float:
    """Return the log(1 + lambda) with the least deviance.

    A grid finds the basin, golden sections narrow it, and Newton's step gives the digits.
    """
    best, lowest = 0, np.inf
    for point in range(len(_GRID)):
        value = _deviance(_GRID[point], sums, sizes, counts, dof, factor)
        # Where the data cannot tell, lambda stays 0.
        if value < lowest - 1e-7:
            best, lowest = point, value
    low, x, high = _GRID[max(best - 1, 0)], _GRID[best], _GRID[min(best + 1, len(_GRID) - 1)]
    step = 1e-4 / sizes[-1] if x < 0.1 else 1e-4
    while high - low > 10 * step:
        trial = x + _GOLDEN * (high - x if high - x > x - low else low - x)
        value = _deviance(trial, sums, sizes, counts, dof, factor)
        if value < lowest - 1e-10:
            low, high = (x, high) if trial > x else (low, x)
            x, lowest = trial, value
        else:
            low, high = (low, trial) if trial > x else (trial, high)
    below = _deviance(x - step, sums, sizes, counts, dof, factor)
    above = _deviance(x + step, sums, sizes, counts, dof, factor)
    curvature = above - 2 * lowest + below
    if 1e-11 < curvature < np.inf:
        x = min(max(x - step * (above - below) / (2 * curvature), low), high)
    return x


@numba.njit(nogil=True, cache=True, error_model="numpy")
def _information(
    ratio: float,
    design: np.ndarray,
    sizes: np.ndarray,
    counts: np.ndarray,
    factor: np.ndarray,
    slope: np.ndarray,
) -> tuple[float, float]:
    """Return the traces of Z'PZ and of its square. `slope` takes d log(covariance) / d lambda."""
    p, trace, of_square = design.shape[1], 0.0, 0.0
    inverse, change = np.empty((p, p)), np.zeros((p, p))
    invert_lower(factor, inverse)
    for k in range(1, len(sizes)):
        weight = 1 / (1 + sizes[k] * ratio)
        share, whitened = sizes[k] * weight, inverse @ design[k] @ inverse.T
        change += share * weight * whitened
        trace += counts[k] * share
        of_square += share * share * (counts[k] - 2 * weight * np.trace(whitened))
    slope[:] = change[p - len(slope) :, p - len(slope) :]
    return trace - np.trace(change), of_square + np.dot(change.ravel(), change.ravel())
