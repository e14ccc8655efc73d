"""Computes QC metrics in two passes: the group's map first, and then scan by scan."""

import hashlib
import json
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr

from brainlake import __version__
from brainlake.pipeline.analysis.blocks import BlockSource, MemoryNeed
from brainlake.pipeline.analysis.sweep import Outputs, Part, sweep
from brainlake.pipeline.execution.runner import Runner
from brainlake.spaces.base import ABSENT, Space, lookup
from brainlake.spaces.regions import EdgeSpace, RegionSpace
from brainlake.stats import qc
from brainlake.store.attachments.confounds import Confounds, find_confounds
from brainlake.store.attachments.items import entities_in
from brainlake.store.disk.commit import expect_write
from brainlake.store.measures.reading import ScanReader, StoredMeasure
from brainlake.store.qc.metrics import load_metrics, metrics_group, save_metrics

# The group map of time series comes from this many scans, so that memory does not grow.
_REFERENCE_SERIES = 64
_BLOCK_VALUES = 2**22
# A series whose mean is fewer SDs above 0 than this has had its baseline removed.
_LEAST_TSNR = 3.0
_FEWEST_TO_COMPARE = 3


@dataclass(frozen=True)
class Reference:
    """What a usual scan of a measure looks like."""

    centre: np.ndarray
    spread: np.ndarray
    of: str  # "values", or for time series "mean" or "sd"
    non_negative: bool = False


def series_blocks(reader: ScanReader, position: int) -> Iterator[np.ndarray]:
    """Yield one scan as (frames, locations) pieces that follow the stored chunks."""
    frames, stored = int(reader.lengths[position]), reader.chunk_shape[-1]
    width = max(1, _BLOCK_VALUES // (frames * stored)) * stored
    for start in range(0, reader.shape[-1], width):
        yield reader[position, :frames, start : start + width]


def frame_displacement(confounds: Confounds | None) -> np.ndarray | None:
    """Read the framewise displacement of each frame, or return None if there is none."""
    if confounds is None or "framewise_displacement" not in confounds.columns:
        return None
    return confounds.read()["framewise_displacement"].to_numpy()


def update_metrics(measure: StoredMeasure, runner: Runner) -> None:
    """Compute and store a measure's QC metrics, unless the stored ones are up to date.

    Scans are compared with their group, so when one has changed, all are computed again.
    """
    confounds = _confounds_of(measure)
    inputs = [
        __version__,
        measure.is_series and _series_sampled(measure, runner),
        measure.scans[["subject", "values_checksum"]].to_numpy().tolist(),
        [found and found.checksum for found in confounds],
    ]
    fingerprint = hashlib.sha256(json.dumps(inputs).encode()).hexdigest()[:32]
    stored = load_metrics(measure)
    if stored is None or stored.attrs.get("fingerprint") != fingerprint:
        expect_write(measure.root, metrics_group(measure.name))
        metrics = _compute(measure, confounds, runner)
        save_metrics(measure, metrics.assign_attrs(fingerprint=fingerprint))


def _confounds_of(measure: StoredMeasure) -> list[Confounds | None]:
    return find_confounds(measure.root, measure.name, entities_in(measure.scans))


def compute_metrics(measure: StoredMeasure, runner: Runner) -> xr.Dataset:
    """Return each scan's QC metrics and the group's median and spread, and store nothing."""
    return _compute(measure, _confounds_of(measure), runner)


def _compute(
    measure: StoredMeasure, confounds: list[Confounds | None], runner: Runner
) -> xr.Dataset:
    reader, space, n = measure.reader(), measure.space, len(measure.scans)
    reference = (_series_reference if measure.is_series else _map_reference)(measure, runner)
    if not isinstance(space, RegionSpace):  # Regions may differ in size or unit.
        reference = replace(reference, spread=qc.floored(reference.centre, reference.spread))
    # Scans that share chunks are read together, as far as the budget allows.
    fitting = runner.spare_bytes() // (runner.threads * 16 * space.size)
    height = 1 if measure.is_series else int(np.clip(fitting, 1, reader.chunk_shape[0]))
    tasks = [
        (reader.subset(np.arange(start, min(start + height, n))), confounds[start : start + height])
        for start in range(0, n, height)
    ]
    edges = space if isinstance(space, EdgeSpace) else None
    measurer = _Measurer(reference, _mirror(space), edges, isinstance(space, RegionSpace))
    task_bytes = (8 * height + 100) * space.size + 30 * _BLOCK_VALUES * measure.is_series
    by_task = runner.map(measurer, tasks, f"Scoring {measure.name}", task_bytes)
    table = pd.DataFrame([scan for scans in by_task for scan in scans])
    if n < _FEWEST_TO_COMPARE:
        table = table.drop(columns=["distance", "correlation", "asymmetry"], errors="ignore")
    table = table.dropna(axis=1, how="all")
    variables = {name: ("subject", table[name].to_numpy(np.float64)) for name in table}
    variables["group_median"] = ("location", reference.centre.astype(np.float32))
    variables["group_spread"] = ("location", reference.spread.astype(np.float32))
    coords = {
        c: ("subject", measure.scans[c].to_numpy(object)) for c in ("subject", "values_checksum")
    }
    return xr.Dataset(variables, coords, {"metrics": list(table), "group_map_of": reference.of})


def _map_reference(measure: StoredMeasure, runner: Runner) -> Reference:
    reader = measure.reader()
    source = BlockSource(reader, np.arange(reader.shape[0]), reader.chunk_shape[-1])
    everywhere, need = np.ones(reader.shape[-1], bool), MemoryNeed(3, 0, 16 * reader.shape[-1])
    found = sweep(_block_reference, [source], everywhere, runner, f"Median of {measure.name}", need)
    centre, spread = found.maps["both"]
    return Reference(centre, spread, "values", not found.sums["negative"])


def _block_reference(part: Part) -> Outputs:
    block = part.read()
    return Outputs({"both": qc.median_and_spread(block)}, {"negative": np.array((block < 0).any())})


def _series_sampled(measure: StoredMeasure, runner: Runner) -> int:
    """Return how many time series the group's map is made from."""
    fitting = max(_FEWEST_TO_COMPARE, runner.spare_bytes() // (40 * measure.space.size))
    return int(min(_REFERENCE_SERIES, fitting, len(measure.scans)))


def _series_reference(measure: StoredMeasure, runner: Runner) -> Reference:
    reader, count = measure.reader(), _series_sampled(measure, runner)
    sample = [reader.subset(np.array([n * reader.shape[0] // count])) for n in range(count)]
    maps = runner.map(_series_maps, sample, f"Median of {measure.name}", 30 * _BLOCK_VALUES)
    has_baseline = 2 * sum(tsnr > _LEAST_TSNR for tsnr, _ in maps) > len(maps)
    of = "mean" if has_baseline else "sd"
    centre, spread = qc.median_and_spread(np.stack([found[of] for _, found in maps]))
    return Reference(centre, spread, of)


def _series_maps(reader: ScanReader) -> tuple[float, dict[str, np.ndarray]]:
    summary = qc.SeriesSummary.of(series_blocks(reader, 0))
    return summary.tsnr, {of: getattr(summary, of).astype(np.float32) for of in ("mean", "sd")}


def _mirror(space: Space) -> np.ndarray | None:
    """Return each voxel's twin across x = 0, if that plane is the midline of a volume."""
    volume = space.volume()
    if volume is None or space.surfaces():
        return None
    grid = volume.grid
    points = grid.millimetres(volume.grid_index) * [-1, 1, 1]
    ijk = np.rint(grid.fractional_ijk(points)).astype(np.int32)
    inside = ((ijk >= 0) & (ijk < grid.shape)).all(axis=1)
    twins = np.full(space.size, ABSENT)
    twins[inside] = lookup(grid.index(ijk[inside].T), volume.grid_index)
    return twins if (twins != ABSENT).mean() > 0.75 else None


@dataclass(frozen=True)
class _Measurer:
    """Computes the QC metrics of a task's scans: one time series, or several maps."""

    reference: Reference
    mirror: np.ndarray | None
    edges: EdgeSpace | None
    of_regions: bool

    def __call__(self, task: tuple[ScanReader, list[Confounds | None]]) -> list[dict[str, float]]:
        reader, confounds = task
        if reader.ndim == 3:
            by_scan = [self._of_series(reader)]
        else:
            by_scan = [self._of_map(scan) for scan in reader[:, :]]
        for metrics, fd in zip(by_scan, map(frame_displacement, confounds), strict=True):
            if fd is not None:
                metrics |= qc.motion_summary(fd)
        return by_scan

    def _compared(self, scan: np.ndarray) -> dict[str, float]:
        group = self.reference
        metrics = qc.compare_with_group(scan, group.centre, group.spread, self.mirror)
        if self.of_regions:
            metrics["empty_regions"] = qc.count_empty(scan, group.centre, group.spread)
        return metrics

    def _of_map(self, scan: np.ndarray) -> dict[str, float]:
        metrics = self._compared(scan)
        if self.edges:
            pairs = qc.homotopic_pairs(self.edges.regions.names)
            matrix = self.edges.matrix(scan)
            metrics |= qc.connectome_summary(matrix, pairs, self.reference.non_negative)
        return metrics

    def _of_series(self, reader: ScanReader) -> dict[str, float]:
        summary = qc.SeriesSummary.of(series_blocks(reader, 0))
        metrics, dvars = self._compared(getattr(summary, self.reference.of)), summary.dvars
        if self.reference.of == "mean":
            metrics["tsnr"] = summary.tsnr
        if len(dvars := dvars[np.isfinite(dvars)]):
            metrics["dvars"] = float(dvars.mean())
            metrics["dvars_outliers"] = float((dvars > qc.upper_fence(dvars)).mean())
        return metrics
