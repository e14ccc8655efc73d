"""Vertices and grayordinates: locations named by a structure and an index within it."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from brainlake.errors import GeometryError, listed
from brainlake.spaces.base import ABSENT, Space, SurfacePart, VolumePart, lookup
from brainlake.spaces.grid import Grid
from brainlake.spaces.mesh import Mesh
from brainlake.spaces.voxels import voxel_label

HEMISPHERES = {"CORTEX_LEFT": "left", "CORTEX_RIGHT": "right"}
_INDEX_BITS = 40


@dataclass(frozen=True, eq=False)
class StructuredSpace(Space):
    """Locations that each belong to a named structure, as a vertex of its mesh or a voxel."""

    structures: tuple[str, ...]
    code: np.ndarray  # which structure each location belongs to
    index: np.ndarray  # its vertex on that structure's mesh, or its voxel in the grid
    mesh_sizes: dict[str, int]  # of the structures that are surfaces
    grid: Grid | None = None
    meshes: dict[str, Mesh] = field(default_factory=dict)

    @classmethod
    def from_parts(
        cls, parts: dict[str, np.ndarray], mesh_sizes: dict[str, int], grid: Grid | None = None
    ) -> Self:
        """Make a space from each structure's vertex or voxel numbers, in the order given."""
        code = np.repeat(np.arange(len(parts)), [len(part) for part in parts.values()])
        index = np.concatenate(list(parts.values())).astype(np.int64)
        return cls(tuple(parts), code, index, mesh_sizes, grid)

    def parts(self) -> dict[str, np.ndarray]:
        """Return the positions of each structure's locations."""
        found = {name: np.flatnonzero(self.code == c) for c, name in enumerate(self.structures)}
        return {name: positions for name, positions in found.items() if len(positions)}

    @property
    def size(self) -> int:
        return len(self.index)

    @property
    def structure(self) -> np.ndarray:
        return np.array(self.structures, dtype=object)[self.code]

    @property
    def on_surface(self) -> np.ndarray:
        return np.array([name in self.mesh_sizes for name in self.structures], bool)[self.code]

    def geometry(self) -> dict[str, Any]:
        grid = {"grid": self.grid.to_json()} if self.grid else {}
        return {"mesh_sizes": self.mesh_sizes, **grid}

    def label(self, position: int) -> str:
        name, index = self.structures[self.code[position]], int(self.index[position])
        if self.grid is None or name in self.mesh_sizes:
            return f"{name} vertex {index}"
        return f"{name} {voxel_label(self.grid, index)}"

    def _identity(self) -> tuple[np.ndarray, ...]:
        names = np.frombuffer(" ".join(self.structures).encode(), np.uint8)
        return names, self.code, self.index

    def _index_in(self, other: Self, name: str, positions: np.ndarray) -> np.ndarray:
        """Return our indices in one structure, as `other` would number them."""
        if name in self.mesh_sizes or self.grid is None or other.grid is None:
            return self.index[positions]
        return self.grid.index_in(other.grid, self.index[positions])

    def _positions_in(self, source: Self) -> np.ndarray:
        ours = self.parts()
        shared = [name for name in source.structures if name in ours]
        if not shared or any(self.mesh_sizes.get(n) != source.mesh_sizes.get(n) for n in shared):
            raise self.mismatch(source, ". Resample it to the study's mesh")
        wanted = np.full(self.size, ABSENT)
        for name in shared:
            index = self._index_in(source, name, ours[name])
            wanted[ours[name]] = (source.structures.index(name) << _INDEX_BITS) | index
        return lookup(wanted, (source.code.astype(np.int64) << _INDEX_BITS) | source.index)

    def union(self, other: Self) -> Self:
        if (other.positions_in(self) != ABSENT).all():
            return self
        parts = {name: self.index[positions] for name, positions in self.parts().items()}
        for name, positions in other.parts().items():
            index = other._index_in(self, name, positions)
            if name not in parts:
                parts[name] = index
            elif not np.isin(index, parts[name]).all():
                parts[name] = np.union1d(parts[name], index)
        return self.from_parts(parts, other.mesh_sizes | self.mesh_sizes, self.grid or other.grid)

    def surfaces(self) -> dict[str, SurfacePart]:
        found = {}
        for name, positions in self.parts().items():
            if name in self.mesh_sizes:
                side = HEMISPHERES.get(name, name)
                size, mesh = self.mesh_sizes[name], self.meshes.get(side)
                found[side] = SurfacePart(positions, self.index[positions], size, mesh)
        return found

    def volume(self) -> VolumePart | None:
        positions = np.flatnonzero(~self.on_surface)
        if self.grid is None or not len(positions):
            return None
        return VolumePart(positions, self.index[positions], self.grid)

    def with_meshes(self, meshes: dict[str, Mesh]) -> Self:
        sizes = {HEMISPHERES.get(name, name): size for name, size in self.mesh_sizes.items()}
        for side, mesh in meshes.items():
            if side not in sizes:
                raise GeometryError(f"The data have no {side} surface, only: {listed(sizes)}.")
            if len(mesh.vertices) != sizes[side]:
                raise GeometryError(
                    f"The {side} mesh has {len(mesh.vertices):,} vertices, but the data lie on "
                    f"one of {sizes[side]:,}. Give the mesh that the data were sampled on."
                )
        return replace(self, meshes=meshes)


class VertexSpace(StructuredSpace):
    """Vertices of one or two meshes.

    Its structures are hemispheres: "left", "right" or "unknown".
    """

    dim = "vertex"
    plural = "vertices"
    coordinate_names = ("hemisphere", "mesh_index")

    @classmethod
    def whole(cls, mesh_sizes: dict[str, int]) -> Self:
        """Make a space of every vertex of each hemisphere, left before right."""
        sizes = dict(sorted(mesh_sizes.items()))
        return cls.from_parts({side: np.arange(size) for side, size in sizes.items()}, sizes)

    def coordinates(self) -> dict[str, np.ndarray]:
        sizes = self.mesh_sizes
        before = [sum(n for other, n in sizes.items() if other < s) for s in self.structures]
        return {
            "vertex": np.array(before, dtype=np.int64)[self.code] + self.index,
            "hemisphere": self.structure,
            "mesh_index": self.index.astype(np.int32),
        }

    @classmethod
    def from_coordinates(cls, coordinates: Any, geometry: dict[str, Any]) -> Self:
        code, sides = pd.factorize(np.asarray(coordinates["hemisphere"], dtype=object))
        index = np.asarray(coordinates["mesh_index"], dtype=np.int64)
        return cls(tuple(sides), code, index, geometry["mesh_sizes"])

    def describe(self) -> str:
        return " + ".join(f"{n:,} {side}" for side, n in self.mesh_sizes.items()) + " vertices"

    def _positions_in(self, source: Self) -> np.ndarray:
        if self.mesh_sizes.keys() != source.mesh_sizes.keys():
            raise self.mismatch(source, ". Every scan needs the same hemispheres")
        return super()._positions_in(source)


class GrayordinateSpace(StructuredSpace):
    """Surface vertices and voxels together, as in a CIFTI file.

    Its structures are CIFTI's, without their prefix: "CORTEX_LEFT", "THALAMUS_RIGHT".
    """

    dim = "grayordinate"
    plural = "grayordinates"
    coordinate_names = ("structure", "mesh_index", "i", "j", "k")

    def coordinates(self) -> dict[str, np.ndarray]:
        ijk = np.full((3, self.size), ABSENT, dtype=np.int32)
        if volume := self.volume():
            ijk[:, volume.positions] = volume.grid.ijk(volume.grid_index)
        return {
            "grayordinate": np.arange(self.size),
            "structure": self.structure,
            "mesh_index": np.where(self.on_surface, self.index, ABSENT).astype(np.int32),
            **dict(zip("ijk", ijk, strict=True)),
        }

    @classmethod
    def from_coordinates(cls, coordinates: Any, geometry: dict[str, Any]) -> Self:
        code, names = pd.factorize(np.asarray(coordinates["structure"], dtype=object))
        index = np.array(coordinates["mesh_index"], dtype=np.int64)
        grid = Grid.of(**geometry["grid"]) if "grid" in geometry else None
        if grid:
            voxels = index == ABSENT
            index[voxels] = grid.index(np.asarray(coordinates[axis])[voxels] for axis in "ijk")
        return cls(tuple(names), code, index, geometry["mesh_sizes"], grid)

    def describe(self) -> str:
        vertices = int(self.on_surface.sum())
        sizes = " or ".join(f"{size:,}" for size in sorted(set(self.mesh_sizes.values())))
        parts = [f"{vertices:,} on meshes of {sizes}"] if vertices else []
        if vertices < self.size:
            parts.append(f"{self.size - vertices:,} voxels")
        return f"{self.size:,} grayordinates ({', '.join(parts)})"
