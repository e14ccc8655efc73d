"""CIFTI-1 and CIFTI-2.

Read here rather than through nibabel, which refuses CIFTI-1 and the HCP files whose pixdim
is zero, though their XML and data are sound.
"""

import math
import struct
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from nibabel import cifti2

from brainlake.errors import FormatError
from brainlake.formats import binary
from brainlake.formats.image import Image, check_size
from brainlake.spaces.base import Space
from brainlake.spaces.grid import Grid
from brainlake.spaces.regions import EdgeSpace, RegionSpace
from brainlake.spaces.structures import GrayordinateSpace

_EXTENSIONS_START = 544
_CIFTI_EXTENSION = 32
_MAX_HEADER_BYTES = 2**28
_SERIES = ("SERIES", "TIME_POINTS")


def is_cifti(header: Any) -> bool:
    return 3000 <= header["intent_code"] < 3100


def open_cifti(path: Path, header: Any) -> Image:
    """Open a CIFTI file of maps, a time series or a matrix of parcels, given its NIfTI-2 header."""
    root = read_xml(path, header)
    shape = [int(n) for n in header["dim"][5 : header["dim"][0] + 1]]
    axes = {
        int(dimension): element
        for element in root.iter("MatrixIndicesMap")
        for dimension in element.attrib["AppliesToMatrixDimension"].split(",")
    }
    if len(shape) != 2 or sorted(axes) != [0, 1]:
        raise FormatError("is not a two-dimensional CIFTI matrix")
    fast, slow = axes[0], axes[1]
    if (version := float(root.attrib["Version"])) not in (1, 2):
        raise FormatError(f"is CIFTI version {version:g}, but 1 and 2 are known")
    # CIFTI-1 numbers the dimensions the other way round, over the same bytes.
    if version == 1:
        shape, fast, slow = shape[::-1], slow, fast
    check_size(shape, 1)
    dtype, offset = header.get_data_dtype(), header.get_data_offset()
    binary.check_real(dtype)
    binary.check_length(path, offset + math.prod(shape) * dtype.itemsize)

    def stored() -> np.ndarray:
        (flat,) = binary.read_frames(path, offset, dtype, 1, math.prod(shape))
        return binary.rescaled(flat, *header.get_slope_inter()).reshape(shape[::-1])

    if _kind(fast) == _kind(slow) == "PARCELS":
        regions = _regions(slow)
        if regions.key != _regions(fast).key or shape != [regions.size] * 2:
            raise FormatError("has different parcels on its rows and its columns")
        return Image(EdgeSpace(regions), lambda: iter([stored().T.reshape(1, -1)]))

    frames_first = _kind(slow) in ("BRAIN_MODELS", "PARCELS")
    frames, locations = (fast, slow) if frames_first else (slow, fast)
    n_frames, n_locations = shape if frames_first else shape[::-1]
    if _kind(frames) not in (*_SERIES, "SCALARS", "LABELS"):
        raise FormatError("is a dense connectome. Parcellate it, or give its time series")
    counts = [int(model.attrib["IndexCount"]) for model in locations.iter("BrainModel")]
    if (count := sum(map(abs, counts)) or len(locations.findall("Parcel"))) != n_locations:
        raise FormatError(f"lists {count:,} locations, but holds {n_locations:,}")
    space = _space(root, locations)

    def read() -> Iterator[np.ndarray]:
        yield stored().T if frames_first else stored()

    if _kind(frames) in _SERIES:
        return Image(space, read, n_frames, n_frames > 1).timed(_tr(frames))
    names = tuple((name.text or "").strip() for name in frames.iter("MapName"))
    return Image(space, read, n_frames, map_names=names if len(names) == n_frames else ())


def read_xml(path: Path, header: Any) -> Element:
    """Read the XML of the header extension that says what a CIFTI file's axes are."""
    end = header.get_data_offset()
    if not _EXTENSIONS_START < end <= _MAX_HEADER_BYTES:
        raise FormatError(f"declares a CIFTI header of {end:,} bytes")
    with binary.open_binary(path) as file:
        raw = file.read(end)
    if len(raw) < end:
        raise FormatError("is cut short inside its header")
    start = _EXTENSIONS_START
    while start + 8 <= end:
        size, code = struct.unpack_from(f"{header.endianness}ii", raw, start)
        if code == _CIFTI_EXTENSION:
            return ElementTree.fromstring(raw[start + 8 : start + size].rstrip(b"\0").strip())
        start += max(size, 16)
    raise FormatError("has a CIFTI intent code but no CIFTI extension")


def _kind(axis: Element) -> str:
    return axis.attrib["IndicesMapToDataType"].removeprefix("CIFTI_INDEX_TYPE_")


def _tr(axis: Element) -> float | None:
    if "TimeStep" in axis.attrib:
        unit = {"NIFTI_UNITS_MSEC": 1e-3, "NIFTI_UNITS_USEC": 1e-6}
        return float(axis.attrib["TimeStep"]) * unit.get(axis.get("TimeStepUnits", ""), 1)
    if axis.get("SeriesUnit") != "SECOND":
        return None
    return float(axis.attrib["SeriesStep"]) / 10.0 ** -int(axis.get("SeriesExponent", 0))


def _regions(axis: Element) -> RegionSpace:
    return RegionSpace(tuple(parcel.attrib["Name"] for parcel in axis.iter("Parcel")))


def _space(root: Element, axis: Element) -> Space:
    if _kind(axis) == "PARCELS":
        return _regions(axis)
    if _kind(axis) != "BRAIN_MODELS":
        raise FormatError("has neither grayordinates nor parcels")
    models = tuple(
        (
            int(model.attrib["IndexOffset"]),
            int(model.attrib["IndexCount"]),
            model.attrib["BrainStructure"].removeprefix("CIFTI_STRUCTURE_"),
            int(model.get("SurfaceNumberOfVertices") or model.get("SurfaceNumberOfNodes") or 0)
            * model.attrib["ModelType"].endswith("SURFACE"),
            "".join(model.itertext()),
        )
        for model in axis.iter("BrainModel")
    )
    volume = next(root.iter("Volume"), None)
    if volume is None:
        return _grayordinates(models, None)
    exponent = int(volume[0].get("MeterExponent", -3))
    grid = volume.attrib["VolumeDimensions"], volume[0].text or "", exponent
    return _grayordinates(models, grid)


@lru_cache(maxsize=8)
def _grayordinates(
    models: tuple[tuple[int, int, str, int, str], ...], volume: tuple[str, str, int] | None
) -> GrayordinateSpace:
    """Build the space that a file's brain models list, and check that they are consistent.

    A model is (offset, count, structure, vertices of its mesh or 0, indices as text), and `volume`
    is (shape, affine, exponent of its unit). Cached, because a study's files all repeat the same
    long lists of indices.
    """
    grid = None
    if volume and not all(model[3] for model in models):
        affine = np.array(volume[1].split(), dtype=float).reshape(4, 4)
        affine[:3] *= 10.0 ** (volume[2] + 3)
        grid = Grid.of(volume[0].split(","), affine)
    parts: dict[str, np.ndarray] = {}
    mesh_sizes = {}
    for offset, count, name, n_vertices, text in sorted(models):
        index = np.array(text.split(), dtype=np.int64)
        if name in parts and (name in mesh_sizes) != bool(n_vertices):
            raise FormatError(
                f"has {name} both as a surface and as voxels. CIFTI allows that, but brainlake "
                "takes one of them for each structure"
            )
        if n_vertices:
            mesh_sizes[name] = n_vertices
            # CIFTI-1 leaves the list out when it would name every vertex.
            index = index if len(index) or count != n_vertices else np.arange(count)
            if index.min() < 0 or index.max() >= n_vertices:
                raise FormatError(f"lists vertices that the {name} mesh does not have")
        elif grid is None:
            raise FormatError(f"lists voxels for {name}, but no volume")
        else:
            index = grid.index(index.reshape(-1, 3).T)
        expected_offset = sum(map(len, parts.values()))
        if name in parts or offset != expected_offset or not len(set(index)) == len(index) == count:
            raise FormatError(f"has an inconsistent list of locations for {name}")
        parts[name] = index
    return GrayordinateSpace.from_parts(parts, mesh_sizes, grid)


def write_cifti(
    path: Path, space: GrayordinateSpace, values: np.ndarray, name: str, tr: float | None = None
) -> None:
    """Write (locations) values as a dscalar, or (frames, locations) as a dtseries."""
    # CIFTI wants each structure's locations side by side.
    order = np.concatenate(list(space.parts().values()))
    coordinates = {key: array[order] for key, array in space.coordinates().items()}
    grid = space.grid if space.volume() else None
    locations = cifti2.BrainModelAxis(
        np.char.add("CIFTI_STRUCTURE_", coordinates["structure"].astype(str)),
        voxel=np.column_stack([coordinates[axis] for axis in "ijk"]),
        vertex=coordinates["mesh_index"],
        affine=grid.affine if grid else None,
        volume_shape=grid.shape if grid else None,
        nvertices={f"CIFTI_STRUCTURE_{key}": size for key, size in space.mesh_sizes.items()},
    )
    if values.ndim == 1:
        frames, intent = cifti2.ScalarAxis([name]), "ConnDenseScalar"
    else:
        frames, intent = cifti2.SeriesAxis(0, tr or 1.0, len(values)), "ConnDenseSeries"
    image = cifti2.Cifti2Image(np.atleast_2d(values)[:, order].astype("f4"), (frames, locations))
    image.nifti_header.set_intent(intent, name=intent)
    image.to_filename(path)
