"""Computes Welch's v or Johansen's G under each shuffle, as one matrix product for each cell.

Signs, permutations within groups and a bootstrap's counts all leave a scan in its cell, so they
change only the cell's small basis. Permutations that mix variance groups are refitted one by one.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from brainlake.stats.models.hypothesis import Hypothesis
from brainlake.stats.models.subsets import Subsets, subsets_of
from brainlake.stats.permutation.cells import Cells, alike_rows, cells_of
from brainlake.stats.permutation.grouped_kernels import UNSURE, fill_roots, refit_unsure
from brainlake.stats.permutation.null import Designs, Null, Residuals
from brainlake.stats.permutation.shuffles import BATCH, Shuffles

_STEP = 2 * BATCH
_DESIGN_BYTES = 2**25
_TILE_VALUES = 2**21
_WIDEST_TILE = 1024
_PRODUCT_VALUES = 2**22
_CACHED_VALUES = 2**16
# In multiplications, of the fit from the scans that takes as long.
_SET_UP_COST = 2500
_FEWEST_TO_CUT = 100
_NONE = np.empty(0)


@dataclass(frozen=True, kw_only=True)
class CellDesigns(Designs):
    """A run of shuffles, with the scans in the order of the cells."""

    drawn: np.ndarray  # as `Shuffles.draw` gives them
    stacks: list[np.ndarray]  # each cell's (shuffles, rank, scans)
    weights: np.ndarray  # (shuffles, scans), or a single row if no shuffle changes them
    sources: np.ndarray  # (shuffles, scans): the row that each place takes, for permutations


@dataclass(frozen=True, kw_only=True)
class CellResiduals(Residuals):
    """Residuals that are all in `pieces`, with a copy of each piece for the products."""

    ordered: list[np.ndarray]  # (scans in the order of the cells, locations)


class GroupedNull(Null):
    """A test's statistics under each shuffle, when groups of scans have their own variances."""

    # Whether a shuffle draws scans with replacement, each with its value.
    resampled = False

    def __init__(
        self,
        hypothesis: Hypothesis,
        shuffles: Shuffles,
        smith: bool,
        slopes: np.ndarray | None = None,
        strata: np.ndarray | None = None,
    ) -> None:
        if smith:
            raise ValueError("Smith's scheme does not hold its error rate with variance groups.")
        super().__init__(hypothesis, shuffles, smith, slopes, strata)
        n, itemsize = len(self.model.basis), np.dtype(self.dtype).itemsize
        self.permuted = not (shuffles.flips or self.resampled)
        self.mixes = self.permuted and shuffles.allowed.can_change(self.groups)
        self.cells = self._cut()
        stacked = sum((scans.stop - scans.start) * rank for scans, rank in self.cells.spans())
        self.shuffle_bytes = int(8 * n + (0 if self.mixes else itemsize * stacked))
        self.step = max(1, min(_STEP, _DESIGN_BYTES // self.shuffle_bytes, shuffles.count))
        self.width = min(_WIDEST_TILE, max(64, _TILE_VALUES // n // 64 * 64))

    @cached_property
    def groups(self) -> np.ndarray:
        """Each scan's variance group."""
        groups = self.hypothesis.errors.variance_groups
        return np.zeros(len(self.model.basis), np.int64) if groups is None else groups

    @property
    def on_z(self) -> bool:
        return True

    @property
    def work_bytes(self) -> int:
        n, n_groups = len(self.groups), int(self.groups.max()) + 1
        drawn = 24 * min(max(self.step, BATCH), self.shuffles.count) * n
        rows = min(self.step, self._batch(self.width)) * (len(self.cells.to_design) + n_groups)
        tile = self.width * (32 * self.step + 16 * n + rows * np.dtype(self.dtype).itemsize)
        return self.step * self.shuffle_bytes + drawn + tile

    def _cut(self) -> Cells:
        """Return cells that no shuffle takes a scan out of, unless it mixes the groups."""
        if self.mixes or len(self.groups) < _FEWEST_TO_CUT:
            return cells_of(self.model.basis, self.groups, self.groups)
        if not self.permuted:
            return cells_of(self.model.basis, self.groups, alike_rows(self.model.basis))
        # Scans that can take each other's places get one label.
        reach = np.arange(len(self.groups))
        for rows in reversed(self.shuffles.allowed.swaps):
            reach[rows] = reach[rows].min(axis=1, keepdims=True)
        return cells_of(self.model.basis, self.groups, reach)

    def designs(self, span: slice) -> Designs:
        drawn, order = self.shuffles.drawn(span).astype(np.int32, order="C"), self.cells.order
        local, spans, n = self.cells.local.astype(self.dtype), self.cells.spans(), len(order)
        weights, sources = np.ones((1, n), self.dtype), np.empty((0, n), np.int32)
        places = np.argsort(order).astype(np.int32)
        if self.mixes:
            stacks = []
        elif self.permuted:
            sources = places[drawn.take(order, axis=1)]
            stacks = [
                np.stack([row.take(sources[:, scans]) for row in local[:rank]], axis=1)
                for scans, rank in spans
            ]
        else:
            if self.resampled:
                cases = places[drawn] + n * np.arange(len(drawn))[:, None]
                counts = np.bincount(cases.ravel(), minlength=drawn.size).reshape(-1, n)
                factors = weights = counts.astype(self.dtype)
            else:
                factors = drawn.take(order, axis=1).astype(self.dtype)
            stacks = [factors[:, None, scans] * local[:rank, scans] for scans, rank in spans]
        return CellDesigns(
            _NONE, _NONE, drawn=drawn, stacks=stacks, weights=weights, sources=sources
        )

    def residuals(self, block: np.ndarray, tested: np.ndarray) -> Residuals:
        fitted = self.model.basis if self.resampled else self.model.nuisance
        least, most = block.min(axis=0), block.max(axis=0)
        complete = tested & np.isfinite(least) & np.isfinite(most) & (least < most)
        columns = np.flatnonzero(complete)
        found = [
            self._complete(block, columns[start : start + self.width], fitted)
            for start in range(0, len(columns), self.width)
        ]
        for whole in subsets_of(block, tested & ~complete):
            for piece in _in_long_runs(whole.unit_residuals(fitted)).split(self.width):
                found.append((piece, piece.values.astype(self.dtype).T.take(self.cells.order, 0)))
        pieces, ordered = [piece for piece, _ in found], [copy for _, copy in found]
        return CellResiduals(np.empty(0, int), _NONE, pieces, ordered=ordered)

    def _complete(
        self, block: np.ndarray, columns: np.ndarray, fitted: np.ndarray
    ) -> tuple[Subsets, np.ndarray]:
        """Return the unit residuals of locations that have every scan, and their ordered copy."""
        n, width = len(block), max(16, _CACHED_VALUES // len(block))
        values, ordered = np.empty((len(columns), n)), np.empty((n, len(columns)), self.dtype)
        for start in range(0, len(columns), width):
            part = slice(start, start + width)
            tile = block.take(columns[part], axis=1).astype(np.float64)
            tile -= fitted @ (fitted.T @ tile)
            lengths = np.sqrt(np.einsum("ij,ij->j", tile, tile))
            tile *= 1 / np.where(lengths > 0, lengths, 1)
            values[part], ordered[:, part] = tile.T, tile.take(self.cells.order, axis=0)
        return Subsets(columns, values, np.array([0, len(columns)]), np.ones((1, n), bool)), ordered

    def _roots(
        self, residuals: Residuals, designs: Designs, largest: np.ndarray, wanted: bool
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        assert isinstance(residuals, CellResiduals)
        assert isinstance(designs, CellDesigns)
        rows = np.ascontiguousarray(self.model.basis.T)
        shuffled = designs.drawn, self.shuffles.flips, self.resampled
        for piece, ordered in zip(residuals.pieces, residuals.ordered, strict=True):
            roots, dofs = np.empty((2, len(designs.drawn), len(piece.columns)))
            if self.mixes or self._refits_sooner(piece):
                dofs[:] = UNSURE
            else:
                self._multiply(piece, ordered, designs, roots, dofs)
            if dofs.min() == UNSURE:
                run_of = np.repeat(np.arange(len(piece.present)), np.diff(piece.starts))
                runs = piece.values, run_of, piece.present
                refit_unsure(rows, self.groups, self.model.rank, *shuffled, *runs, roots, dofs)
            yield piece.columns, roots, dofs

    def _refits_sooner(self, piece: Subsets) -> bool:
        """Say whether runs are so small that setting up their products costs more than a fit."""
        n, p = self.model.basis.shape
        return n * p * (p + len(piece.columns) / len(piece.present)) < _SET_UP_COST

    def _multiply(
        self,
        piece: Subsets,
        ordered: np.ndarray,
        designs: CellDesigns,
        roots: np.ndarray,
        dofs: np.ndarray,
    ) -> None:
        """Fill in a piece's roots and dof, for as many shuffles at a time as fit the cache."""
        cells, (count, width) = self.cells, roots.shape
        spans, groups, size = cells.spans(), cells.group_spans(), min(count, self._batch(width))
        room, squared = np.empty(size * len(cells.to_design) * width, self.dtype), ordered**2
        for start in range(0, count, size):
            batch, end = slice(start, start + size), 0
            for stack, (scans, _) in zip(designs.stacks, spans, strict=True):
                rows = stack[batch].reshape(-1, stack.shape[2])
                first, end = end, end + len(rows) * width
                np.matmul(rows, ordered[scans], out=room[first:end].reshape(-1, width))
            if self.resampled or not start:
                weights = designs.weights[batch]
                squares = np.empty((len(groups), len(weights), width), self.dtype)
                for scans, sums in zip(groups, squares, strict=True):
                    np.matmul(weights[:, scans], squared[scans], out=sums)
            fill_roots(
                cells,
                self.model.rank,
                room,
                squares,
                weights,
                designs.sources[batch],
                piece.starts,
                piece.present,
                roots[batch],
                dofs[batch],
            )

    def _batch(self, width: int) -> int:
        return max(8, _PRODUCT_VALUES // (len(self.cells.to_design) * width) // 8 * 8)


def _in_long_runs(piece: Subsets) -> Subsets:
    """Join neighbouring runs that have the same scans, since each run has a set-up."""
    begins = np.append(True, (piece.present[1:] != piece.present[:-1]).any(axis=1))
    return replace(
        piece, starts=piece.starts[np.append(begins, True)], present=piece.present[begins]
    )
