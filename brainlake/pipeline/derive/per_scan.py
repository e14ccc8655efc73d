"""`per_scan`, which turns a function of one scan into a derived measure, and what methods share."""

import hashlib
import threading
import uuid
import weakref
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Generic, TypeVar

import numpy as np
import xarray as xr

from brainlake.errors import BrainlakeError
from brainlake.pipeline.analysis.cautions import Cautions
from brainlake.pipeline.analysis.derivation import (
    Derivation,
    Output,
    combined_checksum,
    derivation_of,
    derived_measure,
    loading_bytes,
    scan_checksums,
    scan_lengths,
    scan_loader,
    scan_space,
)
from brainlake.spaces.base import Space
from brainlake.stats.signal.missing import holding_data

# Takes a scan's float32 values, which it must leave as they are, and its position.
Kernel = Callable[[np.ndarray, int], np.ndarray | Mapping[str, np.ndarray]]
Check = Callable[[int], dict[str, float]]
Built = TypeVar("Built")


def per_scan(
    data: xr.DataArray,
    method: str,
    parameters: dict[str, Any],
    kernel: Kernel,
    *,
    output: str | None = None,
    space: Space | None = None,
    n_frames: Sequence[int] | None = None,
    to_map: bool = False,
    units: str | None = None,
    depends_on: Sequence[object] | None = None,
    check: Check | None = None,
    remark: Callable[[np.ndarray], str | None] | None = None,
    cautions: Cautions | None = None,
    copies: float = 3,
    work_bytes: int = 0,
) -> xr.DataArray:
    """Return the lazy measure that `kernel` computes from each scan of `data`.

    `data` comes from `as_measure`. The space, lengths and units stay unless others are given.
    `depends_on` stands for what else each scan is made from. A task holds `copies` of its
    input, the input included, and `work_bytes` more. `Derivation` explains the other fields.

    If the kernel returns several arrays by name, call this once per `output`, with the same
    `data`, `kernel` and `check`. `save_measures` then stores them all from one call per scan.
    """
    if "time" in data.dims and not to_map and n_frames is None:
        n_frames = scan_lengths(data).tolist()
    unused = [None] * data.sizes["subject"]
    seconds = frame_seconds(data) if "time" in data.dims else unused
    parts = zip(scan_checksums(data), seconds, depends_on or unused, strict=True)
    checksums = [combined_checksum(*own) for own in parts]
    earlier = derivation_of(data)
    task_bytes = int(copies * 4 * data[0].size) + work_bytes
    checks = [found for found in (earlier and earlier.check, check) if found]
    units = data.attrs.get("units") if units is None else units
    compute: Callable[[int], Any] = partial(_compute, scan_loader(data), kernel)
    if output is not None:
        values = data.data.name if data.chunks else id(data.data)
        compute = Output(compute, output, (id(kernel), values))
    derivation = Derivation(
        method,
        parameters,
        space or scan_space(data),
        compute,
        checksums,
        n_frames,
        max(task_bytes, loading_bytes(data)) if earlier else task_bytes + loading_bytes(data),
        joint=bool(earlier and earlier.joint),
        attrs={"units": units} if units else {},
        check=partial(_check_all, checks) if checks else None,
        remark=remark or _all_missing,
        cautions=cautions or Cautions(),
    )
    if "tr" in data.coords and "time" in data.dims:
        data = data.assign_coords(tr=data["tr"].copy(data=np.array(seconds)))
    return derived_measure(data, derivation)


def _compute(load: Callable[[int], np.ndarray], kernel: Kernel, position: int) -> Any:
    return kernel(np.ascontiguousarray(load(position), np.float32), position)


def _check_all(checks: list[Check], position: int) -> dict[str, float]:
    return {name: value for check in checks for name, value in check(position).items()}


def _all_missing(values: np.ndarray) -> str | None:
    return None if any(np.isfinite(row).any() for row in np.atleast_2d(values)) else "Only NaN"


def frame_seconds(data: xr.DataArray) -> list[float]:
    """Return each scan's TR, allowing for frames selected in Python. NaN if unknown or uneven."""
    steps = np.unique(np.diff(data["time"].values))
    if "tr" not in data.coords or len(steps) > 1:
        return [np.nan] * data.sizes["subject"]
    return (data["tr"].values * (abs(steps[0]) if len(steps) else 1)).astype(float).tolist()


def known_tr(seconds: float) -> float:
    """Return a scan's TR, or refuse the scan if it has none."""
    if not seconds > 0:
        raise BrainlakeError("has no known TR, which frequencies need. Ingest it with --tr SECONDS")
    return seconds


def check_band(band: Sequence[float]) -> tuple[float, float]:
    """Return the two edges of --band in Hz, or refuse them."""
    if np.shape(band) != (2,) or not 0 <= band[0] < band[1]:
        raise BrainlakeError(
            f"--band is a lower and a higher frequency in Hz, such as 0.01 0.1, not {band}."
        )
    return float(band[0]), float(band[1])


def band_record(band: tuple[float, float]) -> list[float | None]:
    """Return a band as a recipe holds it, with None for infinity, which JSON lacks."""
    return [edge if np.isfinite(edge) else None for edge in band]


def usable_locations(values: np.ndarray, zero_is_missing: bool = False) -> np.ndarray:
    """Mark the locations that hold data: all but series that are 0 throughout.

    The zeros of a map count as data unless `zero_is_missing`.
    """
    if values.ndim == 2:
        return holding_data(values)
    return values != 0 if zero_is_missing else np.ones(len(values), bool)


def digest(*arrays: np.ndarray) -> str:
    """Hash arrays for a recipe, so that a measure with another atlas or mask is not continued."""
    return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()[:16]


_BUILT: dict[str, Any] = {}
_BUILDING = threading.Lock()
_MOST_BUILT = 4


@dataclass(frozen=True)
class Shared(Generic[Built]):
    """A large value that every scan needs. Each process builds it once, so it is never sent."""

    build: Callable[[], Built]
    key: str = field(default_factory=lambda: uuid.uuid4().hex)

    def __post_init__(self) -> None:
        # A worker gets a copy with every task, and unpickling does not come here.
        weakref.finalize(self, _BUILT.pop, self.key, None)

    def get(self) -> Built:
        with _BUILDING:
            if self.key not in _BUILT:
                if len(_BUILT) == _MOST_BUILT:
                    _BUILT.pop(list(_BUILT)[0], None)  # noqa: RUF015
                _BUILT[self.key] = self.build()
            return _BUILT[self.key]
