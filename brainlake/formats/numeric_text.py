"""One scan per text file: a time series, a square matrix, or one value per region."""

from collections import Counter
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import numpy as np

from brainlake.errors import FormatError
from brainlake.formats.cells import read_cells
from brainlake.formats.image import Image, ReadOptions
from brainlake.formats.numbers import is_missing, to_number, to_numbers, uses_decimal_comma
from brainlake.spaces.regions import EdgeSpace, RegionSpace

LAYOUTS = ("time-by-region", "region-by-time", "matrix")


@dataclass(frozen=True)
class _Numbers:
    values: np.ndarray
    columns: list[str] | None
    rows: list[str] | None
    notes: tuple[str, ...]

    def transposed(self) -> "_Numbers":
        return _Numbers(self.values.T, self.rows, self.columns, self.notes)

    def regions(self) -> RegionSpace:
        if self.columns is None:
            return RegionSpace.counting(self.values.shape[1])
        return RegionSpace(tuple(self.columns))


def open_numeric_text(path: Path, options: ReadOptions) -> Image:
    numbers = _read_numbers(path)
    height, width = numbers.values.shape
    layout, notes = options.layout, numbers.notes
    if layout is None:
        layout = _guess_layout(numbers)
        if layout == "matrix" and not np.allclose(numbers.values, numbers.values.T, equal_nan=True):
            notes += (
                "Square, asymmetric text files were read as directed matrices. If they are time "
                "series, add --layout time-by-region --overwrite.",
            )
    if layout == "matrix":
        if height != width:
            raise FormatError(f"has {height} rows and {width} columns, so it is no square matrix")
        values = _rows_in_column_order(numbers).reshape(1, -1)
        regions = (numbers if numbers.columns else numbers.transposed()).regions()
        return Image(EdgeSpace(regions), lambda: iter([values]), notes=notes)
    series = numbers.transposed() if layout == "region-by-time" else numbers
    n_frames = len(series.values)
    return Image(
        series.regions(), lambda: iter([series.values]), n_frames, n_frames > 1, notes=notes
    )


def _guess_layout(numbers: _Numbers) -> str:
    height, width = numbers.values.shape
    if height == width > 1:
        return "matrix"
    named_rows = numbers.rows and any(to_number(name) is None for name in numbers.rows)
    return "region-by-time" if named_rows or width == 1 else "time-by-region"


def _rows_in_column_order(numbers: _Numbers) -> np.ndarray:
    rows, columns = numbers.rows, numbers.columns
    if rows is None or columns is None or all(to_number(name) is not None for name in rows):
        return numbers.values
    if sorted(rows) != sorted(columns):
        raise FormatError("names other regions on its rows than on its columns")
    return numbers.values[[rows.index(name) for name in columns]]


def _is_word(cell: str) -> bool:
    return not is_missing(cell) and to_number(cell) is None and to_number(cell, True) is None


def _mostly_words(cells: list[str]) -> bool:
    return 2 * sum(map(_is_word, cells)) > len(cells)


def _counts_up(cells: list[str]) -> bool:
    """Whether the cells are 0, 1, 2... or 1, 2, 3..., as pandas and R number rows and columns."""
    expected = ([str(n) for n in range(start, start + len(cells))] for start in (0, 1))
    return len(cells) > 2 and cells in expected


def _read_numbers(path: Path) -> _Numbers:
    cells = read_cells(path)
    rows, lines = cells.rows, cells.lines
    # Some writers end every line with a delimiter.
    while all(not row[-1] for row in rows if len(row) > 1) and len(rows[-1]) > 1:
        rows = [row[:-1] if len(row) > 1 else row for row in rows]

    def is_heading(row: list[str]) -> bool:
        return row[0].startswith("#") or _mostly_words(row[1:] or row)

    start = next((n for n, row in enumerate(rows) if not is_heading(row)), len(rows))
    if start == 0 and len(rows) > 1 and (_counts_up(rows[0]) or _counts_up(rows[0][1:])):
        start = 1
    kept = [n for n in range(start, len(rows)) if not rows[n][0].startswith("#")]
    if not kept:
        raise FormatError("holds no numbers")
    body = [rows[n] for n in kept]
    width = Counter(map(len, body)).most_common(1)[0][0]
    for n in kept:
        if len(rows[n]) != width:
            raise FormatError(f"has {len(rows[n])} values on line {lines[n]}, but mostly {width}")

    header = _header(rows[start - 1]) if start else []
    first = [row[0] for row in body]
    labelled = width > 1 and (
        _mostly_words(first)
        or _counts_up(first)
        or (len(header) == width and not header[0])
        or (len(header) == width - 1 and all(map(str.isdigit, first)))
    )
    if labelled:
        body, width = [row[1:] for row in body], width - 1
    columns = header[-width:] if width <= len(header) <= width + labelled else None
    is_comment = rows[start - 1][0].startswith("#")
    if columns is None and len(header) > max(2, width / 2) and not is_comment:
        raise FormatError(f"names {len(header)} columns, but has {width}")

    flat = list(chain.from_iterable(body))
    values, words = to_numbers(flat, uses_decimal_comma(flat, cells.delimiter))
    if words:
        line = lines[kept[words[0] // width]]
        raise FormatError(f"has {flat[words[0]]!r} on line {line}, where a number should be")
    return _Numbers(values.reshape(-1, width), columns, first if labelled else None, cells.notes)


def _header(row: list[str]) -> list[str]:
    """Column names without the # that AFNI and NumPy put before them."""
    names = row[1:] if row[0] == "#" else row
    return [name.removeprefix("#").strip() for name in names]
