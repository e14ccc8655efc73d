"""What is the same for every scan: the template, the regions, and the options."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

from brainlake.errors import BrainlakeError, FormatError, GeometryError
from brainlake.formats.atlases import read_atlas
from brainlake.formats.faults import naming
from brainlake.formats.image import Image
from brainlake.formats.paths import as_path
from brainlake.formats.registry import open_image
from brainlake.formats.side_files.label_names import read_label_names
from brainlake.pipeline.analysis.saving import outcome_or_reason
from brainlake.pipeline.execution.runner import Runner
from brainlake.spaces.atlases import Atlas
from brainlake.spaces.grid import Grid
from brainlake.spaces.regions import EdgeSpace, RegionSpace
from brainlake.spaces.templates import mni152
from brainlake.spaces.voxels import VoxelSpace

MNI152 = "mni152"
MAX_REGIONS = 5000
_DIFFUSIVITY = "mm²/s"
MAPS = {"fa": "", "md": _DIFFUSIVITY, "ad": _DIFFUSIVITY, "rd": _DIFFUSIVITY, "gfa": ""}
EDGES = {"weights": "", "lengths": "mm"}


@dataclass(frozen=True, eq=False)
class Template:
    """The image that every scan's maps are carried onto."""

    space: VoxelSpace  # the voxels that are stored
    values: np.ndarray  # (i, j, k)


@dataclass(frozen=True, eq=False)
class Tracking:
    """The regions to track between, and the options of tracking."""

    names: tuple[str, ...]
    atlas: Atlas | None  # on the template; None where each scan has its own parcellation
    label_names: Path | None
    streamlines: int
    min_fa: float
    seed: int

    @property
    def space(self) -> EdgeSpace:
        n = len(self.names)
        upper = np.ravel_multi_index(np.triu_indices(n, 1), (n, n))
        return EdgeSpace(RegionSpace(self.names), upper, directed=False)


@dataclass(frozen=True, eq=False)
class DiffusionSettings:
    """How every scan is processed. Maps need a template, and connectomes need tracking."""

    template: Template | None
    alignment: str  # "transform", "syn", "affine" or "none"
    shell: float | None
    tracking: Tracking | None

    def recipes(self) -> dict[str, str]:
        """Return, by kind of measure, everything but a scan's files that its values depend on."""
        common: dict[str, Any] = {"method": "dwi", "shell": self.shell}
        placed = common
        found: dict[str, dict[str, Any]] = {}
        if self.template:
            digest = _digest(self.template.values, self.template.space.key)
            placed = common | {"alignment": self.alignment, "template": digest}
            found |= dict.fromkeys(MAPS, placed)
        if how := self.tracking:
            tracked = {name: getattr(how, name) for name in ("streamlines", "min_fa", "seed")}
            if how.atlas:
                tracked |= placed | {"atlas": _digest(how.atlas.labels, how.atlas.space.key)}
            elif how.label_names:
                tracked |= {"labels": _digest(np.empty(0), read_label_names(how.label_names))}
            found |= dict.fromkeys(EDGES, common | tracked)
        return {kind: json.dumps(recipe, sort_keys=True) for kind, recipe in found.items()}


def _digest(values: np.ndarray, description: object) -> str:
    return hashlib.sha256(values.tobytes() + repr(description).encode()).hexdigest()[:16]


def as_volume(
    grid: Grid, index: np.ndarray, values: np.ndarray, fill: float = np.nan
) -> np.ndarray:
    """Place (voxels, ...) values at `index` in an (i, j, k, ...) volume."""
    volume = np.full((*grid.shape, *values.shape[1:]), fill, values.dtype)
    volume[grid.ijk(index)] = values
    return volume


def open_volume(path: Path, series: bool = False) -> tuple[Image, Grid]:
    """Open an image of voxels. Refuse it unless it is one volume or, if `series`, several."""
    image = open_image(path)
    if not isinstance(image.space, VoxelSpace):
        raise FormatError(f"holds {image.space.plural}, not voxels")
    if series != (image.n_frames > 1):
        raise FormatError("has one volume, not a series" if series else "has several volumes")
    return image, image.space.grid


def read_template(source: str) -> Template:
    if source.lower() == MNI152:
        return _built_in_template()
    path = as_path(source)
    with naming(path):
        image, grid = open_volume(path)
        values = np.nan_to_num(image.values()[0].astype(np.float32), posinf=0, neginf=0)
        if not values.any():
            raise FormatError("holds nothing but zeros")
    inside = np.flatnonzero(values)
    return Template(VoxelSpace(grid, inside), as_volume(grid, inside, values[inside], 0))


@cache
def _built_in_template() -> Template:
    """Return nilearn's white-matter map on a 2 mm grid, within its brain and a 4 mm margin."""
    affine = np.diag([2.0, 2, 2, 1])
    affine[:3, 3] = -96.5, -132.5, -78.5
    grid = Grid.of((97, 115, 97), affine)

    def resampled(tissue: str) -> np.ndarray:
        values, own = mni152(tissue)
        mapping = np.linalg.solve(own.affine, affine)
        return ndimage.affine_transform(values, mapping, output_shape=grid.shape, order=1)

    brain = ndimage.binary_dilation(ndimage.binary_fill_holes(resampled("t1") > 0.2), iterations=2)
    return Template(VoxelSpace(grid, np.flatnonzero(brain.ravel("F"))), resampled("wm"))


def check_regions(atlas: Atlas) -> Atlas:
    """Return the atlas, or refuse it unless it labels voxels and has a fit number of regions."""
    if not isinstance(atlas.space, VoxelSpace):
        raise GeometryError(f"{atlas.name} labels {atlas.space.plural}, but tracking needs voxels.")
    if not 2 <= len(atlas.names) <= MAX_REGIONS:
        raise GeometryError(
            f"Tracking takes 2 to {MAX_REGIONS:,} regions, but {atlas.name} has "
            f"{len(atlas.names):,}."
        )
    return atlas


def read_parcellation(path: Path, label_names: Path | None) -> Atlas:
    return check_regions(read_atlas(str(path), [path], label_names))


def regions_of(paths: Sequence[Path], label_names: Path | None, runner: Runner) -> tuple[str, ...]:
    """Name every region that any of the parcellations has, in the order of their labels."""
    read = partial(outcome_or_reason, _names_in, label_names)
    found = runner.map(read, paths, "Reading parcellations", 2**28)
    names = {name for part in found if not isinstance(part, str) for name in part}
    if not names:
        raise BrainlakeError(str(found[0]))
    keys = {name: key for key, name in read_label_names(label_names).items()} if label_names else {}
    # A name that the table lacks is the label itself, and one that it repeats ends in the label.
    return tuple(sorted(names, key=lambda n: keys.get(n) or int(n.rpartition("(")[2].rstrip(")"))))


def _names_in(label_names: Path | None, path: Path) -> tuple[str, ...]:
    return read_parcellation(path, label_names).names
