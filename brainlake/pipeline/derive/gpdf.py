"""Non-local means filtering of time series."""

from functools import partial

import numpy as np
import xarray as xr

from brainlake.errors import BrainlakeError
from brainlake.pipeline.analysis.blocks import as_measure
from brainlake.pipeline.derive.per_scan import per_scan
from brainlake.stats.signal.gpdf import gpdf_filter
from brainlake.stats.signal.gpdf_kernel import FEWEST_SAMPLES

_TILES_AND_TABLES_BYTES = 40_000_000


def gpdf(data: xr.DataArray, *, alpha: float = 1e-3, samples: int | None = None) -> xr.DataArray:
    """Average each time series with all that correlate with it, wherever they lie.

    ``alpha`` is the mean weight of unconnected locations. ``samples`` is the number of
    independent frames; by default each scan's temporal rank plus one. The lazy result is
    centred, and NaN at locations that do not vary.
    """
    data = as_measure(data, series=True)
    if not 0 < alpha < 0.5:
        raise BrainlakeError(f"--alpha must be above 0 and below 0.5, not {alpha}.")
    most = data.sizes["time"]
    if samples is not None and samples not in range(FEWEST_SAMPLES, most + 1):
        raise BrainlakeError(
            f"--samples must be from {FEWEST_SAMPLES} to the {most:,} frames, not {samples}."
        )
    record, kernel = {"alpha": alpha, "samples": samples}, partial(_filtered, alpha, samples)
    work_bytes = _TILES_AND_TABLES_BYTES + 32 * most**2
    return per_scan(data, "gpdf", record, kernel, copies=4.2, work_bytes=work_bytes)


def _filtered(alpha: float, samples: int | None, series: np.ndarray, _: int) -> np.ndarray:
    return gpdf_filter(series, alpha, samples)
