"""Finds the maps of any result, and thresholds the one that the user chose."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
import xarray as xr

from brainlake.dashboards.kinds import kind_of
from brainlake.dashboards.views.colours import Layer, Scale
from brainlake.errors import BrainlakeError, unknown_name
from brainlake.pipeline.analysis.variables import BY_KIND, CORRECTIONS, SHARED, STATISTICS, is_p
from brainlake.spaces.coordinates import SPACES

# What chooses a result's view: in its page's address, in `plot` and in `report`.
VIEW = (
    "contrast",
    "level",
    "statistic",
    "correction",
    "alpha",
    "threshold",
    "faint",
    "surface",
    "at",
)
NONE = "none"
# A user's own result may have PALM's v and G, which stand for t and F.
_ALSO_CALLED = {"t": "v", "F": "G"}
_FIRST = [name for usual in STATISTICS for name in (usual, _ALSO_CALLED.get(usual, usual))]
_SIGNED = ["v", *(name for name, variable in (SHARED | BY_KIND["glm"]).items() if variable.signed)]
# A variable with a longer further dimension, such as time, is data rather than maps.
_MOST_MAPS = 40


def mapped_dim(result: xr.Dataset) -> str | None:
    """Return the location dimension, if the result has maps on exactly one."""
    dims = [dim for dim in SPACES if dim in result.dims and dim in result.coords]
    return dims[0] if len(dims) == 1 and maps_on(result, dims[0]) else None


def maps_on(result: xr.Dataset, dim: str) -> list[str]:
    """Name the variables that can be drawn as a map on `dim`, or as a few maps."""
    return [
        str(name)
        for name, variable in result.data_vars.items()
        if dim in variable.dims
        and variable.dtype.kind in "fiub"
        and variable.size <= _MOST_MAPS * variable.sizes[dim]
        and not {"time", "subject"} & set(variable.dims)
    ]


@dataclass(frozen=True)
class Levels:
    """The choice among a variable's maps along its further dimensions."""

    dims: str  # such as "contrast" or "component"
    labels: list[str]
    chosen: str


@dataclass(frozen=True, eq=False)
class ResultMap:
    """One map of a result as it is drawn, with the choices made and those that remain open."""

    result: xr.Dataset  # narrowed to the chosen contrast or other level
    dim: str
    statistics: list[str]
    corrections: list[str]
    levels: dict[str, Levels]  # under "contrast", and under "level" for any other dimensions
    statistic: str
    correction: str
    alpha: float
    threshold: float
    layer: Layer

    @property
    def passing(self) -> np.ndarray:
        assert self.layer.passing is not None
        return self.layer.passing

    @property
    def test(self) -> str:
        contrast = self.levels.get("contrast")
        return contrast.chosen if contrast else str(self.result.attrs.get("test"))

    @property
    def meaning(self) -> str:
        attrs = self.result.attrs
        return str(dict(attrs.get("meanings") or {}).get(self.test) or attrs.get("meaning") or "")

    @property
    def is_thresholded(self) -> bool:
        return self.correction != NONE or self.threshold > 0

    @property
    def peak(self) -> int:
        """The position of the strongest location of those that pass, or else of all."""
        size = np.nan_to_num(np.abs(self.layer.values), nan=-1)
        return int(
            np.where(self.passing, size, -1).argmax() if self.passing.any() else size.argmax()
        )

    @property
    def summary(self) -> str:
        """A caption that says how many locations pass which thresholds."""
        plural, total = SPACES[self.dim].plural, int((~np.isnan(self.layer.values)).sum())
        if not self.is_thresholded:
            return f"All {total:,} {plural}, without a threshold."
        rules = [f"|{self.layer.scale.label}| ≥ {self.threshold:g}"] if self.threshold else []
        if self.correction != NONE:
            how = CORRECTIONS.get(self.correction, self.correction)
            rules.insert(0, f"p ≤ {self.alpha:g} ({how})")
        count = f"{int(self.passing.sum()):,}" if self.passing.any() else "None"
        rest = " The rest are drawn faintly." if self.layer.faint and self.passing.any() else ""
        rest = rest if self.passing.any() else " All are drawn faintly."
        tested = f"{self.statistic}_robust"
        if self.correction != NONE and tested in self.statistics:
            rest = f" p comes from {tested}, not from {self.statistic}.{rest}"
        return f"{count} of {total:,} {plural} at {' and '.join(rules)}.{rest}"

    def values_at(self, position: int) -> dict[str, float]:
        """Return the value of each map at a position, the chosen statistic first."""
        order = dict.fromkeys([self.statistic, *self.corrections[:-1], *self.statistics])
        found = {name: self.result[name] for name in order}
        values = {name: float(v.values[position]) for name, v in found.items() if v.ndim == 1}
        return {name: value for name, value in values.items() if not np.isnan(value)}


def choose_map(result: xr.Dataset, choice: Mapping[str, Any]) -> ResultMap:
    """Pick and threshold a map by the options of VIEW in `choice`. Each has a default."""
    dim = mapped_dim(result)
    if dim is None:
        raise BrainlakeError("This result has no map: none of its variables lies on locations.")
    names, kind = maps_on(result, dim), kind_of(result)
    levels: dict[str, Levels] = {}

    def narrowed(data: xr.Dataset, option: str, dims: list[str]) -> xr.Dataset:
        if not dims:
            return data
        labels = [", ".join(map(str, level)) for level in product(*(data[d].values for d in dims))]
        chosen = _one_of(option, choice, labels, labels[0])
        levels[option] = Levels(", ".join(dims), labels, chosen)
        indices = np.unravel_index(labels.index(chosen), [data.sizes[d] for d in dims])
        return data.isel(dict(zip(dims, indices, strict=True)))

    result = narrowed(result, "contrast", ["contrast"] if "contrast" in result.dims else [])
    names = [name for name in names if not result[name].isnull().all()] or names
    preferred = [kind.statistic, *_FIRST, *(n for n in names if n != "n"), *names]
    statistic = _one_of("statistic", choice, names, next(n for n in preferred if n in names))
    corrections = [p for p in dict.fromkeys([*CORRECTIONS, *names]) if is_p(p) and p in names]
    corrections.append(NONE)
    first = next(name for name in (kind.correction, *corrections) if name in corrections)
    correction = _one_of("correction", choice, corrections, first)
    further = {d for name in {statistic, correction} - {NONE} for d in result[name].dims}
    result = narrowed(result, "level", sorted(map(str, further - {dim})))
    for option in {"contrast", "level"} - set(levels):
        if choice.get(option):
            raise BrainlakeError(f"There is only one map of {statistic}, so no {option} to choose.")

    alpha, threshold = _number(choice, "alpha", 0.05, 1), _number(choice, "threshold", 0, np.inf)
    values, label = result[statistic].values.astype(np.float64), statistic
    if is_p(statistic):
        values, label = -np.log10(np.maximum(values, 1e-300)), f"\N{MINUS SIGN}log10 {statistic}"
    passing = np.abs(values) >= threshold
    if correction != NONE:
        passing &= result[correction].values <= alpha
    positive = "YlOrRd" if correction != NONE else "viridis"
    scale = Scale.fitting(values, label, "RdBu_r" if statistic in _SIGNED else positive)
    if (hidden := ~passing & ~np.isnan(values)).any():
        # Fade the colour bar below the smallest passing value, if anything there is hidden.
        cut = np.abs(values[passing]).min() if passing.any() else np.inf
        scale = replace(scale, cut=cut if (np.abs(values[hidden]) < cut).any() else 0)
    faint = str(choice.get("faint", "")) in ("1", "True") or not passing.any()
    layer = Layer(values, scale, passing, faint)
    return ResultMap(
        result, dim, names, corrections, levels, statistic, correction, alpha, threshold, layer
    )


def _one_of(what: str, choice: Mapping[str, Any], known: list[str], default: str) -> str:
    wanted = default if choice.get(what) in (None, "") else str(choice[what])
    if wanted not in known:
        raise BrainlakeError(unknown_name(what, wanted, known))
    return wanted


def _number(choice: Mapping[str, Any], what: str, default: float, most: float) -> float:
    given = choice.get(what)
    try:
        number = default if given in (None, "") else float(str(given).replace(",", "."))
    except ValueError:
        number = np.nan
    if not 0 <= number <= most:
        span = f"from 0 to {most:g}" if np.isfinite(most) else "of 0 or more"
        raise BrainlakeError(f"The {what} must be a number {span}, not {given!r}.")
    return number
