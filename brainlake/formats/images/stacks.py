"""Access to one volume of a 4-D file whose fourth axis is subjects.

A gzipped file is indexed once, so that the volumes before the wanted one are not inflated again.
"""

import threading
import zlib
from functools import lru_cache
from pathlib import Path
from typing import Any

from brainlake.errors import FormatError
from brainlake.formats.binary import is_gzipped

_READ_BYTES = 2**16
_GZIP = 16 + zlib.MAX_WBITS
Mark = tuple[int, Any]  # a place in the file, and the inflater's state there


def read_frame(path: Path, offset: int, size: int, frame: int, n_frames: int) -> bytes:
    """Read the bytes of one frame, of `n_frames` that take `size` bytes each from `offset` on."""
    if not is_gzipped(path):
        with path.open("rb") as file:
            file.seek(offset + frame * size)
            return file.read(size)
    status = path.stat()
    stamp = status.st_size, status.st_mtime_ns, status.st_ctime_ns
    return _index(path, stamp, offset, size, n_frames).read(frame)


@lru_cache(maxsize=2)
def _index(path: Path, stamp: tuple[int, ...], offset: int, size: int, count: int) -> "_Index":
    return _Index(path, offset, size, count)


class _Index:
    """The inflater's state at the start of each frame, about 40 kB each, from one checked pass."""

    def __init__(self, path: Path, offset: int, size: int, count: int) -> None:
        self.path, self.size, self.lengths = path, size, [offset, *[size] * count]
        self.marks: list[Mark] = []
        self.fault: Exception | None = None
        self.lock = threading.Lock()

    def read(self, frame: int) -> bytes:
        with self.lock:
            if not self.marks and not self.fault:
                try:
                    self.marks = self._mark_frames()
                except (zlib.error, FormatError) as error:
                    self.fault = error
        if self.fault:
            raise FormatError(f"is damaged or cut short ({self.fault})")
        return self._inflate(self.marks[frame], self.size)[0]

    def _mark_frames(self) -> list[Mark]:
        marks: list[Mark] = [(0, zlib.decompressobj(_GZIP))]
        for length in self.lengths:
            raw, mark = self._inflate(marks[-1], length)
            if len(raw) < length:
                raise FormatError("it ends early")
            marks.append(mark)
        self._inflate(marks[-1], _READ_BYTES)  # gzip compares its checksum only at the end
        return marks[1:]

    def _inflate(self, mark: Mark, length: int) -> tuple[bytes, Mark]:
        position, inflater, pieces = mark[0], mark[1].copy(), []
        with self.path.open("rb") as file:
            while length:
                file.seek(position)
                raw = file.read(_READ_BYTES)
                if inflater.eof:
                    if not raw.startswith(b"\x1f\x8b"):
                        break
                    inflater = zlib.decompressobj(_GZIP)  # bgzip writes many members
                piece = inflater.decompress(raw, length)
                if not raw and not piece:
                    break
                left = inflater.unused_data if inflater.eof else inflater.unconsumed_tail
                position, length = position + len(raw) - len(left), length - len(piece)
                pieces.append(piece)
        return b"".join(pieces), (position, inflater)
