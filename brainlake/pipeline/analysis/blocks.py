"""Reads a measure in blocks: all of its chosen scans at some locations, as many as fit memory."""

import math
from collections.abc import Sequence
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

_TASKS_PER_WORKER = 8


@dataclass(frozen=True)
class BlockSource:
    """Reads some scans of a measure, whether that is stored, lazily computed or in memory."""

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
        """Read a (scans, [time,] locations) block. It is C-ordered, and may be overwritten."""
        if isinstance(self.values, ScanReader):
            return self.values[(slice(None),) * (self.values.ndim - 1) + (columns,)]
        block = self.values[..., columns]
        if isinstance(block, da.Array):
            block = block.compute(scheduler="synchronous")
        return np.ascontiguousarray(block[self.rows], self.dtype)

    def read_scan(self, position: int) -> np.ndarray:
        """Read one scan's ([time,] locations). A stored time series comes without padding."""
        if isinstance(self.values, ScanReader):
            return self.values.scan(position)
        scan = self.values[self.rows[position]]
        if isinstance(scan, da.Array):
            scan = scan.compute(scheduler="synchronous")
        return np.array(scan, self.dtype)


@dataclass(frozen=True)
class MemoryNeed:
    """The memory that a job needs, from which the width of its blocks follows."""

    copies: float  # how many times a task holds the values of its block
    work_bytes: int = 0  # what a task holds besides
    held_bytes: int = 0  # what the job itself holds, outside its tasks
    # Larger blocks mostly gain nothing, and fall out of the processor's cache.
    preferred_values: int = 2**22

    def bytes_per_location(self, sources: Sequence[BlockSource]) -> float:
        # Taking a block out of an array makes two copies that a reader of a store does not.
        return sum(
            (self.copies + (2 if isinstance(source.values, da.Array | np.ndarray) else 0))
            * math.prod(source.shape[:-1])
            * source.dtype.itemsize
            for source in sources
        )


def cut_into_blocks(
    sources: Sequence[BlockSource], runner: Runner, need: MemoryNeed
) -> list[slice]:
    """Cut the locations into ranges that fit the budget, and end where stored chunks do."""
    n_locations, alignment = sources[0].shape[-1], max(source.alignment for source in sources)
    share = runner.spare_bytes(need.held_bytes) // runner.threads
    most = int(max(share - need.work_bytes, share / 4) / need.bytes_per_location(sources))
    even = n_locations // (_TASKS_PER_WORKER * runner.workers)
    wanted = min(need.preferred_values // math.prod(sources[0].shape[:-1]), even)
    width = max(1, min(wanted, most) // alignment) * alignment
    # A chunk that does not fit is cut into equal pieces that do.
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
        message = (
            f"{data.name or 'The measure'} has the dimensions ({listed(data.dims)}), but this "
            f"needs {needed} per scan: ({listed(dims)})."
        )
        if "time" in data.dims and not series:
            message += (
                " `brainlake derive` makes maps of time series, and `brainlake sync` compares them."
            )
        raise BrainlakeError(message)
    return data if data.dims == dims else data.transpose(*dims)


def block_source(data: xr.DataArray, rows: np.ndarray, runner: Runner) -> BlockSource:
    """Return the quickest reader of the scans `rows`. `data` must come from `as_measure`."""
    if reader := direct_reader(data):
        return BlockSource(reader.subset(rows), np.arange(len(rows)), reader.chunk_shape[-1])
    values = data.data
    if not isinstance(values, da.Array):
        return BlockSource(np.asarray(values), rows, min(1024, values.shape[-1]))
    # Computed once if it fits: block by block, a step over all locations would be repeated.
    if not runner.client and values.nbytes < runner.spare_bytes() / 4:
        return BlockSource(values.compute(num_workers=runner.workers), rows, 1024)
    return BlockSource(values, rows, max(values.chunks[-1]))
