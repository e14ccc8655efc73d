"""`Space`, the interface that every kind of location shares, and its surface and volume parts."""

import hashlib
import json
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from brainlake.errors import GeometryError
from brainlake.spaces.grid import Grid
from brainlake.spaces.mesh import Mesh

ABSENT = -1  # the position of a location that a space does not have


@dataclass(frozen=True)
class SurfacePart:
    """The locations of a space that lie on one mesh."""

    positions: np.ndarray  # in the space
    mesh_index: np.ndarray  # the vertex of each
    n_vertices: int  # of the whole mesh
    own_mesh: Mesh | None  # if one was given with the data

    def on_mesh(self, values: np.ndarray, fill: Any = np.nan, dtype: Any = "f4") -> np.ndarray:
        """Lay the space's (..., locations) values out as (..., vertices), `fill` elsewhere."""
        whole = np.full((*values.shape[:-1], self.n_vertices), fill, dtype)
        whole[..., self.mesh_index] = values[..., self.positions]
        return whole


@dataclass(frozen=True)
class VolumePart:
    """The locations of a space that lie on a grid."""

    positions: np.ndarray  # in the space
    grid_index: np.ndarray  # the voxel number of each
    grid: Grid


class Space(ABC):
    """An ordered set of locations: the last axis of a measure or a result."""

    dim: ClassVar[str]
    plural: ClassVar[str]
    coordinate_names: ClassVar[tuple[str, ...]] = ()  # besides the dimension's own
    # Whether the locations worth storing depend on the values, not only on the headers.
    fitted_to_values: ClassVar[bool] = False

    @property
    @abstractmethod
    def size(self) -> int: ...

    @abstractmethod
    def geometry(self) -> dict[str, Any]:
        """Return what the coordinates refer to, as JSON values."""

    @abstractmethod
    def coordinates(self) -> dict[str, np.ndarray]:
        """Return one array per location coordinate, the dimension's own first."""

    @classmethod
    @abstractmethod
    def from_coordinates(cls, coordinates: Any, geometry: dict[str, Any]) -> Self:
        """Rebuild a space from what `coordinates` and `geometry` return."""

    @abstractmethod
    def describe(self) -> str:
        """Describe the space in a phrase, for messages."""

    @abstractmethod
    def label(self, position: int) -> str:
        """Name one location for a person."""

    @abstractmethod
    def _identity(self) -> tuple[np.ndarray, ...]:
        """Return numeric arrays that, with the geometry, tell this space from every other."""

    @abstractmethod
    def _positions_in(self, source: Self) -> np.ndarray: ...

    def positions_in(self, source: "Space") -> np.ndarray:
        """Return where each of our locations lies in `source`, or ABSENT.

        Raises GeometryError when the two do not describe the same anatomy.
        """
        if not isinstance(source, type(self)):
            raise self.mismatch(source)
        return self._positions_in(source)

    def mismatch(self, source: "Space", remedy: str = "") -> GeometryError:
        """Make the error for a file on another space. Its text follows the file's name."""
        return GeometryError(f"has {source.describe()}, not {self.describe()}{remedy}")

    def union(self, other: Self) -> Self:
        """Return a space that holds the locations of both."""
        return self

    def signal(self, frames: np.ndarray) -> np.ndarray:
        """Mark the locations at which (frames, locations) values say anything."""
        return (np.isfinite(frames) & (frames != 0)).any(axis=0)

    def keeping(self, signal: np.ndarray) -> Self:
        """Return the space to store scans in, given where they have signal."""
        return self

    def check_holds(self, source: Self, outside: int) -> None:  # noqa: B027
        """Refuse a scan with signal at `outside` other locations, if cutting would distort it."""

    def surfaces(self) -> dict[str, SurfacePart]:
        """Return the locations on meshes, by hemisphere ("left", "right") or other structure."""
        return {}

    def volume(self) -> VolumePart | None:
        """Return the locations that are voxels, if there are any."""
        return None

    def repeats_locations(self) -> bool:
        """Tell whether a location occurs twice, as it can in a selection made in Python."""
        return bool((self.positions_in(self) != np.arange(self.size)).any())

    def with_meshes(self, meshes: dict[str, Mesh]) -> Self:
        """Return the space with meshes of its own, by hemisphere. Only surfaces take them."""
        raise GeometryError(f"A mesh cannot be given to {self.plural}, only to surface data.")

    @cached_property
    def key(self) -> str:
        """A hash that is equal for spaces with the same locations in the same order."""
        digest = hashlib.sha256(json.dumps([self.dim, self.geometry()], sort_keys=True).encode())
        for array in self._identity():
            digest.update(np.ascontiguousarray(array, dtype="<i8").data)
        return digest.hexdigest()


def lookup(wanted: np.ndarray, available: np.ndarray) -> np.ndarray:
    """Return the position of each wanted key among the available ones, or ABSENT."""
    if not len(available):
        return np.full(len(wanted), ABSENT)
    order = np.argsort(available, kind="stable")
    found = order[np.searchsorted(available, wanted, sorter=order).clip(max=len(available) - 1)]
    return np.where(available[found] == wanted, found, ABSENT)
