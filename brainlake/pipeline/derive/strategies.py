"""What `clean` removes: the named strategies, and the confound columns that they ask for."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase

import numpy as np
import pandas as pd

from brainlake.errors import BrainlakeError, listed, unknown_name

GLOBAL_SIGNAL, DISPLACEMENT = "global_signal", "framewise_displacement"
# No stored column: the mean over the scan's own locations.
MEAN_SIGNAL = "mean_signal"
_MOTION = tuple(f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz")
_FRISTON = tuple(m + end for end in ("", "_lag1", "_power2", "_lag1_power2") for m in _MOTION)
_TISSUES = ("white_matter", "csf")
_EXPANSIONS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "_power2": np.square,
    "_derivative1": lambda column: np.diff(column, prepend=column[0]),
    "_lag1": lambda column: np.r_[0, column[:-1]],
}


@dataclass(frozen=True)
class Settings:
    confounds: tuple[str, ...] = ()
    drop: int = 0
    censor: float | None = None
    interpolate: float | None = None
    detrend: int = 0
    band: tuple[float, float] | None = None
    grand_mean: float = 0

    @property
    def threshold(self) -> float | None:
        return self.censor or self.interpolate

    @property
    def needs_table(self) -> bool:
        return bool(self.threshold or set(self.confounds) - {MEAN_SIGNAL})


STRATEGIES = {
    "phipipe": Settings(
        (*_FRISTON, *_TISSUES), 5, interpolate=0.5, detrend=2, band=(0.01, 0.1), grand_mean=10_000
    ),
    "bfp": Settings(
        (*_MOTION, *_TISSUES, GLOBAL_SIGNAL), detrend=2, band=(0.005, 0.1), grand_mean=10_000
    ),
    "friston24": Settings(_FRISTON, detrend=1),
    # fMRIPrep finds the components after removing its cosines, so those go with them.
    "compcor": Settings((*_MOTION, *(f"a_comp_cor_0{n}" for n in range(5)), "cosine*"), detrend=1),
}


def is_glob(name: str) -> bool:
    return any(mark in name for mark in "*?[")


def matching(pattern: str, columns: Sequence[str]) -> list[str]:
    return [column for column in columns if fnmatchcase(column, pattern)]


def confound_columns(table: pd.DataFrame, names: Sequence[str]) -> dict[str, np.ndarray]:
    """A pattern may match nothing: a scan without outliers has no `motion_outlier*`."""
    stored = list(table.columns)
    wanted = (
        found
        for name in names
        for found in (matching(name, stored) if is_glob(name) and name not in stored else [name])
    )
    return {name: _column(table, name) for name in wanted}


def _column(table: pd.DataFrame, name: str) -> np.ndarray:
    if name in table:
        column = table[name].to_numpy(np.float64, copy=True)
        # Differences have no first value.
        column[0] = np.nan_to_num(column[0])
        return column
    for ending, expand in _EXPANSIONS.items():
        if name.endswith(ending):
            return expand(_column(table, name.removesuffix(ending)))
    if name == GLOBAL_SIGNAL:
        raise BrainlakeError(
            f"has no confound {name}. For the mean of its own locations, use --confounds "
            f"{MEAN_SIGNAL} with --no-global-signal"
        )
    raise BrainlakeError(unknown_name("confound", name, table.columns))


def check_complete(columns: dict[str, np.ndarray], frames: np.ndarray) -> None:
    if gaps := [name for name, column in columns.items() if not np.isfinite(column[frames]).all()]:
        raise BrainlakeError(f"lacks values of the confounds {listed(gaps, 5)} at frames in use")
