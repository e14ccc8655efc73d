"""Turns the text of a participants table into typed columns."""

import re
from collections import Counter, defaultdict
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from brainlake.errors import FormatError, listed
from brainlake.formats.faults import naming
from brainlake.formats.text.numbers import is_missing, is_word
from brainlake.formats.text.tables import Table, named_columns
from brainlake.stats.design.missing_codes import likely_missing_codes

_BOOLEANS = {"true": "True", "false": "False"}
_SHORT_ANSWERS = {"f", "m", "female", "male", "y", "n", "yes", "no", "l", "r", "left", "right"}
# Longer whole numbers are IDs, and a float would round them.
_LONG_INTEGER = re.compile(r"\d{16,}")


def table_of(frame: pd.DataFrame) -> Table:
    """Turn a DataFrame into a table of text, as if it had been saved and read.

    An index of bare row numbers is no column.
    """
    has_ids = any(frame.index.names) or not pd.api.types.is_numeric_dtype(frame.index)
    frame = frame.reset_index(allow_duplicates=True) if has_ids else frame
    rows = [[_as_cell(value) for value in row] for row in frame.itertuples(index=False)]
    path = Path("The DataFrame")
    with naming(path):
        columns = named_columns([str(name) for name in frame.columns], rows)
        if not columns or not rows:
            raise FormatError("is empty")
    return Table(path, columns, list(range(1, len(rows) + 1)), False, ())


def _as_cell(value: Any) -> str:
    if pd.isna(value) is True:
        return ""
    return repr(value).removesuffix(".0") if type(value) is float else str(value).strip()


def parse_column(
    table: Table, name: str, rows: list[int], na_values: Collection[str], notes: list[str]
) -> np.ndarray:
    """Return a column as floats if every value is a number, else as text.

    NaN marks what is missing in both. Doubts about the values are added to `notes`.
    """
    numbers, words = table.numbers(name, na_values)
    numbers, words = numbers[rows], sorted(set(words) & set(rows))
    cells = [table.columns[name][row] for row in rows]
    if not words and not any(map(_LONG_INTEGER.fullmatch, cells)):
        return numbers

    # Numbers with the other decimal mark than the table's are no words, however many there are.
    n_words = sum(is_word(table.columns[name][row]) for row in words)
    if words and n_words <= np.isfinite(numbers).sum():
        stray = listed((f"{table.columns[name][r]!r} on line {table.lines[r]}" for r in words), 3)
        notes.append(
            f"{name} holds numbers, but also {stray}, so it is kept as text and no model will "
            "take it for a number. Correct the table, or add the word to --na-values."
        )
    text = [np.nan if is_missing(cell, na_values) else " ".join(cell.split()) for cell in cells]
    levels = {value for value in text if isinstance(value, str)}
    if {level.lower() for level in levels} <= _BOOLEANS.keys():
        text = [_BOOLEANS[v.lower()] if isinstance(v, str) else v for v in text]
    elif len(levels) > len({level.casefold() for level in levels}):
        text = _in_one_case(name, text, notes)
    return np.array(text, dtype=object)


def _in_one_case(name: str, text: list[Any], notes: list[str]) -> list[Any]:
    """Merge `F` with `f` and `Control` with `control`, but not the genotypes `AA` and `Aa`."""
    spellings = defaultdict(list)
    for level, _ in Counter(value for value in text if isinstance(value, str)).most_common():
        spellings[level.casefold()].append(level)
    merged: dict[str, str] = {}
    for word, alike in spellings.items():
        typed = all(
            level in (word, word.upper(), word.title(), word.capitalize()) for level in alike
        )
        if len(alike) > 1 and typed and (len(word) > 2 or spellings.keys() <= _SHORT_ANSWERS):
            merged |= dict.fromkeys(alike, alike[0])
            notes.append(f"{name}: read {listed(alike[1:])} as {alike[0]}.")
        elif len(alike) > 1:
            notes.append(f"{name} has values that differ only in case: {listed(alike)}.")
    return [merged.get(value, value) for value in text]


def note_missing_codes(table: pd.DataFrame) -> list[str]:
    """Return a note for each number, such as -9999, that may mark missing values."""
    holders = defaultdict(list)
    for name in table.select_dtypes("float"):
        for code in likely_missing_codes(table[name].to_numpy()):
            holders[code].append(name)
    return [
        f"{code:g} stands out in {listed(names)}. If it marks a missing value, add "
        f"--na-values={code:g}."
        for code, names in holders.items()
    ]


def as_text(column: pd.Series) -> pd.Series:
    """Turn a column into text, for when it is numbers in one table and text in another."""
    text = column.map(lambda v: v if isinstance(v, str) or pd.isna(v) else f"{v:.15g}")
    return text.astype(object)
