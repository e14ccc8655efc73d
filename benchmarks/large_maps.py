"""Masks and simulated scans that are quick to make at any size."""

from collections.abc import Callable

import numpy as np

from brainlake.spaces.grid import Grid
from brainlake.spaces.voxels import VoxelSpace


def ellipsoid(shape: tuple[int, int, int], size: int) -> VoxelSpace:
    i, j, k = (np.linspace(-1, 1, length, dtype=np.float32) ** 2 for length in shape)
    radius = (k[:, None, None] + j[:, None] + i).ravel()
    inside = np.sort(np.argpartition(radius, size)[:size])
    return VoxelSpace(Grid.of(shape, np.diag([*(182 / np.array(shape)), 1])), inside)


def sliding_noise(size: int, n: int) -> Callable[[int], np.ndarray]:
    """Windows of one series, so that each location's `n` values are still independent."""
    series = np.random.default_rng(0).standard_normal(size + n, np.float32)
    return lambda number: series[None, number : number + size]
