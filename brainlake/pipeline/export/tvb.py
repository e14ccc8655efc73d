"""Connectomes, time series and FC as TheVirtualBrain reads them."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from scipy.spatial.distance import cdist

from brainlake.errors import BrainlakeError, GeometryError, counted, listed, warn
from brainlake.formats.paths import PathLike
from brainlake.formats.text.tables import write_table
from brainlake.formats.tvb import as_text, plain_labels, write_connectivity
from brainlake.pipeline.analysis.derivation import scan_entities, scan_loader
from brainlake.pipeline.execution.runner import Runner
from brainlake.pipeline.export.output_folder import file_names
from brainlake.pipeline.export.tvb_regions import locate_regions, region_order
from brainlake.pipeline.maps.atlases import AtlasSource
from brainlake.pipeline.study import Study
from brainlake.spaces.regions import EdgeSpace, RegionSpace
from brainlake.stats.signal.correlation import fisher_z, pearson_r
from brainlake.store.spaces import space_of

_GROUP = "group"


def tvb_writer(
    study: Study,
    data: xr.DataArray,
    runner: Runner,
    *,
    lengths: str | None,
    series: str | None,
    atlas: AtlasSource | None,
    centres: PathLike | None,
) -> Callable[[Path], None]:
    """Check the inputs, and return what fills a folder with a zip per scan and one of the mean."""
    regions = _edges(data).regions
    if regions.size < 2:
        raise GeometryError("TheVirtualBrain needs at least 2 regions.")
    names, places, is_right = locate_regions(regions, atlas, centres, study.path)
    if places is None:
        if lengths is None:
            raise BrainlakeError(
                "TheVirtualBrain needs tract lengths. Give --lengths MEASURE, or --atlas or "
                "--centres for straight-line distances."
            )
        warn("All centres are written as 0, which affects plots only. Give --atlas or --centres.")
        places = np.zeros((regions.size, 3))
    elif lengths is None:
        warn("Without --lengths, the straight distances between the centres stand in.")
    tracts = _Matrices.of(study.measure(lengths), data) if lengths else None
    runs = _runs_of(study.measure(series), data) if series else None
    anatomy = plain_labels(names), places, is_right

    def write(aside: Path) -> None:
        connectomes = _Connectomes(aside, _Matrices.of(data, data), tracts, anatomy)
        _write_connectomes(connectomes, data, runner)
        if runs is not None:
            _write_series(aside, runs, regions, runner)
        write_table(aside / "regions.tsv", ["label", "region"], zip(anatomy[0], names, strict=True))

    return write


def _edges(data: xr.DataArray) -> EdgeSpace:
    space = space_of(data)
    if not isinstance(space, EdgeSpace) or "time" in data.dims:
        raise GeometryError(f"{data.name!r} holds {space.describe()}, not a matrix per scan.")
    return space


@dataclass(frozen=True)
class _Matrices:
    """A measure of edges, read as matrices in the order of the weights' scans and regions."""

    load: Callable[[int], np.ndarray]
    space: EdgeSpace
    rows: list[int]
    order: np.ndarray

    @classmethod
    def of(cls, data: xr.DataArray, weights: xr.DataArray) -> "_Matrices":
        space, wanted = _edges(data), scan_entities(weights)
        known = {who.key: row for row, who in enumerate(scan_entities(data))}
        if lacking := [who.label for who in wanted if who.key not in known]:
            raise BrainlakeError(
                f"{data.name!r} lacks {counted(len(lacking), 'scan')} of {weights.name!r}: "
                f"{listed(lacking)}. Ingest them, or leave them out with --where."
            )
        order = region_order(_edges(weights).regions, space.regions, repr(data.name))
        return cls(scan_loader(data), space, [known[who.key] for who in wanted], order)

    def __getitem__(self, position: int) -> np.ndarray:
        """Read a matrix, with NaN for missing values and 0 on a diagonal that is not stored."""
        matrix = self.space.matrix(self.load(self.rows[position]))
        if not np.equal(*self.space.ends).any():
            np.fill_diagonal(matrix, 0)
        return np.where(np.isfinite(matrix), matrix, np.nan)[np.ix_(self.order, self.order)]


@dataclass(frozen=True)
class _Connectomes:
    folder: Path
    weights: _Matrices
    lengths: _Matrices | None
    anatomy: tuple[list[str], np.ndarray, np.ndarray | None]

    def __call__(self, task: tuple[int, str]) -> tuple[np.ndarray, np.ndarray]:
        position, stem = task
        weights, centres = self.weights[position], self.anatomy[1]
        lengths = self.lengths[position] if self.lengths else cdist(centres, centres)
        if (lengths < 0).any():
            raise BrainlakeError(f"{stem} has negative tract lengths. Is --lengths the right one?")
        self.write(stem, weights, lengths)
        # Tractography gives a connection that it did not find the length 0.
        return weights, np.where(lengths > 0, lengths, np.nan)

    def write(self, stem: str, weights: np.ndarray, lengths: np.ndarray) -> None:
        path = self.folder / f"{stem}_connectivity.zip"
        write_connectivity(path, np.nan_to_num(weights), np.nan_to_num(lengths), *self.anatomy)


class _Mean:
    """A running mean of arrays, which leaves NaN out."""

    def __init__(self) -> None:
        self.total: Any = 0.0
        self.count: Any = 0

    def add(self, values: np.ndarray) -> None:
        self.total, self.count = self.total + np.nan_to_num(values), self.count + ~np.isnan(values)

    @property
    def value(self) -> np.ndarray:
        return self.total / np.where(self.count, self.count, np.nan)


def _tasks(data: xr.DataArray) -> list[tuple[int, str]]:
    stems = file_names(list(data["subject"].values))
    if _GROUP in map(str.casefold, stems):
        raise BrainlakeError(f"A scan is called {_GROUP!r}, as the mean's files are.")
    return list(enumerate(stems))


def _write_connectomes(job: _Connectomes, data: xr.DataArray, runner: Runner) -> None:
    mean_weights, mean_lengths, odd = _Mean(), _Mean(), Counter[str]()

    def gather(_: int, outcome: tuple[np.ndarray, np.ndarray]) -> None:
        weights, lengths = outcome
        mean_weights.add(weights)
        mean_lengths.add(lengths)
        connected = (weights > 0) & ~np.eye(len(weights), dtype=bool)
        odd["Missing weights were written as 0"] += bool(np.isnan(weights).any())
        odd["Weights are negative"] += bool((weights < 0).any())
        odd["Connections without a length got 0"] += bool(np.isnan(lengths[connected]).any())

    runner.each(job, _tasks(data), gather, "Exporting", 150 * len(job.anatomy[0]) ** 2)
    job.write(_GROUP, mean_weights.value, mean_lengths.value)
    for text, count in (+odd).items():
        warn(f"{text} in {counted(count, 'scan')}.")


def _runs_of(series: xr.DataArray, weights: xr.DataArray) -> xr.DataArray:
    """Return `series`, with the runs of participants who have weights marked `exported`."""
    if "time" not in series.dims or series.dims[-1] != RegionSpace.dim:
        raise GeometryError(
            f"{series.name!r} holds no regional time series. Make them with `derive parcellate`."
        )
    people = {who.key[0]: who.participant for who in scan_entities(weights)}
    theirs = [who.key[0] for who in scan_entities(series)]
    if not people.keys() & set(theirs):
        raise BrainlakeError(f"{series.name!r} and {weights.name!r} share no participant.")
    if lacking := [name for key, name in people.items() if key not in theirs]:
        warn(f"Without time series in {series.name!r}: {listed(lacking)}.")
    return series.assign_coords(exported=("subject", [key in people for key in theirs]))


@dataclass(frozen=True)
class _Series:
    folder: Path
    load: Callable[[int], np.ndarray]
    order: np.ndarray

    def __call__(self, task: tuple[int, str]) -> np.ndarray:
        position, stem = task
        series = self.load(position)[:, self.order]
        try:
            r = pearson_r(series)
        except BrainlakeError as error:
            raise BrainlakeError(f"{stem} {error}. Leave it out with --where.") from error
        (self.folder / f"{stem}_timeseries.txt").write_text(as_text(series))
        (self.folder / f"{stem}_fc.txt").write_text(as_text(r))
        return fisher_z(r)


def _write_series(folder: Path, runs: xr.DataArray, regions: RegionSpace, runner: Runner) -> None:
    theirs, mean = RegionSpace.from_coordinates(runs.coords, runs["region"].attrs), _Mean()
    job = _Series(folder, scan_loader(runs), region_order(regions, theirs, repr(runs.name)))
    tasks = [
        task for task, wanted in zip(_tasks(runs), runs["exported"].values, strict=True) if wanted
    ]
    task_bytes = 60 * regions.size * (regions.size + runs.sizes["time"])
    runner.each(job, tasks, lambda _, z: mean.add(z), "Exporting time series", task_bytes)
    r = np.tanh(mean.value)
    np.fill_diagonal(r, 1)
    (folder / f"{_GROUP}_fc.txt").write_text(as_text(r))
