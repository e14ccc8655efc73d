"""From a formula and a table of covariates to a checked design matrix."""

import re
import warnings
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError

from brainlake.errors import ModelError, counted, listed
from brainlake.stats.formula import INTERCEPT, ParsedFormula
from brainlake.stats.missing_codes import likely_missing_codes

# Of a unit column that the others are taken out of: what float32 covariates could leave.
_COLLINEAR = 1e-7
_CODED_FACTOR = re.compile(r"site|scanner|cent(re|er)|batch|cohort", re.IGNORECASE)


@dataclass(frozen=True)
class Design:
    formula: ParsedFormula
    matrix: np.ndarray  # (subjects, columns)
    columns: list[str]
    terms: dict[str, list[int]]  # each term's columns of the matrix
    kept: np.ndarray  # rows of the table that the matrix stands for
    table: pd.DataFrame  # their covariates
    dropped: dict[str, str]  # the other rows' labels, with reasons
    notes: list[str]

    def meaning(self, term: str) -> str:
        """What the sign of a term's statistic says, in words."""
        names = [self.columns[column] for column in self.terms[term]]
        if len(names) > 1:
            return f"F tests the {len(names)} columns of {term} together, and has no sign."
        if term == INTERCEPT:
            where = " with every other column at 0" if len(self.columns) > 1 else ""
            return f"Positive t: the mean{where} is above 0."
        values = self.matrix[:, self.terms[term][0]]
        (variable, *others), *more = self.formula.terms[term]
        if not others and not more and self.table[variable].nunique() == 2:
            high, low = (
                level_text(self.table[variable].iloc[n]) for n in (values.argmax(), values.argmin())
            )
            return f"Positive t: {variable} {high} is above {variable} {low} ({high} minus {low})."
        return f"Positive t: values rise with {names[0]}."

    def ranked(self) -> "Design":
        """With ranks in place of each column of more than two values."""
        frame = pd.DataFrame(self.matrix)
        matrix = np.where(frame.nunique() > 2, frame.rank(), frame)
        _check_matrix(matrix, self.columns, self.table.index)
        return replace(self, matrix=matrix)

    def absorbs(self, codes: np.ndarray) -> bool:
        """Whether the model gives every group of scans a mean of its own."""
        if codes.max() >= len(self.columns):
            return False
        members = np.equal.outer(codes, np.arange(codes.max() + 1))
        basis = np.linalg.qr(self.matrix)[0]
        return bool(np.abs(members - basis @ (basis.T @ members)).max() < _COLLINEAR)


def build_design(formula: ParsedFormula, table: pd.DataFrame) -> Design:
    """`table` is indexed by subject label. Subjects with a missing covariate are dropped."""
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
    try:
        with warnings.catch_warnings(action="ignore"):
            built = formula.formula.get_model_matrix(covariates, na_action="ignore", context={})
        matrix = built.to_numpy(np.float64)
    except (FormulaicError, ValueError, TypeError) as error:
        raise ModelError(f"The formula {formula.text!r} cannot be applied. {error}") from None
    columns = [re.sub(r"(?<=\d)\.0\]", "]", str(column)) for column in built.columns]
    terms = {str(term): list(found) for term, found in built.model_spec.term_indices.items()}
    _check_matrix(matrix, columns, complete.index)
    kept = np.flatnonzero(~incomplete)
    return Design(formula, matrix, columns, terms, kept, covariates, dropped, notes)


def _typed(column: pd.Series) -> pd.Series:
    """Text becomes a factor with sorted levels."""
    if pd.api.types.is_bool_dtype(column) or not pd.api.types.is_numeric_dtype(column):
        text = column.astype(str)
        return text.astype(pd.CategoricalDtype(sorted(text.unique())))
    return column.astype(np.float64)


def level_text(value: object) -> str:
    return f"{value:.15g}" if isinstance(value, float) else str(value)


def _check_columns(formula: ParsedFormula, covariates: pd.DataFrame) -> list[str]:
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
    finite = np.isfinite(matrix)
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
        raise ModelError(
            f"The design is rank-deficient: {columns[first]} {cause}. "
            "Take one of these terms out, or merge levels."
        )
