"""Finds a measure's pair distances in the store, or else computes and keeps them."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr

from brainlake.errors import BrainlakeError, counted
from brainlake.pipeline.analysis.derivation import combined_checksum, scan_checksums
from brainlake.pipeline.analysis.scans import Scans
from brainlake.pipeline.execution.runner import Runner
from brainlake.pipeline.sync.cohort import Frames, gather_cohort
from brainlake.pipeline.sync.pair_tasks import PairJob, cut_into_batches
from brainlake.pipeline.sync.reduced import Reduced, reduce_cohort
from brainlake.spaces.coordinates import from_coords, location_coords
from brainlake.stats.sync.pair_list import all_pairs_count, choose_pairs
from brainlake.store import pairs as stored
from brainlake.store.access import is_writable
from brainlake.store.disk.commit import Draft, drafting
from brainlake.store.disk.scratch import check_room, scratch_folder
from brainlake.store.disk.shards import ShardedArray
from brainlake.store.jobs.checkpoints import active_checkpoints
from brainlake.store.layout import PAIRS
from brainlake.store.selection.lazy import direct_reader
from brainlake.store.spaces import store_of

MOST_PAIRS = 2_000_000


@dataclass(frozen=True)
class PairRequest:
    """Everything besides the scans that decides the distances."""

    count: int | None  # None for all pairs
    seed: int
    frames: Frames
    rank: int | None
    inside: np.ndarray

    def checked_count(self, n_scans: int) -> int:
        """Return how many pairs to compare. Refuse too many, or too few to use every scan."""
        if n_scans < 2:
            raise BrainlakeError(f"Pairs need at least 2 scans, but {n_scans} can be used.")
        count = min(all_pairs_count(n_scans), MOST_PAIRS + 1 if self.count is None else self.count)
        if not (fewest := -(-n_scans // 2)) <= count <= MOST_PAIRS:
            raise BrainlakeError(
                f"For {counted(n_scans, 'scan')}, --pairs must be from {fewest:,}, which uses "
                f"each of them, to {min(MOST_PAIRS, all_pairs_count(n_scans)):,}."
            )
        return count

    def key(self, n_scans: int) -> str:
        """Return a checksum of the request. The seed counts only if the pairs are a sample."""
        sample = (self.count, self.seed)
        everyone = self.checked_count(n_scans) == all_pairs_count(n_scans)
        mask = np.packbits(self.inside).tobytes().hex()
        return combined_checksum(None if everyone else sample, self.frames, self.rank, mask)


@contextmanager
def pair_distances(
    scans: Scans, request: PairRequest, runner: Runner
) -> Iterator[tuple[stored.StoredPairs, str]]:
    """Yield the distances of scans that are sorted by label, and where those came from.

    That is "reused", "kept" or, if they could not be kept in a store, "computed".
    """
    data, root = scans.data, store_of(scans.data)
    labels, checksums = scans.labels, np.array(scan_checksums(data))[scans.rows]
    key = request.key(len(labels))
    fingerprint = combined_checksum(key, from_coords(data).key, *labels, *checksums)
    unchanged = direct_reader(data) is not None
    if root and unchanged and (found := stored.find_pairs(root, fingerprint)):
        yield found, "reused"
    elif root and unchanged and is_writable(root):
        # Named by the request, so that it replaces what it made from earlier scans.
        origin = data["subject"].attrs
        suffix = combined_checksum(key, origin["where"], origin.get("include_failed"))[:12]
        with drafting(root, f"{PAIRS}/{origin['measure'][:80]}-{suffix}") as draft:
            found = stored.find_pairs(root, fingerprint)
            found = found or _compute(scans, request, fingerprint, draft, root, runner)
        yield found, "kept"
    else:
        with scratch_folder(root) as folder:
            with drafting(folder / "store", f"{PAIRS}/temporary") as draft:
                found = _compute(scans, request, fingerprint, draft, root, runner)
            yield found, "computed"


def _compute(
    scans: Scans,
    request: PairRequest,
    fingerprint: str,
    draft: Draft,
    root: Path | None,
    runner: Runner,
) -> stored.StoredPairs:
    cohort, space = gather_cohort(scans, request.frames, runner), from_coords(scans.data)
    labels = np.array(scans.labels, object)
    pairs = choose_pairs(len(labels), request.checked_count(len(labels)), request.seed)
    what, remedy = f"The distances of {len(pairs):,} pairs", "take a sample with --pairs"
    check_room(draft.folder, 4 * len(pairs) * space.size, what, remedy)
    with scratch_folder(root) as folder:
        reduced, record = reduce_cohort(cohort, space, request.inside, request.rank, folder, runner)
        means = _write(reduced, pairs, (space.dim, space.size), fingerprint, draft, runner)
    names = {"subject_a": ("pair", labels[pairs[:, 0]]), "subject_b": ("pair", labels[pairs[:, 1]])}
    summary = xr.Dataset({"mean_distance": ("pair", means)}, location_coords(scans.data))
    summary.attrs = record | {
        "notes": scans.notes,
        "fingerprint": fingerprint,
        "measure": scans.data.name,
        "subjects": scans.labels,
        "dropped": scans.dropped,
    }
    return stored.publish_pairs(draft, summary.assign_coords(names))


def _write(
    reduced: Reduced,
    pairs: np.ndarray,
    locations: tuple[str, int],
    fingerprint: str,
    draft: Draft,
    runner: Runner,
) -> np.ndarray:
    """Write the (pairs, locations) distances into the draft, and return each pair's mean."""
    (dim, size), (batches, task_bytes) = locations, cut_into_batches(reduced, pairs, runner)
    height = len(batches[0].pairs)
    metadata = stored.create_distances(draft, dim, (len(pairs), size), height)
    # Among the checkpoints, finished batches outlive a kill. They join the draft at the end.
    checkpoints, name = active_checkpoints(), f"pairs-{fingerprint[:32]}-{height}"
    target = draft.folder / stored.DISTANCE
    folder = checkpoints.folder / name if checkpoints else target
    means, due = np.empty(len(pairs)), []
    for number, batch in enumerate(batches):
        saved = checkpoints.load(f"{name}-{batch.start}") if checkpoints else None
        if saved and (folder / "c" / str(number)).is_dir():
            means[batch.start : batch.start + height] = saved[0]
        else:
            due.append(batch)

    def gather(position: int, found: np.ndarray) -> None:
        means[due[position].start : due[position].start + height] = found
        if checkpoints:
            checkpoints.save(f"{name}-{due[position].start}", found)

    job = PairJob(reduced, size, ShardedArray.at(folder, metadata))
    runner.each(job, due, gather, "Syncing pairs", task_bytes)
    if checkpoints:
        shutil.move(folder / "c", target / "c")
    return means
