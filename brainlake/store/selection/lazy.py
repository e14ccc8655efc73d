"""A stored measure as a lazy DataArray, and the way back from one to the store."""

import math
import uuid
from weakref import WeakValueDictionary

import numpy as np
import pandas as pd
import xarray as xr

from brainlake.store.measures.reading import ScanReader, StoredMeasure
from brainlake.store.selection.scans import Selection

_LAZY_CHUNK_VALUES = 2**23
# The readers in use, by the name of the Dask array that each feeds.
_READERS: WeakValueDictionary[str, ScanReader] = WeakValueDictionary()


def lazy_measure(measure: StoredMeasure, selection: Selection, where: str | None) -> xr.DataArray:
    """Return the selected scans as a Dask-backed DataArray, with covariates as coordinates."""
    import dask.array as da  # Slow to import, and `info` has no use for it.

    reader = measure.reader(selection.rows)
    name = f"read-{measure.name}-{uuid.uuid4().hex}"
    _READERS[name] = reader
    meta = np.empty((0,) * reader.ndim, reader.dtype)
    values = da.from_array(reader, _lazy_chunks(reader), name=name, fancy=False, meta=meta)

    # Attributes of coordinates survive arithmetic and selection; those of the array may not.
    coords = {
        str(column): xr.Variable("subject", _plain(selection.table[column]), {"column": column})
        for column in selection.table
    }
    coords["subject"].attrs = {
        "store": str(measure.root),
        "measure": measure.name,
        "where": where,
        "n_selected": len(selection.rows),
        "left_out": selection.left_out,
        "include_failed": selection.include_failed,
    }
    if measure.is_series:
        coords["time"] = xr.Variable("time", np.arange(reader.shape[1]))
    attrs = measure.metadata.get("attributes")
    data = xr.DataArray(values, coords, measure.dims, measure.name, attrs)
    return data.assign_coords(measure.locations)


def direct_reader(data: xr.DataArray) -> ScanReader | None:
    """Return the reader behind an array that is still just what `lazy_measure` gave, or None."""
    return _READERS.get(data.data.name) if data.chunks else None


def _plain(column: pd.Series) -> np.ndarray:
    return column.to_numpy(None if pd.api.types.is_numeric_dtype(column) else object)


def _lazy_chunks(reader: ScanReader) -> tuple[int, ...]:
    """Choose Dask's chunks: maps by location and time series by scan, as each is mostly read."""
    stored_width = reader.chunk_shape[-1]
    per_location = math.prod(reader.shape[1:-1])
    height = 1 if reader.ndim == 3 else reader.shape[0]
    width = max(1, _LAZY_CHUNK_VALUES // (height * per_location * stored_width)) * stored_width
    width = min(width, reader.shape[-1])
    height = max(1, _LAZY_CHUNK_VALUES // (per_location * width))
    return height, *reader.shape[1:-1], width
