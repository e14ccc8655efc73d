"""A brain-shaped mask of any size."""

import numpy as np

from brainlake.spaces.grid import Grid
from brainlake.spaces.voxels import VoxelSpace


def ellipsoid(shape: tuple[int, int, int], size: int) -> VoxelSpace:
    i, j, k = (np.linspace(-1, 1, length, dtype=np.float32) ** 2 for length in shape)
    radius = (k[:, None, None] + j[:, None] + i).ravel()
    inside = np.sort(np.argpartition(radius, size)[:size])
    return VoxelSpace(Grid.of(shape, np.diag([*(182 / np.array(shape)), 1])), inside)
