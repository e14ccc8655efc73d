"""How each kind of result is worded and drawn, for the command line, the app and reports alike.

A kind is one module with one subclass of `Kind`, and the file's name is its registration:
`sync_atlas.py` serves results whose attribute `kind` is "sync-atlas". Any other result is shown
by `Kind` itself. The command line imports these modules, so they must not import Matplotlib,
Panel or scikit-learn until they draw.
"""

import pkgutil
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from importlib import import_module
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from brainlake.errors import GeometryError, counted, grouped_by_reason, listed
from brainlake.pipeline.analysis.variables import CORRECTIONS
from brainlake.spaces.coordinates import SPACES, from_coords, location_dim

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Both by title.
Figures = dict[str, "Figure"]
Tables = dict[str, pd.DataFrame]
T = TypeVar("T")
_MOST_IDS = 50
_BY_MODULE: dict[str, type["Kind"]] = {}


class Kind:
    """A result as people read it. A kind overrides what it can say better than these defaults."""

    title = ""  # a few words on the analysis, with attributes in braces
    statistic = ""  # the map to show first
    correction = ""  # the p map to threshold it by at first, or "none"
    is_regression = True  # whether the attribute `formula` models each location's values
    opens_first = False  # whether the results page prefers it to other kinds

    def __init__(self, result: xr.Dataset) -> None:
        self.result, self.attrs = result, result.attrs

    def __init_subclass__(cls) -> None:
        _BY_MODULE[cls.__module__] = cls

    def headline(self, test: str | None) -> str:
        """Name the analysis in a few words, from the attributes alone."""
        attrs = self.attrs
        if self.title:
            known = {k: listed(v, 4) if isinstance(v, list) else v for k, v in attrs.items() if v}
            with suppress(KeyError):
                return self.title.format_map(known)
        kind, model = attrs.get("kind"), self.describe_model(test)
        if kind is None:
            return model
        return f"{kind} of {model}" if model else str(kind)

    def lines(self) -> Iterator[str]:
        """Yield what the command prints of a new result, beginning with a title."""
        yield self.headline(self.attrs.get("test"))

    def summary(self) -> pd.DataFrame | None:
        """Return the table that the command prints below its lines, if there is one."""
        return None

    def choice(self) -> str | None:
        """Return a sentence on what the analysis chose by itself, to stand above the map."""
        return None

    def methods(self) -> str | None:
        """Return a paragraph of plain text for a methods section."""
        return None

    def figures(self) -> Figures | None:
        """Draw the kind's figures. With None, every matrix of the result is drawn."""
        return None

    def tables(self) -> Tables | None:
        """Return the kind's tables. One called "Summary" stands above the map.

        With None, every small variable that is not a map is listed.
        """
        return None

    def command(self) -> str | None:
        """Return the command that repeats the result, if one made it."""
        return str(self.attrs["command"]) if self.attrs.get("command") else None

    def python_call(self, store: str) -> str | None:
        """Return the Python that repeats the result, if its attributes tell enough."""
        return None

    # The rest are phrases that several kinds use.

    @property
    def version(self) -> str:
        """The version of brainlake that made the result."""
        return self.attrs["versions"]["brainlake"]

    def describe_model(self, test: str | None) -> str:
        """Word as much of "measure ~ formula, testing term" as the result records."""
        text = str(self.attrs.get("measure") or "")
        if self.attrs.get("formula"):
            text += f" ~ {self.attrs['formula']}"
        if not self.attrs.get("test"):
            return text
        testing = f"testing {'the mean' if test == '1' else test}"
        return f"{text}, {testing}" if text else testing

    def scans_used(self) -> str:
        return counted(len(self.attrs.get("subjects") or ()), "scan")

    def dropped(self) -> dict[str, list[str]]:
        """Return the labels of the scans that were left out, by reason."""
        return grouped_by_reason(dict(self.attrs.get("dropped") or {}).items())

    def describe_sample(self) -> str:
        """Say in a sentence of the methods which scans were used, and which were not."""
        text = f"The analysis used {self.scans_used()}"
        if self.attrs.get("where"):
            text += f", chosen by {self.attrs['where']}"
        left = [f"{len(labels):,} ({why})" for why, labels in self.dropped().items()]
        return f"{text}; it left out {listed(left)}." if left else f"{text}."

    def locations_used(self) -> str:
        return f"{self.attrs['locations']['tested']:,} {SPACES[location_dim(self.result)].plural}"

    def coverage_lines(self, verb: str = "used") -> Iterator[str]:
        """Yield the scans that were dropped, and how many locations were used and how many not."""
        for reason, labels in self.dropped().items():
            most = 5 if reason.startswith("not selected") else _MOST_IDS
            yield f"Dropped {len(labels):,} ({reason}): {listed(labels, most)}."
        counts = self.attrs["locations"]
        others = [f"{count:,} {why}" for why, count in counts.items() if count and why != "tested"]
        rest = f"; not {verb}: {listed(others)}" if others else ""
        yield f"{self.locations_used()} {verb}{rest}."

    def describe_peak(self, label: str, name: str, size: Callable[[Any], Any] = np.asarray) -> str:
        """Give the value and the place of the location where the map `name` has most `size`."""
        values = self.result[name].values
        peak = int(np.nanargmax(size(values)))
        return f"{label} {values[peak]:.4f}: {from_coords(self.result).label(peak)}."

    def count_significant(self) -> list[str]:
        """Count the locations that each correction leaves, as in "12 by FDR"."""
        return [
            f"{int((self.result[p] <= 0.05).sum()):,} by {CORRECTIONS[p].partition(',')[0]}"
            for p in ("p_fdr", "p_fwe", "p_tfce_fwe")
            if p in self.result
        ]

    def shuffles_drawn(self) -> str:
        return f"{'all ' if self.attrs['exhaustive'] else ''}{self.attrs['n_shuffles']:,}"

    def describe_max_t(self) -> str:
        """Say how many shuffles were drawn, and the family-wise threshold if there is one."""
        attrs = self.attrs
        text = f"Max-T with {self.shuffles_drawn()} {attrs['shuffling']}"
        if "fwe_threshold" not in attrs:
            return f"{text}."
        if attrs["fwe_threshold"] is None:
            return f"{text}: too few to reach 0.05."
        return f"{text}: 5% threshold {attrs['null_statistic']} > {attrs['fwe_threshold']:.3f}."

    def describe_frames(self) -> str:
        """Say how many frames of each time series were synced, and their temporal rank."""
        ranks = " to ".join(f"{rank:,}" for rank in sorted(set(self.attrs["temporal_rank"])))
        how = "" if self.attrs["rank"] is None else ", as --rank asks"
        return f"{counted(self.attrs['frames'], 'frame')} of temporal rank {ranks}{how}."


def kind_of(result: xr.Dataset | Mapping[str, Any]) -> Kind:
    """Wrap a result in the class of its kind. For a headline, its attributes are enough."""
    if not isinstance(result, xr.Dataset):
        result = xr.Dataset(attrs=result)
    name = re.sub(r"[-\s]", "_", str(result.attrs.get("kind")))
    if name not in {module.name for module in pkgutil.iter_modules(__path__)}:
        return Kind(result)
    return _BY_MODULE[import_module(f"{__name__}.{name}").__name__](result)


def unless_partial(make: Callable[[], T]) -> T | None:
    """Call a method of a `Kind`, or return None if a user saved too little of the result for it."""
    try:
        return make()
    except (LookupError, GeometryError):
        return None
