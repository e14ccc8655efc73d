"""BrainSuite's .dfs surfaces: a mesh, and sections of values per vertex at absolute offsets."""

import struct
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from brainlake.errors import FormatError
from brainlake.formats import binary
from brainlake.formats.hemispheres import vertex_space
from brainlake.formats.image import Image, ReadOptions, check_size
from brainlake.spaces.mesh import Mesh

_HEADER_BYTES = 184
_FIELDS_START, _FIELDS = 12, "12i"
# Bytes per vertex of the sections that the last fields locate: normals, uv, colours, labels and
# attributes.
_SECTION_BYTES = (12, 8, 12, 2, 4)


@dataclass(frozen=True)
class _Header:
    order: str
    triangles: int  # this and the last two are offsets
    n_triangles: int
    n_vertices: int
    labels: int
    attributes: int

    @property
    def vertices(self) -> int:
        return self.triangles + 12 * self.n_triangles


def _read_header(path: Path) -> _Header:
    with path.open("rb") as file:
        raw = file.read(_FIELDS_START + struct.calcsize(_FIELDS))
    order = {b"DFS_LE": "<", b"DFS_BE": ">"}.get(raw[:6])
    if order is None:
        raise FormatError("has no DFS header")
    binary.check_length(path, _FIELDS_START + struct.calcsize(_FIELDS))
    fields = struct.unpack_from(order + _FIELDS, raw, _FIELDS_START)
    header = _Header(order, fields[0], fields[3], fields[4], fields[10], fields[11])
    check_size([header.n_vertices], 1)
    if min(fields) < 0:
        raise FormatError("declares a negative size or offset")
    sections = [(header.triangles, 12 * (header.n_triangles + header.n_vertices))]
    offsets = zip(fields[-len(_SECTION_BYTES) :], _SECTION_BYTES, strict=True)
    sections += [(start, size * header.n_vertices) for start, size in offsets if start]
    end = len(raw)
    for start, size in sorted(sections):
        if start < end:
            raise FormatError("has a damaged header: the blocks that it declares overlap")
        end = start + size
    binary.check_length(path, end)
    return header


def open_dfs(path: Path, options: ReadOptions) -> Image:
    """Open a surface's attributes, such as thickness, or else its labels."""
    header = _read_header(path)
    offset, kind = (header.attributes, "f4") if header.attributes else (header.labels, "u2")
    if not offset:
        raise FormatError("holds a mesh, but no values on it")
    space = vertex_space(path, header.n_vertices, options.hemisphere)
    dtype = np.dtype(header.order + kind)
    return Image(space, lambda: iter([np.fromfile(path, dtype, space.size, offset=offset)[None]]))


def read_dfs_mesh(path: Path) -> Mesh:
    header = _read_header(path)
    vertices = np.fromfile(path, f"{header.order}f4", 3 * header.n_vertices, offset=header.vertices)
    # Vertex numbers, read as coordinates, are smaller than any real one.
    if ((vertices != 0) & (np.abs(vertices) < np.finfo("f4").tiny)).any():
        raise FormatError("has a damaged header: its triangles reach into its vertices")
    corners = np.fromfile(
        path, f"{header.order}i4", 3 * header.n_triangles, offset=header.triangles
    )
    return Mesh(vertices.astype("f4").reshape(-1, 3), corners.astype("i4").reshape(-1, 3))


def write_dfs(path: Path, mesh: Mesh, values: np.ndarray, colours: np.ndarray) -> None:
    """Write a mesh with a value and an RGB colour from 0 to 1 per vertex.

    BrainSuite shows the colours.
    """
    sections = [mesh.triangles.astype("<i4"), *(a.astype("<f4") for a in (mesh.vertices, colours))]
    *_, colours_at, values_at = np.cumsum(
        [_HEADER_BYTES, *(section.nbytes for section in sections)]
    )
    counts = len(mesh.triangles), len(mesh.vertices)
    fields = _HEADER_BYTES, 0, 0, *counts, 0, 0, 0, 0, colours_at, 0, values_at
    with path.open("wb") as file:
        header = b"DFS_LE v2.0\0" + struct.pack(f"<{_FIELDS}", *fields)
        file.write(header.ljust(_HEADER_BYTES, b"\0"))
        for section in (*sections, values.astype("<f4")):
            file.write(section.tobytes())
