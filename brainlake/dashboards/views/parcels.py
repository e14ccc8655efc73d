"""Draws regions in their places, where an atlas is known that has just those regions."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from brainlake.dashboards.views.anatomy import Anatomy
from brainlake.dashboards.views.colours import Layer
from brainlake.dashboards.views.regions import without_ending
from brainlake.dashboards.views.view import View
from brainlake.pipeline.maps.atlases import atlas_names, find_atlas
from brainlake.spaces.atlases import Atlas
from brainlake.spaces.base import ABSENT, Space
from brainlake.spaces.regions import RegionSpace
from brainlake.spaces.structures import VertexSpace
from brainlake.spaces.templates import FSAVERAGE5, mesh_of

_SIDES = {"lh": "l", "left": "l", "rh": "r", "right": "r"}
# FreeSurfer's annotations have it, and its tables do not.
_UNMEASURED = "corpuscallosum"
_FSAVERAGE_FINER = {40_962, 163_842}
_BORDER = 0.72


def anatomy_of(space: Space, root: Path | None) -> Anatomy:
    """Return the views of a space, which for regions are those of an atlas that matches them.

    Atlases of one family share names among sizes, so every region must have its match.
    """
    # Names that differ only in a number, such as ROI_7, could be any atlas's.
    if isinstance(space, RegionSpace) and len({re.sub(r"\d", "", n) for n in space.names}) > 1:
        wanted = {key: position for position, key in enumerate(_keys(space.names))}
        for name in reversed(atlas_names(root)):
            atlas = find_atlas(name, root)
            keys = _keys(atlas.names)
            measured = [key for key in keys if key in wanted or _UNMEASURED not in key]
            fits = len(measured) == space.size == len(wanted) and set(measured) == set(wanted)
            if fits and (drawable := _drawable(atlas)):
                positions = np.array([ABSENT, *(wanted.get(key, ABSENT) for key in keys)])
                return DrawnParcels(space, drawable, positions[drawable.labels])
    return Anatomy(space)


def _keys(names: tuple[str, ...]) -> list[tuple[str, ...]]:
    """Reduce each name to its words, without what differs between programs.

    `lh_bankssts_thickness`, `ctx-lh-bankssts` and `L_bankssts` then match.
    """
    texts = (name.casefold().replace("&", " and ") for name in without_ending(names))
    return [
        tuple(_SIDES.get(word, word) for word in re.findall(r"[^\W_]+", text) if word != "ctx")
        for text in texts
    ]


def _drawable(atlas: Atlas) -> Atlas | None:
    """Return the atlas on meshes that can be drawn, or None if it has none."""
    parts = atlas.space.surfaces()
    if atlas.freesurfer and {part.n_vertices for part in parts.values()} <= _FSAVERAGE_FINER:
        return atlas.on(VertexSpace.whole(dict.fromkeys(parts, FSAVERAGE5)))
    return atlas if all(mesh_of(side, part) for side, part in parts.items()) else None


class DrawnParcels(Anatomy):
    """The views of regions on their atlas, in which each pixel leads to its region."""

    def __init__(self, space: RegionSpace, atlas: Atlas, regions: np.ndarray) -> None:
        """Take in `regions` the position in `space` of each atlas location, or ABSENT."""
        super().__init__(space)
        self._ground, self._name = Anatomy(atlas.space), atlas.name
        # The entry past the last location is where ABSENT leads.
        self._regions = np.append(regions, ABSENT).astype(np.int32)

    @property
    def shapes(self) -> tuple[str, ...]:
        return self._ground.shapes

    @property
    def remark(self) -> str:
        return f"Drawn on the atlas {self._name}, whose regions have these names."

    def around(self, layer: Layer, position: int | None, shape: str = "") -> View:
        return self._by_region(self._ground.around(layer, self._middle(position), shape))

    def whole(self, layer: Layer, shape: str = "", outline: str = "") -> View:
        return self._by_region(self._ground.whole(layer, shape))

    def thumbnail(self, outline: str = "") -> View:
        return self._by_region(self._ground.thumbnail())

    def _middle(self, region: int | None) -> int | None:
        """Return the region's voxel that is nearest to its centre."""
        volume = self._ground.space.volume()
        if volume is None or not (own := self._regions[volume.positions] == region).any():
            return None
        points = volume.grid.millimetres(volume.grid_index[own])
        return int(volume.positions[own][np.square(points - points.mean(0)).sum(1).argmin()])

    def _by_region(self, view: View) -> View:
        index = self._regions[view.index]
        border = (index != np.roll(index, 1, 0)) | (index != np.roll(index, 1, 1))
        shade = np.where(border & (index != ABSENT), _BORDER, 1)
        light, backdrop = ((grey * shade).astype(np.uint8) for grey in (view.light, view.backdrop))
        return replace(view, index=index, inked=index != ABSENT, light=light, backdrop=backdrop)
