"""FreeSurfer's own formats: values per vertex (lh.thickness), surfaces and stats files."""

import re
import struct
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np

from brainlake.errors import FormatError, listed
from brainlake.formats import binary
from brainlake.formats.hemispheres import vertex_space
from brainlake.formats.image import Image, ReadOptions, check_size, held
from brainlake.formats.text.decoding import read_text
from brainlake.spaces.mesh import Mesh
from brainlake.spaces.regions import RegionSpace

_CURV_MAGIC, _CURV_HEADER = b"\xff\xff\xff", 15
_TRIANGLES_MAGIC = b"\xff\xff\xfe"
# What aparcstats2table appends to a region's name for each column.
SURFACE_COLUMNS = {
    "ThickAvg": "thickness",
    "SurfArea": "area",
    "GrayVol": "volume",
    "MeanCurv": "meancurv",
}


def is_curv(path: Path) -> bool:
    """Tell whether a file holds values per vertex in FreeSurfer's format, as lh.thickness does."""
    with path.open("rb") as file:
        return file.read(3) == _CURV_MAGIC


def open_curv(path: Path, options: ReadOptions) -> Image:
    binary.check_length(path, _CURV_HEADER)
    with path.open("rb") as file:
        n_vertices, _, per_vertex = struct.unpack(">3x3i", file.read(_CURV_HEADER))
    check_size([n_vertices], per_vertex)
    if per_vertex != 1:
        raise FormatError(f"declares {per_vertex} values per vertex, not 1")
    binary.check_length(path, _CURV_HEADER + 4 * n_vertices)
    space = vertex_space(path, n_vertices, options.hemisphere)
    dtype = np.dtype(">f4")
    return Image(space, lambda: binary.read_frames(path, _CURV_HEADER, dtype, 1, n_vertices))


def read_surface_file(path: Path) -> Mesh:
    """Read a mesh such as lh.white.

    Its length is checked first, because nibabel would allocate whatever sizes it declares.
    """
    with path.open("rb") as file:
        if file.read(3) != _TRIANGLES_MAGIC:
            raise FormatError("is no GIFTI, BrainSuite, VTK or FreeSurfer mesh of triangles")
        file.readline(), file.readline()  # who made it, and an empty line
        n_vertices, n_triangles = struct.unpack(">2I", file.read(8))
        binary.check_length(path, file.tell() + 12 * (n_vertices + n_triangles))
    return Mesh(*nib.freesurfer.read_geometry(path))


@dataclass(frozen=True)
class Stats:
    """The content of a stats file, such as aseg.stats or lh.aparc.stats."""

    columns: dict[str, list[str]]
    summaries: dict[str, float]  # the `# Measure` lines, by name
    hemisphere: str  # "lh", "rh", or "" for a segmentation


def read_stats(path: Path) -> Stats:
    text = read_text(path)
    header = re.search(r"^# ColHeaders +(.*)", text, re.MULTILINE)
    if header is None or "StructName" not in (names := header[1].split()):
        raise FormatError("has no ColHeaders line with StructName, so it is no whole stats file")
    rows = [line.split() for line in text[header.end() :].split("\n") if line.strip("# \t")]
    rows = [row for row in rows if not row[0].startswith("#")]
    declared = re.search(r"^# NRows +(\d+)", text, re.MULTILINE)
    whole = rows and all(len(row) == len(names) for row in rows)
    if not whole or (declared and len(rows) < int(declared[1])):
        raise FormatError(f"is cut short, or has a row without {len(names)} cells")
    side = re.search(r"^# hemi +([lr]h)", text, re.MULTILINE)
    # Version 5.3 leaves out a comma before some descriptions.
    measures = re.findall(r"^# Measure [^,\n]*, *([^,\s]+).*, *([-\d.e+]+), [^,\n]*$", text, re.M)
    columns = dict(zip(names, map(list, zip(*rows, strict=True)), strict=True))
    return Stats(columns, {name: float(value) for name, value in measures}, side[1] if side else "")


def open_stats(path: Path, options: ReadOptions) -> Image:
    """Open one column of a stats file, with regions named as in FreeSurfer's group tables."""
    stats = read_stats(path)
    column = options.variable or ("ThickAvg" if "ThickAvg" in stats.columns else "Volume_mm3")
    if column not in stats.columns or column == "StructName":
        have = listed(name for name in stats.columns if name != "StructName")
        raise FormatError(f"has no column {column!r} of numbers. Pick with --variable: {have}")
    names = [region_name(name) for name in stats.columns["StructName"]]
    if stats.hemisphere and "NumVert" in stats.columns:
        suffix = SURFACE_COLUMNS.get(column, column.lower())
        names = [f"{stats.hemisphere}_{name}_{suffix}" for name in names]
    return held(RegionSpace(tuple(names)), np.array(stats.columns[column], dtype=np.float64))


def region_name(name: str) -> str:
    """Return one spelling for the regions that were renamed between versions 5, 6 and 7."""
    return name.replace("Thalamus-Proper", "Thalamus").replace("&", "_and_")
