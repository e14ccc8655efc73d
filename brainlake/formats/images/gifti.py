"""GIFTI maps, time series and meshes."""

from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from nibabel import gifti

from brainlake.errors import FormatError
from brainlake.formats import binary
from brainlake.formats.hemispheres import vertex_space
from brainlake.formats.image import Image, ReadOptions
from brainlake.spaces.base import SurfacePart
from brainlake.spaces.mesh import Mesh

_STRUCTURE = "AnatomicalStructurePrimary"
_STRUCTURES = {"left": "CortexLeft", "right": "CortexRight"}
_POINTSET, _TRIANGLE, _TIME_SERIES, _NODE_INDEX = 1008, 1009, 2001, 2002
_NOT_VALUES = (_POINTSET, _TRIANGLE, _NODE_INDEX)


def _declared_side(image: Any) -> str | None:
    sides = {name: side for side, name in _STRUCTURES.items()}
    declared = (sides.get(part.meta.get(_STRUCTURE)) for part in (image, *image.darrays))
    return next(filter(None, declared), None)


def open_gifti(path: Path, options: ReadOptions) -> Image:
    image = nib.load(path, mmap=False)
    arrays = [array for array in image.darrays if array.intent not in _NOT_VALUES]
    if not arrays:
        raise FormatError("holds a mesh, but no values on it")
    if arrays[0].intent in binary.VECTOR_INTENTS and (len(arrays) > 1 or arrays[0].data.ndim > 1):
        raise FormatError("holds vectors or colours, not one value per vertex")
    sizes = {len(array.data) for array in arrays}
    if len(sizes) > 1 or any(array.data.ndim > 2 for array in arrays):
        raise FormatError("holds arrays of different shapes")
    n_vertices = sizes.pop()
    values = np.concatenate([array.data.reshape(n_vertices, -1).T for array in arrays])
    for index in image.get_arrays_from_intent(_NODE_INDEX)[:1]:
        values = values[:, _in_mesh_order(index.data.ravel(), n_vertices)]
    space = vertex_space(path, n_vertices, options.hemisphere, _declared_side(image))

    names = tuple(array.meta.get("Name", "") for array in arrays)
    named_maps = arrays[0].intent != _TIME_SERIES and all(names) and not names[0].startswith("#")
    named_maps &= len(set(names)) == len(values)
    step = float(arrays[0].meta.get("TimeStep") or image.meta.get("TimeStep") or 0)
    # The standard says seconds; FreeSurfer writes milliseconds.
    tr = step / 1000 if step > 50 else step or None
    is_series = len(values) > 1 and (tr is not None or not named_maps)
    map_names = names if named_maps else ()
    return Image(space, lambda: iter([values]), len(values), is_series, None, map_names).timed(tr)


def _in_mesh_order(vertices: np.ndarray, count: int) -> np.ndarray:
    """Return the order that sorts values by vertex.

    AFNI lists the vertex of each value, and may leave some out, which is refused.
    """
    order = np.argsort(vertices)
    if not np.array_equal(vertices[order], np.arange(count)):
        raise FormatError(
            "has values for only some vertices, and does not say how many its mesh has. Fill it "
            "up, as AFNI's `ConvertDset -pad_to_node` does"
        )
    return order


def read_gifti_mesh(path: Path) -> tuple[Mesh, str | None]:
    """Read a mesh, and the hemisphere that the file declares, if any."""
    image = nib.load(path, mmap=False)
    found = {array.intent: array.data for array in image.darrays}
    if _POINTSET not in found or _TRIANGLE not in found:
        raise FormatError("holds no mesh")
    return Mesh(found[_POINTSET], found[_TRIANGLE]), _declared_side(image)


def write_gifti(
    path: Path, side: str, part: SurfacePart, values: np.ndarray, name: str, tr: float | None = None
) -> None:
    """Write one hemisphere of (locations) or (frames, locations) values."""
    frames = part.on_mesh(np.atleast_2d(values))
    intent = "NIFTI_INTENT_NONE" if values.ndim == 1 else "NIFTI_INTENT_TIME_SERIES"
    meta = {"Name": name, **({"TimeStep": str(tr)} if tr else {})}
    arrays = [gifti.GiftiDataArray(frame, intent, meta=meta) for frame in frames]
    structure = gifti.GiftiMetaData({_STRUCTURE: _STRUCTURES.get(side, "Other")})
    gifti.GiftiImage(darrays=arrays, meta=structure).to_filename(path)
