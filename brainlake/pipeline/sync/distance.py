"""Each scan's geodesic distance to an atlas at every location, as a measure."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from brainlake.errors import (
    BrainlakeError,
    StoreError,
    counted,
    grouped_by_reason,
    listed,
    unknown_name,
)
from brainlake.pipeline.analysis.cautions import Cautions
from brainlake.pipeline.analysis.derivation import (
    Derivation,
    combined_checksum,
    derived_measure,
    scan_checksums,
    scan_space,
)
from brainlake.pipeline.analysis.scans import Scans
from brainlake.pipeline.execution.runner import Runner
from brainlake.pipeline.sync.atlas_result import AtlasLike, as_atlas, value_checksums
from brainlake.pipeline.sync.cohort import (
    Frames,
    Series,
    Source,
    check_options,
    frames_of,
    gather_cohort,
    scan_sources,
)
from brainlake.pipeline.sync.coverage import survey
from brainlake.stats.sync.rotation import geodesic
from brainlake.stats.sync.series import (
    Strips,
    as_strips,
    from_strips,
    in_own_basis,
    leading_basis,
    to_unit_length,
)
from brainlake.store.identifiers import participant_key
from brainlake.store.measures.reading import open_measure, values_checksum
from brainlake.store.spaces import store_of

MEMBER_RULES = ("leave-out", "drop")


@dataclass(frozen=True)
class Member:
    """A scan that went into an atlas, with what is needed to take it out again."""

    series: Series
    transform: np.ndarray  # from its unit series to its term of the atlas's sum


def members_to_leave_out(
    data: xr.DataArray, atlas: xr.Dataset, drop: bool, runner: Runner
) -> tuple[dict[str, list[Member]], dict[str, str]]:
    """Find the scans whose participant is a member of the atlas.

    Return, by label, the members to take out of the atlas for each such scan, and the reason for
    each scan that must be dropped instead.
    """
    if "member" not in atlas.coords:
        return {}, {}
    numbers = defaultdict(list)
    for number, person in enumerate(atlas["member_participant"].values):
        numbers[participant_key(str(person))].append(number)
    people = data.coords.get("participant", data["subject"]).values
    own = {
        str(label): numbers[key]
        for label, person in zip(data["subject"].values, people, strict=True)
        if (key := participant_key(str(person))) in numbers
    }
    if drop:
        return {}, dict.fromkeys(own, "member of the atlas")
    if len(numbers) == 1:
        return {}, dict.fromkeys(own, "the atlas's only participant")
    members = _find(data, atlas, runner) if own and "transform" in atlas else {}
    lost = [label for label, wanted in own.items() if not set(wanted) <= set(members)]
    found = {label: [members[n] for n in own[label]] for label in own.keys() - set(lost)}
    return found, dict.fromkeys(lost, "member of the atlas, which was built from other values")


def _find(data: xr.DataArray, atlas: xr.Dataset, runner: Runner) -> dict[int, Member]:
    """Find the members whose values are at hand: among the scans, or in the atlas's measure."""
    wanted = atlas["member_checksum"].values.tolist()
    named = np.flatnonzero(np.isin(data["subject"].values.astype(str), atlas["member"].values))
    sources = _stored(atlas) | dict(
        zip(value_checksums(data, named, runner), scan_sources(data, named), strict=True)
    )
    present = [number for number, checksum in enumerate(wanted) if checksum in sources]
    chosen = [sources[wanted[number]] for number in present]
    usable = runner.map(frames_of, chosen, "Counting members' frames", 8 * data[0].size)
    length, transforms = atlas.sizes["frame"], atlas["transform"].values
    return {
        number: Member(Series(source, frames[:length], length), transforms[number])
        for number, source, frames in zip(present, chosen, usable, strict=True)
    }


def _stored(atlas: xr.Dataset) -> dict[str, Source]:
    root, name = store_of(atlas), atlas.attrs.get("measure")
    if root is None or not name:
        return {}
    try:
        measure = open_measure(root, name)
    except StoreError:
        return {}
    checksums = measure.scans["values_checksum"]
    rows = np.flatnonzero(checksums.isin(atlas["member_checksum"].values))
    return {checksums[row]: measure.reader(np.array([row])) for row in rows}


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
    scans, runner = Scans.of(data, series=True, distinct=False), Runner(memory, workers)
    data, dropped = scans.data, scans.dropped
    atlas, space = as_atlas(atlas, data), scan_space(data)
    own, unwanted = members_to_leave_out(data, atlas, members == "drop", runner)
    scans.drop_each(unwanted)
    if not scans.labels:
        raise BrainlakeError(f"No scan is left to score: {listed(sorted(set(dropped.values())))}.")
    cohort = gather_cohort(scans, frames, runner, atlas.sizes["time"])
    live = survey(cohort, space, np.isfinite(atlas["agreement"].values), rank, runner)
    left_out = [own.get(label, []) for label in scans.labels]
    scans.notes += _member_notes(atlas, sum(map(bool, left_out)), dropped)

    values = atlas["atlas"].transpose("time", ...).values
    basis, unit = in_own_basis(as_strips(values), live)
    n_members = atlas.sizes.get("member", 0)
    lengths = as_strips(np.nan_to_num(n_members * atlas["agreement"].values).astype(np.float32))
    job = _Distances(cohort.series, left_out, unit, basis, lengths, live, space.size, rank)
    parameters = {"atlas": values_checksum(values), "members": members, "frames": frames}
    shared = combined_checksum(cohort.length, values_checksum(live))
    checksums = np.array(scan_checksums(data))[scans.rows]
    membership: dict[str, Any] = {
        "atlas_members": [label for label in scans.labels if own.get(label)],
        "atlas_where": atlas.attrs.get("where"),
    }
    attrs = {"units": "rad", "frames": cohort.length, **membership}
    derivation = Derivation(
        "sync-distance",
        parameters | {"rank": rank},
        space,
        job,
        [combined_checksum(shared, checksum) for checksum in checksums],
        task_bytes=cohort.task_bytes + cohort.scan_bytes + 2 * unit.nbytes,
        joint=True,
        attrs=attrs | {"dropped": dropped, "notes": scans.notes},
        cautions=Cautions(**membership),
    )
    scans.issue_notes()
    return derived_measure(data.isel(subject=scans.rows), derivation)


def _member_notes(atlas: xr.Dataset, n_scored: int, dropped: dict[str, str]) -> list[str]:
    notes = []
    for reason, labels in grouped_by_reason(dropped.items()).items():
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
    atlas: np.ndarray  # unit series, as (strips, rank, width) coordinates in `basis`
    basis: np.ndarray
    lengths: np.ndarray  # of the members' summed series
    live: np.ndarray
    n_locations: int
    rank: int | None

    def __call__(self, position: int) -> np.ndarray:
        atlas: Strips = self.atlas
        if self.left_out[position]:
            atlas = self._without(self.left_out[position])
        scan = self.series[position].whole(self.live)
        if self.rank:
            rows = leading_basis(scan, self.rank)[0].astype(np.float32)
            for number, strip in enumerate(scan):
                scan[number] = rows @ strip
        angles = np.where(self.live, geodesic(scan, atlas, whole=not self.rank), np.nan)
        return from_strips(angles, self.n_locations)

    def _without(self, members: list[Member]) -> np.ndarray:
        total = self.atlas * self.lengths[:, None]
        for member in members:
            transform = (self.basis @ member.transform).astype(np.float32)
            for strip, own in zip(total, member.series.unit_strips(self.live.copy()), strict=True):
                strip -= transform @ own
        return to_unit_length(total)
