"""The rearrangements of a permutation test, in batches that any task can make for itself."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

# Part of what a seed means: changing it changes every p-value.
BATCH = 128


@dataclass(frozen=True)
class Shuffles:
    """Permutations or sign flips of the rows of a design."""

    labels: np.ndarray  # equal for equal rows of the design
    flips: bool
    count: int
    exhaustive: bool
    seed: int

    @classmethod
    def of(cls, design: np.ndarray, flips: bool, budget: int, seed: int) -> Self:
        """Every distinct shuffle if there are at most `budget`, else that many at random."""
        _, labels, repeats = np.unique(design, axis=0, return_inverse=True, return_counts=True)
        distinct = 2 ** min(len(design), 64) if flips else _arrangements(repeats, budget)
        return cls(labels.ravel(), flips, min(distinct, budget), distinct <= budget, seed)

    @property
    def n_batches(self) -> int:
        return -(-self.count // BATCH)

    def span(self, batch: int) -> slice:
        return slice(batch * BATCH, min((batch + 1) * BATCH, self.count))

    def apply(self, batch: int, rows: np.ndarray) -> np.ndarray:
        """Shuffle (k, subjects) rows of a design into (k, shuffles, subjects)."""
        n, span = len(self.labels), self.span(batch)
        size = span.stop - span.start
        random = np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(batch,)))
        if self.flips:
            if self.exhaustive:
                flipped = np.arange(span.start, span.stop)[:, None] >> np.arange(n) & 1
            else:
                flipped = random.integers(2, size=(size, n))
            return rows[:, None, :] * (1 - 2 * flipped).astype(rows.dtype)
        if self.exhaustive:
            return np.take(rows, self._all_orders[span], axis=1)
        return np.take(rows, random.permuted(np.tile(np.arange(n), (size, 1)), axis=1), axis=1)

    @cached_property
    def _all_orders(self) -> np.ndarray:
        groups = [np.flatnonzero(self.labels == label) for label in np.unique(self.labels)]
        # Equal rows are interchangeable, so one of each group stands for the rest.
        orders = np.empty((self.count, len(self.labels)), np.int32)
        for order, places in zip(orders, _placements(groups, range(len(self.labels))), strict=True):
            for group, where in zip(groups, places, strict=True):
                order[list(where)] = group[0]
        return orders


def _placements(
    groups: list[np.ndarray], free: range | list[int]
) -> Iterator[list[tuple[int, ...]]]:
    if not groups:
        yield []
        return
    for taken in itertools.combinations(free, len(groups[0])):
        for rest in _placements(groups[1:], sorted(set(free) - set(taken))):
            yield [taken, *rest]


def _arrangements(repeats: np.ndarray, enough: int) -> int:
    """The multinomial coefficient, or some number above `enough` once it passes that."""
    total, placed = 1, 0
    for count in map(int, repeats):
        placed += count
        total *= math.comb(placed, count)
        if total > enough:
            break
    return total
