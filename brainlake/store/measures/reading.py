"""Reads a measure: its table of scans, its locations, any part of its values, and its sources.

`open_measure` gives one committed version, and that gives a `ScanReader` for the values.
"""

import hashlib
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from brainlake.errors import DamagedStoreError, StoreError
from brainlake.spaces.base import Space
from brainlake.store import layout
from brainlake.store.disk.commit import version_of
from brainlake.store.disk.groups import Group, open_group, read_group
from brainlake.store.disk.shards import ShardedArray
from brainlake.store.identifiers import Entities
from brainlake.store.spaces import space_of

ENTITY_COLUMNS = ("participant", "session", "task", "run", "qualifier")
_SOURCE_COLUMNS = ("source", "checksum", "source_stamp", "recipe")
SERIES_COLUMNS = ("n_frames", "tr")
SCAN_COLUMNS = ("subject", *ENTITY_COLUMNS, *_SOURCE_COLUMNS, "values_checksum", *SERIES_COLUMNS)


@dataclass
class ScanReader:
    """An array-like view of some scans of a measure, which never mixes two versions of them.

    It is small enough to send to any worker.
    """

    root: Path
    name: str
    metadata: dict[str, Any]
    version: tuple[int, int] | None
    lineage: str
    rows: np.ndarray
    lengths: np.ndarray  # frames of each row; 1 for maps
    checksums: np.ndarray  # the leading bits of each row's values_checksum
    shape: tuple[int, ...] = field(init=False)

    dtype = np.dtype(np.float32)

    def __post_init__(self) -> None:
        frames = (int(self.lengths.max(initial=1)),) if self.ndim == 3 else ()
        self.shape = (len(self.rows), *frames, self.metadata["shape"][-1])

    @property
    def ndim(self) -> int:
        return len(self.metadata["shape"])

    @property
    def chunk_shape(self) -> tuple[int, ...]:
        return ShardedArray.at(self.root, self.metadata).chunk_shape

    def __getitem__(self, key: tuple[Any, ...]) -> np.ndarray:
        """Read by basic indexing, as Dask does it. The result is the caller's to overwrite."""
        chosen = [range(n)[k] for n, k in zip(self.shape, key, strict=True)]
        spans = [range(c, c + 1) if isinstance(c, int) else c for c in chosen]
        if not all(spans):
            return np.empty([len(c) for c in chosen if isinstance(c, range)], self.dtype)
        box = [slice(min(s[0], s[-1]), max(s[0], s[-1]) + 1) for s in spans[1:]]
        values = self._read_one_version(np.asarray(spans[0]), box)
        steps = [slice(None), *(slice(None, None, span.step) for span in spans[1:])]
        return values[
            tuple(0 if isinstance(c, int) else s for c, s in zip(chosen, steps, strict=True))
        ]

    def subset(self, positions: np.ndarray) -> "ScanReader":
        """Return a reader of the scans at these positions among ours."""
        rows, lengths, checksums = (a[positions] for a in (self.rows, self.lengths, self.checksums))
        return replace(self, rows=rows, lengths=lengths, checksums=checksums)

    def scan(self, position: int) -> np.ndarray:
        """Read one scan's values, without padding."""
        frames = (slice(0, int(self.lengths[position])),) if self.ndim == 3 else ()
        return self[(position, *frames, slice(None))]

    def all_scans(self) -> np.ndarray:
        """Read every scan, as (scans, frames, locations). A map has one frame."""
        return self[(slice(None),) * self.ndim].reshape(len(self.rows), -1, self.shape[-1])

    def _read_one_version(self, positions: np.ndarray, box: list[slice]) -> np.ndarray:
        group = f"{layout.MEASURES}/{self.name}"
        while True:
            version = self.version
            try:
                values = self._read(
                    layout.group_folder(self.root, group) / self.name, positions, box
                )
            except DamagedStoreError as error:
                if version_of(self.root, group) == version:
                    raise DamagedStoreError(
                        f"{error} `brainlake verify` lists the scans that this affects."
                    ) from error
            else:
                if version_of(self.root, group) == version:
                    return values
            self._follow_commit()

    def _follow_commit(self) -> None:
        """Go on after a commit that left our scans alone, as adding others does."""
        now = open_measure(self.root, self.name)
        rebuilt = now.attrs["lineage"] != self.lineage
        if rebuilt or not np.array_equal(now.reader(self.rows).checksums, self.checksums):
            raise StoreError(
                f"Scans of {self.name!r} were replaced while they were in use. "
                "Run the command, or open the measure, again."
            )
        self.version = now.version

    def _read(self, folder: Path, positions: np.ndarray, box: list[slice]) -> np.ndarray:
        rows, array = self.rows[positions], ShardedArray.at(folder, self.metadata)
        values = np.empty((len(rows), *(part.stop - part.start for part in box)), self.dtype)
        if self.ndim == 2:
            array.read(rows, box, values)
            return values
        frames, columns = box
        for n, length in enumerate(self.lengths[positions]):
            # Files wholly past a scan's end need not exist.
            held = int(np.clip(length, frames.start, frames.stop)) - frames.start
            values[n, held:] = np.nan
            if held:
                wanted = slice(frames.start, frames.start + held)
                array.read(rows[n : n + 1], [wanted, columns], values[n : n + 1, :held])
        return values


@dataclass(frozen=True)
class StoredMeasure:
    """One committed version of a measure."""

    root: Path
    name: str
    version: tuple[int, int] | None
    attrs: dict[str, Any]
    metadata: dict[str, Any]
    scans: pd.DataFrame  # SCAN_COLUMNS, one row per stored row
    locations: xr.Coordinates

    @property
    def dims(self) -> tuple[str, ...]:
        return tuple(self.metadata["dimension_names"])

    @property
    def is_series(self) -> bool:
        return "time" in self.dims

    @cached_property
    def space(self) -> Space:
        return space_of(self.locations.to_dataset())

    @cached_property
    def rows_by_key(self) -> dict[tuple[str, ...], int]:
        """The stored row of each scan, by the key of its entities."""
        entities = self.scans[list(ENTITY_COLUMNS)].to_dict("records")
        return {Entities(**fields).key: row for row, fields in enumerate(entities)}  # type: ignore[misc]

    def reader(self, rows: np.ndarray | None = None) -> ScanReader:
        """Return a reader of the values in these rows, or in all."""
        rows = np.arange(len(self.scans)) if rows is None else np.asarray(rows)
        scans = self.scans.iloc[rows]
        lengths = scans["n_frames"].to_numpy() if self.is_series else np.ones(len(rows), np.int32)
        checksums = np.array([int(text[:15], 16) for text in scans["values_checksum"]], np.int64)
        lineage = self.attrs["lineage"]
        return ScanReader(
            self.root, self.name, self.metadata, self.version, lineage, rows, lengths, checksums
        )


def open_measure(root: Path, name: str, locations: bool = False) -> StoredMeasure:
    """Read a measure's metadata and table of scans, or refuse an unknown name.

    Location coordinates can be millions long, so they are read only when asked for.
    """

    def read(group: Group) -> StoredMeasure:
        if name not in group.arrays:
            raise DamagedStoreError(f"{group.folder} holds no array {name!r}. Was it renamed?")
        scans = pd.DataFrame({c: group.read(c) for c in SCAN_COLUMNS if c in group.arrays})
        coords = xr.Coordinates()
        if locations:
            dim = group.dims(name)[-1]
            along = [node for node in group.arrays if group.dims(node) == (dim,)]
            found = group.dataset(along)
            found[dim].attrs["store"] = str(root)
            coords = found.coords
        metadata = group.arrays[name]
        return StoredMeasure(root, name, group.version, group.attrs, metadata, scans, coords)

    return read_group(root, layout.require_member(root, layout.MEASURES, name, "measure"), read)


def find_measure(root: Path, name: str) -> StoredMeasure | None:
    """Open a measure with its locations, or return None if there is none of this name."""
    exists = layout.has_group(root, f"{layout.MEASURES}/{name}")
    return open_measure(root, name, locations=True) if exists else None


def read_measure_attrs(root: Path, name: str) -> dict[str, Any]:
    """Read the attributes of a measure's array, such as its units or its producer."""
    return open_group(root, f"{layout.MEASURES}/{name}").arrays.get(name, {}).get("attributes", {})


def ancestry(root: Path, name: str) -> dict[str, dict[str, Any] | None]:
    """Read the attributes of a measure, of its source and so on, by name.

    They are None for a measure that has been deleted.
    """
    found: dict[str, dict[str, Any] | None] = {}
    while name and name not in found:
        if not layout.has_group(root, f"{layout.MEASURES}/{name}"):
            return found | {name: None}
        attrs = read_measure_attrs(root, name)
        found[name], name = attrs, attrs.get("derived_from", "")
    return found


def values_checksum(values: np.ndarray) -> str:
    """Return the checksum of one scan's stored values, which must come without padding."""
    return hashlib.sha256(np.ascontiguousarray(values, dtype="<f4").data).hexdigest()[:32]
