"""Where a space's locations lie, how large they are, and which of them touch."""

import itertools

import numpy as np
from scipy import sparse

from brainlake.errors import GeometryError
from brainlake.spaces.base import ABSENT, Space, SurfacePart, VolumePart
from brainlake.spaces.mesh import Mesh
from brainlake.spaces.structures import StructuredSpace
from brainlake.spaces.templates import mesh_of

# Neighbours of a voxel, and the most axes along which one of them is displaced.
_AXES = {6: 1, 18: 2, 26: 3}


def required_mesh(side: str, part: SurfacePart) -> Mesh:
    """Return the mesh of a surface, its own or a template, and refuse one that has none."""
    mesh = mesh_of(side, part)
    if mesh is None:
        raise GeometryError(
            f"The {side} surface has {part.n_vertices:,} vertices and no mesh; only fsaverage5 "
            "and fs_LR 32k are built in. Give its mesh with `brainlake ingest ... --mesh FILE`, "
            "once per hemisphere."
        )
    return mesh


def vertex_areas(mesh: Mesh) -> np.ndarray:
    """Return a third of the area of the triangles that meet at each vertex."""
    a, b, c = (mesh.vertices[corner].astype(np.float64) for corner in mesh.triangles.T)
    thirds = np.linalg.norm(np.cross(b - a, c - a), axis=1) / 6
    return np.bincount(mesh.triangles.ravel(), np.repeat(thirds, 3), len(mesh.vertices))


def extents(space: Space) -> np.ndarray:
    """Return each location's size: mm2 for a vertex, mm3 for a voxel, 1 for a region or edge."""
    sizes = np.ones(space.size)
    for side, part in space.surfaces().items():
        sizes[part.positions] = vertex_areas(required_mesh(side, part))[part.mesh_index]
    if volume := space.volume():
        a, b, c = volume.grid.affine[:3, :3]
        sizes[volume.positions] = abs(a @ np.cross(b, c))
    return sizes


def millimetres(space: Space) -> np.ndarray:
    """Return (locations, 3) positions in mm, NaN for regions, edges and vertices without a mesh."""
    places = np.full((space.size, 3), np.nan)
    for side, part in space.surfaces().items():
        if mesh := mesh_of(side, part):
            places[part.positions] = mesh.vertices[part.mesh_index]
    if volume := space.volume():
        places[volume.positions] = volume.grid.millimetres(volume.grid_index)
    return places


def adjacency(space: Space, connectivity: int = 6) -> sparse.csr_array:
    """Return which locations touch, as a symmetric boolean matrix without its diagonal.

    Vertices touch along the sides of triangles, and voxels by `connectivity` (6, 18 or 26).
    Nothing joins two hemispheres or two CIFTI structures.
    """
    if connectivity not in _AXES:
        raise GeometryError(f"--connectivity must be 6, 18 or 26, not {connectivity}.")
    pairs = [_mesh_pairs(side, part) for side, part in space.surfaces().items()]
    if volume := space.volume():
        pairs += _grid_pairs(volume, _AXES[connectivity])
    if not pairs:
        raise GeometryError(
            f"{space.plural.capitalize()} have no neighbours. Use a measure of voxels, vertices "
            "or grayordinates."
        )
    ends = np.concatenate(pairs, axis=1)
    if isinstance(space, StructuredSpace):
        ends = ends[:, space.code[ends[0]] == space.code[ends[1]]]
    one_way = sparse.csr_array((np.ones(ends.shape[1], bool), tuple(ends)), (space.size,) * 2)
    return one_way + one_way.T


def _mesh_pairs(side: str, part: SurfacePart) -> np.ndarray:
    position = np.full(part.n_vertices, ABSENT, np.int32)
    position[part.mesh_index] = part.positions
    corners = position[required_mesh(side, part).triangles]
    ends = np.stack([corners.ravel(), np.roll(corners, 1, axis=1).ravel()])
    return ends[:, (ends != ABSENT).all(axis=0) & (ends[0] != ends[1])]


def _grid_pairs(volume: VolumePart, axes: int) -> list[np.ndarray]:
    # A border of absent voxels keeps a step from wrapping round to the next row.
    padded = np.array(volume.grid.shape) + 2
    strides = np.cumprod([1, *padded[:2]])
    index = strides @ (np.array(volume.grid.ijk(volume.grid_index)) + 1)
    position = np.full(padded.prod(), ABSENT, np.int32)
    position[index] = own = volume.positions.astype(np.int32)
    pairs = []
    for step in itertools.product((-1, 0, 1), repeat=3):
        if step > (0, 0, 0) and np.count_nonzero(step) <= axes:
            other = position[index + strides @ step]
            pairs.append(np.stack([own, other])[:, other != ABSENT])
    return pairs
