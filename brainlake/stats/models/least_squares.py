"""Fits least squares at every column of a (subjects, locations) block."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numba
import numpy as np
from scipy import linalg

from brainlake.stats.distributions import f_to_p_and_z, t_to_p_and_z

_TILE_VALUES = 2**17
# Below this share of the total, a sum of squares got by subtraction has lost its digits.
_CANCELLATION = 1e-5
# Below this share, what is left is float64 rounding.
NOTHING = 1e-24


@dataclass(frozen=True)
class Model:
    """A design as orthonormal columns: the nuisance first, then the tested effect."""

    basis: np.ndarray  # (subjects, columns)
    rank: int  # how many of the last columns are tested
    to_beta: np.ndarray  # from their coefficients to those of the design's own columns
    # Whether the nuisance holds the constant, which is then the first column.
    centred: bool

    @classmethod
    def testing(cls, design: np.ndarray, tested: Sequence[int]) -> Self:
        """Build the model that tests these columns of `design`, which must have full rank."""
        nuisance = np.linalg.qr(np.delete(design, tested, axis=1))[0]
        constant = np.full(len(design), len(design) ** -0.5)
        centred = bool(np.linalg.norm(constant - nuisance @ (nuisance.T @ constant)) < 1e-8)
        if centred:
            rotation = np.linalg.svd((constant @ nuisance)[None])[2]
            nuisance = nuisance @ rotation.T
        basis, triangle = np.linalg.qr(np.column_stack([nuisance, design[:, tested]]))
        signs, rank = np.sign(np.diag(triangle)), len(tested)
        effect = (triangle * signs[:, None])[-rank:, -rank:]
        return cls(basis * signs, rank, linalg.solve_triangular(effect, np.eye(rank)), centred)

    @classmethod
    def contrasting(cls, design: np.ndarray, contrast: np.ndarray) -> Self:
        """Test that `contrast` (rows, columns) times the coefficients is 0. Beta is that sum."""
        # On unit columns, so that a covariate's units decide nothing.
        lengths = np.linalg.norm(design, axis=0)
        scaled, weights = design / lengths, contrast / lengths
        sizes = np.linalg.norm(weights, axis=1)
        rows = weights / sizes[:, None]
        columns = np.column_stack([linalg.null_space(rows), np.linalg.pinv(rows) / sizes])
        return cls.testing(scaled @ columns, range(len(lengths) - len(rows), len(lengths)))

    @property
    def nuisance(self) -> np.ndarray:
        return self.basis[:, : -self.rank]

    @property
    def effect(self) -> np.ndarray:
        return self.basis[:, -self.rank :]

    @property
    def dof(self) -> int:
        return self.basis.shape[0] - self.basis.shape[1]

    def statistic_of(self, partial_r2: np.ndarray) -> np.ndarray:
        """Return t or F from the effect's signed share of what the nuisance leaves unexplained."""
        share = np.abs(partial_r2)
        f = self.dof / self.rank * share / np.maximum(1 - share, NOTHING)
        return np.copysign(np.sqrt(f) if self.rank == 1 else f, partial_r2)


@dataclass(frozen=True)
class Fit:
    """The estimates and the test at each location of a block.

    All but n are NaN where a location was not fitted, or has no variance to explain.
    """

    n: np.ndarray
    beta: np.ndarray  # (rank, locations)
    statistic: np.ndarray  # t, or F if the rank is above 1
    p: np.ndarray
    z: np.ndarray
    dof: np.ndarray  # 0 where the scans that are present cannot estimate the effect
    se: np.ndarray  # of beta, if the rank is 1
    sigma: np.ndarray  # the standard deviation of one scan about the model
    own: dict[str, np.ndarray]  # what a model of the errors adds

    @classmethod
    def empty(cls, rank: int, n: np.ndarray, own: Sequence[str] = ()) -> Self:
        statistic, p, z, dof, se, sigma = np.full((6, len(n)), np.nan)
        beta, added = np.full((rank, len(n)), np.nan), {k: np.full(len(n), np.nan) for k in own}
        return cls(n, beta, statistic, p, z, dof, se, sigma, added)

    def find_p(self, where: np.ndarray | slice, dof: float | np.ndarray) -> None:
        """Fill in p and z from the statistic."""
        rank, statistic = len(self.beta), self.statistic[where]
        self.p[where], self.z[where] = (
            t_to_p_and_z(statistic, dof) if rank == 1 else f_to_p_and_z(statistic, rank, dof)
        )


def fit_block(model: Model, block: np.ndarray) -> Fit:
    """Fit ordinary least squares at the locations of a block that have every scan."""
    fit = Fit.empty(model.rank, np.empty(block.shape[1], np.int32))
    for columns, tile, count, total in tiles_of(model, block):
        coefficients = model.basis.T @ tile
        residual = total - np.einsum("ij,ij->j", coefficients, coefficients)
        if len(close := np.flatnonzero(residual < _CANCELLATION * total)):
            errors = tile[:, close] - model.basis @ coefficients[:, close]
            residual[close] = np.einsum("ij,ij->j", errors, errors)
        effect = coefficients[-model.rank :]
        explained = np.einsum("ij,ij->j", effect, effect)
        effect[:, ~(residual + explained > NOTHING * total)] = np.nan
        # An exact fit gets a huge statistic, not an infinite one.
        sigma = np.sqrt(np.maximum(residual, NOTHING * total) / model.dof) + 0 * effect[0]
        scaled = effect / sigma
        fit.statistic[columns] = scaled[0] if model.rank == 1 else (scaled**2).mean(axis=0)
        fit.n[columns], fit.sigma[columns] = count, sigma
        fit.beta[:, columns] = model.to_beta @ effect
    fit.dof[~np.isnan(fit.statistic)] = model.dof
    if model.rank == 1:
        fit.se[:] = fit.sigma * model.to_beta[0, 0]
    fit.find_p(slice(None), model.dof)
    return fit


def unit_residuals(
    model: Model,
    block: np.ndarray,
    tested: np.ndarray,
    dtype: type,
    slopes: np.ndarray | None = None,
) -> np.ndarray:
    """Take the nuisance out and scale columns to length 1; untested ones become 0.

    Overwrites `block` when it has the wanted type, which halves a task's memory. `slopes`
    fits the nuisance in another way than least squares, where it fits it at all.
    """
    out = block if block.dtype == dtype else np.empty(block.shape, dtype)
    for columns, tile, _, _ in tiles_of(model, block):
        tile -= model.nuisance @ (model.nuisance.T @ tile)
        if slopes is not None:
            tile -= model.nuisance @ (slopes @ tile)
        length = np.sqrt(np.einsum("ij,ij->j", tile, tile))
        scale = np.divide(1, length, out=np.zeros_like(length), where=tested[columns])
        np.multiply(tile, scale, out=out[:, columns], casting="same_kind")
    return out


def compacted(block: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """Return the `kept` columns of a C-ordered block, by overwriting the block's own memory."""
    columns, step = np.flatnonzero(kept), max(1, _TILE_VALUES // max(len(kept), 1))
    out = block.reshape(-1)[: len(block) * len(columns)].reshape(len(block), len(columns))
    for start in range(0, len(block), step):
        out[start : start + step] = np.take(block[start : start + step], columns, axis=1)
    return out


def tiles_of(
    model: Model, block: np.ndarray
) -> Iterator[tuple[slice, np.ndarray, np.ndarray, np.ndarray]]:
    """Yield float64 tiles that fit the cache: their columns, values, counts and sums of squares."""
    width = max(64, _TILE_VALUES // len(block))
    for start in range(0, block.shape[1], width):
        stop = min(start + width, block.shape[1])
        tile, count, total = _load_tile(block, start, stop, model.centred)
        yield slice(start, stop), tile, count, total


@numba.njit(nogil=True, cache=True)
def _load_tile(
    block: np.ndarray, start: int, stop: int, centred: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Copy columns as float64, with their counts of finite values and their sums of squares.

    Incomplete and constant columns come back as 0.
    """
    n, width = len(block), stop - start
    tile, total = np.empty((n, width)), np.zeros(width)
    count, varies = np.zeros(width, np.int64), np.zeros(width, np.int64)
    first = block[0, start:stop].astype(np.float64)
    # Any shift is absorbed by the constant, and this one keeps the digits that differ.
    shift = first if centred else np.zeros(width)
    for i in range(n):
        row, out = block[i, start:stop], tile[i]
        for j in range(width):
            value = np.float64(row[j])
            count[j] += abs(value) < np.inf
            varies[j] += value != first[j]
            out[j] = value - shift[j]
            total[j] += out[j] * out[j]
    for j in range(width):
        if count[j] < n or not varies[j]:
            total[j] = 0
            tile[:, j] = 0
    return tile, count, total
