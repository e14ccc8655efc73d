"""Tables with a header row and one row per participant or visit."""

import csv
import re
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import numpy as np

from brainlake.errors import FormatError, counted, listed, unknown_name
from brainlake.formats.faults import reading
from brainlake.formats.paths import written_whole
from brainlake.formats.text.cells import Cells, read_cells
from brainlake.formats.text.decoding import plain_name
from brainlake.formats.text.numbers import to_number, to_numbers, uses_decimal_comma


@dataclass(frozen=True)
class Table:
    """The columns of a table as text, by name, with the line that each row stood on."""

    path: Path
    columns: dict[str, list[str]]
    lines: list[int]
    decimal_comma: bool
    notes: tuple[str, ...]

    def find(self, names: Iterable[str]) -> str | None:
        """Return the first of `names` that is a column, ignoring case, blanks and punctuation."""
        for name in names:
            if name in self.columns:
                return name
            for column in self.columns:
                if plain_name(column) == plain_name(name):
                    return column
        return None

    def require(self, name: str) -> str:
        """Return the column that `find` finds for a name, or refuse the table."""
        if found := self.find([name]):
            return found
        raise FormatError(f"{self.path}: {unknown_name('column', name, self.columns)}")

    def numbers(self, column: str, na_values: Collection[str] = ()) -> tuple[np.ndarray, list[int]]:
        """Return a column's values, and the rows that hold words instead."""
        return to_numbers(self.columns[column], self.decimal_comma, na_values)

    def all_numbers(self, column: str) -> np.ndarray:
        """Return a column's values, and refuse a word. The error's text follows the file's name."""
        values, words = self.numbers(column)
        if words:
            word, line = self.columns[column][words[0]], self.lines[words[0]]
            raise FormatError(f"has {word!r} for {column} on line {line}, where a number should be")
        return values


def read_table(path: Path, encoding: str | None = None) -> Table:
    """Read a table with a header row, from text or a spreadsheet. Errors name the file."""
    with reading(path):
        return parse_table(path, encoding)


def parse_table(path: Path, encoding: str | None = None) -> Table:
    """Read a table as `read_table` does, but leave the file's name out of errors."""
    cells = read_cells(path, encoding)
    start = _header_row(cells)
    header, notes = cells.rows[start], cells.notes
    body = [
        (line, row)
        for line, row in zip(cells.lines[start + 1 :], cells.rows[start + 1 :], strict=True)
        if row != header and not _is_comment(row)
    ]
    if not body:
        raise FormatError("has a header, but no rows")
    if _is_like_ids(header[0], [row[0] for _, row in body]):
        raise FormatError(f"starts with the row of {header[0]}, where the column names should be")
    # R leaves the column of row names out of the header.
    longer = all(len(row) == len(header) + 1 and row[-1] for _, row in body)
    if longer and len({row[0] for _, row in body}) == len(body):
        header = ["", *header]
        notes += (
            "Every row has one cell more than the header, so the first was taken for R's row "
            f"names, and {header[1]} is the second. If a column lacks its name, add that.",
        )
    width = _filled_width(header)
    for line, row in body:
        if len(row) < width or any(row[len(header) :]):
            raise FormatError(
                f"has {counted(len(row), 'cell')} on line {line}, but {width} columns"
            )
    rows = [row + [""] * (len(header) - len(row)) for _, row in body]
    columns = named_columns(header, rows)
    decimal_comma = uses_decimal_comma(list(chain.from_iterable(rows)), cells.delimiter)
    return Table(path, columns, [line for line, _ in body], decimal_comma, notes)


def _is_comment(row: list[str]) -> bool:
    return row[0].startswith("#") and not any(row[1:])


def _is_like_ids(heading: str, ids: list[str]) -> bool:
    """Tell whether a heading differs from most IDs only in its digits, as sub-01 from sub-02."""
    form, *forms = (re.sub(r"\d+", "0", cell) for cell in (heading, *ids))
    return "0" in form and 2 * forms.count(form) > len(forms)


def _filled_width(row: list[str]) -> int:
    return max(position for position, cell in enumerate(row, 1) if cell)


def _header_row(cells: Cells) -> int:
    """Find the header, passing over titles and comments: rows that fill few of the columns."""
    filled = [sum(map(bool, row)) for row in cells.rows]
    width = Counter(map(len, cells.rows[::-1])).most_common(1)[0][0]
    typical = float(np.median(filled))
    for position, row in enumerate(cells.rows):
        enough = filled[position] >= min(2, typical) and 2 * filled[position] > typical
        if enough and len(row) >= min(width - 1, typical) and not _is_comment(row):
            if all(to_number(cell) is not None for cell in row if cell) and row[0]:
                raise FormatError("starts with numbers, where the column names should be")
            return position
    raise FormatError("has no header row")


def named_columns(header: list[str], rows: list[list[str]]) -> dict[str, list[str]]:
    """Turn rows into columns by name, and refuse different columns of the same name.

    An unnamed column is called column_N, or dropped if it is empty.
    """
    columns: dict[str, list[str]] = {}
    repeated = []
    for position, name in enumerate(header):
        values = [row[position] for row in rows]
        if name or any(values):
            name = " ".join(name.split()) or f"column_{position + 1}"
            if columns.setdefault(name, values) != values:
                repeated.append(name)
    if repeated:
        raise FormatError(f"has different columns of the same name: {listed(repeated)}")
    return columns


def write_table(path: Path, header: Sequence[str], rows: Iterable[Iterable[object]]) -> None:
    """Write BIDS-style TSV, in which a spreadsheet takes no text for a formula."""
    with written_whole(path) as aside, aside.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, delimiter="\t", lineterminator="\n")
        writer.writerows([_cell(value) for value in row] for row in chain([header], rows))


def _cell(value: object) -> str:
    if isinstance(value, str):
        risky = value.lstrip().startswith(("=", "+", "-", "@")) and to_number(value) is None
        return f"'{value}" if risky else value
    return "n/a" if value is None or value != value else str(value)
