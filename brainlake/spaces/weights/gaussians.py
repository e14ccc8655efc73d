"""Gaussian sums over a space: along meshes, and within each structure of a volume."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from brainlake.errors import GeometryError
from brainlake.spaces.anatomy import required_mesh, vertex_areas
from brainlake.spaces.base import Space, SurfacePart
from brainlake.spaces.grid import Grid
from brainlake.spaces.mesh import Mesh
from brainlake.spaces.structures import StructuredSpace
from brainlake.spaces.weights.geodesics import distances_within
from brainlake.spaces.weights.spheres import rows_to_one

FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))
_REACH = 3  # sigmas
# A wider kernel is applied as several narrow ones. Fixed, so that results never depend on memory.
MOST_WEIGHTS = 20_000_000
_BOX_VALUES = 2**20


@dataclass(frozen=True)
class OnMesh:
    """Gaussian smoothing along one mesh, as sparse weights that are applied `passes` times."""

    part: SurfacePart
    weights: sparse.csr_array
    passes: int

    @staticmethod
    def plan(mesh: Mesh, sigma: float) -> tuple[int, int]:
        """Return the number of passes, and about how many weights each has."""
        size = len(mesh.vertices)
        weights = size**2 * math.pi * (_REACH * sigma) ** 2 / vertex_areas(mesh).sum()
        passes = math.ceil(weights / max(MOST_WEIGHTS, 64 * size))
        return passes, int(min(weights / passes + 7 * size, size**2))

    @classmethod
    def of(cls, part: SurfacePart, mesh: Mesh, sigma: float) -> Self:
        """Build the weights for a Gaussian of `sigma` mm.

        Each vertex spreads its area over its neighbours, so that none counts for more.
        """
        passes = cls.plan(mesh, sigma)[0]
        sigma /= math.sqrt(passes)
        kernel = distances_within(mesh, _REACH * sigma)
        np.exp(np.square(kernel.data, out=kernel.data) / -(2 * sigma**2), out=kernel.data)
        areas = np.maximum(vertex_areas(mesh), 1e-12).astype(np.float32)
        # The kernel is symmetric, and a target's own area cancels when its row is scaled.
        kernel.data *= (areas / (kernel @ areas))[kernel.indices]
        return cls(part, rows_to_one(kernel), passes)

    def __call__(self, frames: np.ndarray, out: np.ndarray) -> None:
        values = np.zeros((self.part.n_vertices, len(frames)), np.float32)
        values[self.part.mesh_index] = frames[:, _as_slice(self.part.positions)].T
        for _ in range(self.passes):
            values = self.weights @ values
        out[:, _as_slice(self.part.positions)] = values[self.part.mesh_index].T


@dataclass(frozen=True)
class InBox:
    """Gaussian sums over some voxels, in the box around them.

    The axes are taken one after another, each as a matrix product. The weights are not scaled to a
    sum of 1.
    """

    positions: np.ndarray
    index: np.ndarray  # in the box, i fastest
    kernels: tuple[np.ndarray, ...]

    @classmethod
    def of(cls, positions: np.ndarray, grid_index: np.ndarray, grid: Grid, sigma: float) -> Self:
        axes = grid.affine[:3, :3] / grid.voxel_mm
        if np.abs(axes.T @ axes - np.eye(3)).max() > 0.02:
            raise GeometryError("The grid is sheared. Resample the scans to a rectangular one.")
        ijk = [axis - axis.min() for axis in grid.ijk(grid_index)]
        shape, kernels = [int(axis.max()) + 1 for axis in ijk], []
        for size, step in zip(shape, grid.voxel_mm, strict=True):
            apart = np.abs(np.subtract.outer(np.arange(size), np.arange(size)))
            near = apart <= max(1, math.floor(_REACH * sigma / step + 1e-6))
            kernels.append((near * np.exp(-0.5 * (apart * step / sigma) ** 2)).astype(np.float32))
        return cls(positions, np.ravel_multi_index(ijk, shape, order="F"), tuple(kernels))

    def __call__(self, frames: np.ndarray, out: np.ndarray) -> None:
        (ni, nj, nk), columns = map(len, self.kernels), _as_slice(self.positions)
        step = max(1, _BOX_VALUES // (ni * nj * nk))
        for start in range(0, len(frames), step):
            piece = frames[start : start + step, columns]
            box = np.zeros((len(piece), nk * nj * ni), np.float32)
            for whole, own in zip(box, piece, strict=True):
                whole[self.index] = own
            box = box.reshape(-1, ni) @ self.kernels[0]
            box = self.kernels[1] @ box.reshape(-1, nj, ni)
            box = self.kernels[2] @ box.reshape(-1, nk, nj * ni)
            out[start : start + step, columns] = box.reshape(len(piece), -1).take(self.index, 1)


def _as_slice(positions: np.ndarray) -> slice | np.ndarray:
    adjacent = (np.diff(positions) == 1).all()
    return slice(positions[0], positions[-1] + 1) if adjacent else positions


@dataclass(frozen=True)
class GaussianSums:
    """Gaussian-weighted sums of (frames, locations) values, within each mesh and structure.

    Dividing by the sums of a mask turns them into means.
    """

    pieces: list[OnMesh | InBox]

    @classmethod
    def of(cls, space: Space, sigma: float, volume_sigma: float) -> Self:
        """Prepare the sums, with `sigma` mm on surfaces and `volume_sigma` mm among voxels.

        A width of 0 leaves those locations as they are.
        """
        pieces: list[OnMesh | InBox] = []
        if sigma:
            parts = space.surfaces().items()
            pieces += [OnMesh.of(part, required_mesh(side, part), sigma) for side, part in parts]
        if volume_sigma and (volume := space.volume()):
            codes = np.zeros(len(volume.positions))
            if isinstance(space, StructuredSpace):
                codes = space.code[volume.positions]
            for own in (codes == code for code in np.unique(codes)):
                voxels = volume.positions[own], volume.grid_index[own]
                pieces.append(InBox.of(*voxels, volume.grid, volume_sigma))
        return cls(pieces)

    def __call__(self, frames: np.ndarray) -> np.ndarray:
        sums = frames.copy()
        for piece in self.pieces:
            piece(frames, sums)
        return sums
