"""Chooses the scans and covariates of an analysis, and keeps account of that for its result."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from brainlake.errors import ModelError, counted, listed, unknown_name, warn
from brainlake.pipeline.analysis.blocks import BlockSource, as_measure, block_source
from brainlake.pipeline.execution.runner import Runner
from brainlake.stats.design.formula import ParsedFormula, parse_formula
from brainlake.stats.design.matrix import Design, build_design, level_text
from brainlake.store.identifiers import participant_key
from brainlake.store.provenance import describe_inputs, left_out_of, versions


@dataclass
class Scans:
    """The scans of a measure that are still in an analysis, in the order in which it wants them.

    An analysis narrows them step by step. Each step notes whom it dropped and why, and which
    columns it used, so that `record` can say what the result rests on.
    """

    data: xr.DataArray
    table: pd.DataFrame  # the scans' covariates, indexed by their labels
    rows: np.ndarray  # their positions in `data`
    dropped: dict[str, str] = field(default_factory=dict)  # reasons, by label
    columns: list[str] = field(default_factory=list)  # the covariates that the result depends on
    notes: list[str] = field(default_factory=list)
    _n_issued: int = 0

    @classmethod
    def of(cls, data: xr.DataArray, series: bool = False, distinct: bool = True) -> Self:
        """Start from all scans of a measure. With `distinct`, refuse a scan that is there twice."""
        data = as_measure(data, series=series)
        labels = pd.Index([str(label) for label in data["subject"].values])
        if labels.empty:
            raise ModelError("The data hold no scan. Check how they were selected.")
        if distinct and labels.has_duplicates:
            raise ModelError(
                f"The data hold {listed(labels[labels.duplicated()].unique(), 5)} more than once. "
                "Select each scan once."
            )
        along = [name for name, coord in data.coords.items() if coord.dims == ("subject",)]
        columns = {str(name): data[name].values for name in along if name != "values_checksum"}
        return cls(data, pd.DataFrame(columns, labels), np.arange(len(labels)))

    def copy(self) -> Self:
        """Return scans that can be narrowed without changing these."""
        return replace(self, dropped=dict(self.dropped), notes=list(self.notes))

    @property
    def measure(self) -> Any:
        """The name of the stored measure, else that of the array, which may be None."""
        return self.data["subject"].attrs.get("measure") or self.data.name

    @property
    def name(self) -> str:
        """What messages call the measure."""
        return str(self.measure or "the measure")

    @property
    def labels(self) -> list[str]:
        return list(self.table.index)

    @property
    def participants(self) -> pd.Series:
        """Whose each scan is, spelled so that IDs of different measures can be compared."""
        return people_in(self.table).astype(str).map(participant_key)

    def source(self, runner: Runner) -> BlockSource:
        """Return a reader of these scans' values."""
        return block_source(self.data, self.rows, runner)

    def keep(self, positions: np.ndarray) -> None:
        """Keep the scans at these positions of `table`, in this order, and record nothing."""
        self.table, self.rows = self.table.iloc[positions], self.rows[positions]

    def sort_by_label(self) -> Self:
        """Order the scans so that a seed means the same shuffles however they were ingested."""
        self.keep(np.argsort(np.array(self.labels), kind="stable"))
        return self

    def drop(self, unwanted: ArrayLike, reason: str) -> None:
        """Leave out the scans that are flagged, for one reason."""
        self.drop_each(dict.fromkeys(self.table.index[np.asarray(unwanted, bool)], reason))

    def drop_each(self, reasons: dict[str, str]) -> None:
        """Leave out the scans with these labels, each for its own reason."""
        self.dropped |= reasons
        self.keep(np.flatnonzero(~self.table.index.isin(list(reasons))))

    def depend_on(self, columns: Iterable[str]) -> None:
        """Record that the result goes stale when one of these columns changes."""
        self.columns = list(dict.fromkeys([*self.columns, *columns]))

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
        self.depend_on(columns)

    def require_formula(self, formula: str | None) -> list[str]:
        """Drop the scans that lack a column of the formula, and return those columns."""
        if formula is None:
            return []
        columns = parse_formula(str(formula), list(self.table), self.name).columns
        self.require(*columns)
        return columns

    def design(self, formula: str | ParsedFormula) -> Design:
        """Build a formula's design, and drop the scans that lack one of its columns.

        The design has a row for each scan that is left, so drop no more after this. A formula
        given as text must have an intercept.
        """
        parsed = formula
        if not isinstance(parsed, ParsedFormula):
            parsed = parse_formula(parsed, list(self.table), self.name)
        design = build_design(parsed, self.table)
        if isinstance(formula, str) and "Intercept" not in design.columns:
            raise ModelError(
                f"The mean is always fitted, so take '0 +' or '- 1' out of {formula!r}."
            )
        self.drop_each(design.dropped)
        self.depend_on(parsed.columns)
        self.notes += [note for note in design.notes if note not in self.notes]
        return design

    def numbers(self, column: str) -> np.ndarray:
        """Return a column as floats. Refuse one that holds anything else, or does not vary."""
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

    def check_enough(self, fewest: int) -> None:
        """Refuse scans of fewer than `fewest` participants."""
        if (found := self.participants.nunique()) < fewest:
            raise ModelError(
                f"This needs {fewest} participants or more, but {self.name} has "
                f"{counted(found, 'participant')} to use."
            )

    def issue_notes(self) -> None:
        """Give the user, as warnings, the notes that they have not had yet."""
        for note in self.notes[self._n_issued :]:
            warn(note)
        self._n_issued = len(self.notes)

    def record(self, kind: str, *others: "Scans", **own: Any) -> dict[str, Any]:
        """Issue the notes, and return a result's attributes: `own`, and those that all kinds have.

        The latter let `info`, the app and the check for stale results work on any kind of result.
        `others` are the scans of further measures that it was computed from.
        """
        self.issue_notes()
        inputs = [describe_inputs(scans.data, scans.columns) for scans in (self, *others)]
        return {
            "kind": kind,
            "measure": self.name,
            "where": inputs[0] and inputs[0]["where"],
            **own,
            "subjects": self.labels,
            "dropped": left_out_of(self.data) | self.dropped,
            "notes": self.notes,
            "inputs": [found for found in inputs if found],
            "versions": versions(),
        }


def people_in(table: pd.DataFrame) -> pd.Series:
    """Return each scan's participant. Without that column, each scan counts as one person."""
    return table["participant"] if "participant" in table else table.index.to_series()


def check_independent(people: pd.Series, remedies: str = "") -> None:
    """Refuse several scans of one person, which would count as separate observations."""
    if len(repeated := people[people.duplicated()].unique()):
        raise ModelError(
            f"Some participants have several scans ({listed(repeated, 5)}), which would count "
            "as independent. Keep one each with --where, such as \"session == '1'\"." + remedies
        )


def as_text(column: pd.Series) -> pd.Series:
    """Spell the values of a column as the levels of a factor, so that 2.0 is "2"."""
    return column.map(level_text)


def sorted_levels(column: pd.Series) -> list[str]:
    """Return a column's levels as text: numbers by their size, and anything else by its letters."""
    if pd.api.types.is_numeric_dtype(column):
        return list(as_text(column.drop_duplicates().sort_values()))
    return sorted(set(as_text(column)))
