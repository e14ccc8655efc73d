"""Computes a test's statistics under each shuffle, by Freedman-Lane or by Smith's scheme.

The orthonormal design is shuffled rather than the residuals, which lets a batch of shuffles be
one matrix product, and leaves missing values with the scans that lack them.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from brainlake.stats.models.hypothesis import Hypothesis
from brainlake.stats.models.least_squares import compacted, unit_residuals
from brainlake.stats.models.subsets import Subsets, subsets_of
from brainlake.stats.permutation import block_means, kernels
from brainlake.stats.permutation.shuffles import BATCH, Shuffles
from brainlake.stats.permutation.z_table import z_table

_STACK_ROWS = 2048
_PRODUCT_VALUES = 2**21
_DESIGN_BYTES = 2**26
_CACHE_BYTES = 2**27
# Small samples have many ties and few degrees of freedom, and cost little in float64.
_MOST_SUBJECTS_IN_FLOAT64 = 24


@dataclass(frozen=True)
class Residuals:
    """A block with the nuisance taken out, and every location scaled to length 1."""

    columns: np.ndarray  # where `complete` lies in the block
    complete: np.ndarray  # (scans, locations)
    pieces: list[Subsets]  # the other locations


@dataclass(frozen=True)
class Designs:
    """The shuffled designs of a run of shuffles."""

    stack: np.ndarray  # (rows, shuffles, scans): those that are not orthogonal to the residuals
    bases: np.ndarray  # (shuffles, columns, scans), if the dof differ between locations


class Null:
    """Computes one hypothesis's statistics under the shuffles, a block at a time."""

    def __init__(
        self,
        hypothesis: Hypothesis,
        shuffles: Shuffles,
        smith: bool,
        slopes: np.ndarray | None = None,
        strata: np.ndarray | None = None,
    ) -> None:
        """Prepare for Smith's scheme if `smith`, and else for Freedman-Lane.

        `slopes` are those of `block_means.slopes_within`. `strata` numbers the exchangeability
        blocks that no permutation leaves.
        """
        self.slopes, self.strata = slopes, strata
        self.hypothesis, self.shuffles, self.smith = hypothesis, shuffles, smith
        self.model = hypothesis.model
        small = len(self.model.basis) <= _MOST_SUBJECTS_IN_FLOAT64
        self.dtype = np.float64 if small else np.float32
        self.n_rows, self.shuffle_bytes = self._prepare()
        wanted = BATCH * max(1, _STACK_ROWS // (self.n_rows * BATCH))
        self.step = max(1, min(wanted, _DESIGN_BYTES // self.shuffle_bytes, shuffles.count))
        self._cached: dict[tuple[int, int], Designs] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.hypothesis, self.shuffles, self.smith, self.slopes, self.strata)

    def _prepare(self) -> tuple[int, int]:
        """Choose the rows that are shuffled. Return their number, and the bytes of one shuffle."""
        model, (n, p) = self.model, self.model.basis.shape
        # Columns that a shuffle leaves in place stay orthogonal to the residuals, and need no row.
        self._rows = model.basis.T[int(model.centred and not self.shuffles.flips) :]
        if self.smith:
            self._rows = model.effect.T
        elif self.strata is not None and self.hypothesis.uniform:
            self._rows = block_means.moving_columns(model, self.strata).T
        per_row = 16 if self.smith else np.dtype(self.dtype).itemsize
        return len(self._rows), n * (len(self._rows) * per_row + (24 * p if self.on_z else 0))

    @property
    def on_z(self) -> bool:
        """Whether shuffles are compared by z, because their degrees of freedom differ."""
        return not self.hypothesis.uniform

    @property
    def cache_bytes(self) -> int:
        return min(_CACHE_BYTES, self.shuffles.count * self.shuffle_bytes)

    @property
    def work_bytes(self) -> int:
        """What a task needs besides its block."""
        drawn = 12 * min(max(self.step, BATCH), self.shuffles.count) * len(self.model.basis)
        products = self.step * self.n_rows * self._width(self.step)
        return self.step * self.shuffle_bytes + drawn + 24 * products

    def runs(self, shuffles: slice) -> Iterator[tuple[slice, Designs]]:
        """Yield these shuffles' designs in runs. The first runs are kept for the next block."""
        for start in range(shuffles.start, shuffles.stop, self.step):
            span = slice(start, min(start + self.step, shuffles.stop))
            designs = self._cached.get((start, span.stop)) or self.designs(span)
            if span.stop * self.shuffle_bytes <= _CACHE_BYTES:
                self._cached[start, span.stop] = designs
            yield span, designs

    def designs(self, span: slice) -> Designs:
        drawn, rows = self.shuffles.drawn(span), np.ascontiguousarray(self.model.basis.T)
        uniform = self.hypothesis.uniform
        if self.smith:
            nuisance = rows[: -self.model.rank]
            moved = kernels.orthonormalised(
                self.shuffles.moved(drawn, rows[-self.model.rank :]), nuisance
            )
            if not uniform:
                fixed = np.broadcast_to(nuisance[:, None], (len(nuisance), *drawn.shape))
                moved = np.concatenate([fixed, moved])
        else:
            wanted = np.ascontiguousarray(self._rows, self.dtype) if uniform else rows
            moved = self.shuffles.moved(drawn, wanted)
        bases = np.empty(0) if uniform else np.ascontiguousarray(moved.transpose(1, 0, 2))
        return Designs(np.ascontiguousarray(moved[-self.n_rows :], self.dtype), bases)

    def residuals(self, block: np.ndarray, tested: np.ndarray) -> Residuals:
        """Take the nuisance out of a block's `tested` locations. May overwrite the block."""
        plain = tested if self.hypothesis.uniform else tested & np.isfinite(block).all(axis=0)
        others = subsets_of(block, tested & ~plain)
        pieces = [piece.unit_residuals(self.model.nuisance) for piece in others]
        # An untested column is 0, which may stay where it cannot be taken for the maximum.
        harmless = self.hypothesis.uniform and not self.hypothesis.direction
        if plain.all() or (harmless and plain.mean() > 0.8):
            columns = np.arange(len(plain))
        else:
            columns, block = np.flatnonzero(plain), compacted(block, plain)
        complete = unit_residuals(self.model, block, plain[columns], self.dtype, self.slopes)
        return Residuals(columns, complete, pieces)

    def scan(
        self, residuals: Residuals, designs: Designs, largest: np.ndarray, maps: bool
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Raise each shuffle's `largest`. With `maps`, yield columns and their z by shuffle.

        z is NaN where a shuffled design cannot be estimated.
        """
        for columns, z in self._z(residuals, designs, largest, maps or self.on_z):
            if self.on_z:
                kernels.raise_to_largest(z, self.hypothesis.signs, largest)
            if maps:
                yield columns, z

    def _z(
        self, residuals: Residuals, designs: Designs, largest: np.ndarray, wanted: bool
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for columns, roots, dof in self._roots(residuals, designs, largest, wanted):
            table = z_table(self.model.rank, None if self.on_z else self.model.dof)
            yield columns, table.look_up(roots, dof)

    def _roots(
        self, residuals: Residuals, designs: Designs, largest: np.ndarray, wanted: bool
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Yield columns, their t or square root of F by shuffle, and the degrees of freedom.

        If all locations have the same dof, this raises `largest`, and yields only if `wanted`.
        """
        rank, dof, (n_rows, size, n) = self.model.rank, self.model.dof, designs.stack.shape
        stack, width = designs.stack.reshape(-1, n), self._width(size)
        room = np.empty(len(stack) * min(width, len(residuals.columns)), self.dtype)
        floor = self.dtype(8 * np.finfo(self.dtype).eps)
        for start in range(0, len(residuals.columns), width):
            tile = residuals.complete[:, start : start + width]
            products = room[: len(stack) * tile.shape[1]].reshape(n_rows, size, -1)
            np.matmul(stack, tile, out=products.reshape(len(stack), -1))
            if self.hypothesis.uniform:
                kernels.raise_maxima(products, rank, self.hypothesis.direction, floor, largest)
            if wanted:
                roots = kernels.complete_roots(products, rank, self.dtype(dof / rank), floor)
                yield residuals.columns[start : start + width], roots, np.full((1, 1), float(dof))
        for whole in residuals.pieces:
            for piece in whole.split(width):
                products = (stack @ piece.values.T.astype(self.dtype)).reshape(n_rows, size, -1)
                roots, dofs = kernels.incomplete_roots(
                    products, designs.bases, rank, piece.starts, piece.present, floor
                )
                yield piece.columns, roots, dofs

    def _width(self, n_shuffles: int) -> int:
        return min(4096, max(256, _PRODUCT_VALUES // (n_shuffles * self.n_rows) // 64 * 64))

    def no_maxima(self, count: int) -> np.ndarray:
        """Return the `largest` that `scan` starts from: signed partial r squared, or z."""
        return np.full(count, -np.inf if self.on_z else -1, self.dtype)

    def maxima(self, largest: np.ndarray) -> np.ndarray:
        """Return `largest` as t or F, or as z if shuffles are compared by z."""
        largest = largest.astype(np.float64)
        return largest.clip(-40) if self.on_z else self.model.statistic_of(largest)

    def to_reach(self, statistic: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Return what one of `maxima` must reach to count: the observed value, less rounding."""
        if self.on_z:
            return self.z_to_reach(statistic, z)
        rank, evidence = self.model.rank, self.hypothesis.evidence(statistic)
        ratio = (evidence**2 if rank == 1 else evidence) * rank
        r = np.copysign(np.sqrt(ratio / (ratio + self.model.dof)), evidence)
        relative, absolute = (1e-10, 1e-12) if self.dtype is np.float64 else (5e-6, 3e-7)
        r -= relative * np.abs(r) + absolute
        return self.model.statistic_of(r * np.abs(r))

    @property
    def z_rounding(self) -> float:
        """How far off, relatively, the z of a shuffle can be."""
        return 3e-4 if self.on_z else 2e-5

    def z_to_reach(self, statistic: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Return what a shuffle's z, turned into evidence, must reach to count."""
        reach = self.hypothesis.evidence(z) - self.z_rounding * (np.abs(z) + 0.5)
        if self.model.rank == 1:
            return reach
        # As F nears 0, z falls ever more steeply, and the table that shuffles use is far off.
        if not self.on_z:
            least = self.to_reach(statistic, z)
            roots = (np.sqrt(np.where(least > 0, least, 0)) * (1 - 1e-6)).astype(self.dtype)[None]
            found = z_table(self.model.rank, self.model.dof).look_up(roots, np.empty(0))[0]
            return np.where(least > 0, found, least - np.inf)
        rounding = 1e-6 if self.dtype is np.float64 else 1e-5
        lower = special.ndtri(np.maximum(special.ndtr(reach) * 0.999 - rounding, 0))
        return np.where(reach < -1, lower, reach)
