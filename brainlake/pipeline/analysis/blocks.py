"""Cuts a measure into blocks of all subjects by some locations, sized to the memory budget."""

from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from brainlake.errors import BrainlakeError, listed
from brainlake.pipeline.execution.runner import Runner
from brainlake.spaces.coordinates import location_dim
from brainlake.store.measures.reading import ScanReader
from brainlake.store.selection.lazy import direct_reader

# Larger blocks gain nothing, and fall out of the processor's cache.
_PREFERRED_VALUES = 2**22
_TASKS_PER_WORKER = 8


@dataclass(frozen=True)
class BlockSource:
    """Some subjects of a measure, whether stored, lazily computed or in memory."""

    values: Any  # a ScanReader, a Dask array or a NumPy array
    rows: np.ndarray
    # Reading whole multiples of this many locations decodes no chunk twice.
    alignment: int

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.rows), *self.values.shape[1:]

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(np.float32 if self.values.dtype == np.float32 else np.float64)

    def read(self, columns: slice) -> np.ndarray:
        """(subjects, [time,] locations), C-ordered and the caller's to overwrite."""
        if isinstance(self.values, ScanReader):
            return self.values[(slice(None),) * (self.values.ndim - 1) + (columns,)]
        block = self.values[..., columns]
        if isinstance(block, da.Array):
            block = block.compute(scheduler="synchronous")
        return np.ascontiguousarray(block[self.rows], self.dtype)

    def read_scan(self, position: int) -> np.ndarray:
        """One subject's ([time,] locations). A stored time series comes without its padding."""
        if isinstance(self.values, ScanReader):
            return self.values.scan(position)
        scan = self.values[self.rows[position]]
        if isinstance(scan, da.Array):
            scan = scan.compute(scheduler="synchronous")
        return np.array(scan, self.dtype)

    def blocks(
        self, runner: Runner, copies: float, work_bytes: int = 0, held: int = 0
    ) -> list[slice]:
        """A task holds `copies` of its block and `work_bytes` more; the job holds `held`."""
        n_locations, column_values = self.shape[-1], int(np.prod(self.shape[:-1]))
        copies += 0 if isinstance(self.values, ScanReader) else 2
        share = runner.spare_bytes(held) // runner.threads
        most = int(
            max(share - work_bytes, share / 4) / (copies * column_values * self.dtype.itemsize)
        )
        even = n_locations // (_TASKS_PER_WORKER * runner.workers)
        wanted = min(_PREFERRED_VALUES // column_values, even)
        width = max(1, min(wanted, most) // self.alignment) * self.alignment
        step = width if width <= most else -(-width // -(-width // max(most, 1)))
        return [
            slice(start, min(start + step, first + width, n_locations))
            for first in range(0, n_locations, width)
            for start in range(first, min(first + width, n_locations), step)
        ]


def as_measure(data: xr.DataArray, *, series: bool | None = None) -> xr.DataArray:
    """Check that `data` is a measure of maps or of time series, and put its dims in order.

    `series` says which of the two is needed. By default either will do.
    """
    if not isinstance(data, xr.DataArray):
        raise TypeError(f"Expected a DataArray, as study.measure gives, not {type(data).__name__}.")
    series = "time" in data.dims if series is None else series
    dims = ("subject", *(["time"] if series else []), location_dim(data))
    if set(data.dims) != set(dims):
        needed = "a time series" if series else "one map"
        raise BrainlakeError(
            f"{data.name or 'The measure'} has the dimensions ({listed(data.dims)}), but this "
            f"needs {needed} per scan: ({listed(dims)})."
            + " `brainlake derive` makes maps of time series, and `brainlake sync` compares them."
            * ("time" in data.dims and not series)
        )
    return data if data.dims == dims else data.transpose(*dims)


def block_source(data: xr.DataArray, rows: np.ndarray, runner: Runner) -> BlockSource:
    """`data` must come from `as_measure`."""
    if reader := direct_reader(data):
        return BlockSource(reader.subset(rows), np.arange(len(rows)), reader.chunk_shape[-1])
    values = data.data
    if not isinstance(values, da.Array):
        return BlockSource(np.asarray(values), rows, min(1024, values.shape[-1]))
    # Computed once if it fits: block by block, a step over all locations would be repeated.
    if not runner.client and values.nbytes < runner.spare_bytes() / 4:
        return BlockSource(values.compute(num_workers=runner.workers), rows, 1024)
    return BlockSource(values, rows, max(values.chunks[-1]))
