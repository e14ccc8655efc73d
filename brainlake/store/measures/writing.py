"""Commits a measure with scans added or replaced."""

import uuid
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from brainlake.errors import BrainlakeError, StoreError, listed
from brainlake.spaces.base import Space
from brainlake.spaces.coordinates import SPACES
from brainlake.store import layout
from brainlake.store.disk import arrays
from brainlake.store.disk.commit import Draft, expect_write
from brainlake.store.disk.groups import as_attrs, coordinates_attr, write_variables
from brainlake.store.identifiers import Entities
from brainlake.store.jobs.tasks import TaskRunner
from brainlake.store.measures.chunking import Chunking, choose_chunking
from brainlake.store.measures.reading import SCAN_COLUMNS, SERIES_COLUMNS, StoredMeasure
from brainlake.store.measures.slabs import Loaded as Loaded
from brainlake.store.measures.slabs import Written, write_values
from brainlake.store.spaces import save_space

_RESERVED_NAMES = frozenset(
    {*SCAN_COLUMNS, "time", *SPACES}.union(*(kind.coordinate_names for kind in SPACES.values()))
)
# Fixed, so that a reader holding an older version's metadata can decode a newer chunk.
_COORDINATE_CHUNK = (4096,)


@dataclass(frozen=True)
class NewScan:
    """A scan to add, or to put in place of the stored one with the same entities."""

    entities: Entities
    # Runs in a task, so it must pickle and should hold paths rather than data.
    load: Callable[[], Loaded]
    source: str
    source_stamp: str = ""
    recipe: str = ""
    n_frames: int | None = None  # None for a map
    tr: float | None = None


class ScansFailed(BrainlakeError):
    """The error for scans that could not be loaded, raised once every scan has been tried."""

    def __init__(self, reasons: dict[int, str]) -> None:
        super().__init__("\n".join(reasons.values()))
        self.reasons = reasons  # by position among the scans given


def check_measure_name(root: Path, name: str) -> None:
    """Refuse a name under which no measure can be saved. Call this before computing it."""
    layout.check_name(root, layout.MEASURES, name)
    expect_write(root, f"{layout.MEASURES}/{name}")
    if name.lower() in _RESERVED_NAMES:
        raise StoreError(f"{name!r} names a coordinate, so it cannot name a measure. Use another.")


def write_measure(
    draft: Draft,
    base: StoredMeasure | None,
    space: Space,
    scans: Sequence[NewScan],
    runner: TaskRunner,
    attrs: dict[str, Any] | None = None,
    amend: dict[int, dict[str, Any]] | None = None,
    load_bytes: int = 0,
) -> list[Any]:
    """Commit `base` with `scans` added or replaced, and return each scan's remark.

    `base` must have been opened under the draft's lock; None starts the measure afresh.
    `amend` changes the records of stored rows but not their values. `load_bytes` is the
    memory that loading one scan needs.
    """
    name = Path(draft.group).name
    table, rows = _scan_table(base, scans, amend or {})
    is_series = "n_frames" in table
    lengths = table["n_frames"].to_numpy() if is_series else np.ones(len(table), np.int32)
    frames = (int(lengths.max()),) if is_series else ()
    if base:
        chunking = Chunking(base.reader().chunk_shape, arrays.file_shape(base.metadata))
    else:
        chunking = choose_chunking(frames[0] if frames else None, space.size)
    dims = ("subject", *(["time"] if is_series else []), space.dim)
    folder, shape = draft.folder / name, (len(table), *frames, space.size)
    array_attrs = (base.metadata.get("attributes", {}) if base else {}) | as_attrs(attrs or {})
    arrays.create_array(folder, dims, shape, "f4", chunking.chunks, chunking.shards, array_attrs)

    metadata = layout.read_json(folder / layout.METADATA)
    loads = {row: scan.load for row, scan in zip(rows, scans, strict=True)}
    # Only a stamp shows that a scan's source is as it was when a checkpoint was made.
    origins: dict[int, tuple[str, ...]] = {
        row: (space.key, scan.source, scan.source_stamp, scan.recipe)
        for row, scan in zip(rows, scans, strict=True)
        if scan.source_stamp
    }
    written = write_values(draft, base, metadata, lengths, loads, origins, runner, load_bytes)
    outcomes = [written[row] for row in rows]
    if failed := {n: reason for n, reason in enumerate(outcomes) if isinstance(reason, str)}:
        raise ScansFailed(failed)
    done = [outcome for outcome in outcomes if isinstance(outcome, Written)]
    table.loc[rows, "checksum"] = [outcome.checksum for outcome in done]
    table.loc[rows, "values_checksum"] = [outcome.values_checksum for outcome in done]

    for column in table:
        values = table[column].to_numpy()
        arrays.write_array(draft.folder / str(column), ["subject"], values, None, _COORDINATE_CHUNK)
    if is_series:
        time = np.arange(lengths.max())
        arrays.write_array(draft.folder / "time", ["time"], time, None, _COORDINATE_CHUNK)
    locations = _write_locations(draft, base, space)
    lineage = base.attrs["lineage"] if base else uuid.uuid4().hex
    coordinates = coordinates_attr({*table, *locations} - set(dims))
    draft.publish({"lineage": lineage, "locations": space.describe(), **coordinates})
    return [outcome.remark for outcome in done]


def _scan_table(
    base: StoredMeasure | None, scans: Sequence[NewScan], amend: dict[int, dict[str, Any]]
) -> tuple[pd.DataFrame, list[int]]:
    """Return the records after this write, and the row of each new scan. Rows never move."""
    records: list[Any] = base.scans.to_dict("records") if base else []
    for row, changes in amend.items():
        records[row] |= changes
    is_series = base.is_series if base else scans[0].n_frames is not None
    rows = []
    for scan in scans:
        row = (base.rows_by_key if base else {}).get(scan.entities.key, len(records))
        if row == len(records):
            records.append({"subject": scan.entities.label, **asdict(scan.entities)})
        records[row] |= {"source": scan.source, "source_stamp": scan.source_stamp}
        records[row] |= {"recipe": scan.recipe, "checksum": "", "values_checksum": ""}
        records[row] |= {"n_frames": scan.n_frames, "tr": scan.tr}
        rows.append(row)
    columns = [column for column in SCAN_COLUMNS if is_series or column not in SERIES_COLUMNS]
    table = pd.DataFrame(records, columns=columns)
    if len(repeated := table["subject"][table["subject"].duplicated()]):
        raise StoreError(f"Different scans would share a label: {listed(repeated)}.")
    return table.astype({"n_frames": "i4", "tr": "f8"}) if is_series else table, rows


def _write_locations(draft: Draft, base: StoredMeasure | None, space: Space) -> list[str]:
    coords = save_space(draft.root, space)
    if base and base.locations[space.dim].attrs["space"] == coords[space.dim].attrs["space"]:
        for name in coords:
            draft.carry_over(name)
    else:
        write_variables(draft, dict(coords.items()))
    return list(coords)
