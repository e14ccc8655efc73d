"""Writes a measure's values slab by slab. A slab is a run of scans that share shard files.

Each slab that changes is written by one task, and the others are carried over from the last
version. A finished slab is also kept as a checkpoint, so that a job which is cut off resumes.
"""

import os
from collections import defaultdict
from collections.abc import Callable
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


@dataclass(frozen=True)
class Loaded:
    """The values of one scan, as the function that loads it returns them."""

    values: np.ndarray  # (frames, locations); one frame for a map
    checksum: str  # of what the values were made from
    remark: Any = None  # handed back to the caller


@dataclass(frozen=True)
class Written:
    """What is left to record of a scan once its values are written."""

    checksum: str
    values_checksum: str
    remark: Any


def slab_region(metadata: dict[str, Any], start: int, lengths: np.ndarray) -> tuple[slice, ...]:
    """Return the part of the array that a slab has files for: up to its longest scan's end."""
    frames = [slice(0, int(lengths.max()))] if len(metadata["shape"]) == 3 else []
    return slice(start, start + len(lengths)), *frames, slice(0, metadata["shape"][-1])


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
    """Fill the draft's array, and return for each loaded row its record or why it failed.

    `lengths` has the frames of every row. `loads` has a function for each row to write, and
    `origins` what a row is made from, where that is known well enough to resume from a checkpoint.
    """
    name, height = Path(draft.group).name, arrays.file_shape(metadata)[0]
    changed: dict[int, list[int]] = defaultdict(list)
    for row in loads:
        changed[row - row % height].append(row)
    scan_bytes = 4 * int(lengths.max()) * metadata["shape"][-1]
    # The slab, and the scans that it keeps from the last version.
    task_bytes = (2 if base else 1) * height * scan_bytes + load_bytes
    threads = runner.threads_within(len(changed), task_bytes)

    slabs = []
    for start in range(0, len(lengths), height):
        slab_lengths = lengths[start : start + height]
        if start in changed:
            kept = [r for r in range(start, start + len(slab_lengths)) if r not in loads]
            reader = base.reader(np.array(kept)) if base and kept else None
            place = draft.folder / name, metadata, start, slab_lengths
            slabs.append(_Slab(*place, reader, changed[start], threads))
        else:
            region = slab_region(metadata, start, slab_lengths)
            arrays.check_files(
                layout.group_folder(draft.root, draft.group) / name, metadata, region
            )
            for file in arrays.files_in(metadata, region):
                draft.carry_over(f"{name}/{file}")
    return _write_slabs(slabs, loads, origins, runner, f"Writing {name}", task_bytes)


@dataclass(frozen=True)
class _Slab:
    """One task's share of the writing: a slab in which some rows are new."""

    folder: Path
    metadata: dict[str, Any]
    start: int
    lengths: np.ndarray
    kept: ScanReader | None  # the scans that stay as they are in the last version
    new_rows: list[int]
    threads: int

    @property
    def files(self) -> list[str]:
        region = slab_region(self.metadata, self.start, self.lengths)
        return list(arrays.files_in(self.metadata, region))

    def key(self, origins: dict[int, tuple[str, ...]]) -> str | None:
        """Return a hash of all that the slab's files are made from, or None if that is unknown."""
        if not set(self.new_rows) <= origins.keys():
            return None
        array = ShardedArray.at(self.folder, self.metadata)
        kept = self.kept and self.kept.checksums
        sources = sorted((row, origins[row]) for row in self.new_rows)
        return content_key(array.shard_shape, array.chunk_shape, self.lengths, kept, sources)

    def save(self, checkpoints: Checkpoints, key: str, outcomes: dict[int, Written | str]) -> None:
        """Keep the finished slab as a checkpoint.

        Its files are hard-linked, which costs no space. Where there are no links, nothing is kept.
        """
        with suppress(OSError):
            checkpoints.folder.mkdir(parents=True, exist_ok=True)
            for number, path in enumerate(self.folder / name for name in self.files):
                flush(path)
                saved = checkpoints.folder / f"{key}-{number}"
                saved.unlink(missing_ok=True)
                os.link(path, saved)
            checkpoints.save(key, outcomes)

    def restore(self, checkpoints: Checkpoints, key: str) -> dict[int, Written | str] | None:
        """Put the files of a saved slab in place and return its outcomes, or else None."""
        if saved := checkpoints.load(key):
            with suppress(OSError):
                for number, path in enumerate(self.folder / name for name in self.files):
                    path.parent.mkdir(parents=True, exist_ok=True)
                    os.link(checkpoints.folder / f"{key}-{number}", path)
                return saved[0]
        return None


def _write_slabs(
    slabs: list[_Slab],
    loads: dict[int, Callable[[], Loaded]],
    origins: dict[int, tuple[str, ...]],
    runner: TaskRunner,
    label: str,
    task_bytes: int,
) -> dict[int, Written | str]:
    checkpoints, due, written = active_checkpoints(), [], {}
    for slab in slabs:
        key = slab.key(origins) if checkpoints and len(slabs) > 1 else None
        if checkpoints and key and (kept := slab.restore(checkpoints, key)):
            written.update(kept)
        else:
            due.append((slab, key))
    if len(due) < len(slabs):
        warn(f"{label}: resuming after {counted(len(written), 'scan')}.")

    def keep(position: int, outcomes: dict[int, Written | str]) -> None:
        written.update(outcomes)
        slab, key = due[position]
        if checkpoints and key and all(isinstance(o, Written) for o in outcomes.values()):
            slab.save(checkpoints, key, outcomes)

    # Loads can share a large reference, so they travel with the work, once, and not with each slab.
    runner.each(partial(_write_slab, loads), [slab for slab, _ in due], keep, label, task_bytes)
    return written


def _write_slab(loads: dict[int, Callable[[], Loaded]], slab: _Slab) -> dict[int, Written | str]:
    """Load a slab's new scans and, unless any of them fails, write its files."""
    shape = len(slab.lengths), int(slab.lengths.max()), slab.metadata["shape"][-1]
    values = np.empty(shape, np.float32)
    if slab.kept:
        kept = slab.kept.all_scans()
        values[slab.kept.rows - slab.start, : kept.shape[1]] = kept
        del kept

    def fill(row: int) -> Written | str:
        target = values[row - slab.start, : slab.lengths[row - slab.start]]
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

    with thread_pool(slab.threads) as pool:
        outcomes = dict(zip(slab.new_rows, pool.map(fill, slab.new_rows), strict=True))
    if not any(isinstance(outcome, str) for outcome in outcomes.values()):
        for scan, length in zip(values, slab.lengths, strict=True):
            scan[length:] = np.nan
        region = slab_region(slab.metadata, slab.start, slab.lengths)
        stored = values if len(region) == 3 else values[:, 0]
        ShardedArray.at(slab.folder, slab.metadata).write(region, stored)
    return outcomes
