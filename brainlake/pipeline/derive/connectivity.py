"""Functional connectivity: between regions, and from a seed to every location."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from brainlake.errors import BrainlakeError, GeometryError, unknown_name
from brainlake.formats.faults import naming
from brainlake.formats.paths import as_paths
from brainlake.formats.registry import open_image
from brainlake.pipeline.analysis.blocks import as_measure
from brainlake.pipeline.analysis.derivation import scan_space
from brainlake.pipeline.analysis.masks import Mask, resolve_mask
from brainlake.pipeline.derive.parcellate import Parcels, parcellate
from brainlake.pipeline.derive.per_scan import digest, per_scan
from brainlake.pipeline.maps.atlases import AtlasSource
from brainlake.spaces.anatomy import millimetres
from brainlake.spaces.regions import EdgeSpace, RegionSpace
from brainlake.stats.signal import correlation

KINDS = ("pearson", "partial", "vwfc")
_UNITS = "Fisher z"
_MOST_REGIONS = 10_000


def connectivity(
    data: xr.DataArray,
    kind: str = "pearson",
    *,
    atlas: AtlasSource | None = None,
    shrinkage: float | None = None,
) -> xr.DataArray:
    """Compute the Fisher z of each pair of regions, lazily.

    The edges of a region without signal are NaN.

    Parameters
    ----------
    kind
        "pearson" or "partial" correlation of the regions' time series; or "vwfc", the mean z
        of all pairs of their locations, which has a diagonal too.
    atlas
        For time series that are not parcellated yet.
    shrinkage
        For "partial": from 0 to 1, towards the identity. By default Ledoit and Wolf's.
    """
    data = as_measure(data, series=True)
    if kind not in KINDS:
        raise BrainlakeError(unknown_name("kind", kind, KINDS))
    if shrinkage is not None and not (kind == "partial" and 0 <= shrinkage <= 1):
        raise BrainlakeError("--shrinkage is a number from 0 to 1, and goes with --kind partial.")
    record: dict[str, Any] = {"kind": kind}
    matrix: Callable[[np.ndarray], np.ndarray] = correlation.pearson_z
    if kind == "partial":
        matrix, record["shrinkage"] = partial(correlation.partial_z, shrinkage=shrinkage), shrinkage
    if atlas is not None and kind == "vwfc":
        parcels = Parcels.of(data, atlas)
        parcels.warn_of_empty()
        regions, record = parcels.regions, record | parcels.record
        labels = parcels.atlas.labels
        matrix = partial(correlation.mean_pair_z, labels=labels, n_regions=regions.size)
    elif kind == "vwfc":
        raise BrainlakeError("vwfc needs series of voxels, vertices or grayordinates, and --atlas.")
    else:
        data = data if atlas is None else parcellate(data, atlas)
        regions = _regions(data)
    if not 2 <= regions.size <= _MOST_REGIONS:
        raise GeometryError(
            f"Connectivity needs from 2 to {_MOST_REGIONS:,} regions, not {regions.size:,}."
        )
    rows, columns = np.triu_indices(regions.size, int(kind != "vwfc"))
    edges = EdgeSpace(regions, rows * regions.size + columns, directed=False)
    how: dict[str, Any] = {"to_map": True, "units": _UNITS, "work_bytes": 48 * regions.size**2}
    kernel = partial(_edges, matrix, edges.cells)
    return per_scan(data, "connectivity", record, kernel, space=edges, remark=_undefined, **how)


def _regions(data: xr.DataArray) -> RegionSpace:
    space = scan_space(data)
    if not isinstance(space, RegionSpace):
        raise GeometryError(
            f"{data.name!r} holds {space.describe()}, but connectivity is between regions. "
            "Add --atlas, or use `derive seed` for a map."
        )
    return space


def _edges(
    matrix: Callable[[np.ndarray], np.ndarray], cells: np.ndarray, series: np.ndarray, _: int
) -> np.ndarray:
    return matrix(series).take(cells)


def _undefined(edges: np.ndarray) -> str | None:
    undefined = np.isnan(edges).any()
    return "Edges of constant, missing or identical regions are NaN" if undefined else None


def seed(
    data: xr.DataArray,
    *,
    region: str | Sequence[str] = (),
    atlas: AtlasSource | None = None,
    mask: Mask = None,
    weighted: bool = False,
    point: Sequence[float] | None = None,
    radius: float = 6,
) -> xr.DataArray:
    """Compute the Fisher z of every location with the mean time series of a seed, lazily.

    The seed is one of: a ``region`` or several, of ``atlas`` or of parcellated data; a ``mask``,
    whose values are weights if ``weighted``; the locations within ``radius`` mm of a ``point``.
    """
    data = as_measure(data, series=True)
    names = [str(name) for name in np.atleast_1d(np.array(region, object))]
    if bool(names) + (mask is not None) + (point is not None) != 1:
        raise BrainlakeError("Give the seed in one way: --region, --mask or --point.")
    if (weighted and mask is None) or (atlas is not None and not names):
        raise BrainlakeError("--weighted goes with --mask, and --atlas with --region.")
    record: dict[str, Any] = {"region": names} if names else {}
    if names:
        weights = _in_regions(data, names, atlas)
    elif point is not None:
        weights = _around(data, point, radius)
        record = {"point": [float(axis) for axis in point], "radius": radius}
    else:
        weights = _in_mask(data, mask, weighted)
    if not weights.any():
        raise GeometryError(f"The seed holds none of the {scan_space(data).plural} of the data.")
    weights = weights.astype(np.float64)
    record |= {"size": int(np.count_nonzero(weights)), "weights": digest(weights)}
    return per_scan(data, "seed", record, partial(_seed, weights), to_map=True, units=_UNITS)


def _in_regions(data: xr.DataArray, wanted: list[str], atlas: AtlasSource | None) -> np.ndarray:
    space = scan_space(data)
    if atlas is not None:
        found = Parcels.of(data, atlas).atlas
        names, labels = found.names, found.labels
    elif isinstance(space, RegionSpace):
        names, labels = space.names, np.arange(1, space.size + 1)
    else:
        raise BrainlakeError(f"--region needs --atlas, because the data are {space.plural}.")
    for name in wanted:
        if name not in names:
            raise BrainlakeError(unknown_name("region", name, names))
    return np.isin(labels, [names.index(name) + 1 for name in wanted])


def _around(data: xr.DataArray, point: Sequence[float], radius: float) -> np.ndarray:
    if np.shape(point) != (3,) or not np.isfinite(point).all() or not 0 < radius < np.inf:
        raise BrainlakeError("--point is x, y and z in mm, and --radius a distance above 0.")
    apart = np.linalg.norm(millimetres(scan_space(data)) - point, axis=1)
    if np.isnan(apart).all():
        raise GeometryError(f"The locations of {data.name!r} have no coordinates for --point.")
    if np.nanmin(apart) > radius:
        raise GeometryError(
            f"No location is within {radius:g} mm of the point; the nearest is "
            f"{np.nanmin(apart):.1f} mm away."
        )
    return apart <= radius


def _in_mask(data: xr.DataArray, mask: Mask, weighted: bool) -> np.ndarray:
    inside = resolve_mask(mask, data)[0]
    if not weighted:
        return inside
    if isinstance(mask, xr.DataArray) and (dim := data.dims[-1]) in mask.indexes:
        mask = mask.reindex({dim: data[dim].values})
    if isinstance(mask, xr.DataArray | np.ndarray):
        return np.where(inside, np.asarray(mask), 0)
    weights = np.zeros(len(inside))
    for path in as_paths(mask):
        with naming(path):
            image = open_image(path)
            values = np.append(image.values()[0], 0)[scan_space(data).positions_in(image.space)]
        weights += np.where(np.isfinite(values), values, 0)
    return weights


def _seed(weights: np.ndarray, series: np.ndarray, _: int) -> np.ndarray:
    return correlation.seed_z(series, weights)
