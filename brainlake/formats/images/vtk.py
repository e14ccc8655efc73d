"""Triangle meshes in VTK's legacy text format, as subcortical shape tools write them."""

from pathlib import Path

import numpy as np

from brainlake.errors import FormatError
from brainlake.formats.text.decoding import read_bounded
from brainlake.spaces.mesh import Mesh


def read_vtk_mesh(path: Path) -> Mesh:
    words = read_bounded(path).split()
    if not {b"ASCII", b"POINTS", b"POLYGONS"} <= set(words):
        raise FormatError("is not a VTK mesh in text form. Convert it to GIFTI")

    def section(keyword: bytes, skip: int, count: int) -> np.ndarray:
        start = words.index(keyword) + skip
        if not 0 < count <= len(words) - start:
            raise FormatError("is cut short")
        return np.array(words[start : start + count], dtype=np.float64)

    def whole_section(keyword: bytes, skip: int, count: int) -> np.ndarray:
        following = words[words.index(keyword) + skip + count :][:1]
        if following and not following[0][:1].isalpha():
            raise FormatError(f"has more numbers under {keyword.decode()} than it declares")
        return section(keyword, skip, count)

    n_points, (n_cells, n_corners) = int(section(b"POINTS", 1, 1)[0]), section(b"POLYGONS", 1, 2)
    # Since version 5 the corners have a section of their own, and one cell more is declared.
    if b"CONNECTIVITY" in words:
        corners = whole_section(b"CONNECTIVITY", 2, int(n_corners))
        even = n_corners == 3 * (n_cells - 1)
    else:
        corners = whole_section(b"POLYGONS", 3, int(n_corners))
        even = n_corners == 4 * n_cells and (corners[::4] == 3).all()
        corners = np.delete(corners, slice(None, None, 4))
    if not even:
        raise FormatError("has polygons that are not triangles")
    vertices = whole_section(b"POINTS", 3, 3 * n_points).astype(np.float32)
    return Mesh(vertices.reshape(-1, 3), corners.astype(np.int32).reshape(-1, 3))
