"""Reading plain and gzipped binary files, and noticing when they are cut short."""

import io
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, cast

import numpy as np
from isal import igzip, isal_zlib

from brainlake.errors import FormatError

_GZIP_MAGIC = b"\x1f\x8b"
_PIECE_BYTES = 32 * 2**20
# NIfTI's and GIFTI's codes for matrices, vectors, points, triangles, quaternions and colours.
VECTOR_INTENTS = (*range(1004, 1011), 2003, 2004)


def is_gzipped(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(2) == _GZIP_MAGIC


def open_binary(path: Path) -> BinaryIO:
    """Open a file for reading, and inflate it if it is gzipped.

    The content tells that, not the name: browsers and people rename gzipped files.
    """
    return cast(BinaryIO, igzip.open(path, "rb")) if is_gzipped(path) else path.open("rb")


def read_start(path: Path, count: int) -> bytes:
    """Read the first bytes, without the large buffers that a gzip reader fills."""
    with path.open("rb", buffering=0) as file:
        raw = file.read(count + 4096)
    if not raw.startswith(_GZIP_MAGIC):
        return raw[:count]
    start = isal_zlib.decompressobj(wbits=31).decompress(raw, count)
    if len(start) == count:
        return start
    with open_binary(path) as inflated:
        return inflated.read(count)


def check_length(path: Path, needed: int) -> None:
    """Refuse a file with fewer bytes than its header promises."""
    with path.open("rb", buffering=0) as file:
        magic, length = file.read(2), file.seek(0, io.SEEK_END)
        if magic == _GZIP_MAGIC:
            file.seek(-4, io.SEEK_END)
            # A gzip trailer gives the length modulo 4 GiB. Only a surprise there (a footer,
            # several members, a cut) is worth inflating the whole file for.
            if int.from_bytes(file.read(4), "little") == needed % 2**32:
                return
            with open_binary(path) as inflated:
                length = sum(map(len, iter(lambda: inflated.read(_PIECE_BYTES), b"")))
    if length < needed:
        raise FormatError(f"is cut short: {length:,} bytes where its header needs {needed:,}")


def read_frames(
    path: Path, offset: int, dtype: np.dtype, n_frames: int, n_locations: int
) -> Iterator[np.ndarray]:
    """Yield consecutive frames in pieces of bounded size."""
    frame_bytes = n_locations * dtype.itemsize
    step = max(1, _PIECE_BYTES // frame_bytes)
    with open_binary(path) as file:
        file.read(offset)
        for start in range(0, n_frames, step):
            count = min(step, n_frames - start)
            raw = file.read(count * frame_bytes)
            if len(raw) < count * frame_bytes:
                raise FormatError("is cut short")
            yield np.frombuffer(raw, dtype).reshape(count, n_locations)
        # gzip compares its checksum only on reaching the end.
        while file.read(2**16):
            pass


def rescaled(values: np.ndarray, slope: float | None, intercept: float | None) -> np.ndarray:
    """Apply a header's slope and intercept, in float64, unless they change nothing."""
    if slope is None or (slope == 1 and not intercept):
        return values
    return values * np.float64(slope) + (intercept or 0.0)


def check_real(dtype: np.dtype) -> None:
    """Refuse a type that is neither integer nor floating point."""
    if dtype.kind not in "iuf":
        raise FormatError(f"holds colours or complex numbers ({dtype}), not one value per location")
