"""Each scan's geodesic distance to an atlas at every location, as a measure."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from brainlake.errors import BrainlakeError, counted, listed, unknown_name, warn
from brainlake.pipeline.analysis.blocks import ordered
from brainlake.pipeline.analysis.derivation import (
    Derivation,
    combined_checksum,
    derived_measure,
    scan_checksums,
    scan_space,
)
from brainlake.pipeline.execution.runner import Runner
from brainlake.pipeline.sync.atlas_result import AtlasLike, as_atlas
from brainlake.pipeline.sync.cohort import Frames, Series, check_options, gather_cohort
from brainlake.pipeline.sync.coverage import survey
from brainlake.pipeline.sync.members import Member, members_to_leave_out
from brainlake.stats.sync.rotation import geodesic
from brainlake.stats.sync.series import (
    Blocks,
    blocked,
    in_own_basis,
    leading_basis,
    to_unit_length,
    unblocked,
)
from brainlake.store.measures.reading import values_checksum

MEMBER_RULES = ("leave-out", "drop")


def sync_distance(
    data: xr.DataArray,
    atlas: AtlasLike,
    *,
    members: str = "leave-out",
    frames: Frames = None,
    rank: int | None = None,
    memory: str | int | None = None,
    workers: int | None = None,
) -> xr.DataArray:
    """Sync each scan to an atlas, and give the angle between them at every location.

    Parameters
    ----------
    data
        Dims (subject, time, location). Every scan is read once now, to find the locations
        that all have signal at, and once more when the distances are saved or used.
    atlas
        What `sync_atlas` returned, a (time, location) array, or a file.
    members
        A member lies closer to its own atlas. ``"leave-out"`` scores each member's scans
        against the mean of the other participants, and ``"drop"`` omits them.
    frames, rank
        As in `sync_pairwise`. By default no scan uses more frames than the atlas has.

    Returns
    -------
    DataArray
        Lazy, with dims (subject, location), in radians. Pass it to `Study.save` or `glm`.
    """
    check_options(frames, rank)
    if members not in MEMBER_RULES:
        raise BrainlakeError(unknown_name("rule for members", members, MEMBER_RULES))
    data, runner = ordered(data, series=True), Runner(memory, workers)
    atlas, space = as_atlas(atlas, data), scan_space(data)
    own, dropped = members_to_leave_out(data, atlas, members == "drop", runner)
    labels = data["subject"].values.astype(str)
    positions = np.flatnonzero(~np.isin(labels, list(dropped)))
    if not len(positions):
        raise BrainlakeError(f"No scan is left to score: {listed(sorted(set(dropped.values())))}.")
    cohort = gather_cohort(data, positions, frames, runner, atlas.sizes["time"])
    dropped |= cohort.dropped
    live, notes = survey(cohort, space, np.isfinite(atlas["agreement"].values), rank, runner)
    left_out = [own.get(label, []) for label in cohort.labels]
    notes += _member_notes(atlas, sum(map(bool, left_out)), dropped)

    values = atlas["atlas"].transpose("time", ...).values
    basis, unit = in_own_basis(blocked(values), live)
    n_members = atlas.sizes.get("member", 0)
    lengths = blocked(np.nan_to_num(n_members * atlas["agreement"].values).astype(np.float32))
    job = _Distances(cohort.series, left_out, unit, basis, lengths, live, space.size, rank)
    parameters = {"atlas": values_checksum(values), "members": members, "frames": frames}
    shared = combined_checksum(cohort.length, values_checksum(live))
    checksums = np.array(scan_checksums(data))[cohort.positions]
    attrs = {
        "units": "rad",
        "frames": cohort.length,
        "atlas_members": [
            label for label, mine in zip(cohort.labels, left_out, strict=True) if mine
        ],
        "atlas_where": atlas.attrs.get("where"),
        "dropped": dropped,
        "notes": notes,
    }
    derivation = Derivation(
        "sync-distance",
        parameters | {"rank": rank},
        space,
        job,
        [combined_checksum(shared, checksum) for checksum in checksums],
        task_bytes=cohort.task_bytes + cohort.scan_bytes + 2 * unit.nbytes,
        joint=True,
        attrs=attrs,
    )
    for note in notes:
        warn(note)
    return derived_measure(data.isel(subject=cohort.positions), derivation)


def _member_notes(atlas: xr.Dataset, n_scored: int, dropped: dict[str, str]) -> list[str]:
    notes = []
    for reason in dict.fromkeys(dropped.values()):
        labels = [label for label, why in dropped.items() if why == reason]
        notes.append(f"Dropped {counted(len(labels), 'scan')} ({reason}): {listed(labels, 5)}.")
    if n_scored and (where := atlas.attrs.get("where")):
        notes.append(
            f'The atlas\'s members were chosen by "{where}". Even left out of it they stay a '
            "little closer, so to test that variable use --members drop or an atlas of everyone."
        )
    return notes


@dataclass(frozen=True)
class _Distances:
    series: list[Series]
    left_out: list[list[Member]]
    atlas: np.ndarray  # unit series, as (blocks, rank, width) coordinates in `basis`
    basis: np.ndarray
    lengths: np.ndarray  # of the members' summed series
    live: np.ndarray
    n_locations: int
    rank: int | None

    def __call__(self, position: int) -> np.ndarray:
        atlas: Blocks = self.atlas
        if self.left_out[position]:
            atlas = self._without(self.left_out[position])
        scan = self.series[position].whole(self.live)
        if self.rank:
            rows = leading_basis(scan, self.rank)[0].astype(np.float32)
            for number, block in enumerate(scan):
                scan[number] = rows @ block
        angles = np.where(self.live, geodesic(scan, atlas, whole=not self.rank), np.nan)
        return unblocked(angles, self.n_locations)

    def _without(self, members: list[Member]) -> np.ndarray:
        total = self.atlas * self.lengths[:, None]
        for member in members:
            transform = (self.basis @ member.transform).astype(np.float32)
            for block, own in zip(total, member.series.unit_blocks(self.live.copy()), strict=True):
                block -= transform @ own
        return to_unit_length(total)
