"""Turns the mask that a user gives into the locations that an analysis is confined to."""

import os
from collections.abc import Sequence

import numpy as np
import xarray as xr

from brainlake.errors import GeometryError
from brainlake.formats.paths import Paths, as_paths
from brainlake.ingest.masks import read_mask
from brainlake.spaces.coordinates import from_coords, location_dim

Mask = Paths | xr.DataArray | np.ndarray | None


def resolve_mask(mask: Mask, data: xr.DataArray) -> tuple[np.ndarray, list[str] | str | None]:
    """Return one flag per location, and what a result should record as their origin."""
    dim = location_dim(data)
    if isinstance(mask, Sequence) and not all(isinstance(item, str | os.PathLike) for item in mask):
        mask = np.asarray(mask)
    if isinstance(mask, xr.DataArray | np.ndarray):
        if isinstance(mask, xr.DataArray) and dim in mask.indexes and dim in data.indexes:
            mask = mask.reindex({dim: data[dim].values}, fill_value=False)
        values = np.asarray(mask, dtype=np.float64)
        if values.shape != (data.sizes[dim],):
            raise GeometryError(f"The mask must hold one value per {dim}, not {values.shape}.")
        return np.isfinite(values) & (values != 0), "given in Python"
    if paths := as_paths(mask):
        return read_mask(paths, from_coords(data)), [str(path.absolute()) for path in paths]
    return np.ones(data.sizes[dim], bool), None
