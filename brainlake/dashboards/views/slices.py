"""Cuts slices through a volume along its world axes. Left is on the left."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from brainlake.dashboards.views.view import WHITE, Caption, View, above, beside
from brainlake.spaces.base import ABSENT, VolumePart
from brainlake.spaces.templates import mni152

# For a cut across x, y or z: the world axes that run rightwards and upwards.
_IN_PLANE = {0: (1, 2), 1: (0, 2), 2: (0, 1)}
_MNI_BRAIN = np.array([[-74.0, -108, -72], [74, 76, 84]])
_BRAIN_ABOVE, _NO_ANATOMY, _SAMPLE = 0.1, 222, 20_000


class Slicer:
    """Draws slices through the voxels of a space, over the MNI152 template if they fit it."""

    def __init__(self, part: VolumePart) -> None:
        self.part = part
        order = np.argsort(part.grid_index, kind="stable")
        self._voxels, self._positions = part.grid_index[order], part.positions[order]
        self._sample = part.grid.millimetres(self._voxels[:: 1 + len(order) // _SAMPLE])

    def locations_at(self, points: np.ndarray) -> np.ndarray:
        """Return the location that holds each (..., 3) point in millimetres, or ABSENT."""
        grid = self.part.grid
        ijk = np.floor(grid.fractional_ijk(points) + 0.5).astype(np.int64)
        inside = ((ijk >= 0) & (ijk < grid.shape)).all(axis=-1)
        voxel = ijk @ np.cumprod([1, *grid.shape[:2]])
        found = np.searchsorted(self._voxels, voxel).clip(max=len(self._voxels) - 1)
        return np.where(inside & (self._voxels[found] == voxel), self._positions[found], ABSENT)

    def point_of(self, position: int | None) -> np.ndarray | None:
        """Return a location's place in millimetres, or None if it is no voxel."""
        found = np.flatnonzero(self.part.positions == position)
        return self.part.grid.millimetres(self.part.grid_index[found[0]]) if len(found) else None

    @cached_property
    def is_mni(self) -> bool:
        """Whether the voxels lie within the MNI152 template's brain, or cover it.

        Files do not state their space reliably.
        """
        if (_template("t1", self._sample) > _BRAIN_ABOVE).mean() > 0.75:
            return True
        points = np.random.default_rng(0).uniform(_MNI_BRAIN[0], _MNI_BRAIN[1], (4000, 3))
        brain = points[_template("t1", points) > _BRAIN_ABOVE]
        return bool((self.locations_at(brain) != ABSENT).mean() > 0.75)

    @cached_property
    def bounds(self) -> np.ndarray:
        margin = 1.5 * self.part.grid.voxel_mm.max()
        low, high = self._sample.min(axis=0) - margin, self._sample.max(axis=0) + margin
        if self.is_mni:
            low, high = np.minimum(low, _MNI_BRAIN[0]), np.maximum(high, _MNI_BRAIN[1])
        return np.array([low, high])

    def levels(self, axis: int, count: int) -> np.ndarray:
        """Return places to cut at even steps through the bulk of the voxels, at voxel centres."""
        along = self._sample[:, axis]
        low, high = np.percentile(along, [0.5, 99.5])
        even = np.linspace(low, high, count + 2)[1:-1]
        return along[np.abs(along[:, None] - even).argmin(axis=0)]

    def cut(self, axis: int, level: float, mm_per_pixel: float, outline: str = "") -> View:
        (low, high), (across, up) = self.bounds, _IN_PLANE[axis]
        columns = np.arange(low[across], high[across], mm_per_pixel)
        rows = np.arange(high[up], low[up], -mm_per_pixel)
        points = np.full((len(rows), len(columns), 3), level, np.float32)
        points[..., across], points[..., up] = columns, rows[:, None]
        index = self.locations_at(points)
        backdrop, edges = np.where(index == ABSENT, WHITE, _NO_ANATOMY), np.zeros(index.shape, bool)
        if self.is_mni:
            anatomy = _template("t1", points)
            brain = ndimage.binary_fill_holes(anatomy > _BRAIN_ABOVE)
            backdrop = np.where(brain, 60 + 185 * anatomy**1.3, WHITE)
            if outline == "template":
                edges = _edges(brain) | _edges(_template("wm", points) > 0.5)
        if outline == "mask":
            edges = _edges(index != ABSENT)
        return replace(View.of(index, backdrop), outline=edges)

    def row(self, axis: int, count: int, width: int, outline: str = "") -> View:
        extent = np.ptp(self.bounds, axis=0)[_IN_PLANE[axis][0]]
        pitch = extent * count / (width - 4 * count)
        cuts = [self._titled(axis, level, pitch, outline) for level in self.levels(axis, count)]
        return beside(cuts, 4).captioned(*([Caption(5, 8, "L")] if axis else []))

    def through(self, point: np.ndarray | None, width: int, outline: str = "") -> View:
        """Draw three planes side by side that meet at a point, or in the middle."""
        x, y, _ = np.ptp(self.bounds, axis=0)
        pitch = max((2 * x + y) / (width - 16), y / (0.45 * width))
        return beside(self._planes(point, pitch, outline))

    def column(self, point: np.ndarray | None, height: int) -> View:
        """Draw the three planes of `through` one above another."""
        x, y, z = np.ptp(self.bounds, axis=0)
        return above(self._planes(point, max((2 * z + y) / max(height - 86, 200), max(x, y) / 280)))

    def _planes(self, point: np.ndarray | None, pitch: float, outline: str = "") -> list[View]:
        if point is None:
            point = np.array([self.levels(0, 4)[1], self.levels(1, 1)[0], self.levels(2, 1)[0]])
        cuts = [self._titled(axis, point[axis], pitch, outline) for axis in range(3)]
        return [cuts[0], *map(_with_sides, cuts[1:])]

    def mosaic(self, width: int, outline: str = "") -> View:
        return above([self.row(axis, n, width, outline) for axis, n in ((2, 7), (1, 7), (0, 6))], 4)

    def _titled(self, axis: int, level: float, pitch: float, outline: str) -> View:
        return self.cut(axis, level, pitch, outline).titled(f"{'xyz'[axis]} = {round(level)}")


def _with_sides(cut: View) -> View:
    line = cut.captions[-1].y
    return cut.captioned(Caption(0.15 * cut.width, line, "L"), Caption(0.85 * cut.width, line, "R"))


def _template(tissue: str, points: np.ndarray) -> np.ndarray:
    values, grid = mni152(tissue)
    ijk = np.moveaxis(grid.fractional_ijk(points), -1, 0)
    return ndimage.map_coordinates(values, ijk, order=1)


def _edges(inside: np.ndarray) -> np.ndarray:
    return inside & ~ndimage.binary_erosion(inside)
