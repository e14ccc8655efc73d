"""Chooses the views that suit a space, and computes each once."""

import re
from functools import cached_property, lru_cache

import numpy as np
import pandas as pd

from brainlake.dashboards.views.colours import Layer
from brainlake.dashboards.views.regions import MOST_BARS, bars_view, cells_view, matrix_view
from brainlake.dashboards.views.slices import Slicer
from brainlake.dashboards.views.surfaces import SHAPES, surface_view
from brainlake.dashboards.views.view import View, above, beside
from brainlake.errors import BrainlakeError, unknown_name
from brainlake.spaces.base import ABSENT, Space
from brainlake.spaces.regions import EdgeSpace, RegionSpace
from brainlake.spaces.templates import mesh_of

WIDTH, THUMBNAIL_WIDTH = 960, 480


class Anatomy:
    """The views of one space: surfaces, slices, bars, a matrix or plain cells, as it allows."""

    def __init__(self, space: Space) -> None:
        self.space = space
        volume = space.volume()
        self.slicer = Slicer(volume) if volume else None
        parts = space.surfaces()
        self._meshed = {side: part for side, part in parts.items() if mesh_of(side, part)}
        self._meshless = [part.positions for s, part in parts.items() if s not in self._meshed]
        self._with_planes = lru_cache(maxsize=2)(self._draw_with_planes)
        self._fixed = lru_cache(maxsize=8)(self._draw_fixed)

    @property
    def shapes(self) -> tuple[str, ...]:
        """The forms that its surfaces can take: a mesh of the study's own has only one."""
        own = any(part.own_mesh for part in self._meshed.values())
        return SHAPES if self._meshed and not own else ()

    @property
    def outlines(self) -> tuple[str, ...]:
        if not self.slicer:
            return ()
        return ("template", "mask") if self.slicer.is_mni else ("mask",)

    @property
    def remark(self) -> str:
        if self._meshless:
            return (
                "These vertices lie on no known mesh, so they are shown in rows. "
                "Give the surface with `brainlake ingest --mesh`."
            )
        if self.slicer and not self.slicer.is_mni:
            return "These voxels do not fit the MNI152 template, so they are shown without it."
        return ""

    def around(self, layer: Layer, position: int | None, shape: str = "") -> View:
        """Return the view for a result, whose slices pass through the chosen location."""
        if self.slicer and not self.space.surfaces():
            return above([self.slicer.through(self.slicer.point_of(position), WIDTH), self._axial])
        view = self.whole(layer, shape)
        if self.slicer is None:
            return view
        point = self.slicer.point_of(position)
        return self._with_planes(view, None if point is None else tuple(point))

    def whole(self, layer: Layer, shape: str = "", outline: str = "") -> View:
        """Return the view of the whole space, with no location chosen."""
        if isinstance(self.space, RegionSpace) and self.space.size <= MOST_BARS:
            return bars_view(self.space.names, layer.values, layer.scale, WIDTH)
        return self._fixed(shape if shape in self.shapes else SHAPES[0], outline, False)

    def prepare(self) -> None:
        """Draw the default view now, so that the first page need not wait for it."""
        self._fixed(SHAPES[0], "", False)

    def thumbnail(self, outline: str = "") -> View:
        return self._fixed(SHAPES[0], outline, True)

    def name_of(self, position: int) -> str:
        """Return a location as a URL names it: by its position, or a region by its name.

        The names of regions may be numbers themselves.
        """
        return self.space.label(position) if self.space.dim == "region" else str(position)

    def find(self, text: str) -> int:
        """Return the location at "x y z" mm, or the region or edge whose name holds `text`."""
        if isinstance(self.space, RegionSpace | EdgeSpace):
            return _named(self.space, text)
        numbers = re.findall(r"-?\d+(?:\.\d+)?", text.replace("\N{MINUS SIGN}", "-"))
        if len(numbers) != 3:
            raise BrainlakeError(f"{text!r} is no point. Give millimetres, such as -38 30 32.")
        point = np.array(numbers, float).clip(-1e6, 1e6)
        if self.slicer and (position := int(self.slicer.locations_at(point))) != ABSENT:
            return position
        nearest = (10.0, ABSENT)
        for side, part in self._meshed.items():
            if mesh := mesh_of(side, part):
                apart = np.linalg.norm(mesh.vertices[part.mesh_index] - point, axis=1)
                nearest = min(nearest, (float(apart.min()), int(part.positions[apart.argmin()])))
        if nearest[1] == ABSENT:
            raise BrainlakeError(f"There are no data at ({', '.join(numbers)}) mm.")
        return nearest[1]

    @cached_property
    def _axial(self) -> View:
        assert self.slicer is not None
        return self.slicer.row(2, 7, WIDTH)

    def _draw_with_planes(self, view: View, point: tuple[float, ...] | None) -> View:
        assert self.slicer is not None
        planes = self.slicer.column(None if point is None else np.array(point), view.height)
        return beside([view, planes], 24)

    def _draw_fixed(self, shape: str, outline: str, small: bool) -> View:
        width = THUMBNAIL_WIDTH if small else WIDTH
        if isinstance(self.space, EdgeSpace):
            return matrix_view(self.space, 240 if small else 560, labelled=not small)
        rows = [surface_view(self._meshed, shape, width, small)] if self._meshed else []
        if self.slicer and rows:
            rows += [] if small else [self.slicer.row(2, 8, width, outline)]
        elif self.slicer and small:
            rows.append(self.slicer.through(None, width, outline))
        elif self.slicer:
            rows.append(self.slicer.mosaic(width, outline))
        if self._meshless or not rows:
            rest = np.concatenate(self._meshless or [np.arange(self.space.size)])
            rows.append(cells_view(rest, width, width // 3))
        return above(rows)


def _named(space: RegionSpace | EdgeSpace, text: str) -> int:
    """Find a region by its name or else a part of it, or an edge by its two regions."""
    names = pd.Series((space.regions if isinstance(space, EdgeSpace) else space).names)

    def region(words: str) -> int | None:
        folded = names.str.casefold()
        holds = [folded.str.contains(word, regex=False) for word in words.casefold().split()]
        for fits in (names == words, folded == words.casefold(), np.all(holds, axis=0)):
            if holds and fits.any():
                return int(np.argmax(fits))
        return None

    if isinstance(space, RegionSpace):
        if (found := region(text)) is None:
            raise BrainlakeError(unknown_name("region", text, names))
        return found
    ends = re.split(r" (?:with|to) ", text) if re.search(" (with|to) ", text) else text.split()
    first, second = map(region, ends) if len(ends) == 2 else (None, None)
    edges = space.matrix(np.arange(space.size))
    if first is not None and second is not None and not np.isnan(edges[first, second]):
        return int(edges[first, second])
    raise BrainlakeError(f"There is no edge {text!r}. Name two regions: {space.label(0)}.")
