"""Builds a BrainSync atlas: a group's scans, synced to each other and averaged."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr

from brainlake.errors import BrainlakeError, counted, unknown_name
from brainlake.pipeline.analysis.derivation import combined_checksum
from brainlake.pipeline.analysis.masks import Mask, resolve_mask
from brainlake.pipeline.analysis.scans import Scans, people_in
from brainlake.pipeline.analysis.variables import as_result
from brainlake.pipeline.execution.runner import Runner
from brainlake.pipeline.sync.atlas_result import KIND, atlas_arrays, value_checksums
from brainlake.pipeline.sync.cohort import Cohort, Frames, check_options, gather_cohort
from brainlake.pipeline.sync.pair_tasks import distance_matrix, mean_distances
from brainlake.pipeline.sync.reduced import Reduced, reduce_cohort
from brainlake.spaces.coordinates import from_coords
from brainlake.stats.sync.group import Alignment
from brainlake.stats.sync.pair_list import all_pairs_count, choose_pairs
from brainlake.stats.sync.series import completed
from brainlake.stats.whole_numbers import whole_number
from brainlake.store.disk.scratch import scratch_folder
from brainlake.store.jobs.checkpoints import compute_or_resume
from brainlake.store.jobs.tasks import thread_pool
from brainlake.store.spaces import store_of

METHODS = ("group", "representative")
# A sweep that lowers the cost by less than this share of the first cost is the last.
TOLERANCE = 1e-6
_MOST_SWEEPS = 100_000


def sync_atlas(
    data: xr.DataArray,
    *,
    method: str = "group",
    sweeps: int = 100,
    mask: Mask = None,
    frames: Frames = None,
    rank: int | None = None,
    memory: str | int | None = None,
    workers: int | None = None,
) -> xr.Dataset:
    """Build a BrainSync atlas of all scans of `data`. The same scans give the same atlas.

    Parameters
    ----------
    data
        Dims (subject, time, location): the members.
    method
        ``"group"`` syncs each member to the sum of the others, sweep after sweep, for at most
        ``sweeps``. ``"representative"`` syncs all to the member that is nearest to the rest.
    frames, rank
        As in `sync_pairwise`.

    Returns
    -------
    Dataset
        ``atlas`` (time, location) with series of unit length; ``agreement``, the length of the
        members' mean series; the ``cost`` after each sweep; and each member's ``transform``.
    """
    check_options(frames, rank)
    if method not in METHODS:
        raise BrainlakeError(unknown_name("method", method, METHODS))
    sweeps = whole_number("sweeps", sweeps, 1, _MOST_SWEEPS)
    scans = Scans.of(data, series=True, distinct=False).sort_by_label()
    data, runner = scans.data, Runner(memory, workers)
    inside, mask_record = resolve_mask(mask, data)
    cohort = gather_cohort(scans, frames, runner)
    _check_size(cohort, runner)
    checksums = value_checksums(data, scans.rows, runner)
    with scratch_folder(store_of(data)) as folder:
        reduced, record = reduce_cohort(cohort, from_coords(data), inside, rank, folder, runner)
        reference = _representative(reduced, runner) if method == "representative" else 0
        key = combined_checksum(*checksums, cohort.length, rank, reference), reduced.live
        state, costs = _align(reduced, reference, sweeps if method == "group" else 0, key, runner)
        mean, transforms = _in_frames(state, reduced, reference, cohort.length)
    del state

    converged = method != "group" or len(costs) <= sweeps or _settled(costs)
    if not converged:
        scans.notes.append(
            f"The cost was still falling after {counted(sweeps, 'sweep')}, by "
            f"{(costs[-2] - costs[-1]) / costs[0]:.1e} of its start in the last. The atlas can "
            "be used; more --sweeps would refine it."
        )
    result = as_result(
        KIND,
        atlas_arrays(mean, data.shape[-1]) | {"cost": costs, "transform": transforms},
        data,
        time=np.arange(cohort.length),
        sweep=np.arange(len(costs)),
        member=scans.labels,
        member_participant=("member", people_in(scans.table)),
        member_checksum=("member", checksums),
    )
    own = {"method": method, "reference": scans.labels[reference], "converged": converged}
    own |= {"max_sweeps": sweeps, "mask": mask_record, **record}
    return result.assign_attrs(scans.record(KIND, measure=scans.measure, **own))


def _check_size(cohort: Cohort, runner: Runner) -> None:
    n = len(cohort.series)
    if n < 2:
        raise BrainlakeError(
            f"An atlas needs at least 2 scans, but only {cohort.scans.labels[0]} can be used. "
            "`sync align --reference` syncs scans to a single one."
        )
    # Each member's rotation, its last one, its Gram matrix and its transform, at full rank.
    if (needed := 28 * n * cohort.length**2) > runner.spare_bytes():
        raise BrainlakeError(
            f"The transforms of {n:,} members with {cohort.length:,} frames need "
            f"{needed / 1e9:,.1f} GB. Give more --memory, fewer --frames, or fewer members "
            "with --where."
        )


def _representative(reduced: Reduced, runner: Runner) -> int:
    """Return the position of the scan whose distances to the others have the smallest sum."""
    n = len(reduced.scans)
    pairs = choose_pairs(n, all_pairs_count(n), 0)
    matrix = distance_matrix(n, pairs, mean_distances(reduced, pairs, runner))
    return int(matrix.sum(axis=1).argmin())


@dataclass(frozen=True)
class _Sweep:
    """Syncs each member once to the others or, given no state, to the reference.

    Members take turns, so a sweep is one task, whose threads share out the locations.
    """

    reduced: Reduced
    reference: int
    threads: int

    def __call__(self, state: Alignment | None) -> Alignment:
        with thread_pool(self.threads) as pool:
            if state is not None:
                return state.swept(self.reduced.read, pool.map)
            sizes = len(self.reduced.scans), self.reduced.shape
            return Alignment.to_member(self.reference, *sizes, self.reduced.read, pool.map)


def _align(
    reduced: Reduced, reference: int, sweeps: int, key: object, runner: Runner
) -> tuple[Alignment, list[float]]:
    """Sweep until the cost settles, at most `sweeps` times. Return the state and the costs."""
    job = _Sweep(reduced, reference, runner.threads)

    def step(number: int, before: Alignment | None) -> Alignment:
        run = partial(runner.map, job, [before], f"Aligning the group, sweep {number}")
        return compute_or_resume(("atlas", key, number), run)[0]

    state = step(0, None)
    costs = [state.cost]
    while len(costs) <= sweeps and not _settled(costs):
        after = step(len(costs), state)
        if (cost := after.cost) >= costs[-1]:
            break  # Only rounding is left.
        state = after
        costs.append(cost)
    return state, costs


def _settled(costs: list[float]) -> bool:
    return len(costs) > 1 and costs[-2] - costs[-1] <= TOLERANCE * costs[0]


def _in_frames(
    state: Alignment, reduced: Reduced, reference: int, length: int
) -> tuple[list[np.ndarray], np.ndarray]:
    """Return the strips of the mean series, in the frames of the reference, and the transforms.

    Those are (members, frames, frames), and take each member's series to the mean.
    """
    _, rank, width = reduced.shape
    to_frames = completed(reduced.scans[reference].basis(length, width), rank).T
    transforms = np.empty((len(reduced.scans), length, length), np.float32)
    for member, scan in enumerate(reduced.scans):
        rotation = state.rotations[member, :, : scan.rank]
        transforms[member] = to_frames @ rotation @ scan.basis(length, width)
    averaging = (to_frames / len(transforms)).astype(np.float32)
    return [averaging @ strip for strip in state.total], transforms
