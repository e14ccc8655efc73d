"""How much of each voxel lies in the cortical ribbon, between the white and pial surfaces."""

import numba
import numpy as np
from scipy import sparse

from brainlake.spaces.base import ABSENT, VolumePart, lookup
from brainlake.spaces.mesh import Mesh

_SAMPLES = 3  # along each axis of a voxel
# A prism has the corners 0-2 on the white surface and 3-5 on the pial. Its sides are not flat,
# so it is cut into tetrahedra along either set of diagonals, and the two are averaged.
_TETRAHEDRA = np.array(
    [[0, 1, 2, 5], [0, 1, 5, 4], [0, 3, 4, 5], [0, 1, 2, 3], [1, 2, 3, 4], [2, 3, 4, 5]]
)


def ribbon_weights(white: Mesh, pial: Mesh, volume: VolumePart) -> sparse.csr_array:
    """Return the share of each voxel that lies under the triangles at each vertex.

    The shape is (vertices, voxels of `volume`).

    A voxel's column adds up to three times its share in the ribbon.
    """
    # In order of their numbers, so that two prisms cut their common side alike.
    triangles = np.sort(white.triangles, axis=1)
    inner, outer = (volume.grid.fractional_ijk(mesh.vertices) for mesh in (white, pial))
    prisms = np.concatenate([inner[triangles], outer[triangles]], axis=1)
    prism, voxel, share = _sample((prisms + 0.5) * _SAMPLES - 0.5, np.array(volume.grid.shape))
    column = lookup(voxel, volume.grid_index)
    held = column != ABSENT
    places = triangles[prism[held]].ravel(), column[held].repeat(3)
    shape = len(white.vertices), len(volume.grid_index)
    return sparse.csr_array((share[held].repeat(3), places), shape)


def enclosing_voxels(points: np.ndarray, volume: VolumePart) -> np.ndarray:
    """Return the position in `volume` of the voxel that each point in mm lies in, or ABSENT."""
    ijk = np.floor(volume.grid.fractional_ijk(points) + 0.5).astype(np.int64)
    inside = ((ijk >= 0) & (ijk < volume.grid.shape)).all(axis=1)
    return np.where(inside, lookup(volume.grid.index(ijk.T * inside), volume.grid_index), ABSENT)


@numba.njit(nogil=True, cache=True)
def _sample(prisms: np.ndarray, shape: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the prism, the voxel and the voxel's share, for each pair that overlaps.

    `prisms` is in units that put the sample points at whole numbers.
    """
    found, voxels, shares = [], [], []
    low, high = np.empty(3, np.int64), np.empty(3, np.int64)
    for number in range(len(prisms)):
        corners = prisms[number]
        for axis in range(3):
            low[axis] = max(np.ceil(corners[:, axis].min()), 0)
            high[axis] = min(np.floor(corners[:, axis].max()), shape[axis] * _SAMPLES - 1)
        if (low > high).any():
            continue
        first = low // _SAMPLES
        size = high // _SAMPLES - first + 1
        counts = np.zeros((size[0], size[1], size[2]))
        for tetrahedron in _TETRAHEDRA:
            _count(corners[tetrahedron], low, high, first, counts)
        for (i, j, k), count in np.ndenumerate(counts):
            if count:
                found.append(number)
                voxels.append(first[0] + i + shape[0] * (first[1] + j + shape[1] * (first[2] + k)))
                shares.append(abs(count) / (2 * _SAMPLES**3))
    return np.array(found), np.array(voxels), np.array(shares)


@numba.njit(nogil=True, cache=True)
def _count(
    corners: np.ndarray, low: np.ndarray, high: np.ndarray, first: np.ndarray, counts: np.ndarray
) -> None:
    """Add the points inside a tetrahedron; subtract them if it is turned inside out."""
    x0, y0, z0 = corners[0]
    ax, ay, az = corners[1, 0] - x0, corners[1, 1] - y0, corners[1, 2] - z0
    bx, by, bz = corners[2, 0] - x0, corners[2, 1] - y0, corners[2, 2] - z0
    cx, cy, cz = corners[3, 0] - x0, corners[3, 1] - y0, corners[3, 2] - z0
    u = by * cz - bz * cy, bz * cx - bx * cz, bx * cy - by * cx
    v = cy * az - cz * ay, cz * ax - cx * az, cx * ay - cy * ax
    w = ay * bz - az * by, az * bx - ax * bz, ax * by - ay * bx
    volume = ax * u[0] + ay * u[1] + az * u[2]
    if volume == 0:
        return
    sign = np.sign(volume)
    for i in range(low[0], high[0] + 1):
        for j in range(low[1], high[1] + 1):
            for k in range(low[2], high[2] + 1):
                # Nudged, so that a point on a shared face lies in just one of the two.
                x, y, z = i - x0 + 1.1e-7, j - y0 + 1.7e-7, k - z0 + 2.9e-7
                a = sign * (x * u[0] + y * u[1] + z * u[2])
                b = sign * (x * v[0] + y * v[1] + z * v[2])
                c = sign * (x * w[0] + y * w[1] + z * w[2])
                if min(a, b, c, sign * volume - a - b - c) >= 0:
                    counts[
                        i // _SAMPLES - first[0], j // _SAMPLES - first[1], k // _SAMPLES - first[2]
                    ] += sign
