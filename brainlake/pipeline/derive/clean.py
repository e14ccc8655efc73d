"""Denoising of time series: the strategies, their confounds, and each scan's projection."""

import math
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from fnmatch import fnmatchcase
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from brainlake.errors import BrainlakeError, counted, listed, unknown_name, warn
from brainlake.pipeline.analysis.blocks import as_measure
from brainlake.pipeline.analysis.cautions import Cautions, cautions_of
from brainlake.pipeline.analysis.derivation import scan_entities, scan_lengths
from brainlake.pipeline.derive.per_scan import (
    band_record,
    check_band,
    frame_seconds,
    known_tr,
    per_scan,
)
from brainlake.stats.signal import cleaning
from brainlake.stats.signal.missing import kept_frames, varying
from brainlake.stats.whole_numbers import whole_number
from brainlake.store import layout
from brainlake.store.attachments.confounds import Confounds, find_confounds

GLOBAL_SIGNAL, DISPLACEMENT = "global_signal", "framewise_displacement"
# A confound that is not stored, but computed: the mean over the scan's own locations.
MEAN_SIGNAL = "mean_signal"
_MOTION = tuple(f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz")
_FRISTON = tuple(m + end for end in ("", "_lag1", "_power2", "_lag1_power2") for m in _MOTION)
_TISSUES = ("white_matter", "csf")
_HIGHEST_DEGREE = 50
_EXPANSIONS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "_power2": np.square,
    "_derivative1": lambda column: np.diff(column, prepend=column[0]),
    "_lag1": lambda column: np.r_[0, column[:-1]],
}


@dataclass(frozen=True)
class CleanSettings:
    """What cleaning does to every scan. The fields are the options of `clean`."""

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
    "phipipe": CleanSettings(
        (*_FRISTON, *_TISSUES), 5, interpolate=0.5, detrend=2, band=(0.01, 0.1), grand_mean=10_000
    ),
    "bfp": CleanSettings(
        (*_MOTION, *_TISSUES, GLOBAL_SIGNAL), detrend=2, band=(0.005, 0.1), grand_mean=10_000
    ),
    "friston24": CleanSettings(_FRISTON, detrend=1),
    # fMRIPrep finds the components after removing its cosines, so those go with them.
    "compcor": CleanSettings(
        (*_MOTION, *(f"a_comp_cor_0{n}" for n in range(5)), "cosine*"), detrend=1
    ),
}


def _is_glob(name: str) -> bool:
    return any(mark in name for mark in "*?[")


def _matching(pattern: str, columns: Sequence[str]) -> list[str]:
    return [column for column in columns if fnmatchcase(column, pattern)]


def confound_columns(table: pd.DataFrame, names: Sequence[str]) -> dict[str, np.ndarray]:
    """Return the confounds that names and patterns ask for, computing expansions that are absent.

    A pattern may match nothing: a scan without outliers has no `motion_outlier*`.
    """
    stored = list(table.columns)
    wanted = (
        found
        for name in names
        for found in (_matching(name, stored) if _is_glob(name) and name not in stored else [name])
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


def _check_complete(columns: dict[str, np.ndarray], frames: np.ndarray) -> None:
    """Refuse a scan whose confounds lack a value at any of the marked `frames`."""
    if gaps := [name for name, column in columns.items() if not np.isfinite(column[frames]).all()]:
        raise BrainlakeError(f"lacks values of the confounds {listed(gaps, 5)} at frames in use")


def clean(
    data: xr.DataArray,
    strategy: str | None = None,
    *,
    confounds: str | Sequence[str] = (),
    global_signal: bool | None = None,
    drop: int | None = None,
    censor: float | None = None,
    interpolate: float | None = None,
    detrend: int | None = None,
    band: Sequence[float] | None = None,
    grand_mean: float | None = None,
    min_dof: int = 1,
) -> xr.DataArray:
    """Remove trends, confounds and frequencies outside a band, in one projection.

    Parameters
    ----------
    strategy
        "phipipe", "bfp", "friston24" or "compcor". It sets what is not given below.
    confounds
        Further stored confounds, by name or pattern (``"a_comp_cor_0[0-4]"``).
    global_signal
        Add it to the confounds, or take it out of the strategy's.
    drop
        Frames to discard at the start.
    censor, interpolate
        Framewise displacement in mm above which a frame becomes NaN, or is interpolated.
        ``inf`` switches a strategy's off.
    detrend
        The degree of the polynomial to remove.
    band
        The frequencies to keep, in Hz. ``(0, inf)`` keeps all.
    grand_mean
        Scale each scan to this mean. 0 leaves the scale.
    min_dof
        Refuse a scan that would have fewer degrees of freedom left.

    Returns
    -------
    DataArray
        Lazy time series. Each location keeps its mean.
    """
    data = as_measure(data, series=True)
    if strategy is not None and strategy not in STRATEGIES:
        raise BrainlakeError(unknown_name("strategy", strategy, STRATEGIES))
    named = STRATEGIES[strategy] if strategy else CleanSettings()
    added = [confounds] if isinstance(confounds, str) else list(confounds)
    columns = [*named.confounds, *added]
    if global_signal:
        columns.append(GLOBAL_SIGNAL)
    elif global_signal is False:
        columns = [name for name in columns if name != GLOBAL_SIGNAL]
    settings = _overridden(named, censor, interpolate, band, grand_mean)
    settings = replace(
        settings,
        confounds=tuple(dict.fromkeys(columns)),
        drop=whole_number(
            "drop", settings.drop if drop is None else drop, 0, max(data.sizes["time"] - 2, 0)
        ),
        detrend=whole_number(
            "detrend", named.detrend if detrend is None else detrend, 0, _HIGHEST_DEGREE
        ),
    )
    if settings == CleanSettings():
        raise BrainlakeError(
            "Nothing to clean. Give a --strategy, or any of --confounds, --drop, --censor, "
            "--interpolate, --detrend, --band and --grand-mean."
        )

    earlier = cautions_of(data)
    if settings.confounds and not settings.band and earlier.filtered:
        warn(
            "These series were band-passed, and regressing confounds now puts other frequencies "
            "back. Clean the unfiltered series in one step."
        )
    lengths = scan_lengths(data)
    tables = _tables(data, added) if settings.needs_table else [None] * len(lengths)
    # Row numbers in the confounds, which still have the frames that an earlier step dropped.
    frames = earlier.dropped_frames + data["time"].values
    recorded = earlier.dropped_frames + np.asarray(data.coords.get("n_frames", lengths))
    least = whole_number("min-dof", min_dof, 1, 10**6)
    cleaner = _Cleaner(settings, least, tables, frames, recorded, lengths, frame_seconds(data))
    record = asdict(settings) | {"band": settings.band and band_record(settings.band)}
    return per_scan(
        data,
        "clean",
        record | {"min_dof": least},
        cleaner,
        n_frames=np.maximum(lengths - settings.drop, 1).tolist(),
        units="" if settings.grand_mean else None,
        depends_on=[table and table.checksum for table in tables],
        check=cleaner.check,
        cautions=Cautions(dropped_frames=settings.drop, filtered=bool(settings.band)),
        work_bytes=40 * data.sizes["time"] ** 2,
    )


def _overridden(
    settings: CleanSettings,
    censor: float | None,
    interpolate: float | None,
    band: Sequence[float] | None,
    grand_mean: float | None,
) -> CleanSettings:
    if censor is not None and interpolate is not None:
        raise BrainlakeError("Frames are either censored or interpolated. Give one of the two.")
    for name, threshold in (("censor", censor), ("interpolate", interpolate)):
        if threshold is not None:
            if not threshold > 0:
                raise BrainlakeError(f"--{name} is a displacement above 0 mm, not {threshold}.")
            chosen: dict[str, Any] = {"censor": None, "interpolate": None}
            chosen[name] = float(threshold) if threshold < math.inf else None
            settings = replace(settings, **chosen)
    if band is not None:
        edges = check_band(band)
        settings = replace(settings, band=None if edges == (0, math.inf) else edges)
    if grand_mean is not None and not 0 <= grand_mean < 1e30:
        raise BrainlakeError(f"--grand-mean must be positive, or 0 for none, not {grand_mean}.")
    return replace(
        settings, grand_mean=float(settings.grand_mean if grand_mean is None else grand_mean)
    )


def _tables(data: xr.DataArray, asked: Sequence[str]) -> list[Confounds | None]:
    origin, tables = data["subject"].attrs, []
    if "store" in origin:
        root = layout.as_root(origin["store"])
        tables = find_confounds(root, origin["measure"], scan_entities(data))
    if not any(tables):
        raise BrainlakeError(
            f"No confounds are stored for the scans of {origin.get('measure', data.name)!r}. "
            "Ingest the pipeline's whole folder, or add them with `brainlake ingest ... "
            "--confounds PATTERN`. --drop, --detrend, --band and --grand-mean need none."
        )
    stored = list(dict.fromkeys(column for t in tables if t for column in t.columns))
    for pattern in filter(_is_glob, asked):
        if pattern not in stored and not _matching(pattern, stored):
            raise BrainlakeError(unknown_name("confound", pattern, stored))
    return tables


@dataclass(frozen=True)
class _Cleaner:
    settings: CleanSettings
    min_dof: int
    tables: Sequence[Confounds | None]
    frames: np.ndarray  # the row of the confounds for each frame
    recorded: np.ndarray  # the rows that each scan's confounds must have
    lengths: np.ndarray
    seconds: list[float]

    def check(self, position: int) -> dict[str, float]:
        length = max(int(self.lengths[position]) - self.settings.drop, 0)
        # Only the rank matters here, so noise can stand in for the mean signal.
        stand_in = np.random.default_rng(0).normal(size=length)
        fit, good = self._plan(position, np.ones(length, bool), stand_in)
        figures = {"Degrees of freedom left": float(fit.dof)}
        if self.settings.threshold:
            fate = "censored" if self.settings.censor else "interpolated"
            figures[f"Frames {fate}"] = float((~good).sum())
        return figures

    def __call__(self, series: np.ndarray, position: int) -> np.ndarray:
        series = series[self.settings.drop :]
        present, mean_signal = kept_frames(series, 2), np.zeros(len(series))
        if MEAN_SIGNAL in self.settings.confounds:
            inside = varying(series[present])
            mean_signal = series.sum(axis=1, dtype=np.float64, where=inside) / max(inside.sum(), 1)
        fit, good = self._plan(position, present, mean_signal)
        cleaned = cleaning.residuals(series, fit, good)
        if self.settings.grand_mean:
            mean = cleaning.grand_mean(cleaned if fit.kept.all() else cleaned[fit.kept])
            cleaned *= self.settings.grand_mean / mean
        return cleaned

    def _plan(
        self, position: int, present: np.ndarray, mean_signal: np.ndarray
    ) -> tuple[cleaning.Projection, np.ndarray]:
        """Return a scan's projection, and mark the frames whose own values are used."""
        settings, good = self.settings, present.copy()
        if len(good) < 2:
            raise BrainlakeError(f"has {counted(len(good), 'frame')} left after --drop")
        table = self._table(position).assign(**{MEAN_SIGNAL: mean_signal})
        if settings.threshold:
            moved = confound_columns(table, [DISPLACEMENT])
            _check_complete(moved, good)
            good &= moved[DISPLACEMENT] <= settings.threshold
            if good.sum() < 2:
                raise BrainlakeError(f"moves more than {settings.threshold:g} mm nearly throughout")
        columns = confound_columns(table.drop(columns=self._unasked), settings.confounds)
        _check_complete(columns, good)
        matrix = np.column_stack([np.empty((len(good), 0)), *columns.values()])
        kept = good
        if settings.interpolate:
            # A spike left in a confound would be written into the interpolated data.
            cleaning.interpolate(matrix, good)
            kept = np.ones(len(good), bool)
        band = None
        if settings.band:
            tr = known_tr(self.seconds[position])
            band = settings.band[0] * tr, settings.band[1] * tr
        fit = cleaning.projection(kept, matrix, settings.detrend, band)
        if fit.dof < self.min_dof:
            raise BrainlakeError(
                f"would have {fit.dof} degrees of freedom left, of {kept.sum():,} frames and with "
                f"{counted(len(columns), 'confound')}; at least {self.min_dof} must remain. Use a "
                "wider band, fewer confounds or less censoring"
            )
        return fit, good

    @property
    def _unasked(self) -> list[str]:
        """The columns to hide, so that a pattern such as `*_signal` means stored ones only."""
        return [] if MEAN_SIGNAL in self.settings.confounds else [MEAN_SIGNAL]

    def _table(self, position: int) -> pd.DataFrame:
        rows = self.frames[self.settings.drop : self.lengths[position]]
        if not self.settings.needs_table:
            return pd.DataFrame(index=rows)
        stored = self.tables[position]
        if stored is None:
            raise BrainlakeError("has no stored confounds")
        if stored.n_frames != self.recorded[position]:
            raise BrainlakeError(
                f"has {self.recorded[position]:,} frames, but {stored.n_frames:,} rows of confounds"
            )
        return stored.read().iloc[rows]
