"""Reads and writes the shard files of float32 arrays, as Zarr's sharding codec defines them.

This is done here because zarr-python spends about a millisecond on every chunk, and zarrs skips the
checksums when it reads part of a shard, so that a flipped bit comes back as a value.
"""

import itertools
import math
import os
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO, Self

import google_crc32c
import numpy as np
from numcodecs import blosc

from brainlake.errors import DamagedStoreError
from brainlake.store.layout import TEMPORARY

_CHECKSUM_BYTES = 4
_NO_CHUNK = 2**64 - 1
Index = tuple[int, ...]


@dataclass(frozen=True)
class ShardedArray:
    """A sharded float32 array on disk, of which every read is checked against its checksums."""

    folder: Path
    shard_shape: Index
    chunk_shape: Index

    @classmethod
    def at(cls, folder: Path, metadata: dict[str, Any]) -> Self:
        """Describe the array in `folder` from its Zarr metadata."""
        shard = metadata["chunk_grid"]["configuration"]["chunk_shape"]
        chunk = metadata["codecs"][0]["configuration"]["chunk_shape"]
        return cls(folder, tuple(shard), tuple(chunk))

    @property
    def _chunks_per_shard(self) -> Index:
        return tuple(s // c for s, c in zip(self.shard_shape, self.chunk_shape, strict=True))

    def read(self, rows: np.ndarray, box: Sequence[slice], out: np.ndarray) -> None:
        """Fill `out` with the given rows, in any order, and `box` of the other axes."""
        chunk, (height, *inner) = np.empty(self.chunk_shape, "<f4"), self.chunk_shape
        slabs = rows // self.shard_shape[0]
        order = np.argsort(slabs, kind="stable")
        for places in np.split(order, np.flatnonzero(np.diff(slabs[order])) + 1):
            slab, local = divmod(rows[places], self.shard_shape[0])
            layers = [
                (layer, _as_slice(places[hit]), _as_slice(local[hit] % height))
                for layer in np.unique(local // height).tolist()
                for hit in [local // height == layer]
            ]
            for shard, in_shard, in_box in _pieces(box, self.shard_shape[1:]):
                part = out[(slice(None), *in_box)]
                with self._open((int(slab[0]), *shard)) as file:
                    index = self._read_index(file)
                    for position, source, target in _pieces(in_shard, inner):
                        for layer, out_rows, chunk_rows in layers:
                            self._read_chunk(file, index[(layer, *position)], chunk)
                            part[(out_rows, *target)] = chunk[(chunk_rows, *source)]

    def write(self, region: Sequence[slice], values: np.ndarray) -> None:
        """Write the shards of a region, which must start where a shard does.

        Whatever the region leaves of them is NaN. Use this only for files that no reader can see
        yet, and that no other task writes.
        """
        chunk = np.empty(self.chunk_shape, "<f4")
        for shard, in_shard, in_values in _pieces(region, self.shard_shape):
            if any(part.start for part in in_shard):
                raise ValueError(f"{region} starts inside a shard of {self.shard_shape}")
            path = self._path(shard)
            path.parent.mkdir(parents=True, exist_ok=True)
            index = np.full((*self._chunks_per_shard, 2), _NO_CHUNK, "<u8")
            # Renamed into place, because a cluster may run the same task twice.
            temporary = path.with_name(f"{TEMPORARY}{uuid.uuid4().hex}")
            with temporary.open("xb") as file:
                for position, target, source in _pieces(in_shard, self.chunk_shape):
                    piece = values[in_values][source]
                    if piece.shape != chunk.shape:
                        chunk.fill(np.nan)
                    chunk[target] = piece
                    packed = blosc.compress(chunk, b"lz4", 5, blosc.SHUFFLE)
                    index[position] = file.tell(), len(packed) + _CHECKSUM_BYTES
                    _write_checked(file, packed)
                _write_checked(file, index.tobytes())
                _start_flushing(file)
            temporary.replace(path)

    def _path(self, shard: Index) -> Path:
        return self.folder.joinpath("c", *map(str, shard))

    @contextmanager
    def _open(self, shard: Index) -> Iterator[BinaryIO]:
        path = self._path(shard)
        try:
            with path.open("rb") as file:
                yield file
        except (FileNotFoundError, NotADirectoryError):
            raise DamagedStoreError(f"{path} is missing.") from None
        except _FailedChecksum:
            raise DamagedStoreError(f"{path} is damaged: it fails its checksum.") from None

    def _read_index(self, file: BinaryIO) -> np.ndarray:
        size = 16 * math.prod(self._chunks_per_shard) + _CHECKSUM_BYTES
        raw = _read_checked(file, max(file.seek(0, 2) - size, 0), size)
        return np.frombuffer(raw, "<u8").reshape(*self._chunks_per_shard, 2)

    def _read_chunk(self, file: BinaryIO, entry: np.ndarray, out: np.ndarray) -> None:
        offset, size = entry.tolist()
        if offset == _NO_CHUNK:
            out.fill(np.nan)
        else:
            blosc.decompress(_read_checked(file, offset, size), out)


def _pieces(
    region: Sequence[slice], steps: Sequence[int]
) -> Iterator[tuple[Index, tuple[slice, ...], tuple[slice, ...]]]:
    """Yield each cell of a regular grid that a region meets.

    With the cell's index comes the overlap, as slices of the cell and as slices of the region.
    """

    def along(part: slice, step: int) -> Iterator[tuple[int, slice, slice]]:
        for cell in range(part.start // step, -(-part.stop // step)):
            start, stop = max(part.start, cell * step), min(part.stop, (cell + 1) * step)
            in_cell = slice(start - cell * step, stop - cell * step)
            yield cell, in_cell, slice(start - part.start, stop - part.start)

    for axes in itertools.product(*map(along, region, steps)):
        index, in_cell, in_region = zip(*axes, strict=True)
        yield index, in_cell, in_region


def _as_slice(positions: np.ndarray) -> slice | np.ndarray:
    """Turn adjacent positions into a slice, which copies once where an index array copies twice."""
    adjacent = (np.diff(positions) == 1).all()
    return slice(int(positions[0]), int(positions[-1]) + 1) if adjacent else positions


def _checksum(content: bytes) -> bytes:
    return google_crc32c.value(content).to_bytes(_CHECKSUM_BYTES, "little")


def _write_checked(file: BinaryIO, content: bytes) -> None:
    file.write(content)
    file.write(_checksum(content))


def _start_flushing(file: BinaryIO) -> None:
    """Let the disk start writing while we go on, so that the commit has little to wait for."""
    if hasattr(os, "posix_fadvise"):
        file.flush()
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


class _FailedChecksum(Exception):
    pass


def _read_checked(file: BinaryIO, offset: int, size: int) -> bytes:
    # In one read, which on object storage is one request.
    file.seek(offset)
    raw = file.read(size)
    content = raw[:-_CHECKSUM_BYTES]
    if _checksum(content) != raw[-_CHECKSUM_BYTES:]:
        raise _FailedChecksum
    return content
