"""Weights that carry values between two meshes whose spheres are in register."""

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

from brainlake.errors import GeometryError
from brainlake.spaces.anatomy import vertex_areas
from brainlake.spaces.mesh import Mesh

# Below this a point lies on a triangle's edge, as far as float32 coordinates can tell.
_ON_EDGE = 1e-4
_ROUNDNESS = 0.05


def check_sphere(mesh: Mesh) -> None:
    """Refuse a mesh whose vertices are not all about equally far from the origin."""
    radii = np.linalg.norm(mesh.vertices, axis=1)
    if not np.ptp(radii) < _ROUNDNESS * radii.mean():
        raise GeometryError(
            f"is no sphere around the origin: its vertices are {radii.min():.3g} to "
            f"{radii.max():.3g} mm from there"
        )


def barycentric_weights(source: Mesh, target: Mesh) -> sparse.csr_array:
    """Weigh the corners of the source triangle that each target vertex lies in.

    The shape is (target vertices, source vertices).
    """
    corners, points = _directions(source)[source.triangles], _directions(target)
    tree = cKDTree(corners.mean(axis=1), balanced_tree=False)
    triangle, shares = np.zeros(len(points), int), np.zeros((len(points), 3))
    unplaced = np.arange(len(points))
    for count in (1, 4, 16, 128):
        nearest = tree.query(points[unplaced], min(count, len(corners)))[1]
        nearest = nearest.reshape(len(unplaced), min(count, len(corners)))
        found = _shares(corners[nearest], points[unplaced, None])
        best = np.arange(len(unplaced)), found.min(axis=2).argmax(axis=1)
        triangle[unplaced], shares[unplaced] = nearest[best], found[best]
        unplaced = unplaced[found[best].min(axis=1) < -_ON_EDGE]
    if len(unplaced) > len(points) // 1000:
        raise GeometryError("has a sphere with holes")
    shares[shares < _ON_EDGE] = 0
    places = np.repeat(np.arange(len(points)), 3), source.triangles[triangle].ravel()
    weights = sparse.csr_array((shares.ravel(), places), (len(points), len(source.vertices)))
    return rows_to_one(weights)


def resampling_weights(source: Mesh, target: Mesh, anatomy: Mesh | None = None) -> sparse.csr_array:
    """Return adaptive barycentric (target vertices, source vertices) weights, corrected for area.

    Where the target is coarser, every source vertex contributes rather than only three. Areas
    are those of `anatomy`, which has the vertices of `source`; else those of the spheres.
    """
    forward = barycentric_weights(source, target)
    backward = barycentric_weights(target, source).T.tocsr()
    backward.eliminate_zeros()
    # With those of weight 0: a vertex on an edge is no sign of a coarser target.
    corners = sparse.csr_array(
        (np.ones(forward.nnz), forward.indices, forward.indptr), forward.shape
    )
    coarser = np.diff(backward.indptr) > np.diff(backward.multiply(corners).tocsr().indptr)
    weights = scaled_rows(backward, coarser) + scaled_rows(forward, ~coarser)
    moved = Mesh(forward @ anatomy.vertices, target.triangles) if anatomy else target
    weights = scaled_rows(weights, vertex_areas(moved))
    given = np.maximum(weights.sum(axis=0), np.finfo(np.float32).tiny)
    weights = weights @ sparse.diags_array(vertex_areas(anatomy or source) / given)
    return rows_to_one(weights.tocsr())


def _directions(sphere: Mesh) -> np.ndarray:
    vertices = sphere.vertices.astype(np.float64)
    return vertices / np.linalg.norm(vertices, axis=1, keepdims=True)


def _shares(corners: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return barycentric coordinates of where each point's ray meets each triangle's plane."""
    a, b, c = np.moveaxis(corners, -2, 0)
    normals = np.cross(b, c), np.cross(c, a), np.cross(a, b)
    volumes = np.stack([(normal * points).sum(axis=-1) for normal in normals], axis=-1)
    total = volumes.sum(axis=-1, keepdims=True)
    facing = (total != 0) & ((a * points).sum(axis=-1, keepdims=True) > 0)
    return np.divide(volumes, total, out=np.full_like(volumes, -np.inf), where=facing)


def scaled_rows(weights: sparse.csr_array, by_row: np.ndarray) -> sparse.csr_array:
    return sparse.diags_array(by_row.astype(np.float64)) @ weights


def rows_to_one(weights: sparse.csr_array) -> sparse.csr_array:
    """Scale each row that has any weight to a sum of 1, in place."""
    totals = weights.sum(axis=1)
    weights.data /= np.where(totals > 0, totals, 1).repeat(np.diff(weights.indptr))
    return weights
