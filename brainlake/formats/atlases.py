"""Atlas files: CIFTI dlabel, FreeSurfer annot, GIFTI labels, and label volumes with a table."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np

from brainlake.errors import FormatError, GeometryError, listed
from brainlake.formats import binary
from brainlake.formats.faults import reading
from brainlake.formats.hemispheres import vertex_space
from brainlake.formats.image import ReadOptions
from brainlake.formats.images import cifti
from brainlake.formats.images.annot import read_annot
from brainlake.formats.registry import open_image
from brainlake.formats.side_files.label_names import read_label_names
from brainlake.spaces.atlases import Atlas
from brainlake.spaces.base import Space
from brainlake.spaces.structures import VertexSpace

_NO_REGION = re.compile(
    r"\?+|([lr]h?[._-])?(unknown|(background\+)?(freesurfer_defined_)?medial.?wall)|background",
    re.IGNORECASE,
)


def read_atlas(
    name: str, paths: Sequence[Path], table: Path | None = None, map: str | None = None
) -> Atlas:
    """Read an atlas from one file, or one per hemisphere.

    `table` names the labels, in place of the file's own names. `map` picks one of several maps.
    """
    given = read_label_names(table) if table else {}
    parts = []
    for path in paths:
        with reading(path):
            space, keys, names = (
                _read_annot(path) if path.suffix == ".annot" else _read_label_image(path, map)
            )
            if table and not given.keys() & set(np.unique(keys).tolist()) - {0}:
                raise FormatError(f"holds none of the labels that {table} names")
            names = given or names
            empty = [key for key, title in names.items() if _NO_REGION.fullmatch(title)]
            keys = np.where(np.isin(keys, empty), 0, keys)
            if not keys.any():
                raise FormatError("labels no location")
        if space.fitted_to_values:
            space, keys = space.keeping(keys != 0), keys[keys != 0]
        parts.append(Atlas.from_keys(name, space, keys, names))
    atlas = parts[0] if len(parts) == 1 else _join_hemispheres(parts, paths)
    return replace(atlas, freesurfer=all(path.suffix == ".annot" for path in paths))


def _read_annot(path: Path) -> tuple[Space, np.ndarray, dict[int, str]]:
    numbers, names = read_annot(path)
    # The first row is often a real region, so keys start at 1.
    titles = {number + 1: name for number, name in names.items()}
    return vertex_space(path, len(numbers), None), numbers + 1, titles


def _read_label_image(path: Path, map: str | None) -> tuple[Space, np.ndarray, dict[int, str]]:
    image = open_image(path, ReadOptions(map=map))
    if image.n_frames > 1:
        raise FormatError(f"has {image.n_frames} frames, but an atlas has one. Pick one with --map")
    if not image.space.surfaces() and not image.space.volume():
        raise FormatError(f"holds {image.space.plural}, but an atlas labels voxels or vertices")
    values = np.nan_to_num(image.values()[0], nan=0, posinf=0.5, neginf=0.5)
    keys = np.rint(values).astype(np.int64)
    if np.abs(values - keys).max() > 1e-3:
        raise FormatError("holds fractions, but labels are whole numbers")
    return image.space, np.maximum(keys, 0), _own_names(path, image.space, map)


def _own_names(path: Path, space: Space, map: str | None) -> dict[int, str]:
    if ".gii" in path.suffixes:
        return {label.key: label.label or "" for label in nib.load(path).labeltable.labels}
    if space.dim != "grayordinate":
        return {}
    header = nib.Nifti2Header(binary.read_start(path, 540), check=False)
    maps = list(cifti.read_xml(path, header).iter("NamedMap"))
    titles = [(named.findtext("MapName") or "").strip() for named in maps]
    chosen = titles.index(map) if map and titles.count(map) == 1 else int(map or 1) - 1
    labels = maps[chosen].iter("Label") if maps else ()
    return {int(label.attrib["Key"]): (label.text or "").strip() for label in labels}


def _join_hemispheres(parts: list[Atlas], paths: Sequence[Path]) -> Atlas:
    sides = [side for part in parts for side in part.space.surfaces()]
    if sorted(sides) != ["left", "right"] or any(part.space.dim != "vertex" for part in parts):
        raise GeometryError(
            f"An atlas is one file, or a left and a right surface file, not {listed(paths)}. "
            "Names such as lh.aparc.annot and rh.aparc.annot tell the hemispheres."
        )
    left, right = parts if sides[0] == "left" else parts[::-1]
    shared = set(left.names) & set(right.names)
    names = [
        f"{prefix}_{name}" if shared else name
        for prefix, part in (("lh", left), ("rh", right))
        for name in part.names
    ]
    labels = np.append(left.labels, np.where(right.labels, right.labels + len(left.names), 0))
    space = VertexSpace.whole({"left": left.space.size, "right": right.space.size})
    return Atlas(left.name, space, labels, tuple(names))
