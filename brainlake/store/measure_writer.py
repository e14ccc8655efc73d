"""Writing a measure: only the bands of subjects that change, each by one task."""

import uuid
from collections import defaultdict
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from brainlake.errors import BrainlakeError, StoreError, listed
from brainlake.spaces.base import Space
from brainlake.spaces.labelled import SPACES
from brainlake.store import arrays, layout
from brainlake.store.chunking import Chunking, choose_chunking
from brainlake.store.commit import Draft
from brainlake.store.groups import as_attrs, coordinates_attr, write_variables
from brainlake.store.identifiers import Entities
from brainlake.store.measures import (
    SCAN_COLUMNS,
    SERIES_COLUMNS,
    ScanReader,
    StoredMeasure,
    values_checksum,
)
from brainlake.store.shards import ShardedArray
from brainlake.store.spaces import save_space
from brainlake.store.tasks import TaskRunner

_RESERVED_NAMES = frozenset(
    {*SCAN_COLUMNS, "time", *SPACES}.union(*(kind.coordinate_names for kind in SPACES.values()))
)
# Fixed, so that a reader holding an older version's metadata can decode a newer chunk.
_COORDINATE_CHUNK = (4096,)


@dataclass(frozen=True)
class Loaded:
    values: np.ndarray  # (frames, locations); one frame for a map
    checksum: str  # of what the values were made from
    remark: Any = None  # handed back to the caller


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
    """Some scans could not be loaded. Every one of them was tried."""

    def __init__(self, reasons: dict[int, str]) -> None:
        super().__init__("\n".join(reasons.values()))
        self.reasons = reasons  # by position among the scans given


@dataclass(frozen=True)
class _Band:
    folder: Path
    metadata: dict[str, Any]
    start: int
    lengths: np.ndarray
    kept: ScanReader | None
    loads: dict[int, Callable[[], Loaded]]
    threads: int


@dataclass(frozen=True)
class _Written:
    checksum: str
    values_checksum: str
    remark: Any


def check_measure_name(root: Path, name: str) -> None:
    layout.check_name(root, layout.MEASURES, name)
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
    written = _write_values(draft, base, metadata, lengths, loads, runner, load_bytes)
    outcomes = [written[row] for row in rows]
    if failed := {n: reason for n, reason in enumerate(outcomes) if isinstance(reason, str)}:
        raise ScansFailed(failed)
    done = [outcome for outcome in outcomes if isinstance(outcome, _Written)]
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
    """The records after this write, and the row of each new scan. Rows never move."""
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


def _write_values(
    draft: Draft,
    base: StoredMeasure | None,
    metadata: dict[str, Any],
    lengths: np.ndarray,
    loads: dict[int, Callable[[], Loaded]],
    runner: TaskRunner,
    load_bytes: int,
) -> dict[int, _Written | str]:
    name, height = Path(draft.group).name, arrays.file_shape(metadata)[0]
    changed: dict[int, dict[int, Callable[[], Loaded]]] = defaultdict(dict)
    for row, load in loads.items():
        changed[row - row % height][row] = load
    scan_bytes = 4 * int(lengths.max()) * metadata["shape"][-1]
    # The band, and the scans that it keeps from the last version.
    task_bytes = (2 if base else 1) * height * scan_bytes + load_bytes
    threads = max(1, runner.concurrency(task_bytes) // max(len(changed), 1))

    bands = []
    for start in range(0, len(lengths), height):
        band_lengths = lengths[start : start + height]
        if start in changed:
            kept = [r for r in range(start, start + len(band_lengths)) if r not in loads]
            reader = base.reader(np.array(kept)) if base and kept else None
            place = draft.folder / name, metadata, start, band_lengths
            bands.append(_Band(*place, reader, changed[start], threads))
        else:
            region = band_region(metadata, start, band_lengths)
            arrays.check_files(draft.root / draft.group / name, metadata, region)
            for file in arrays.files_in(metadata, region):
                draft.carry_over(f"{name}/{file}")
    outcomes = runner.map(_write_band, bands, f"Writing {name}", task_bytes)
    return {row: outcome for band in outcomes for row, outcome in band.items()}


def band_region(metadata: dict[str, Any], start: int, lengths: np.ndarray) -> tuple[slice, ...]:
    """The part of the array whose files a band has: all of it up to its longest scan's end."""
    frames = [slice(0, int(lengths.max()))] if len(metadata["shape"]) == 3 else []
    return slice(start, start + len(lengths)), *frames, slice(0, metadata["shape"][-1])


def _write_band(band: _Band) -> dict[int, _Written | str]:
    shape = len(band.lengths), int(band.lengths.max()), band.metadata["shape"][-1]
    values = np.empty(shape, np.float32)
    if band.kept:
        kept = band.kept[(slice(None),) * band.kept.ndim].reshape(len(band.kept.rows), -1, shape[2])
        values[band.kept.rows - band.start, : kept.shape[1]] = kept
        del kept

    def fill(row: int) -> _Written | str:
        target = values[row - band.start, : band.lengths[row - band.start]]
        try:
            loaded = band.loads[row]()
        except StoreError:
            raise
        except BrainlakeError as error:
            return str(error)
        if loaded.values.shape != target.shape:
            return "changed while it was being read"
        target[:] = loaded.values
        return _Written(loaded.checksum, values_checksum(target), loaded.remark)

    with ThreadPoolExecutor(band.threads) as pool:
        outcomes = dict(zip(band.loads, pool.map(fill, band.loads), strict=True))
    if not any(isinstance(outcome, str) for outcome in outcomes.values()):
        for scan, length in zip(values, band.lengths, strict=True):
            scan[length:] = np.nan
        region = band_region(band.metadata, band.start, band.lengths)
        block = values if len(region) == 3 else values[:, 0]
        ShardedArray.at(band.folder, band.metadata).write(region, block)
    return outcomes


def _write_locations(draft: Draft, base: StoredMeasure | None, space: Space) -> list[str]:
    coords = save_space(draft.root, space)
    if base and base.locations[space.dim].attrs["space"] == coords[space.dim].attrs["space"]:
        for name in coords:
            draft.carry_over(name)
    else:
        write_variables(draft, dict(coords.items()))
    return list(coords)
