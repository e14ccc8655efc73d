"""Builds a checked design matrix from a formula and a table of covariates."""

import math
import re
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic import SimpleFormula
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.parser.types import Term

from brainlake.errors import ModelError, counted, listed, unknown_name
from brainlake.stats.design.formula import INTERCEPT, ParsedFormula
from brainlake.stats.design.missing_codes import likely_missing_codes

# Of a unit column that the others are taken out of: what float32 covariates could leave.
_COLLINEAR = 1e-7
_CODED_FACTOR = re.compile(r"site|scanner|cent(re|er)|batch|cohort", re.IGNORECASE)


@dataclass(frozen=True)
class Design:
    """A design matrix of full rank, with the scans and the terms that it stands for."""

    formula: ParsedFormula
    matrix: np.ndarray  # (subjects, columns)
    columns: list[str]
    terms: dict[str, list[int]]  # each term's columns of the matrix
    kept: np.ndarray  # rows of the table that the matrix stands for
    table: pd.DataFrame  # their covariates
    dropped: dict[str, str]  # the other rows' labels, with reasons
    notes: list[str]

    def meaning(self, term: str) -> str:
        """Say in words what the sign of a term's statistic means."""
        names = [self.columns[column] for column in self.terms[term]]
        values, rest = (
            self.matrix[:, self.terms[term][0]],
            np.delete(self.matrix, self.terms[term], 1),
        )
        if len(names) > 1 and _holds_constant(self.matrix) and not _holds_constant(rest):
            return (
                f"F tests whether the {len(names)} columns of {term} are all 0, not whether they "
                "differ, because the model has no intercept. It has no sign."
            )
        if len(names) > 1:
            return f"F tests the {len(names)} columns of {term} together, and has no sign."
        if term == INTERCEPT:
            where = " with every other column at 0" if len(self.columns) > 1 else ""
            return f"Positive t: the mean{where} is above 0."
        (variable, *others), *more = self.formula.terms[term]
        two_levels = self.table[variable].nunique() == 2
        if two_levels and not others and not more and _holds_constant(rest):
            high, low = (
                level_text(self.table[variable].iloc[n]) for n in (values.argmax(), values.argmin())
            )
            return f"Positive t: {variable} {high} is above {variable} {low} ({high} minus {low})."
        return f"Positive t: values rise with {names[0]}."

    def ranked(self) -> "Design":
        """Return the design with ranks in place of each column of more than two values."""
        frame = pd.DataFrame(self.matrix)
        matrix = np.where(frame.nunique() > 2, frame.rank(), frame)
        _check_matrix(matrix, self.columns, self.table.index)
        return replace(self, matrix=matrix)

    def absorbs(self, codes: np.ndarray) -> bool:
        """Say whether the model gives every group of scans a mean of its own."""
        if codes.max() >= len(self.columns):
            return False
        return _spans(self.matrix, np.equal.outer(codes, np.arange(codes.max() + 1)))


def _spans(matrix: np.ndarray, columns: np.ndarray) -> bool:
    basis = np.linalg.qr(matrix)[0]
    return bool(np.abs(columns - basis @ (basis.T @ columns)).max() < _COLLINEAR)


def _holds_constant(matrix: np.ndarray) -> bool:
    return _spans(matrix, np.ones(len(matrix)))


def build_design(formula: ParsedFormula, table: pd.DataFrame) -> Design:
    """Apply a formula to a table indexed by scan label, and refuse what cannot be fitted.

    Scans with a missing covariate are dropped.
    """
    used = table[formula.columns]
    missing = used.isna() | used.isin([""])
    incomplete = missing.any(axis=1).to_numpy()
    dropped = {
        str(label): f"missing {listed(row.index[row])}"
        for label, row in missing[incomplete].iterrows()
    }
    if incomplete.all():
        empty = listed(missing.columns[missing.all()]) or listed(missing.columns[missing.any()])
        raise ModelError(
            f"No scan has every covariate of the model; missing: {empty}. Check that the IDs of "
            "the participants table match those of the scans."
        )
    complete = used[~incomplete]
    covariates = pd.DataFrame({name: _typed(complete[name]) for name in used}, complete.index)
    notes = _check_columns(formula, covariates)
    _check_crossings(formula, covariates)
    matrix, built = _applied(formula.formula, covariates, formula.text)
    columns = [re.sub(r"(?<=\d)\.0\]", "]", str(column)) for column in built.columns]
    terms = {str(term): list(found) for term, found in built.model_spec.term_indices.items()}
    _check_matrix(matrix, columns, complete.index)
    kept = np.flatnonzero(~incomplete)
    return Design(formula, matrix, columns, terms, kept, covariates, dropped, notes)


def _applied(terms: Any, covariates: pd.DataFrame, text: str) -> tuple[np.ndarray, Any]:
    try:
        with warnings.catch_warnings(action="ignore"):
            # formulaic would put the scans of an unlisted level into the first one.
            warnings.simplefilter("error", DataMismatchWarning)
            built = terms.get_model_matrix(covariates, na_action="ignore", context={})
            return built.to_numpy(np.float64), built
    except DataMismatchWarning:
        reason = "Its levels= must list every level. Leave scans out with --where."
    except (FormulaicError, ValueError, TypeError, LookupError, ArithmeticError) as error:
        reason = str(error)
    raise ModelError(f"The formula {text!r} cannot be applied. {reason}")


def _check_crossings(formula: ParsedFormula, covariates: pd.DataFrame) -> None:
    """Refuse an interaction with more cells than scans before its columns fill the memory."""
    crossed = [term for term in formula.formula if len(term.factors) > 1]
    widths = {
        factor: _applied(SimpleFormula([Term([factor])]), covariates, formula.text)[0].shape[1]
        for factor in dict.fromkeys(factor for term in crossed for factor in term.factors)
    }
    _check_size(len(formula.terms), "terms", len(covariates))
    for term in crossed:
        cells = math.prod(widths[factor] for factor in term.factors)
        _check_size(cells, f"columns for {term}", len(covariates))


def _check_size(count: int, what: str, n_scans: int) -> None:
    if count > n_scans:
        raise ModelError(
            f"The model has {count:,} {what}, so it needs more than the "
            f"{counted(n_scans, 'scan')} it has."
        )


def _typed(column: pd.Series) -> pd.Series:
    """Return text or booleans as a factor with sorted levels, and numbers as float64."""
    column = column.infer_objects()
    if pd.api.types.is_bool_dtype(column) or not pd.api.types.is_numeric_dtype(column):
        text = column.astype(str)
        return text.astype(pd.CategoricalDtype(sorted(text.unique())))
    return column.astype(np.float64)


def level_text(value: object) -> str:
    """Return a factor's level as text, with 1.0 as "1"."""
    return f"{value:.15g}" if isinstance(value, float) else str(value)


def _check_columns(formula: ParsedFormula, covariates: pd.DataFrame) -> list[str]:
    """Refuse a constant covariate or numbers mixed with text. Return notes on doubtful ones."""
    notes = []
    for name in map(str, covariates):
        column = covariates[name]
        as_factor = re.search(rf"\bC\(\s*`?{re.escape(name)}`?\s*[,)]", formula.text)
        if column.nunique() == 1:
            raise ModelError(
                f"{name} is {level_text(column.iloc[0])} for all {len(column):,} scans used, so "
                "its effect cannot be estimated. Take it out of the formula."
            )
        if isinstance(column.dtype, pd.CategoricalDtype):
            text = column.astype(str)
            words = text[pd.to_numeric(text.str.replace(",", "."), errors="coerce").isna()]
            if 0 < len(words) < len(text) / 2 and not as_factor:
                stray = listed((f"{word!r} ({label})" for label, word in words.items()), 3)
                raise ModelError(
                    f"{name} holds numbers, but also {stray}. Correct the table or load it with "
                    f"--na-values; or write C({name}) if it is a factor."
                )
            levels = list(column.cat.categories)
            if "nan" in levels:
                notes.append(f"{name} has the text 'nan', which is fitted as a level of its own.")
            if len({level.casefold() for level in levels}) < len(levels):
                notes.append(f"{name} has levels that differ only in case: {listed(levels)}.")
        elif _CODED_FACTOR.match(name) and column.nunique() > 2 and not as_factor:
            notes.append(f"{name} is used as a number. If it is a code, write C({name}).")
        if column.dtype == np.float64:
            notes += [
                f"{name} is {code:g} in {counted(int((column == code).sum()), 'scan')}, and is "
                f"fitted so. If that means missing, the result is wrong: load the table again with "
                f"--na-values={code:g}."
                for code in likely_missing_codes(column.to_numpy())
            ]
    return notes


def _check_matrix(matrix: np.ndarray, columns: list[str], labels: pd.Index) -> None:
    """Refuse a matrix that is not finite, has too few rows or is rank-deficient."""
    # Past this, squares overflow.
    finite = np.abs(matrix) < 1e150
    if not finite.all():
        raise ModelError(
            f"{listed(np.array(columns)[~finite.all(axis=0)])} is not a finite number for "
            f"{listed(labels[~finite.all(axis=1)])}. Change the formula, or "
            "leave them out with --where."
        )
    if len(matrix) <= len(columns):
        raise ModelError(
            f"The model has {counted(len(columns), 'column')} ({listed(columns)}), so it needs "
            f"more than the {counted(len(matrix), 'scan')} it has."
        )
    norms = np.linalg.norm(matrix, axis=0)
    triangle = np.linalg.qr(matrix / np.where(norms > 0, norms, 1))[1]
    dependent = np.flatnonzero(np.abs(np.diag(triangle)) < _COLLINEAR)
    if len(dependent):
        first = dependent[0]
        weights = np.linalg.solve(triangle[:first, :first], triangle[:first, first])
        others = [columns[n] for n in np.flatnonzero(np.abs(weights) > 1e-6)]
        cause = f"is a combination of {listed(others, 30)}" if others else "is 0 for every scan"
        remedy = "Take one of these terms out, or merge levels."
        if re.match(r"c[rsc]\(", columns[first]) and "constraints" not in columns[first]:
            remedy = "This spline holds the intercept: give it constraints='center'."
        raise ModelError(f"The design is rank-deficient: {columns[first]} {cause}. {remedy}")


def group_codes(table: pd.DataFrame, column: str) -> np.ndarray:
    """Number a column's values from 0."""
    if column not in table:
        raise ModelError(unknown_name("column", column, table.columns))
    missing = table[column].isna() | table[column].isin([""])
    if missing.any():
        raise ModelError(
            f"{column} is missing for {listed(table.index[missing], 5)}. Fill it in, or leave "
            "those scans out with --where."
        )
    return pd.factorize(table[column], sort=True)[0]
