"""The `pairs` group: distances between pairs of scans at every location, kept for reuse."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from brainlake.errors import DamagedStoreError, StoreError
from brainlake.store import layout
from brainlake.store.disk import arrays
from brainlake.store.disk.commit import Draft, version_of
from brainlake.store.disk.groups import Group, open_group, publish_dataset, read_group
from brainlake.store.disk.shards import ShardedArray

DISTANCE = "distance"
# Narrow, because a test reads all pairs of a few locations.
CHUNK_WIDTH, SHARD_WIDTH = 256, 16_384


@dataclass(frozen=True)
class PairReader:
    """A reader of the distances in one version of a group, small enough to send to any worker."""

    root: Path
    group: str
    metadata: dict[str, Any]
    version: tuple[int, int] | None

    def read(self, rows: np.ndarray, columns: slice) -> np.ndarray:
        folder = layout.group_folder(self.root, self.group)
        values = np.empty((len(rows), columns.stop - columns.start), np.float32)
        try:
            ShardedArray.at(folder / DISTANCE, self.metadata).read(rows, [columns], values)
        except DamagedStoreError as error:
            if version_of(self.root, self.group) == self.version:
                raise DamagedStoreError(
                    f"{error} Delete {folder}, and the distances are computed again."
                ) from error
        if version_of(self.root, self.group) != self.version:
            raise StoreError(f"{self.group} was replaced while in use. Run the command again.")
        return values


@dataclass(frozen=True)
class StoredPairs:
    """One committed group of pairs."""

    reader: PairReader
    summary: xr.Dataset  # everything but the distances


def open_pairs(root: Path, group: str) -> StoredPairs:
    def read(found: Group) -> StoredPairs:
        reader = PairReader(root, group, found.arrays[DISTANCE], found.version)
        return StoredPairs(reader, found.dataset(n for n in found.arrays if n != DISTANCE))

    return read_group(root, group, read)


def find_pairs(root: Path, fingerprint: str) -> StoredPairs | None:
    """Open the stored pairs that have this fingerprint, if there are any."""
    for group in (f"{layout.PAIRS}/{name}" for name in layout.members(root, layout.PAIRS)):
        if open_group(root, group).attrs.get("fingerprint") == fingerprint:
            stored = open_pairs(root, group)
            if stored.summary.attrs["fingerprint"] == fingerprint:
                return stored
    return None


def create_distances(draft: Draft, dim: str, shape: tuple[int, int], batch: int) -> dict[str, Any]:
    """Start the array of distances, and return its metadata.

    Each `batch` of pairs has files of its own, so that one task can write them.
    """
    width = min(CHUNK_WIDTH, shape[1])
    shard = batch, min(SHARD_WIDTH, -(-shape[1] // width) * width)
    arrays.create_array(draft.folder / DISTANCE, ("pair", dim), shape, "f4", (batch, width), shard)
    return layout.read_json(draft.folder / DISTANCE / layout.METADATA)


def publish_pairs(draft: Draft, summary: xr.Dataset) -> StoredPairs:
    """Check that all distances were written, and publish them with their summary."""
    folder = draft.folder / DISTANCE
    metadata = layout.read_json(folder / layout.METADATA)
    arrays.check_files(folder, metadata, [slice(0, length) for length in metadata["shape"]])
    publish_dataset(draft, summary)
    return open_pairs(draft.root, draft.group)
