"""Several scans of a participant made into one: averaged, or joined end to end."""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from brainlake.errors import BrainlakeError, listed, unknown_name
from brainlake.pipeline.analysis.blocks import as_measure
from brainlake.pipeline.analysis.derivation import (
    Derivation,
    combined_checksum,
    derivation_of,
    derived_measure,
    loading_bytes,
    scan_checksums,
    scan_entities,
    scan_lengths,
    scan_loader,
    scan_space,
)
from brainlake.pipeline.derive.per_scan import frame_seconds
from brainlake.stats.signal.missing import centred, holding_data, uncensored, varying
from brainlake.store.identifiers import Entities
from brainlake.store.measures.reading import ENTITY_COLUMNS

ACROSS = ("session", "task")
_TR_TOLERANCE = 1e-3


def average(data: xr.DataArray, *, across: str | Sequence[str] = ()) -> xr.DataArray:
    """Average each participant's runs, over those that have a value, lazily.

    Sessions and tasks are kept apart unless ``across`` names them. Time series are averaged
    frame by frame, so the runs must be equally long.
    """
    return _merged(as_measure(data), "average", across, {})


def join(
    data: xr.DataArray, *, across: str | Sequence[str] = (), standardize: bool = False
) -> xr.DataArray:
    """Join each participant's runs end to end, each without its mean, lazily.

    Sessions and tasks are kept apart unless ``across`` names them. ``standardize`` also scales
    each location of each run to a standard deviation of 1.
    """
    return _merged(as_measure(data, series=True), "join", across, {"standardize": standardize})


def _merged(
    data: xr.DataArray, method: str, across: str | Sequence[str], options: dict[str, bool]
) -> xr.DataArray:
    merged = sorted({across} if isinstance(across, str) else set(across))
    if unknown := [name for name in merged if name not in ACROSS]:
        raise BrainlakeError(unknown_name("entity to merge across", unknown[0], ACROSS))
    entities, groups = _groups(scan_entities(data), merged)
    lengths = seconds = n_frames = None
    if "time" in data.dims:
        lengths, seconds = scan_lengths(data), np.array(frame_seconds(data))
        n_frames = [int((sum if method == "join" else max)(lengths[rows])) for rows in groups]
    standardize, earlier = options.get("standardize", False), derivation_of(data)
    merger = _Merger(scan_loader(data), groups, lengths, seconds, method == "join", standardize)
    own, stored = scan_checksums(data), data.coords.get("values_checksum")
    checksums = [
        combined_checksum(*(own[row] for row in rows), seconds is not None and seconds[rows])
        for rows in groups
    ]
    units = None if standardize else data.attrs.get("units")
    derivation = Derivation(
        method,
        {"across": merged, **options},
        scan_space(data),
        merger,
        checksums,
        n_frames,
        4 * data[0].size * (4 + max(map(len, groups))) + loading_bytes(data),
        joint=bool(earlier and earlier.joint),
        attrs={"units": units} if units else {},
        check=merger.check,
        sources=None if stored is None else [stored.values[rows].tolist() for rows in groups],
    )
    return derived_measure(_one_per_group(data, entities, groups, seconds), derivation)


def _groups(scans: list[Entities], across: list[str]) -> tuple[list[Entities], list[list[int]]]:
    blanks = dict.fromkeys(("run", "qualifier", *across), "")
    groups, names = defaultdict(list), {}
    for row in sorted(range(len(scans)), key=lambda row: _natural(scans[row])):
        who = replace(scans[row], **blanks)
        groups[who.key].append(row)
        names[who.key] = who
    return list(names.values()), list(groups.values())


def _natural(who: Entities) -> list[str]:
    """Return a sort key by which run 10 follows run 9."""
    fields = who.participant, who.session, who.task, who.run, who.qualifier
    return [re.sub(r"\d+", lambda digits: digits[0].zfill(20), field) for field in fields]


def _one_per_group(
    data: xr.DataArray, who: list[Entities], groups: list[list[int]], seconds: np.ndarray | None
) -> xr.DataArray:
    """Return `data` with one scan per group. A covariate that differs in a group is missing."""
    first = [rows[0] for rows in groups]
    like = data.isel(subject=first).drop_vars("values_checksum", errors="ignore")
    coords: dict[Any, Any] = {}
    for name, coord in like.coords.items():
        if coord.dims == ("subject",):
            codes = pd.factorize(data[name].values)[0]
            agreed = [len(set(codes[rows])) == 1 for rows in groups]
            coords[name] = "subject", pd.Series(coord.values).where(agreed).values, coord.attrs
    for name in ENTITY_COLUMNS:
        coords[name] = "subject", np.array([getattr(one, name) for one in who], object)
    coords["subject"] = "subject", [one.label for one in who], data["subject"].attrs
    if seconds is not None:
        coords["tr"] = "subject", seconds[first]
    return like.assign_coords(coords)


@dataclass(frozen=True)
class _Merger:
    load: Callable[[int], np.ndarray]
    groups: list[list[int]]
    lengths: np.ndarray | None
    seconds: np.ndarray | None
    joins: bool
    standardize: bool

    def check(self, position: int) -> dict[str, float]:
        rows = self.groups[position]
        if self.lengths is not None and self.seconds is not None:
            trs, lengths = self.seconds[rows], self.lengths[rows]
            if not np.allclose(trs, trs[0], _TR_TOLERANCE, equal_nan=True):
                raise BrainlakeError(f"has runs with different TRs: {listed(trs)} s")
            if not self.joins and np.ptp(lengths):
                raise BrainlakeError(
                    f"has runs of {listed(lengths)} frames, which can be joined but not averaged"
                )
        return {"Scans " + ("joined" if self.joins else "averaged"): len(rows)}

    def __call__(self, position: int) -> np.ndarray:
        self.check(position)
        runs = (np.asarray(self.load(row), np.float32) for row in self.groups[position])
        if self.joins:
            return np.concatenate([self._levelled(run) for run in runs])
        total, count = np.zeros((2, 1), np.float32)
        for run in runs:
            present = np.isfinite(run) & (holding_data(run) if run.ndim == 2 else True)
            total, count = total + np.where(present, run, 0), count + present
        return total / np.where(count, count, np.nan)

    def _levelled(self, run: np.ndarray) -> np.ndarray:
        frames = uncensored(run, 2)
        with np.errstate(invalid="ignore"):
            mean = frames.mean(axis=0, dtype=np.float64).astype(np.float32)
            spread = centred(frames).std(axis=0, ddof=1) if self.standardize else 1
            return (run - mean) / np.where(varying(frames), spread, np.nan).astype(np.float32)
