"""The storage that all attachments share: a record per item, and their values end to end.

Items may differ in size. New values are appended, so a commit shares every full chunk with the
version before it.
"""

import uuid
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from brainlake.errors import StoreError
from brainlake.store import layout
from brainlake.store.disk import arrays
from brainlake.store.disk.commit import Draft, drafting
from brainlake.store.disk.groups import Group, open_group, read_group, write_variables
from brainlake.store.identifiers import Entities
from brainlake.store.measures.reading import ENTITY_COLUMNS

_TEXT_COLUMNS = ("subject", *ENTITY_COLUMNS, "origin", "name", "source", "source_stamp")
_CHUNK_BYTES = 2**20
_UNBOUNDED = 2**48
Key = tuple[str, ...]


@dataclass(frozen=True)
class Kind:
    """A kind of attachment: the group that holds its items, and the type of their values."""

    group: str
    dtype: str
    fields: tuple[str, ...]  # further text that every item has


@dataclass(frozen=True)
class Item:
    """One attachment of one scan, ready to be stored.

    It takes the place of a stored item with the same entities, origin and name.
    """

    entities: Entities
    origin: str  # the producer, or the measure that the user attached it to
    name: str
    values: np.ndarray
    fields: dict[str, str] = field(default_factory=dict)
    source: str = ""
    source_stamp: str = ""


def entities_in(table: Any) -> list[Entities]:
    """Return the entities of each row of a table, or of each scan of a DataArray."""
    columns = (np.asarray(table[name], object) for name in ENTITY_COLUMNS)
    return [Entities(*fields) for fields in zip(*columns, strict=True)]


def keys_in(records: pd.DataFrame) -> list[Key]:
    """Return what identifies each item: the key of its entities, its origin and its name."""
    rows = zip(entities_in(records), records["origin"], records["name"], strict=True)
    return [(*who.key, origin, name) for who, origin, name in rows]


def list_items(root: Path, kind: Kind) -> pd.DataFrame:
    """Return a row per item, without its values. The table is empty if the store has none."""
    if not layout.has_group(root, kind.group):
        return pd.DataFrame(columns=[*_TEXT_COLUMNS, *kind.fields, "start", "length"], dtype=object)
    return read_group(root, kind.group, lambda group: _records(group, kind))


def read_everything(root: Path, kind: Kind) -> tuple[pd.DataFrame, np.ndarray]:
    """Read the records of all items, and all their values, from the same version of the group."""
    if not layout.has_group(root, kind.group):
        return list_items(root, kind), np.empty(0, kind.dtype)
    return read_group(root, kind.group, lambda group: (_records(group, kind), group.read("values")))


def read_values(root: Path, kind: Kind, record: Any) -> np.ndarray:
    """Read the values of one row of `list_items`. The row stays valid while items are added."""

    def read(group: Group) -> np.ndarray:
        start, length = int(record["start"]), int(record["length"])
        if group.attrs["lineage"] != record["lineage"]:
            raise StoreError(f"{kind.group} was rebuilt while it was in use. Try again.")
        return _read_span(group, start, start + length)

    return read_group(root, kind.group, read)


def save_items(root: Path, kind: Kind, items: Iterable[Item]) -> int:
    """Commit the items, holding one at a time, and return how many there were."""
    with drafting(root, kind.group) as draft:
        base = open_group(root, kind.group) if draft.parent_version else None
        stored = _records(base, kind) if base else list_items(root, kind)
        records: dict[Key, Any] = dict(zip(keys_in(stored), stored.to_dict("records"), strict=True))
        # Replaced items leave their values behind, until those outweigh the rest.
        compact = bool(base and base.arrays["values"]["shape"][0] > 2 * stored["length"].sum())
        values = _Appender(draft, kind, None if compact else base)
        if base and compact:
            for record in records.values():
                span = _read_span(base, record["start"], record["start"] + record["length"])
                record["start"] = values.append(span)
        count = 0
        for item in items:
            records[(*item.entities.key, item.origin, item.name)] = _record(item, values)
            count += 1
        if count:
            values.close()
            table = pd.DataFrame(list(records.values()))
            text = {c: table[c].fillna("").to_numpy(object) for c in _TEXT_COLUMNS + kind.fields}
            spans = {c: table[c].to_numpy(np.int64) for c in ("start", "length")}
            write_variables(draft, {c: xr.Variable("item", v) for c, v in (text | spans).items()})
            kept = base.attrs["lineage"] if base and not compact else None
            draft.publish({"lineage": kept or uuid.uuid4().hex})
    return count


def _record(item: Item, values: "_Appender") -> dict[str, Any]:
    names = {"subject": item.entities.label, "origin": item.origin, "name": item.name}
    source = {"source": item.source, "source_stamp": item.source_stamp}
    span = {"start": values.append(item.values.ravel()), "length": item.values.size}
    return asdict(item.entities) | names | source | item.fields | span


def _records(group: Group, kind: Kind) -> pd.DataFrame:
    columns = (*_TEXT_COLUMNS, *kind.fields, "start", "length")
    return pd.DataFrame({c: group.read(c) for c in columns}).assign(lineage=group.attrs["lineage"])


def _read_span(group: Group, start: int, stop: int) -> np.ndarray:
    return arrays.read_array(group.folder / "values", group.arrays["values"], [slice(start, stop)])


class _Appender:
    """The `values` array of a draft, which is written a full chunk at a time as it grows."""

    def __init__(self, draft: Draft, kind: Kind, base: Group | None) -> None:
        self.folder = draft.folder / "values"
        self.step = _CHUNK_BYTES // np.dtype(kind.dtype).itemsize
        self.length = self.written = 0
        self.pending = [np.empty(0, kind.dtype)]
        if base:
            metadata = base.arrays["values"]
            (self.step,), (self.length,) = arrays.file_shape(metadata), metadata["shape"]
            self.written = self.length - self.length % self.step
            self.pending = [_read_span(base, self.written, self.length)]
        self.array = arrays.create_array(
            self.folder, ["value"], [_UNBOUNDED], kind.dtype, [self.step]
        )
        if base:
            arrays.check_files(base.folder / "values", metadata, [slice(0, self.written)])
            for file in arrays.files_in(metadata, [slice(0, self.written)]):
                draft.carry_over(f"values/{file}")

    def append(self, values: np.ndarray) -> int:
        """Add values at the end, and return where they start."""
        self.pending.append(values)
        self.length += values.size
        self._write(self.length - self.length % self.step)
        return self.length - values.size

    def close(self) -> None:
        self._write(self.length)
        metadata = layout.read_json(self.folder / layout.METADATA)
        layout.write_json(self.folder / layout.METADATA, metadata | {"shape": [self.length]})

    def _write(self, stop: int) -> None:
        if stop > self.written:
            ready, rest = np.split(np.concatenate(self.pending), [stop - self.written])
            self.array[self.written : stop] = ready
            self.pending, self.written = [rest], stop
