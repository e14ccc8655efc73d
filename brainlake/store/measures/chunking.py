"""How a measure is cut into chunks and shards."""

import math
from dataclasses import dataclass

_CHUNK_VALUES = 2**17  # 512 KiB: a column of chunks stays small at 40,000 subjects
_SHARD_VALUES = 2**25  # 128 MiB: a writer holds one slab of scans in memory
_MOST_SUBJECTS = 32
_MOST_FRAMES = 512


@dataclass(frozen=True)
class Chunking:
    """The shapes of a measure's chunks and of its shards."""

    chunks: tuple[int, ...]
    shards: tuple[int, ...]

    def count_files(self, shape: tuple[int, ...]) -> int:
        """Count the shards of an array of this shape. Short series may leave some of them out."""
        return math.prod(-(-size // side) for size, side in zip(shape, self.shards, strict=True))


def choose_chunking(n_frames: int | None, n_locations: int) -> Chunking:
    """Choose the shapes for a new measure, for which `n_frames` is None if it holds maps.

    They stay fixed, and never depend on the number of scans.
    """
    if n_frames is None:
        slab = _power_of_two(_SHARD_VALUES // n_locations, _MOST_SUBJECTS)
        width = min(n_locations, _CHUNK_VALUES // slab)
        return Chunking((slab, width), (slab, _shard_width(n_locations, width, slab)))
    # Time series are read scan by scan, so a chunk never spans subjects. Small ones share a file.
    frames = _even_split(n_frames, _MOST_FRAMES)
    width = min(n_locations, _power_of_two(2 * _CHUNK_VALUES // frames, _CHUNK_VALUES))
    slab = _power_of_two(_SHARD_VALUES // 8 // (n_frames * n_locations), _MOST_SUBJECTS)
    shard_width = _shard_width(n_locations, width, slab * frames)
    return Chunking((1, frames, width), (slab, frames, shard_width))


def _power_of_two(limit: int, most: int) -> int:
    """Return the largest power of two up to `limit`, but at least 1 and at most `most`."""
    return min(most, 1 << max(limit, 1).bit_length() - 1)


def _even_split(length: int, most: int) -> int:
    """Return the size of the fewest near-equal parts of `length` that do not exceed `most`."""
    return -(-length // -(-length // most))


def _shard_width(n_locations: int, chunk_width: int, rows: int) -> int:
    most_chunks = max(1, _SHARD_VALUES // (rows * chunk_width))
    return chunk_width * _even_split(-(-n_locations // chunk_width), most_chunks)
