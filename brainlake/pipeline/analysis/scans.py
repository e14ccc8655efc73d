"""Which scans an evaluation uses, and what its result records about them."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from brainlake.errors import ModelError, counted, listed, unknown_name, warn
from brainlake.pipeline.analysis.blocks import BlockSource, as_measure, block_source
from brainlake.pipeline.analysis.records import result_record
from brainlake.pipeline.execution.runner import Runner
from brainlake.stats.design.formula import parse_formula
from brainlake.stats.design.matrix import Design, build_design, level_text
from brainlake.stats.whole_numbers import whole_number
from brainlake.store.identifiers import participant_key

MAX_RESAMPLES = 100_000
# Fewer leave an interval's ends, or a standard error, to chance.
FEWEST_BOOTSTRAPS = 100


def checked_bootstraps(count: int) -> int:
    """0 draws none."""
    return whole_number("bootstraps", count, FEWEST_BOOTSTRAPS, MAX_RESAMPLES) if count else 0


def as_text(column: pd.Series) -> pd.Series:
    """The levels of a column of codes: 2.0 is "2"."""
    return column.map(level_text)


def sorted_levels(column: pd.Series) -> list[str]:
    """Numbers by size, and anything else as text."""
    if pd.api.types.is_numeric_dtype(column):
        return list(as_text(column.drop_duplicates().sort_values()))
    return sorted(set(as_text(column)))


@dataclass
class Scans:
    """The scans of a measure that are still in an analysis, in the order that it wants them."""

    data: xr.DataArray
    table: pd.DataFrame  # their covariates, by label
    dropped: dict[str, str] = field(default_factory=dict)
    columns: list[str] = field(default_factory=list)  # that the result depends on
    notes: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, data: xr.DataArray) -> "Scans":
        data = as_measure(data, series=False)
        return cls(data, covariate_table(data))

    @property
    def name(self) -> str:
        return str(self.data["subject"].attrs.get("measure") or self.data.name or "the measure")

    @property
    def participants(self) -> pd.Series:
        people = self.table.get("participant", self.table.index.to_series())
        return people.astype(str).map(participant_key)

    @property
    def rows(self) -> np.ndarray:
        return pd.Index(self.data["subject"].values.astype(str)).get_indexer(self.table.index)

    def source(self, runner: Runner) -> BlockSource:
        return block_source(self.data, self.rows, runner)

    def drop(self, unwanted: Any, reason: str) -> None:
        unwanted = np.asarray(unwanted, bool)
        self.dropped |= dict.fromkeys(self.table.index[unwanted], reason)
        self.table = self.table[~unwanted]

    def require(self, *columns: str) -> None:
        """Drop the scans that lack a value in any of these columns."""
        for column in columns:
            if column not in self.table:
                raise ModelError(unknown_name("column", column, self.table))
            missing = self.table[column].isna() | self.table[column].isin([""])
            if missing.all():
                raise ModelError(
                    f"No scan of {self.name} has a value of {column}. Check that the IDs of the "
                    "participants table match those of the scans."
                )
            self.drop(missing, f"missing {column}")
            self.columns += [column] * (column not in self.columns)

    def require_formula(self, formula: str | None) -> list[str]:
        """The same for the columns of a formula, which it returns."""
        if formula is None:
            return []
        columns = parse_formula(str(formula), list(self.table), self.name).columns
        self.require(*columns)
        return columns

    def design(self, formula: str) -> Design:
        """Call it once every scan that will be dropped has been."""
        design = build_design(parse_formula(formula, list(self.table), self.name), self.table)
        if "Intercept" not in design.columns:
            raise ModelError(
                f"The mean is always fitted, so take '0 +' or '- 1' out of {formula!r}."
            )
        self.notes += [note for note in design.notes if note not in self.notes]
        return design

    def numbers(self, column: str) -> np.ndarray:
        values = pd.to_numeric(self.table[column], errors="coerce").to_numpy(np.float64)
        if (odd := ~np.isfinite(values)).any():
            found = (f"{value!r} ({label})" for label, value in self.table[column][odd].items())
            raise ModelError(
                f"{column} must hold numbers, but has {listed(found, 3)}. Correct the table, "
                "load it with --na-values, or choose another column."
            )
        if np.ptp(values) == 0:
            raise ModelError(f"{column} is {values[0]:g} for all {len(values):,} scans used.")
        return values

    def check_one_each(self) -> None:
        check_independent(self.participants.to_frame("participant"))

    def check_enough(self, fewest: int) -> None:
        if (found := self.participants.nunique()) < fewest:
            raise ModelError(
                f"This needs {fewest} participants or more, but {self.name} has "
                f"{counted(found, 'participant')} to use."
            )

    def record(self, kind: str, *others: "Scans", **own: Any) -> dict[str, Any]:
        """The attributes of a result. Its notes are issued as warnings."""
        for note in self.notes:
            warn(note)
        inputs = [(scans.data, scans.columns) for scans in (self, *others)]
        own = {"measure": self.name, **own}
        return result_record(kind, inputs, self.table.index, self.dropped, own, self.notes)


def text_array(values: Iterable[object]) -> np.ndarray:
    return np.array([str(value) for value in values], object)


def covariate_table(data: xr.DataArray) -> pd.DataFrame:
    """Every coordinate along `subject`, indexed by the scans' labels."""
    labels = pd.Index([str(label) for label in data["subject"].values])
    if labels.empty:
        raise ModelError("The data hold no scan. Check how they were selected.")
    if labels.has_duplicates:
        raise ModelError(
            f"The data hold {listed(labels[labels.duplicated()].unique(), 5)} more than once. "
            "Select each scan once."
        )
    along = [name for name, coord in data.coords.items() if coord.dims == ("subject",)]
    shown = [name for name in along if name != "values_checksum"]
    return pd.DataFrame({str(name): data[name].values for name in shown}, labels)


def check_independent(table: pd.DataFrame, remedies: str = "") -> None:
    """Two scans of one person are not two observations."""
    people = table["participant"] if "participant" in table else table.index.to_series()
    if len(repeated := people[people.duplicated()].unique()):
        raise ModelError(
            f"Some participants have several scans ({listed(repeated, 5)}), which would count "
            "as independent. Keep one each with --where, such as \"session == '1'\"." + remedies
        )
