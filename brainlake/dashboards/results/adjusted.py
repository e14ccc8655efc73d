"""Reads the subjects' values at one location of a result, with the other covariates taken out."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from brainlake.dashboards.cached_store import CachedStore
from brainlake.dashboards.kinds import kind_of
from brainlake.errors import BrainlakeError, ModelError, listed
from brainlake.spaces.base import ABSENT, Space
from brainlake.stats.design.formula import INTERCEPT, parse_formula
from brainlake.stats.design.matrix import Design, build_design

_MOST_LEVELS = 2  # a number with no more values than this is a code for groups


@dataclass(frozen=True)
class Points:
    """The scans' values at one location, ready to plot.

    The table has one row per scan: subject, x, y, fitted, group and level. The levels of a
    factor lie at x = 0, 1, ...
    """

    table: pd.DataFrame
    x_label: str
    y_label: str
    levels: list[str]
    remark: str

    def lines(self) -> list[tuple[str, np.ndarray]]:
        """Return the model as (group, points): a curve per group, or a bar at each level's mean."""
        found = []
        for keys, rows in self.table.groupby(["group", "level"], sort=True):
            if self.levels:
                middle, mean = (rows["x"].min() + rows["x"].max()) / 2, rows["y"].mean()
                half = max(0.08, 0.65 * np.ptp(rows["x"].to_numpy()))
                points = np.array([[middle - half, mean], [middle + half, mean]])
            elif rows["fitted"].isna().all():
                continue
            else:
                points = rows.sort_values("x")[["x", "fitted"]].to_numpy()
                points = points[np.unique(np.linspace(0, len(points) - 1, 80).astype(int))]
            found.append((str(keys[0]), points))  # type: ignore[index]
        return found


def jitter(count: int, width: float) -> np.ndarray:
    """Return evenly spread offsets that are the same at every redraw."""
    return width * (np.arange(count) * 0.6180339887 % 1 - 0.5)


def level_names(column: pd.Series) -> pd.Series:
    """Turn a column's values into labels, with "missing" for those that are."""

    def name(value: Any) -> str:
        if pd.isna(value):
            return "missing"
        return f"{value:g}" if isinstance(value, float) else str(value)

    return column.astype(object).map(name)


def _paired_by(attrs: Mapping[str, Any]) -> str | None:
    return dict(attrs.get("options") or {}).get("paired")


def design_of(store: CachedStore, attrs: Mapping[str, Any]) -> Design | None:
    """Build a result's design again from today's covariates, or return None if that fails."""
    # A paired test's rows are differences, not scans.
    if _paired_by(attrs) or not kind_of(attrs).is_regression:
        return None
    try:
        scans = _scans_used(store, attrs)
        formula = parse_formula(str(attrs["formula"]), list(scans.columns), attrs["measure"])
        return build_design(formula, scans) if attrs["formula"] else None
    except (BrainlakeError, KeyError):
        return None


def _scans_used(store: CachedStore, attrs: Mapping[str, Any]) -> pd.DataFrame:
    scans = store.scans(str(attrs["measure"])).reset_index(names="_row")
    scans = scans.set_index("subject", drop=False)
    return scans[scans.index.isin(attrs.get("subjects") or scans.index)]


class SubjectValues:
    """A reader of the values behind one test of a result.

    It is prepared once, and `at` then reads a single location from the store.
    """

    def __init__(
        self, store: CachedStore, attrs: Mapping[str, Any], space: Space, test: str
    ) -> None:
        name = attrs.get("measure")
        if name not in store.measures:
            raise BrainlakeError("The subjects' values are not in this store.")
        measure = store.measure(str(name))
        if measure.is_series:
            raise BrainlakeError(f"{name} is a time series, so a subject has no single value here.")
        same = space.key == measure.space.key
        self._columns = np.arange(space.size) if same else space.positions_in(measure.space)
        self._design, scans = design_of(store, attrs), _scans_used(store, attrs)
        self._scans = scans.iloc[self._design.kept] if self._design else scans
        if not len(self._scans):
            raise BrainlakeError(f"{name} no longer has the scans of this result.")
        self._reader = measure.reader(self._scans["_row"].to_numpy())
        options = attrs.get("options") or {}
        self._zero_is_missing = bool(options.get("zero_is_missing"))

        units = measure.metadata.get("attributes", {}).get("units")
        self._y_label = f"{name} ({units})" if units else str(name)
        against = _paired_by(attrs) or attrs.get("repeats") or attrs.get("target") or "session"
        self._variables, self._nuisance, self._centred = self._split(test, str(against))
        self._remark = "Values as stored."
        if self._design and self._nuisance:
            self._y_label += ", adjusted"
            self._remark = f"Adjusted by least squares for {listed(self._nuisance)}."
        if any(options.get(key) for key in ("random", "spearman", "variance_groups")):
            self._remark += " The line is a plain least-squares fit, which the test is not."
        elif attrs.get("errors") == "robust":
            self._remark += " The test allows for unequal scatter about the fit."
        if any(record.get("changed_in_python") for record in attrs.get("inputs") or ()):
            self._remark += " The analysis changed or chose among these values in Python first."

    def _split(self, test: str, by: str) -> tuple[list[str], list[str], bool]:
        """Return the tested variables, the terms to take out, and whether to keep the mean.

        Without a design, values are shown against `by`.
        """
        design = self._design
        if design is None:
            return [by] if by in self._scans and self._scans[by].nunique() > 1 else [], [], True
        terms = {
            t: {c for factor in used for c in factor} for t, used in design.formula.terms.items()
        }
        try:
            term = design.formula.find_term(test)
            tested = terms[term]
        except ModelError:
            # A contrast of the user's own: show the variables that it names.
            term, tested = test, {column for column in design.formula.columns if column in test}
        others = [t for t in terms if not terms[t] <= tested] if tested or term == INTERCEPT else []
        variables = [column for column in design.formula.columns if column in tested]
        return (
            sorted(variables, key=lambda c: not self._is_continuous(c)),
            others,
            term != INTERCEPT,
        )

    def _is_continuous(self, name: str) -> bool:
        column, formula = self._scans[name], self._design.formula.text if self._design else ""
        numeric = pd.api.types.is_numeric_dtype(column) and f"C({name}" not in formula
        return numeric and column.nunique() > _MOST_LEVELS

    def at(self, position: int) -> Points:
        """Read the scans' values at a position of the result, and adjust them."""
        y = np.full(len(self._scans), np.nan)
        if (column := int(self._columns[position])) != ABSENT:
            y = self._reader[:, column].astype(np.float64)
        known = np.isfinite(y) & ((y != 0) | (not self._zero_is_missing))
        scans, y = self._scans[known], y[known]
        fitted = np.full(len(y), np.nan)
        if self._design and known.any():
            matrix = self._design.matrix[known]
            beta = np.linalg.lstsq(matrix, y)[0]
            out = [n for term in self._nuisance for n in self._design.terms[term]]
            nuisance = matrix[:, out] @ beta[out]
            nuisance -= nuisance.mean() * self._centred
            y, fitted = y - nuisance, matrix @ beta - nuisance

        table = pd.DataFrame({"subject": scans.index, "y": y, "fitted": fitted})
        first, *rest = self._variables or [""]
        groups = [name for name in rest if not self._is_continuous(name)][:1]
        table["group"] = level_names(scans[groups[0]]).to_numpy() if groups else ""
        table["level"], levels = "", []
        if first and self._is_continuous(first):
            table["x"] = scans[first].to_numpy()
        else:
            table["level"] = level_names(scans[first]).to_numpy() if first else "all scans"
            levels = sorted(set(level_names(self._scans[first]))) if first else ["all scans"]
            lane, lanes = pd.factorize(table["group"], sort=True)
            width = 0.6 / max(len(lanes), 1)
            offset = (lane - (len(lanes) - 1) / 2) * width + jitter(len(y), 0.65 * width)
            table["x"] = pd.Index(levels).get_indexer(pd.Index(table["level"])) + offset
        return Points(table, first, self._y_label, levels, self._remark)
