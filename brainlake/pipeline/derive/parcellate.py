"""Means over the regions of an atlas, and how much of each region a scan covers."""

from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
import xarray as xr
from scipy import sparse

from brainlake.errors import BrainlakeError, GeometryError, counted, listed, warn
from brainlake.pipeline.analysis.blocks import as_measure
from brainlake.pipeline.analysis.derivation import scan_space
from brainlake.pipeline.derive.per_scan import digest, per_scan, usable_locations
from brainlake.pipeline.maps.atlases import AtlasSource, find_atlas
from brainlake.spaces.anatomy import extents
from brainlake.spaces.atlases import Atlas
from brainlake.spaces.regions import RegionSpace
from brainlake.spaces.voxels import VoxelSpace
from brainlake.stats.signal.means import sparse_means
from brainlake.stats.signal.missing import uncensored, varying
from brainlake.store.spaces import store_of


def parcellate(
    data: xr.DataArray,
    atlas: AtlasSource,
    *,
    weighted: bool = False,
    min_coverage: float = 0,
    zero_is_missing: bool = False,
) -> xr.DataArray:
    """Compute the mean map value or time series of each region, lazily.

    Parameters
    ----------
    atlas
        A built-in or stored atlas's name, a file, or a file per hemisphere.
    weighted
        Weight vertices by their area, and voxels by their volume.
    min_coverage
        A region with a smaller `coverage` becomes NaN.
    zero_is_missing
        Take 0 in a map for missing, as a time series of zeros always is.
    """
    data = as_measure(data)
    if not 0 <= min_coverage <= 1:
        raise BrainlakeError(f"--min-coverage is a share from 0 to 1, not {min_coverage}.")
    parcels = Parcels.of(data, atlas)
    parcels.warn_of_empty()
    labels = parcels.atlas.labels
    members = np.flatnonzero(labels)
    sizes = extents(parcels.atlas.space)[members] if weighted else np.ones(len(members))
    weights = sparse.csr_array(
        (sizes, (labels[members] - 1, members)), (len(parcels.sizes), len(labels))
    )
    record = parcels.record | {
        "weighted": weighted,
        "min_coverage": min_coverage,
        "zero_is_missing": zero_is_missing,
    }
    kernel = partial(_means, parcels, weights, min_coverage, zero_is_missing)
    return per_scan(
        data, "parcellate", record, kernel, space=parcels.regions, remark=_empty_regions, copies=2
    )


def coverage(
    data: xr.DataArray, atlas: AtlasSource, *, zero_is_missing: bool = False
) -> xr.DataArray:
    """Compute the share of each region's locations that have a value, or vary in time, lazily.

    ``atlas`` and ``zero_is_missing`` are as in `parcellate`.
    """
    data = as_measure(data)
    parcels = Parcels.of(data, atlas)
    record = parcels.record | {"zero_is_missing": zero_is_missing}
    kernel = partial(_coverage, parcels, zero_is_missing)
    return per_scan(
        data, "coverage", record, kernel, space=parcels.regions, to_map=True, units="", copies=2
    )


@dataclass(frozen=True)
class Parcels:
    """An atlas placed on the locations of a measure."""

    atlas: Atlas  # on the locations of the data
    sizes: np.ndarray  # of each region, with its voxels outside the measure's mask

    @classmethod
    def of(cls, data: xr.DataArray, source: AtlasSource) -> Self:
        space = scan_space(data)
        if not (space.surfaces() or space.volume()):
            raise GeometryError(
                f"An atlas needs voxels, vertices or grayordinates, but {data.name!r} holds "
                f"{space.describe()}."
            )
        found = find_atlas(source, store_of(data))
        atlas = found.on(space)
        whole = found.on(VoxelSpace(space.grid)) if isinstance(space, VoxelSpace) else atlas
        return cls(atlas, np.bincount(whole.labels, minlength=len(atlas.names) + 1)[1:])

    @property
    def regions(self) -> RegionSpace:
        return RegionSpace(self.atlas.names)

    @property
    def record(self) -> dict[str, Any]:
        return {"atlas": self.atlas.name, "labels": digest(self.atlas.labels)}

    def share(self, marked: np.ndarray) -> np.ndarray:
        """Return the share of each region that the `marked` locations make up."""
        counts = np.bincount(self.atlas.labels, marked, len(self.sizes) + 1)[1:]
        return counts / np.maximum(self.sizes, 1)

    def warn_of_empty(self) -> None:
        shares = self.share(np.ones(len(self.atlas.labels)))
        if empty := [name for name, held in zip(self.atlas.names, shares, strict=True) if not held]:
            warn(
                f"The data have no location in {counted(len(empty), 'region')} of "
                f"{self.atlas.name}, which will be NaN: {listed(empty, 5)}."
            )


def _coverage(
    parcels: Parcels, zero_is_missing: bool, values: np.ndarray, _: int = 0
) -> np.ndarray:
    if values.ndim == 2:
        return parcels.share(varying(uncensored(values, 1)))
    return parcels.share(np.isfinite(values) & usable_locations(values, zero_is_missing))


def _means(
    parcels: Parcels,
    weights: sparse.csr_array,
    min_coverage: float,
    zero_is_missing: bool,
    values: np.ndarray,
    _: int,
) -> np.ndarray:
    usable = usable_locations(values, zero_is_missing)
    if values.ndim == 2:
        # A location that came and went would put steps into its region's mean.
        usable &= np.isfinite(uncensored(values, 1).sum(axis=0))
    means = sparse_means(weights, values, usable)
    if min_coverage:
        means[..., _coverage(parcels, zero_is_missing, values) < min_coverage] = np.nan
    return means


def _empty_regions(means: np.ndarray) -> str | None:
    return "Regions without data are NaN" if np.isnan(np.atleast_2d(means)).all(0).any() else None
