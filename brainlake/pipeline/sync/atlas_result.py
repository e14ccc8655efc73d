"""Makes an atlas result from a mean series, a file or a user's array, and finds a stored one."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from brainlake.errors import BrainlakeError, FormatError, GeometryError, listed
from brainlake.formats.faults import naming
from brainlake.formats.image import ReadOptions
from brainlake.formats.paths import PathLike, as_paths
from brainlake.formats.registry import open_image
from brainlake.ingest.masks import positions_on
from brainlake.pipeline.analysis.variables import as_result
from brainlake.pipeline.execution.runner import Runner
from brainlake.pipeline.sync.cohort import FEWEST_FRAMES, Series, Source, scan_sources, whole_scan
from brainlake.spaces.base import ABSENT, Space
from brainlake.spaces.coordinates import from_coords, location_dim
from brainlake.spaces.regions import RegionSpace
from brainlake.stats.sync.series import (
    Strips,
    as_strips,
    column_products,
    from_strips,
    usable_frames,
)
from brainlake.store import layout
from brainlake.store.disk.groups import open_group
from brainlake.store.measures.reading import values_checksum
from brainlake.store.provenance import versions
from brainlake.store.selection.lazy import direct_reader

KIND = "sync-atlas"
# What `sync_atlas` returned, one scan or other (time, location) array, or files.
AtlasLike = xr.Dataset | xr.DataArray | PathLike | Sequence[PathLike]
_NO_SIGNAL = 1e-6


def atlas_arrays(mean: Strips, n_locations: int) -> dict[str, np.ndarray]:
    """Split the members' mean series into its length, `agreement`, and the unit series `atlas`."""
    lengths = from_strips([np.sqrt(column_products(strip, strip)) for strip in mean], n_locations)
    lengths[lengths < _NO_SIGNAL] = np.nan
    series = from_strips(mean, len(lengths))
    series /= lengths.astype(np.float32)
    return {"agreement": lengths, "atlas": series}


def value_checksums(data: xr.DataArray, positions: np.ndarray, runner: Runner) -> list[str]:
    """Return the checksums that the store would record for these scans, even if unstored."""
    if direct_reader(data):
        return data["values_checksum"].values[positions].tolist()
    sources = scan_sources(data, positions)
    return runner.map(_checksum, sources, "Identifying members", 8 * data[0].size)


def _checksum(source: Source) -> str:
    return values_checksum(whole_scan(source))


def as_atlas(source: AtlasLike, data: xr.DataArray) -> xr.Dataset:
    """Return `source` as an atlas result on the locations of `data`."""
    space = from_coords(data)
    if isinstance(source, xr.Dataset):
        if source.attrs.get("kind") != KIND or "atlas" not in source:
            raise BrainlakeError(
                f"Expected an atlas that `sync atlas` made, but this is a result of the kind "
                f"{source.attrs.get('kind')!r}."
            )
        if from_coords(source).key == space.key:
            return source
        values, origin = series_on(source["atlas"], space), "another measure"
    elif isinstance(source, xr.DataArray):
        values, origin = series_on(source, space), "given in Python"
    elif isinstance(source, str | os.PathLike | Sequence):
        paths = as_paths(source)
        values, origin = _read(paths, space), ", ".join(str(path.absolute()) for path in paths)
    else:
        raise TypeError(f"Expected an atlas, a DataArray or a file, not {type(source).__name__}.")
    result = _imported(values, data)
    result.attrs |= {"measure": data.name, "source": origin, "versions": versions()}
    if isinstance(source, xr.Dataset) and "member" in source.coords:
        # Still known as members, though without the locations to take them out again.
        result = result.assign_coords(source["member"].coords)
        result.attrs["where"] = source.attrs.get("where")
    return result


def _imported(values: np.ndarray, like: xr.DataArray) -> xr.Dataset:
    """Make an atlas of (time, location) values, which are centred unless they look like a mean."""
    frames = usable_frames(values)
    if len(frames) < FEWEST_FRAMES:
        raise BrainlakeError(
            f"An atlas is a time series, but this has values in only {len(frames)} of its frames."
        )
    values = values[frames]
    values[:, ~np.isfinite(values).all(axis=0)] = 0
    # A mean of rotated unit series need not be centred, and centring would remove signal.
    is_mean = np.linalg.norm(values, axis=0).max() <= 1.001
    mean: Strips = as_strips(values)
    if not is_mean:
        series = Series(lambda: values, np.arange(len(values)), len(values))
        mean = series.whole(as_strips(np.ones(values.shape[1], bool)))
    result = as_result(KIND, atlas_arrays(mean, values.shape[1]), like, time=np.arange(len(values)))
    used = int(result["agreement"].count())
    if not used:
        raise BrainlakeError("The atlas varies over time at none of the measure's locations.")
    counts = {"tested": used, "constant": values.shape[1] - used}
    record = {
        "kind": KIND,
        "method": "imported",
        "centred": not is_mean,
        "subjects": [],
        "dropped": {},
    }
    return result.assign_attrs(record, frames=len(values), locations=counts, notes=[], inputs=[])


def series_on(series: xr.DataArray, space: Space) -> np.ndarray:
    """Return one time series as (time, location) float32 on `space`, NaN where it has no value."""
    if series.sizes.get("subject") == 1:
        series = series.isel(subject=0)
    if set(series.dims) != {"time", location_dim(series)}:
        raise BrainlakeError(f"Expected one time series, but it has the dims {series.dims}.")
    try:
        positions = space.positions_in(from_coords(series))
    except GeometryError as error:
        raise GeometryError(f"The atlas or reference {error}.") from None
    return _taken(series.transpose("time", ...).values, positions)


def _taken(values: np.ndarray, positions: np.ndarray) -> np.ndarray:
    taken = np.take(values, positions, axis=1).astype(np.float32, copy=False)
    taken[:, positions == ABSENT] = np.nan
    return taken


def _read(paths: list[Path], space: Space) -> np.ndarray:
    """Read a (time, location) series from one file, or from one for each hemisphere."""
    # Else a table with as many frames as regions would be taken for a matrix.
    merged, order = None, "time-by-region" if isinstance(space, RegionSpace) else None
    for path in paths:
        with naming(path):
            image = open_image(path, ReadOptions(layout=order))
            if not image.is_series:
                raise FormatError("is a map, but an atlas is a time series")
            if merged is not None and image.n_frames != len(merged):
                raise FormatError(f"has {image.n_frames} frames, but {paths[0]} has {len(merged)}")
            values = _taken(image.values(), positions_on(space, image.space))
        merged = values if merged is None else np.where(np.isnan(merged), values, merged)
    if merged is None:
        raise BrainlakeError("No atlas file was given.")
    return merged


def only_atlas_of(root: Path, measure: str) -> str:
    """Return the name of a measure's atlas. Refuse a measure that has none, or several."""
    names = []
    for name in layout.members(root, layout.RESULTS):
        attrs = open_group(root, f"{layout.RESULTS}/{name}").attrs
        if (attrs.get("kind"), attrs.get("measure")) == (KIND, measure):
            names.append(name)
    if not names:
        raise BrainlakeError(
            f"{measure} has no atlas. Make one with `brainlake sync atlas`, or name that of "
            "another measure with --atlas."
        )
    if len(names) > 1:
        raise BrainlakeError(f"{measure} has the atlases {listed(names)}. Choose one with --atlas.")
    return names[0]
