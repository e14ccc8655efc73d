"""Maps of local activity: ALFF, fALFF and ReHo."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr
from scipy import sparse

from brainlake.errors import BrainlakeError, warn
from brainlake.pipeline.analysis.blocks import as_measure
from brainlake.pipeline.analysis.cautions import cautions_of
from brainlake.pipeline.analysis.derivation import scan_lengths, scan_space
from brainlake.pipeline.derive.per_scan import (
    Shared,
    band_record,
    check_band,
    frame_seconds,
    known_tr,
    per_scan,
)
from brainlake.spaces.anatomy import adjacency
from brainlake.spaces.base import Space
from brainlake.stats.signal.amplitudes import band_bins, low_frequency_amplitude
from brainlake.stats.signal.concordance import regional_homogeneity

_MOST_RINGS = 10


def alff(
    data: xr.DataArray,
    *,
    band: Sequence[float] = (0.01, 0.1),
    fractional: bool = False,
    zscore: bool = False,
) -> xr.DataArray:
    """Compute the amplitude of low-frequency fluctuations, as a lazy map per scan.

    ``band`` is in Hz. ``fractional`` gives fALFF, the band's share of all amplitudes, for which
    the series must not be band-passed. ``zscore`` standardises each map over its locations.
    """
    data, edges = as_measure(data, series=True), check_band(band)
    if fractional and cautions_of(data).filtered:
        warn(
            "These series were band-passed, so fALFF has little outside the band to compare with. "
            "Clean them with --band 0 inf."
        )
    kernel = _Amplitude(edges, fractional, zscore, scan_lengths(data), frame_seconds(data))
    record = {"band": band_record(edges), "fractional": fractional, "zscore": zscore}
    units = "z" if zscore else "" if fractional else None
    return per_scan(
        data, "alff", record, kernel, to_map=True, units=units, check=kernel.check, copies=1.5
    )


@dataclass(frozen=True)
class _Amplitude:
    band: tuple[float, float]
    fractional: bool
    zscore: bool
    lengths: np.ndarray
    seconds: list[float]

    def _bins(self, position: int) -> slice:
        return band_bins(int(self.lengths[position]), known_tr(self.seconds[position]), self.band)

    def check(self, position: int) -> dict[str, float]:
        bins = self._bins(position)
        return {"Frequencies in the band": bins.stop - bins.start}

    def __call__(self, series: np.ndarray, position: int) -> np.ndarray:
        found = low_frequency_amplitude(series, self._bins(position), self.fractional)
        return _standardised(found) if self.zscore else found


def reho(
    data: xr.DataArray, *, neighbours: int = 27, rings: int = 1, zscore: bool = False
) -> xr.DataArray:
    """Compute regional homogeneity (Kendall's W), as a lazy map per scan.

    A voxel's neighbourhood has 7, 19 or 27 ``neighbours``, itself included. A vertex's reaches
    ``rings`` edges far. Neither leaves its structure. ``zscore`` standardises each map.
    """
    data = as_measure(data, series=True)
    if neighbours not in (7, 19, 27) or rings not in range(1, _MOST_RINGS + 1):
        raise BrainlakeError(
            f"--neighbours must be 7, 19 or 27 and --rings from 1 to {_MOST_RINGS}, "
            f"not {neighbours} and {rings}."
        )
    space = scan_space(data)
    around = Shared(partial(_neighbourhoods, space, int(neighbours), int(rings)))
    size = around.get().nnz
    record = {"neighbours": neighbours, "rings": rings, "zscore": zscore}
    kernel, units = partial(_homogeneity, around, zscore), "z" if zscore else ""
    return per_scan(data, "reho", record, kernel, to_map=True, units=units, work_bytes=9 * size)


def _neighbourhoods(space: Space, neighbours: int, rings: int) -> sparse.csr_array:
    touching = adjacency(space, neighbours - 1)
    on_surface = np.zeros(space.size, bool)
    for part in space.surfaces().values():
        on_surface[part.positions] = True
    reach = touching + sparse.eye_array(space.size, dtype=bool, format="csr")
    for _ in range(rings - 1):
        reach = reach + reach @ touching.multiply(on_surface[:, None]).tocsr()
    reach.eliminate_zeros()
    return reach


def _homogeneity(
    around: Shared[sparse.csr_array], zscore: bool, series: np.ndarray, _: int
) -> np.ndarray:
    found = regional_homogeneity(series, around.get())
    return _standardised(found) if zscore else found


def _standardised(values: np.ndarray) -> np.ndarray:
    present = values[np.isfinite(values)]
    if len(present) < 2 or not np.ptp(present):
        raise BrainlakeError("has a map that does not vary, which cannot be z-scored")
    return (values - present.mean()) / present.std(ddof=1)
