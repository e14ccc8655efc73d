"""FreeSurfer's annotations: a colour per vertex, then a table that names the colours.

Read here because nibabel pairs names and colours wrongly when the table's numbers have gaps, as
those taken from FreeSurferColorLUT do, and gives a colour that the table lacks its neighbour's row.
"""

from pathlib import Path

import numpy as np

from brainlake.errors import FormatError
from brainlake.formats.hemispheres import vertex_space
from brainlake.formats.image import Image, ReadOptions, check_size, held
from brainlake.formats.text.decoding import read_bounded

_PACKING = np.array([1, 2**8, 2**16])


class _Fields:
    """A reader of big-endian integers and counted strings, one after another."""

    def __init__(self, raw: bytes) -> None:
        self.rest = memoryview(raw)

    def _take(self, count: int) -> memoryview:
        if not 0 <= count <= len(self.rest):
            raise FormatError("is cut short, or declares an impossible size")
        taken, self.rest = self.rest[:count], self.rest[count:]
        return taken

    def numbers(self, count: int) -> np.ndarray:
        return np.frombuffer(self._take(4 * count), ">i4")

    def number(self) -> int:
        return int(self.numbers(1)[0])

    def text(self) -> str:
        return bytes(self._take(self.number())).rstrip(b"\0").decode(errors="replace")


def read_annot(path: Path) -> tuple[np.ndarray, dict[int, str]]:
    """Read each vertex's number in the colour table, or -1, and the names of those numbers."""
    fields = _Fields(read_bounded(path))
    n_vertices = fields.number()
    check_size([n_vertices], 1)
    vertices, colours = fields.numbers(2 * n_vertices).reshape(-1, 2).T
    if not np.array_equal(np.sort(vertices), np.arange(n_vertices)):
        raise FormatError("does not list each vertex once")
    if not fields.rest or not fields.number():
        raise FormatError("has no colour table to name its labels")
    count = fields.number()
    numbered = count < 0  # Version 2 begins with minus its version, and the highest number.
    if numbered:
        fields.number()
    fields.text()
    numbers: dict[int, int] = {}
    names = {}
    for row in range(fields.number() if numbered else count):
        number = fields.number() if numbered else row
        names[number] = fields.text()
        numbers.setdefault(int(fields.numbers(4)[:3] @ _PACKING), number)
    labels = [numbers.get(colour, -1) for colour in colours[np.argsort(vertices)].tolist()]
    return np.array(labels), names


def open_annot(path: Path, options: ReadOptions) -> Image:
    labels, _ = read_annot(path)
    return held(vertex_space(path, len(labels), options.hemisphere), labels)
