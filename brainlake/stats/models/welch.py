"""Fits least squares on each location's own scans, with one variance or one per group of scans.

The effect's covariance is the sum of each group's part, and the degrees of freedom are
Johansen's (1980). In a one-way design this is Welch's t or Welch's ANOVA.
"""

from dataclasses import dataclass

import numba
import numpy as np
import pandas as pd

from brainlake.errors import ModelError, listed
from brainlake.stats.design.matrix import Design, group_codes, level_text
from brainlake.stats.models.error_model import ErrorModel
from brainlake.stats.models.least_squares import NOTHING, Fit, Model, fit_block
from brainlake.stats.models.subsets import (
    Subsets,
    cholesky,
    invert_lower,
    orthonormal,
    residual_dof,
    solve_last,
    subsets_of,
)


@dataclass(frozen=True)
class OneVariance(ErrorModel):
    """Independent errors that all have one variance, as ordinary least squares assumes."""

    of_ranks: bool = False
    plain = True

    def fit(self, model: Model, block: np.ndarray, fewest: int) -> Fit:
        fit = fit_block(model, block)
        for piece in subsets_of(block, (fewest <= fit.n) & (fit.n < len(block))):
            self.fit_piece(model, piece, fit)
        return fit

    def fit_piece(self, model: Model, piece: Subsets, fit: Fit) -> None:
        _fit_subsets(model, np.zeros(len(model.basis), np.int64), piece, fit)

    def method(self) -> str:
        ranks = " to the ranks of the values and of the covariates" if self.of_ranks else ""
        return f"The model was fitted at each location by ordinary least squares{ranks}."


@dataclass(frozen=True)
class VarianceGroups(ErrorModel):
    """Independent errors whose variance differs between the levels of a column."""

    column: str
    codes: np.ndarray  # each scan's level, from 0
    why_not_smith = "its p would be too small, and it would be no faster"

    @classmethod
    def of(cls, design: Design, table: pd.DataFrame, column: str) -> ErrorModel:
        codes = group_codes(table, column)
        leverage = (np.linalg.qr(design.matrix)[0] ** 2).sum(axis=1)
        thin = (np.bincount(codes) < 2) | (np.bincount(codes, 1 - leverage) < 0.5)
        if thin.any():
            levels = map(level_text, table[column][thin[codes]].unique())
            raise ModelError(
                f"{column} {listed(levels, 5)} has too few scans for a variance of its own. "
                "--variance-groups takes a factor; merge its small groups, or leave them out."
            )
        return cls(column, codes) if codes.any() else OneVariance()

    @property
    def variance_groups(self) -> np.ndarray:
        return self.codes

    def fit_piece(self, model: Model, piece: Subsets, fit: Fit) -> None:
        _fit_subsets(model, self.codes, piece, fit)

    def method(self) -> str:
        return (
            "The model was fitted at each location by ordinary least squares. Each level of "
            f"{self.column} had its own variance (Aspin-Welch v for one column, G for several), "
            "with degrees of freedom for each location."
        )


def _fit_subsets(model: Model, groups: np.ndarray, piece: Subsets, fit: Fit) -> None:
    """Fill in `fit` at the piece's locations."""
    details = np.full((len(piece.columns), model.rank + 2), np.nan)
    bases = np.ascontiguousarray(model.basis.T)[None]
    (root,), (dof,) = subset_roots(
        bases, groups[None], model.rank, piece.values, piece.starts, piece.present, details
    )
    where = piece.columns
    fit.statistic[where], fit.dof[where] = root if model.rank == 1 else root**2, dof
    fit.beta[:, where] = model.to_beta @ details[:, :-2].T
    fit.se[where], fit.sigma[where] = model.to_beta[0, 0] * details[:, -2], details[:, -1]
    fit.find_p(where, np.where(dof > 0, dof, np.nan))


@numba.njit(nogil=True, cache=True, error_model="numpy")
def subset_roots(
    bases: np.ndarray,
    groups: np.ndarray,
    rank: int,
    values: np.ndarray,
    starts: np.ndarray,
    present: np.ndarray,
    details: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Fit every design in `bases` at every location, for its statistic's root and its dof.

    `details`, unless empty, takes each location's coefficients, their error, and sigma.
    """
    roots = np.full((len(bases), len(values)), np.nan)
    dofs = np.zeros((len(bases), len(values)))
    first, n_groups = bases.shape[1] - rank, groups.max() + 1
    variances, room = np.empty(n_groups), np.empty((3, rank, rank))
    for shuffle in range(len(bases)):
        for run in range(len(present)):
            basis, triangle = orthonormal(bases[shuffle], present[run])
            dof = residual_dof(triangle, present[run], rank)
            members, freedom, parts = _groups(basis, present[run], groups[shuffle], n_groups, rank)
            if dof < 1 or np.isnan(freedom).any():
                continue
            tile = values[starts[run] : starts[run + 1]]
            coefficients = tile @ basis.T
            errors = coefficients @ basis
            for j in range(len(tile)):
                for i in range(tile.shape[1]):
                    errors[j, i] = (tile[j, i] - errors[j, i]) ** 2
            sums = errors @ members
            for j in range(len(tile)):
                at, effect = starts[run] + j, coefficients[j, first:]
                residual, fitted, explained = sums[j].sum(), 0.0, 0.0
                for k in range(len(basis)):
                    fitted += coefficients[j, k] ** 2
                    explained += coefficients[j, k] ** 2 * (k >= first)
                floor = NOTHING * (residual + fitted)
                if residual + explained <= floor:
                    dofs[shuffle, at] = np.nan
                    continue
                for g in range(n_groups):
                    variances[g] = max(sums[j, g], floor) / freedom[g]
                error = np.nan
                if rank == 1:
                    error, dofs[shuffle, at] = _welch(variances, freedom, parts)
                    roots[shuffle, at] = effect[0] / error
                elif n_groups > 1:
                    found = _johansen(effect, variances, freedom, parts, room)
                    roots[shuffle, at], dofs[shuffle, at] = found
                else:
                    roots[shuffle, at] = np.sqrt(explained / rank / variances[0])
                if n_groups == 1:
                    dofs[shuffle, at] = dof
                if len(details) and dofs[shuffle, at]:
                    solve_last(triangle, effect)
                    for k in range(rank):
                        details[at, k] = effect[k]
                    details[at, rank] = error / triangle[-1, -1]
                    details[at, rank + 1] = np.sqrt(max(residual, floor) / dof)
    return roots, dofs


@numba.njit(nogil=True, cache=True)
def _groups(
    basis: np.ndarray, present: np.ndarray, groups: np.ndarray, n_groups: int, rank: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return who is in each group, its residual dof, and its part of the effect's covariance.

    The dof is infinite for a group that plays no part, and NaN if it does but has none.
    """
    members, freedom = np.zeros((len(present), n_groups)), np.zeros(n_groups)
    parts, first = np.zeros((n_groups, rank, rank)), len(basis) - rank
    for i in range(len(present)):
        if present[i]:
            g, leverage = groups[i], 0.0
            for k in range(len(basis)):
                leverage += basis[k, i] ** 2
            members[i, g] = 1
            freedom[g] += 1 - leverage
            for a in range(rank):
                for b in range(rank):
                    parts[g, a, b] += basis[first + a, i] * basis[first + b, i]
    for g in range(n_groups):
        if freedom[g] < 1e-8:
            freedom[g] = np.nan if np.trace(parts[g]) > 1e-12 else np.inf
    return members, freedom, parts


@numba.njit(nogil=True, cache=True, error_model="numpy")
def _welch(variances: np.ndarray, freedom: np.ndarray, parts: np.ndarray) -> tuple[float, float]:
    """Return the standard error of one coefficient, and its Welch-Satterthwaite dof."""
    total, spread = 0.0, 0.0
    for g in range(len(variances)):
        share = variances[g] * parts[g, 0, 0]
        total += share
        spread += share * share / freedom[g]
    return np.sqrt(total), total * total / spread


@numba.njit(nogil=True, cache=True, error_model="numpy")
def _johansen(
    effect: np.ndarray,
    variances: np.ndarray,
    freedom: np.ndarray,
    parts: np.ndarray,
    room: np.ndarray,
) -> tuple[float, float]:
    """Return the square root of G for several coefficients, and its denominator's dof."""
    rank, work, half, precision = len(effect), room[0], room[1], room[2]
    work[:] = 0
    for g in range(len(variances)):
        for a in range(rank):
            for b in range(a + 1):
                work[a, b] += variances[g] * parts[g, a, b]
    cholesky(work, 1e-13 * variances.max())
    for a in range(rank):
        if not work[a, a]:
            return np.nan, 0.0
    invert_lower(work, half)
    wald, spread = 0.0, 0.0
    for a in range(rank):
        for b in range(rank):
            precision[a, b] = 0
            for k in range(rank):
                precision[a, b] += half[k, a] * half[k, b]
            wald += effect[a] * precision[a, b] * effect[b]
    for g in range(len(variances)):
        work[:] = 0
        for a in range(rank):
            for k in range(rank):
                for b in range(rank):
                    work[a, b] += precision[a, k] * parts[g, k, b]
        trace, of_square = 0.0, 0.0
        for a in range(rank):
            trace += work[a, a]
            for b in range(rank):
                of_square += work[a, b] * work[b, a]
        spread += variances[g] ** 2 * (of_square + trace * trace) / (2 * freedom[g])
    divisor = rank + 2 * spread * (rank - 1) / (rank + 2)
    return np.sqrt(wald / divisor), rank * (rank + 2) / (3 * spread)
