"""Named regions, and the edges between them."""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from brainlake.errors import GeometryError, counted, listed
from brainlake.spaces.base import ABSENT, Space, lookup

# Matrices saved as text are symmetric only to the digits that were printed.
_TOLERANCE = 1e-5


@dataclass(frozen=True, eq=False)
class RegionSpace(Space):
    """Regions that are known by their names alone, without a place in the brain."""

    names: tuple[str, ...]
    # Regions that a file left unnamed are called 1, 2, ... and can be matched by order only.
    numbered: bool = False

    dim = "region"
    plural = "regions"

    def __post_init__(self) -> None:
        if repeated := [name for name, count in Counter(self.names).items() if count > 1]:
            raise GeometryError(f"names several regions alike: {listed(repeated)}")

    @classmethod
    def counting(cls, size: int) -> Self:
        """Make a space of unnamed regions, called 1, 2 and so on."""
        return cls(tuple(str(number + 1) for number in range(size)), numbered=True)

    @property
    def size(self) -> int:
        return len(self.names)

    def geometry(self) -> dict[str, Any]:
        return {"numbered": self.numbered}

    def coordinates(self) -> dict[str, np.ndarray]:
        return {"region": np.array(self.names, dtype=object)}

    @classmethod
    def from_coordinates(cls, coordinates: Any, geometry: dict[str, Any]) -> Self:
        names = np.asarray(coordinates["region"])
        return cls(tuple(map(str, names)), geometry.get("numbered", False))

    def describe(self) -> str:
        if self.numbered:
            return counted(self.size, "unnamed region")
        return f"{counted(self.size, 'region')} ({listed(self.names, 2)})"

    def label(self, position: int) -> str:
        return self.names[position]

    def _identity(self) -> tuple[np.ndarray, ...]:
        return (np.frombuffer("\0".join(self.names).encode(), np.uint8),)

    def _positions_in(self, source: Self) -> np.ndarray:
        positions = pd.Index(source.names).get_indexer(pd.Index(self.names))
        shared = int((positions != ABSENT).sum())
        largest = max(self.size, source.size)
        by_order = self.numbered or source.numbered
        if (shared < largest) if by_order else (2 * shared <= largest):
            raise self.mismatch(source)
        return positions

    def union(self, other: Self) -> Self:
        return type(self)(tuple(dict.fromkeys(self.names + other.names)), self.numbered)


@dataclass(frozen=True, eq=False)
class EdgeSpace(Space):
    """The cells of a region-by-region matrix. `a` is the row and `b` the column."""

    regions: RegionSpace
    # Row-major numbers of the cells. None stands for the whole matrix.
    kept: np.ndarray | None = None
    directed: bool = True

    dim = "edge"
    plural = "edges"
    coordinate_names = ("region_a", "region_b")
    fitted_to_values = True

    @property
    def size(self) -> int:
        return self.regions.size**2 if self.kept is None else len(self.kept)

    @property
    def cells(self) -> np.ndarray:
        return np.arange(self.size) if self.kept is None else self.kept

    @cached_property
    def ends(self) -> tuple[np.ndarray, np.ndarray]:
        """The row and the column of each edge, as positions among the regions."""
        return np.divmod(self.cells, self.regions.size)

    def geometry(self) -> dict[str, Any]:
        names = list(self.regions.names)
        return {"regions": names, "directed": self.directed, **self.regions.geometry()}

    def coordinates(self) -> dict[str, np.ndarray]:
        names, (a, b) = np.array(self.regions.names, dtype=object), self.ends
        return {"edge": np.arange(self.size), "region_a": names[a], "region_b": names[b]}

    @classmethod
    def from_coordinates(cls, coordinates: Any, geometry: dict[str, Any]) -> Self:
        regions = RegionSpace(tuple(geometry["regions"]), geometry["numbered"])
        a, b = (
            pd.Index(regions.names).get_indexer(pd.Index(np.asarray(coordinates[end], object)))
            for end in ("region_a", "region_b")
        )
        return cls(regions, a * regions.size + b, geometry["directed"])

    def describe(self) -> str:
        if self.kept is None:
            return f"a matrix of {self.regions.describe()}"
        kind = "directed" if self.directed else "symmetric"
        diagonal = "with" if np.equal(*self.ends).any() else "no"
        return f"{self.size:,} edges ({kind}, {diagonal} diagonal) of {self.regions.describe()}"

    def label(self, position: int) -> str:
        a, b = (self.regions.names[end[position]] for end in self.ends)
        return f"{a} {'to' if self.directed else 'with'} {b}"

    def _identity(self) -> tuple[np.ndarray, ...]:
        return () if self.kept is None else (self.kept,)

    def _positions_in(self, source: Self) -> np.ndarray:
        a, b = (self.regions.positions_in(source.regions)[end] for end in self.ends)
        if not source.directed:
            a, b = np.minimum(a, b), np.maximum(a, b)
        cells = np.where((a == ABSENT) | (b == ABSENT), ABSENT, a * source.regions.size + b)
        return cells if source.kept is None else lookup(cells, source.kept)

    def union(self, other: Self) -> Self:
        return type(self)(self.regions.union(other.regions))

    def signal(self, frames: np.ndarray) -> np.ndarray:
        """Mark the cells that a symmetric matrix without a diagonal could not give back."""
        if self.kept is not None:
            return super().signal(frames)
        matrix = frames.reshape(self.regions.size, self.regions.size)
        scale = np.abs(matrix, where=np.isfinite(matrix), out=np.zeros_like(matrix)).mean()
        marked = ~np.isclose(matrix, matrix.T, _TOLERANCE, _TOLERANCE * scale, equal_nan=True)
        diagonal = matrix.diagonal()
        filler = ~np.isfinite(diagonal) | (diagonal == 0) | np.isclose(diagonal, 1, _TOLERANCE)
        np.fill_diagonal(marked, ~filler)
        return marked.ravel()

    def keeping(self, signal: np.ndarray) -> Self:
        if self.kept is not None:
            return self
        a, b = self.ends
        directed, diagonal = bool(signal[a != b].any()), bool(signal[a == b].any())
        kept = (a < b) | (directed & (a > b)) | (diagonal & (a == b))
        return type(self)(self.regions, np.flatnonzero(kept), directed)

    def check_holds(self, source: Self, outside: int) -> None:
        if outside or not set(source.regions.names) <= set(self.regions.names):
            raise GeometryError(
                "has an asymmetry, a diagonal or regions that the stored matrices lack. To keep "
                "those, ingest all of the measure's files again with --overwrite"
            )

    def matrix(self, values: np.ndarray) -> np.ndarray:
        """Lay one value per edge out as a square matrix, NaN where there is no edge."""
        square = np.full((self.regions.size, self.regions.size), np.nan)
        a, b = self.ends
        if not self.directed:
            square[b, a] = values
        square[a, b] = values
        return square
