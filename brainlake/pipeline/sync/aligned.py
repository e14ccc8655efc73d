"""Scans synced to a reference, so that they can be compared frame by frame."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from brainlake.errors import BrainlakeError, GeometryError, listed, unknown_name
from brainlake.pipeline.analysis.derivation import (
    Derivation,
    combined_checksum,
    derived_measure,
    scan_checksums,
    scan_space,
)
from brainlake.pipeline.analysis.masks import Mask, resolve_mask
from brainlake.pipeline.analysis.scans import Scans
from brainlake.pipeline.execution.runner import Runner
from brainlake.pipeline.sync.atlas_result import as_atlas, series_on
from brainlake.pipeline.sync.cohort import (
    FEWEST_FRAMES,
    Frames,
    Series,
    check_options,
    gather_cohort,
    scan_sources,
    whole_scan,
)
from brainlake.pipeline.sync.coverage import survey
from brainlake.spaces.coordinates import as_coords, from_coords
from brainlake.spaces.regions import RegionSpace
from brainlake.stats.sync.rotation import synced
from brainlake.stats.sync.series import as_strips, from_strips, usable_frames
from brainlake.store.measures.reading import values_checksum

_OF_THE_ORIGINAL = ("n_frames", "tr", "values_checksum")


def sync(
    scans: xr.DataArray | np.ndarray,
    reference: xr.DataArray | xr.Dataset | np.ndarray | str,
    *,
    mask: Mask = None,
    frames: Frames = None,
    memory: str | int | None = None,
    workers: int | None = None,
) -> Any:
    """Sync one scan, or each scan of a measure, to a reference (BrainSync).

    Every series is centred and scaled to unit length. One orthogonal transform of time per
    scan then brings it as close as possible to the reference's series at the same locations.

    Parameters
    ----------
    scans
        One (time, location) scan, as a DataArray or a NumPy array, or a measure with dims
        (subject, time, location).
    reference
        Another scan, the label of one of ``scans``, or what `sync_atlas` returned.
    frames
        As in `sync_pairwise`. The reference counts as one of the scans.

    Returns
    -------
    DataArray or ndarray
        Like ``scans``, but in the frames of the reference, and lazy for a measure. NaN in
        frames censored in the reference, and at locations where any scan has no signal.
    """
    check_options(frames, None)
    runner = Runner(memory, workers)
    if not isinstance(scans, xr.DataArray):
        if np.ndim(scans) != 2:
            raise BrainlakeError(f"Expected (frames, locations), not the shape {np.shape(scans)}.")
        space = RegionSpace.counting(np.shape(scans)[1])
        labelled = xr.DataArray(scans, as_coords(space), ("time", space.dim))
        target = reference.values if isinstance(reference, xr.DataArray) else reference
        return _sync_one(labelled, target, mask, frames, runner).values
    if "subject" not in scans.dims:
        return _sync_one(scans, reference, mask, frames, runner)
    return _sync_measure(scans, reference, mask, frames, runner)


def _sync_one(
    scan: xr.DataArray, reference: Any, mask: Mask, frames: Frames, runner: Runner
) -> xr.DataArray:
    scalars = [name for name, coord in scan.coords.items() if not coord.dims]
    label = str(scan["subject"].item()) if "subject" in scalars else "the scan"
    one = scan.drop_vars(scalars).compute().expand_dims(subject=[label])
    result = _sync_measure(one, reference, mask, frames, runner)
    result = result.isel(subject=0, drop=True).compute(scheduler="synchronous")
    kept = {name: scan[name].variable for name in scalars if name not in _OF_THE_ORIGINAL}
    return result.assign_coords(kept).rename(scan.name)


def _reference_values(reference: Any, data: xr.DataArray) -> tuple[np.ndarray, float]:
    """Return the reference's (frames, locations), and its TR or NaN."""
    if isinstance(reference, xr.Dataset):
        return as_atlas(reference, data)["atlas"].transpose("time", ...).values, np.nan
    if isinstance(reference, str):
        labels = data["subject"].values.astype(str).tolist()
        if reference not in labels:
            raise BrainlakeError(unknown_name("scan", reference, labels))
        position = labels.index(reference)
        tr = data["tr"].values[position] if "tr" in data.coords else np.nan
        return whole_scan(scan_sources(data, [position])[0]), tr
    if isinstance(reference, xr.DataArray):
        tr = reference["tr"].values.ravel()[0] if "tr" in reference.coords else np.nan
        return series_on(reference, from_coords(data)), tr
    values = np.asarray(reference, np.float64)
    if values.ndim != 2 or values.shape[1] != data.shape[-1]:
        raise GeometryError(
            f"The reference has the shape {values.shape}, not (frames, {data.shape[-1]})."
        )
    return np.ascontiguousarray(values), np.nan


def _sync_measure(
    data: xr.DataArray, reference: Any, mask: Mask, frames: Frames, runner: Runner
) -> xr.DataArray:
    scans = Scans.of(data, series=True, distinct=False)
    data = scans.data
    values, tr = _reference_values(reference, data)
    usable, space = usable_frames(values), scan_space(data)
    needed = FEWEST_FRAMES if frames is None or frames == "all" else int(frames)
    if len(usable) < needed:
        raise BrainlakeError(f"The reference has {len(usable):,} usable frames, not {needed:,}.")
    cohort = gather_cohort(scans, frames, runner, len(usable))
    length = max(cohort.length, len(usable)) if frames == "all" else cohort.length
    inside = as_strips(resolve_mask(mask, data)[0])
    own = usable[:length]
    target = list(Series(lambda: values, own, length).unit_strips(inside))
    live = survey(cohort, space, from_strips(inside, space.size), None, runner)
    for strip, flags in zip(target, live, strict=True):
        strip *= flags
    if scans.dropped:
        scans.notes.append(f"Dropped for too few usable frames: {listed(scans.dropped)}.")
    # A scan longer than the reference needs frames past the reference's end.
    rows = np.r_[own, own[-1] + 1 + np.arange(length - len(own))]
    series = [replace(one, length=length) for one in cohort.series]
    name = reference if isinstance(reference, str) else values_checksum(values)
    shared = combined_checksum(values_checksum(values), values_checksum(live), length)
    checksums = np.array(scan_checksums(data))[scans.rows]
    derivation = Derivation(
        "sync",
        {"reference": name, "frames": frames},
        space,
        _Synced(series, target, len(own), rows, live, space.size),
        [combined_checksum(shared, checksum) for checksum in checksums],
        [int(rows[-1]) + 1] * len(series),
        cohort.task_bytes + 4 * cohort.scan_bytes,
        joint=True,
        attrs={"dropped": scans.dropped, "notes": scans.notes},
    )
    scans.issue_notes()
    result = derived_measure(data.isel(subject=scans.rows), derivation)
    return result.assign_coords(tr=("subject", np.full(len(series), tr))) if tr > 0 else result


@dataclass(frozen=True)
class _Synced:
    series: list[Series]
    reference: list[np.ndarray]
    n_reference: int
    rows: np.ndarray  # the frame of the reference that each synced frame stands for
    live: np.ndarray
    n_locations: int

    def __call__(self, position: int) -> np.ndarray:
        series = self.series[position]
        moved = synced(
            series.whole(self.live), self.reference, len(series.frames), self.n_reference
        )
        out = np.full((self.rows[-1] + 1, self.n_locations), np.nan, np.float32)
        out[self.rows] = from_strips(moved, self.n_locations)
        out[:, ~from_strips(self.live, self.n_locations)] = np.nan
        return out
