"""Distances along a mesh, by paths over its edges and straight across pairs of triangles."""

import numba
import numpy as np
from scipy import sparse

from brainlake.spaces.mesh import Mesh


def distances_within(mesh: Mesh, radius: float) -> sparse.csr_array:
    """Return sparse distances from each vertex to those within `radius` mm.

    The vertices that it shares an edge with are there in any case.

    Each vertex is an entry of its own row, with the distance 0.
    """
    steps, is_edge = _steps(mesh)
    found = _search(steps.indptr, steps.indices, steps.data, is_edge, radius)
    return sparse.csr_array(found, steps.shape)


def _steps(mesh: Mesh) -> tuple[sparse.csr_array, np.ndarray]:
    """Return the lengths of the steps between vertices, and which of them are edges of the mesh."""
    points, corners = mesh.vertices.astype(np.float64), mesh.triangles.astype(np.int64)
    size, far = len(points), corners.ravel()
    low, high = np.sort([np.roll(corners, n, axis=1).ravel() for n in (1, 2)], axis=0)
    order = np.argsort(low * size + high, kind="stable")
    low, high, far = low[order], high[order], far[order]
    length = np.linalg.norm(points[high] - points[low], axis=1)
    direction = (points[high] - points[low]) / np.maximum(length, 1e-12)[:, None]
    along = ((points[far] - points[low]) * direction).sum(axis=1)
    height = np.linalg.norm(points[far] - points[low] - along[:, None] * direction, axis=1)

    # Two triangles on one edge, unfolded flat: a shortcut if the straight line crosses that edge.
    a = np.flatnonzero((low[1:] == low[:-1]) & (high[1:] == high[:-1]))
    b, apart = a + 1, height[a] + height[a + 1]
    crossing = along[a] + (along[b] - along[a]) * height[a] / np.maximum(apart, 1e-12)
    inside = (crossing > 0) & (crossing < length[a])
    starts, ends = np.r_[low, far[a][inside]], np.r_[high, far[b][inside]]
    lengths = np.r_[length, np.hypot(along[b] - along[a], apart)[inside]]

    keys, first = np.unique(np.r_[starts * size + ends, ends * size + starts], return_index=True)
    first %= len(starts)
    bounds = np.searchsorted(keys, np.arange(size + 1) * size)
    return sparse.csr_array((lengths[first], keys % size, bounds), (size, size)), first < len(low)


@numba.njit(nogil=True, cache=True)
def _search(
    starts: np.ndarray, ends: np.ndarray, lengths: np.ndarray, is_edge: np.ndarray, radius: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Find the shortest paths from each vertex, as the three arrays of a CSR matrix.

    Steps are relaxed from a queue. In a small patch that is quicker than keeping a heap.
    """
    size = len(starts) - 1
    best, waiting = np.full(size, np.inf), np.zeros(size, np.bool_)
    queue, reached = np.empty(size + 1, np.int32), np.empty(size, np.int32)
    bounds = np.zeros(size + 1, np.int32)
    vertices, distances = np.empty(16 * size, np.int32), np.empty(16 * size, np.float32)
    for source in range(size):
        best[source], queue[0], reached[0] = 0, source, source
        head, tail, count = 0, 1, 1
        while head != tail:
            vertex = queue[head]
            head, waiting[vertex] = (head + 1 if head < size else 0), False
            for step in range(starts[vertex], starts[vertex + 1]):
                other, distance = ends[step], best[vertex] + lengths[step]
                near = distance <= radius or (vertex == source and is_edge[step])
                if near and distance < best[other]:
                    if best[other] == np.inf:
                        reached[count] = other
                        count += 1
                    best[other] = distance
                    if not waiting[other]:
                        queue[tail], waiting[other] = other, True
                        tail = tail + 1 if tail < size else 0
        used = bounds[source]
        if used + count > len(vertices):
            more = len(vertices) // 2 + count
            vertices = np.concatenate((vertices, np.empty(more, np.int32)))
            distances = np.concatenate((distances, np.empty(more, np.float32)))
        for n in range(count):
            vertices[used + n], distances[used + n] = reached[n], best[reached[n]]
            best[reached[n]] = np.inf
        bounds[source + 1] = used + count
    return distances[: bounds[size]], vertices[: bounds[size]], bounds
