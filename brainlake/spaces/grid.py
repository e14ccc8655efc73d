"""A voxel grid, and when two grids are the same one."""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from brainlake.errors import GeometryError

# Headers hold float32 affines, and tools round them differently.
TOLERANCE_MM = 0.05


@dataclass(frozen=True, eq=False)
class Grid:
    """A box of voxels, and the affine that takes (i, j, k) to millimetres.

    Voxels are numbered as NIfTI stores them: i fastest, then j, then k.
    """

    shape: tuple[int, int, int]
    affine: np.ndarray

    def __post_init__(self) -> None:
        if not np.isfinite(self.affine).all() or not np.linalg.det(self.affine[:3, :3]):
            raise GeometryError("has an affine that cannot be inverted")

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def voxel_mm(self) -> np.ndarray:
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    def ijk(self, index: np.ndarray | int) -> tuple[Any, ...]:
        """Convert voxel numbers to their i, j and k."""
        return np.unravel_index(index, self.shape, order="F")

    def index(self, ijk: Any) -> np.ndarray:
        """Convert i, j and k, along the first axis, to voxel numbers."""
        return np.ravel_multi_index(tuple(ijk), self.shape, order="F")

    def millimetres(self, index: np.ndarray | int) -> np.ndarray:
        """Convert voxel numbers to the (..., 3) positions of their centres."""
        return np.stack(self.ijk(index), axis=-1) @ self.affine[:3, :3].T + self.affine[:3, 3]

    def fractional_ijk(self, points: np.ndarray) -> np.ndarray:
        """Convert (points, 3) millimetres to voxel coordinates, without rounding."""
        inverse = np.linalg.inv(self.affine)
        return points @ inverse[:3, :3].T + inverse[:3, 3]

    def index_in(self, other: "Grid", index: np.ndarray) -> np.ndarray:
        """Renumber our voxels for `other`, which may order or flip the axes differently."""
        mapping = self._mapping_to(other)
        if np.array_equal(mapping, np.eye(4)):
            return index
        steps = np.cumprod([1, *other.shape[:2]]) @ mapping[:3]
        i, j, k = self.ijk(index)
        return i * steps[0] + j * steps[1] + k * steps[2] + steps[3]

    def _mapping_to(self, other: "Grid") -> np.ndarray:
        """Return the integer affine from our (i, j, k) to `other`'s. Refuse different voxels."""
        mapping = np.rint(np.linalg.solve(other.affine, self.affine)).astype(np.int64)
        corners = np.array([[*c, 1] for c in itertools.product(*((0, n - 1) for n in self.shape))])
        mapped = corners @ mapping.T
        axes = np.abs(mapping[:3, :3])
        apart = np.linalg.norm(mapped @ other.affine.T - corners @ self.affine.T, axis=1).max()
        if not (
            np.array_equal(axes @ axes.T, np.eye(3))
            and not mapped[:, :3].min(axis=0).any()
            and tuple(mapped[:, :3].max(axis=0) + 1) == other.shape
            and apart <= TOLERANCE_MM
        ):
            theirs, ours = other.describe(), self.describe()
            found = f"{theirs}, not {ours}" if theirs != ours else f"{ours}, but rotated or moved"
            raise GeometryError(f"is on another grid: {found}. Resample it to the study's grid")
        return mapping

    def describe(self) -> str:
        sizes = "x".join(f"{size:.4g}" for size in self.voxel_mm)
        origin = ", ".join(f"{value + 0:.6g}" for value in self.affine[:3, 3].round(2))
        return f"{'x'.join(map(str, self.shape))} voxels of {sizes} mm from ({origin})"

    def to_json(self) -> dict[str, Any]:
        return {"shape": list(self.shape), "affine": (self.affine + 0.0).tolist()}

    @classmethod
    def of(cls, shape: Any, affine: Any) -> "Grid":
        i, j, k = (int(n) for n in shape)
        # Early CIFTI files end the matrix with a row of zeros.
        return cls((i, j, k), np.vstack([np.asarray(affine, np.float64)[:3], [0, 0, 0, 1]]))
