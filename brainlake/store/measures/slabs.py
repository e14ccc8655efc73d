"""Writing a measure's values: only the bands of subjects that change, each by one task."""

import os
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from brainlake.errors import BrainlakeError, StoreError, counted, warn
from brainlake.store import layout
from brainlake.store.disk import arrays
from brainlake.store.disk.commit import Draft, flush
from brainlake.store.disk.shards import ShardedArray
from brainlake.store.jobs.checkpoints import Checkpoints, active_checkpoints, content_key
from brainlake.store.jobs.tasks import TaskRunner, thread_pool
from brainlake.store.measures.reading import ScanReader, StoredMeasure, values_checksum


def keep_band(
    checkpoints: Checkpoints, key: str, folder: Path, files: Sequence[str], outcome: Any
) -> None:
    """Hard links cost no space. Where there are none, nothing is kept."""
    with suppress(OSError):
        checkpoints.folder.mkdir(parents=True, exist_ok=True)
        for number, name in enumerate(files):
            flush(folder / name)
            kept = checkpoints.folder / f"{key}-{number}"
            kept.unlink(missing_ok=True)
            os.link(folder / name, kept)
        checkpoints.save(key, outcome)


def restore_band(checkpoints: Checkpoints, key: str, folder: Path, files: Sequence[str]) -> Any:
    """Put a kept band's files in place and return its outcome, or None."""
    if saved := checkpoints.load(key):
        with suppress(OSError):
            for number, name in enumerate(files):
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
                os.link(checkpoints.folder / f"{key}-{number}", folder / name)
            return saved[0]
    return None


@dataclass(frozen=True)
class Loaded:
    values: np.ndarray  # (frames, locations); one frame for a map
    checksum: str  # of what the values were made from
    remark: Any = None  # handed back to the caller


@dataclass(frozen=True)
class _Band:
    folder: Path
    metadata: dict[str, Any]
    start: int
    lengths: np.ndarray
    kept: ScanReader | None
    new_rows: list[int]
    threads: int

    @property
    def files(self) -> list[str]:
        region = band_region(self.metadata, self.start, self.lengths)
        return list(arrays.files_in(self.metadata, region))

    def key(self, origins: dict[int, tuple[str, ...]]) -> str | None:
        """Of all that the band's files are made from, if that is known."""
        if not set(self.new_rows) <= origins.keys():
            return None
        array = ShardedArray.at(self.folder, self.metadata)
        kept = self.kept and self.kept.checksums
        sources = sorted((row, origins[row]) for row in self.new_rows)
        return content_key(array.shard_shape, array.chunk_shape, self.lengths, kept, sources)


@dataclass(frozen=True)
class Written:
    checksum: str
    values_checksum: str
    remark: Any


def write_values(
    draft: Draft,
    base: StoredMeasure | None,
    metadata: dict[str, Any],
    lengths: np.ndarray,
    loads: dict[int, Callable[[], Loaded]],
    origins: dict[int, tuple[str, ...]],
    runner: TaskRunner,
    load_bytes: int,
) -> dict[int, Written | str]:
    name, height = Path(draft.group).name, arrays.file_shape(metadata)[0]
    changed: dict[int, list[int]] = defaultdict(list)
    for row in loads:
        changed[row - row % height].append(row)
    scan_bytes = 4 * int(lengths.max()) * metadata["shape"][-1]
    # The band, and the scans that it keeps from the last version.
    task_bytes = (2 if base else 1) * height * scan_bytes + load_bytes
    threads = runner.threads_within(len(changed), task_bytes)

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
            arrays.check_files(
                layout.group_folder(draft.root, draft.group) / name, metadata, region
            )
            for file in arrays.files_in(metadata, region):
                draft.carry_over(f"{name}/{file}")
    return _write_bands(bands, loads, origins, runner, f"Writing {name}", task_bytes)


def _write_bands(
    bands: list[_Band],
    loads: dict[int, Callable[[], Loaded]],
    origins: dict[int, tuple[str, ...]],
    runner: TaskRunner,
    label: str,
    task_bytes: int,
) -> dict[int, Written | str]:
    checkpoints, due, written = active_checkpoints(), [], {}
    for band in bands:
        key = band.key(origins) if checkpoints and len(bands) > 1 else None
        if (
            checkpoints
            and key
            and (kept := restore_band(checkpoints, key, band.folder, band.files))
        ):
            written.update(kept)
        else:
            due.append((band, key))
    if len(due) < len(bands):
        warn(f"{label}: resuming after {counted(len(written), 'scan')}.")

    def keep(position: int, outcomes: dict[int, Written | str]) -> None:
        written.update(outcomes)
        band, key = due[position]
        if checkpoints and key and all(isinstance(o, Written) for o in outcomes.values()):
            keep_band(checkpoints, key, band.folder, band.files, outcomes)

    # Loads can share a large reference, so they travel with the work, once, and not with each band.
    runner.each(partial(_write_band, loads), [band for band, _ in due], keep, label, task_bytes)
    return written


def band_region(metadata: dict[str, Any], start: int, lengths: np.ndarray) -> tuple[slice, ...]:
    """The part of the array whose files a band has: all of it up to its longest scan's end."""
    frames = [slice(0, int(lengths.max()))] if len(metadata["shape"]) == 3 else []
    return slice(start, start + len(lengths)), *frames, slice(0, metadata["shape"][-1])


def _write_band(loads: dict[int, Callable[[], Loaded]], band: _Band) -> dict[int, Written | str]:
    shape = len(band.lengths), int(band.lengths.max()), band.metadata["shape"][-1]
    values = np.empty(shape, np.float32)
    if band.kept:
        kept = band.kept[(slice(None),) * band.kept.ndim].reshape(len(band.kept.rows), -1, shape[2])
        values[band.kept.rows - band.start, : kept.shape[1]] = kept
        del kept

    def fill(row: int) -> Written | str:
        target = values[row - band.start, : band.lengths[row - band.start]]
        try:
            loaded = loads[row]()
        except StoreError:
            raise
        except BrainlakeError as error:
            return str(error)
        if loaded.values.shape != target.shape:
            return "changed while it was being read"
        target[:] = loaded.values
        return Written(loaded.checksum, values_checksum(target), loaded.remark)

    with thread_pool(band.threads) as pool:
        outcomes = dict(zip(band.new_rows, pool.map(fill, band.new_rows), strict=True))
    if not any(isinstance(outcome, str) for outcome in outcomes.values()):
        for scan, length in zip(values, band.lengths, strict=True):
            scan[length:] = np.nan
        region = band_region(band.metadata, band.start, band.lengths)
        block = values if len(region) == 3 else values[:, 0]
        ShardedArray.at(band.folder, band.metadata).write(region, block)
    return outcomes
