"""Single Zarr arrays: how they are encoded, and reads that never pass over damage."""

import itertools
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import zarr
from zarr.buffer import default_buffer_prototype
from zarr.codecs import BloscCodec, BytesCodec, Crc32cCodec, ShardingCodec, VLenUTF8Codec, ZstdCodec
from zarr.storage import LocalStore, MemoryStore, StorePath

from brainlake.errors import DamagedStoreError, StoreError
from brainlake.store import layout

_VALUES_PER_CHUNK = 2**20
# A chunk of NaN is written like any other, so that an absent file always means damage.
_CONFIG: Any = {"write_empty_chunks": True}


def create_array(
    folder: Path,
    dims: Sequence[str],
    shape: Sequence[int],
    dtype: Any,
    chunks: Sequence[int],
    shards: Sequence[int] | None = None,
    attrs: dict[str, Any] | None = None,
) -> zarr.Array:
    """Create an array with the store's codecs, and write no values. For text, `dtype` is `str`."""
    is_text = dtype is str
    # All spelled out, so that neither Zarr's defaults nor a user's settings change the format.
    little = BytesCodec(endian="little")
    blosc = BloscCodec(cname="lz4", clevel=5, shuffle="shuffle")
    codecs: list[Any] = [VLenUTF8Codec(), ZstdCodec()] if is_text else [little, blosc]
    codecs.append(Crc32cCodec())
    if shards:
        index: dict[str, Any] = {"index_codecs": [little, Crc32cCodec()], "index_location": "end"}
        codecs = [ShardingCodec(chunk_shape=tuple(chunks), codecs=codecs, **index)]
    return zarr.create_array(
        LocalStore(folder),
        shape=tuple(shape),
        dtype=dtype,
        chunks=tuple(shards or chunks),
        chunk_key_encoding={"name": "default", "separator": "/"},
        filters=None,
        serializer=codecs[0],
        compressors=codecs[1:],
        fill_value=np.nan if not is_text and np.dtype(dtype).kind == "f" else None,
        dimension_names=tuple(dims),
        attributes=attrs,
        zarr_format=3,
        config=_CONFIG,
    )


def write_array(
    folder: Path,
    dims: Sequence[str],
    values: np.ndarray,
    attrs: dict[str, Any] | None = None,
    chunks: Sequence[int] | None = None,
) -> None:
    """Write a whole array of real numbers, booleans or text, and refuse any other type."""
    is_text = values.dtype.kind in "OUT"
    if not is_text and (values.dtype.kind not in "biuf" or values.itemsize > 8):
        raise StoreError(
            f"{folder.name!r} holds {values.dtype}, but a store keeps real numbers, booleans and "
            "text. Convert it with astype."
        )
    chunks = chunks or _default_chunks(values.shape)
    dtype = str if is_text else values.dtype
    array = create_array(folder, dims, values.shape, dtype, chunks, attrs=attrs)
    if values.size:
        array[...] = _as_text(values) if is_text else values


def _as_text(values: np.ndarray) -> np.ndarray:
    """Convert values to strings that Zarr can store.

    What is missing becomes "", and bytes that are no UTF-8, as a file's name may hold, become "?".
    """
    items = np.where(pd.isna(values), "", values.astype(object)).ravel().tolist()
    text = [str(item).encode(errors="replace").decode() for item in items]
    return np.array(text, np.dtypes.StringDType()).reshape(values.shape)


def _default_chunks(shape: Sequence[int]) -> list[int]:
    chunks: list[int] = []
    for length in reversed(shape):
        chunks.insert(0, max(1, min(length, _VALUES_PER_CHUNK // math.prod(chunks))))
    return chunks


def file_shape(metadata: dict[str, Any]) -> tuple[int, ...]:
    """Return the shape of the part of the array that one file holds: a shard, or else a chunk."""
    return tuple(metadata["chunk_grid"]["configuration"]["chunk_shape"])


def files_in(metadata: dict[str, Any], region: Sequence[slice]) -> Iterator[str]:
    """Yield the names of the files that hold a region, relative to the array's folder."""
    spans = (
        range(part.start // step, -(-part.stop // step))
        for part, step in zip(region, file_shape(metadata), strict=True)
    )
    return ("/".join(["c", *map(str, index)]) for index in itertools.product(*spans))


def check_files(folder: Path, metadata: dict[str, Any], region: Sequence[slice]) -> None:
    """Refuse a region with a missing or empty file, which Zarr would read as the fill value."""
    for name in files_in(metadata, region):
        try:
            present = (folder / name).stat().st_size > 0
        except (FileNotFoundError, NotADirectoryError):
            present = False
        if not present:
            raise DamagedStoreError(f"{folder / name} is missing or empty.")


def read_array(
    folder: Path, metadata: dict[str, Any], region: Sequence[slice] | None = None
) -> np.ndarray:
    """Read the whole array, or a region given by slices with a start and a stop."""
    region = [slice(0, length) for length in metadata["shape"]] if region is None else region
    check_files(folder, metadata, region)
    store: Any = (
        _fetched(folder, metadata, region) if layout.is_remote(folder) else LocalStore(folder)
    )
    try:
        values = np.asarray(zarr.Array.from_dict(StorePath(store), metadata)[tuple(region)])
    except (ValueError, RuntimeError, KeyError, TypeError) as error:
        first, *others = list(files_in(metadata, region)) or [layout.METADATA]
        also = " or a file beside it" if others else ""
        raise DamagedStoreError(f"{folder / first}{also} is damaged ({error}).") from error
    return values.astype(object) if values.dtype.kind == "T" else values


def _fetched(folder: Path, metadata: dict[str, Any], region: Sequence[slice]) -> MemoryStore:
    """Download a region's files from object storage."""
    buffer = default_buffer_prototype().buffer
    names = files_in(metadata, region)
    return MemoryStore({name: buffer.from_bytes((folder / name).read_bytes()) for name in names})
