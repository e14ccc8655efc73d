"""Says which scans may swap, by a tree of exchangeability blocks (Winkler et al. 2015)."""

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from brainlake.errors import ModelError, listed
from brainlake.stats.design.matrix import group_codes


@dataclass(frozen=True, eq=False)
class _Block:
    """An exchangeability block: one scan, or smaller exchangeability blocks sorted into classes.

    The members of a class have one shape and may swap.
    """

    rows: tuple[int, ...]
    classes: tuple[tuple["_Block", ...], ...] = ()

    @classmethod
    def holding(cls, members: list["_Block"], swap: bool) -> Self:
        by_shape = defaultdict(list)
        for number, member in enumerate(members):
            by_shape[member.shape if swap else (number,)].append(member)
        classes = tuple(tuple(by_shape[key]) for key in sorted(by_shape))
        return cls(tuple(row for alike in classes for m in alike for row in m.rows), classes)

    @property
    def shape(self) -> tuple[Any, ...]:
        return tuple((len(alike), alike[0].shape) for alike in self.classes)

    def content(self, labels: np.ndarray) -> Any:
        """Return a key that two of these share if shuffling one can give the other's labels."""
        if not self.classes:
            return int(labels[self.rows[0]])
        return tuple(tuple(sorted(m.content(labels) for m in alike)) for alike in self.classes)

    def count(self, labels: np.ndarray, enough: int) -> int:
        total = 1
        for alike in self.classes:
            placed = 0
            for repeats in Counter(member.content(labels) for member in alike).values():
                placed += repeats
                total = min(total * math.comb(placed, repeats), enough + 1)
            for member in alike:
                total = min(total * member.count(labels, enough), enough + 1)
            if total > enough:
                break
        return total

    def orders(self, labels: np.ndarray) -> np.ndarray:
        """Return every distinct arrangement of the labels, as (arrangements, rows)."""
        if not self.classes:
            return np.array([self.rows], np.int32)
        return _product([_class_orders(alike, labels) for alike in self.classes])


def _product(parts: list[np.ndarray]) -> np.ndarray:
    """Return every way to take one row of each part, side by side."""
    number, taken = np.arange(math.prod(map(len, parts))), []
    for part in parts:
        number, row = np.divmod(number, len(part))
        taken.append(part[row])
    return np.concatenate(taken, axis=1)


def _class_orders(alike: tuple[_Block, ...], labels: np.ndarray) -> np.ndarray:
    equal = defaultdict(list)
    for number, member in enumerate(alike):
        equal[member.content(labels)].append(number)
    groups = list(equal.values())
    places = np.array(list(_placements([len(group) for group in groups], range(len(alike)))))
    inner = _product([alike[number].orders(labels) for group in groups for number in group])
    moved = inner.reshape(len(inner), len(alike), -1)[:, np.argsort(places, axis=1)]
    return moved.reshape(-1, inner.shape[1])


def _placements(sizes: list[int], free: Sequence[int]) -> Iterator[tuple[int, ...]]:
    """Yield every way to share out the `free` places among groups of these sizes."""
    if len(sizes) == 1:
        yield tuple(free)
        return
    for taken in itertools.combinations(free, sizes[0]):
        for rest in _placements(sizes[1:], sorted(set(free) - set(taken))):
            yield taken + rest


@dataclass(frozen=True, eq=False)
class Exchangeability:
    """The permutations and sign flips that a study's exchangeability blocks allow."""

    tree: _Block | None  # None if any scan may take the place of any other
    # Scans with the same number have their signs flipped together.
    flip_units: np.ndarray

    @classmethod
    def free(cls, n: int) -> Self:
        return cls(None, np.arange(n))

    @classmethod
    def of(cls, table: pd.DataFrame, within: Sequence[str] = (), whole: Sequence[str] = ()) -> Self:
        """Nest the exchangeability blocks that columns of `table` name, the coarsest outermost.

        No scan leaves one that `within` names. Those that `whole` names swap if they have the same
        shape, and keep their scans in the order of the table's index unless the innermost column
        is also `within`.
        """
        if not within and not whole:
            return cls.free(len(table))
        codes = {name: group_codes(table, name) for name in (*within, *whole)}
        levels = sorted(codes, key=lambda name: (codes[name].max(), name in whole))
        for outer, inner in itertools.combinations(levels, 2):
            spans = pd.Series(codes[outer]).groupby(codes[inner]).nunique() > 1
            if spans.any() and (outer in whole or inner in whole):
                split = table[inner][spans.to_numpy()[codes[inner]]].unique()
                raise ModelError(
                    f"Whole blocks must nest, but {inner} {listed(split, 3)} has scans in more "
                    f"than one {outer}. Give each block its own label, or leave a column out."
                )

        def build(rows: np.ndarray, names: list[str]) -> _Block:
            if not names:
                return _Block.holding([_Block((int(row),)) for row in rows], levels[-1] in within)
            parts = pd.Series(rows).groupby(codes[names[0]][rows], sort=False)
            members = [build(part.to_numpy(), names[1:]) for _, part in parts]
            return _Block.holding(members, names[0] in whole)

        units = next((codes[name] for name in levels if name in whole), np.arange(len(table)))
        return cls(build(np.argsort(table.index.to_numpy(), kind="stable"), levels), units)

    def count(self, labels: np.ndarray, enough: int) -> int:
        """Count the orders of `labels` that can be reached, up to `enough` + 1."""
        return self._root().count(labels, enough)

    def all_orders(self, labels: np.ndarray) -> np.ndarray:
        """Return (orders, scans): one permutation for each order of `labels` within reach."""
        root = self._root()
        return root.orders(labels)[:, np.argsort(root.rows)]

    def _root(self) -> _Block:
        scans = range(len(self.flip_units))
        return self.tree or _Block.holding([_Block((row,)) for row in scans], True)

    def __getstate__(self) -> dict[str, Any]:
        """Leave out what is cached, so that equal exchangeability blocks pickle alike."""
        return {"tree": self.tree, "flip_units": self.flip_units}

    def draw(self, random: np.random.Generator, size: int) -> np.ndarray:
        """Draw (size, scans) permutations, each allowed one as likely as any other."""
        orders = np.tile(np.arange(len(self.flip_units), dtype=np.int32), (size, 1))
        if self.tree is None:
            return random.permuted(orders, axis=1, out=orders)
        for rows in self.swaps:
            n_classes, n_members, _ = rows.shape
            moves = random.permuted(np.tile(np.arange(n_members), (size, n_classes, 1)), axis=2)
            sources = rows[np.arange(n_classes)[:, None], moves].reshape(size, -1)
            orders[:, rows.ravel()] = np.take_along_axis(orders, sources, axis=1)
        return orders

    def can_change(self, values: np.ndarray) -> bool:
        """Say whether some permutation moves a scan to the place of one with other `values`."""
        return any((values[rows] != values[rows[:, :1]]).any() for rows in self.swaps)

    @cached_property
    def swaps(self) -> list[np.ndarray]:
        """Rows as (classes, members, scans), for the classes of each depth and size."""
        found, blocks = [], [self._root()]
        while classes := [alike for block in blocks for alike in block.classes]:
            by_size = defaultdict(list)
            for alike in classes:
                by_size[len(alike), len(alike[0].rows)].append([member.rows for member in alike])
            found += [np.array(rows) for (members, _), rows in by_size.items() if members > 1]
            blocks = [member for alike in classes for member in alike]
        return found
