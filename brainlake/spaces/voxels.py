"""Voxels of a grid, usually those inside a mask."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from brainlake.spaces.base import Space, VolumePart, lookup
from brainlake.spaces.grid import Grid


@dataclass(frozen=True, eq=False)
class VoxelSpace(Space):
    """The voxels of a grid whose numbers `inside` lists, or all of them."""

    grid: Grid
    # None stands for the whole grid, so that checking a header allocates nothing.
    inside: np.ndarray | None = None

    dim = "voxel"
    plural = "voxels"
    coordinate_names = ("i", "j", "k")
    fitted_to_values = True

    @property
    def size(self) -> int:
        return self.grid.size if self.inside is None else len(self.inside)

    @property
    def index(self) -> np.ndarray:
        return np.arange(self.grid.size) if self.inside is None else self.inside

    def geometry(self) -> dict[str, Any]:
        return {"grid": self.grid.to_json()}

    def coordinates(self) -> dict[str, np.ndarray]:
        ijk = (axis.astype(np.int32) for axis in self.grid.ijk(self.index))
        return {"voxel": self.index.astype(np.int64), **dict(zip("ijk", ijk, strict=True))}

    @classmethod
    def from_coordinates(cls, coordinates: Any, geometry: dict[str, Any]) -> Self:
        return cls(Grid.of(**geometry["grid"]), np.asarray(coordinates["voxel"]))

    def describe(self) -> str:
        share = "" if self.inside is None else f"{self.size:,} of "
        return share + self.grid.describe()

    def label(self, position: int) -> str:
        return voxel_label(self.grid, int(self.index[position]))

    def _identity(self) -> tuple[np.ndarray, ...]:
        return () if self.inside is None else (self.inside,)

    def _positions_in(self, source: Self) -> np.ndarray:
        index = self.grid.index_in(source.grid, self.index)
        return index if source.inside is None else lookup(index, source.inside)

    def keeping(self, signal: np.ndarray) -> Self:
        inside = np.flatnonzero(signal) if self.inside is None else self.inside[signal]
        return type(self)(self.grid, inside)

    def volume(self) -> VolumePart:
        return VolumePart(np.arange(self.size), self.index, self.grid)


def voxel_label(grid: Grid, index: int) -> str:
    """Name a voxel for a person, by its (i, j, k) and its place in mm."""
    ijk = ", ".join(str(axis) for axis in grid.ijk(index))
    xyz = ", ".join(f"{axis + 0:g}" for axis in grid.millimetres(index).round(1))
    return f"voxel ({ijk}) at ({xyz}) mm"
