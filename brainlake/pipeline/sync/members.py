"""Which scans belong to an atlas's own members, and how to take those out of it again."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import xarray as xr

from brainlake.errors import StoreError
from brainlake.pipeline.execution.runner import Runner
from brainlake.pipeline.sync.atlas_result import value_checksums
from brainlake.pipeline.sync.cohort import Series, Source, frames_of, scan_sources
from brainlake.store.identifiers import participant_key
from brainlake.store.measures.reading import open_measure
from brainlake.store.spaces import store_of


@dataclass(frozen=True)
class Member:
    series: Series
    transform: np.ndarray  # from its unit series to its term of the atlas's sum


def members_to_leave_out(
    data: xr.DataArray, atlas: xr.Dataset, drop: bool, runner: Runner
) -> tuple[dict[str, list[Member]], dict[str, str]]:
    """By label, the members that are the same person as a scan; and the scans to drop."""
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
    """The members whose values are still at hand: among the scans, or in the atlas's measure."""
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
