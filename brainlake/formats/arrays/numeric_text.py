"""One scan per text file: a time series, a square matrix, or one value per region."""

import re
from collections import Counter
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from brainlake.errors import FormatError, counted
from brainlake.formats.arrays.axes import array_image
from brainlake.formats.image import Image, ReadOptions
from brainlake.formats.text.cells import Cells, read_cells
from brainlake.formats.text.numbers import is_word, starts_comment, to_matrix, to_number


@dataclass(frozen=True)
class Numbers:
    """The (rows, columns) values of a text file, with the names of either axis if it has them."""

    values: np.ndarray
    columns: list[str] | None
    rows: list[str] | None
    notes: tuple[str, ...]


def open_numeric_text(path: Path, options: ReadOptions) -> Image:
    """Open a text file of numbers, guessing its layout unless `options` gives one."""
    cells = read_cells(path)
    # PhiPipe's files mix tabs and blanks freely.
    if cells.delimiter == "\t" and (path.suffix in (".mean", ".sum") or _has_joined_numbers(cells)):
        cells = replace(cells, rows=[" ".join(row).split() for row in cells.rows], delimiter=" ")
    numbers = numbers_in(cells)
    height, width = numbers.values.shape
    named_rows = numbers.rows and any(to_number(name) is None for name in numbers.rows)
    square = height == width > 1
    layout = options.layout or ("region-by-time" if named_rows and not square else None)
    values, names = numbers.values, numbers.columns
    if square and layout in (None, "matrix"):
        values, names = _rows_in_column_order(numbers), names or numbers.rows
    elif layout == "region-by-time" or (layout is None and width == 1):
        names = numbers.rows
    image = array_image(path, values.shape, lambda: values, replace(options, layout=layout), names)
    notes = numbers.notes + image.notes
    if square and not layout and not np.allclose(values, values.T, equal_nan=True):
        notes += (
            "Square, asymmetric text files were read as directed matrices. If they are time "
            "series, add --layout time-by-region --overwrite.",
        )
    return replace(image, notes=notes)


def _has_joined_numbers(cells: Cells) -> bool:
    """Tell whether a cell of the last row holds several numbers, parted by blanks."""
    return any(" " in c and is_word(c) and not any(map(is_word, c.split())) for c in cells.rows[-1])


def _rows_in_column_order(numbers: Numbers) -> np.ndarray:
    rows, columns = numbers.rows, numbers.columns
    if rows is None or columns is None or all(to_number(name) is not None for name in rows):
        return numbers.values
    if sorted(rows) != sorted(columns):
        raise FormatError("names other regions on its rows than on its columns")
    return numbers.values[[rows.index(name) for name in columns]]


def _mostly_words(cells: list[str]) -> bool:
    return 2 * sum(map(is_word, cells[:200])) > len(cells[:200])


def _counts_up(cells: list[str]) -> bool:
    """Tell whether the cells are 0, 1, 2... or 1, 2, 3..., as pandas and R number them."""
    expected = ([str(n) for n in range(start, start + len(cells))] for start in (0, 1))
    return len(cells) > 2 and cells in expected


def _could_index(cells: list[str]) -> bool:
    """Tell whether a column could be pandas's unnamed index: whole numbers, or rising times."""
    numbers = [to_number(cell.replace(",", ".")) for cell in cells]
    known = [number for number in numbers if number is not None]
    return all(n.is_integer() for n in known) or all(a < b for a, b in pairwise(known))


def _lists_labels(rows: list[list[str]]) -> bool:
    """Tell whether the first row numbers the columns, in order or by an atlas's rising labels."""
    first, second = rows[0][not rows[0][0] :], rows[1]
    if len(rows) == len(first) == len(second) and first == [row[0] for row in rows]:
        return False  # a symmetric matrix of counts
    rising = all(map(str.isdecimal, first)) and all(int(a) < int(b) for a, b in pairwise(first))
    fractions = not all(cell.lstrip("-").isdecimal() for cell in second)
    return _counts_up(first) or _counts_up(first[1:]) or (rising and fractions and len(first) > 4)


def _count_headings(rows: list[list[str]]) -> int:
    """Count the comments, titles and rows of names that stand above the numbers."""
    count = 0
    for row, following in zip(rows, [*rows[1:], [""]], strict=True):
        filled = [cell for cell in row if cell]
        lone = all(map(is_word, filled)) and 2 * len(filled) <= len(row) + 1 and len(row) > 1
        # Where rows have names, a name and no values is a region without signal.
        title = lone and (not is_word(rows[-1][0]) or _mostly_words(following[1:]))
        is_heading = starts_comment(row[0]) or title or _mostly_words(row[1:] or row)
        # A first frame with a typing error must not pass for a heading.
        if not is_heading or (re.match(r"[+-]?\d*[.,]\d", row[0]) and not _all_names(row)):
            break
        count += 1
    unnamed = not any(len(set(row)) > 2 for row in rows[:count])
    return count + (unnamed and len(rows) > count + 1 and _lists_labels(rows[count:]))


def _all_names(row: list[str]) -> bool:
    """Tell whether every cell is a name, which may be a numbered one such as "1.1 Left"."""
    return len(row) > 1 and all(re.search(r"[ _][^\W\d]|^[^\W\d]", cell) for cell in row)


def _column_names(headings: list[list[str]]) -> list[str]:
    """Return the last of the headings that tells most columns apart, as a row of units does not."""
    plain = [row for row in headings if not starts_comment(row[0])]
    if not headings:
        return []
    row = max(reversed(plain or headings[-1:]), key=lambda row: len(set(row) - {""}))
    if len(set(row) - {""}) == 1 and not all(row) and row[0]:
        return []
    # AFNI and NumPy put a # before the names.
    return [name.removeprefix("#").strip() for name in (row[1:] if row[0] == "#" else row)]


def _settle_empty_cells(cells: Cells) -> tuple[list[list[str]], list[int], tuple[str, ...]]:
    """Deal with empty rows and trailing delimiters, and return the rows, their lines and notes.

    A matrix's empty rows are regions without signal, if its empty columns are the same ones. Other
    empty rows stay left out.
    """
    width = len(cells.rows[-1])
    if cells.hollow_lines and len(cells.rows) + len(cells.hollow_lines) == width:
        by_line = dict(zip(cells.lines, cells.rows, strict=True))
        lines = sorted([*cells.lines, *cells.hollow_lines])
        empty = [n for n, line in enumerate(lines) if line not in by_line]
        if all(len(row) == width and not row[n] for row in cells.rows for n in empty):
            rows = [by_line.get(line, [""] * width) for line in lines]
            return [[cell or "n/a" for cell in row] for row in rows], lines, ()
    rows = cells.rows
    # Some writers end every line with a delimiter.
    while len(rows[-1]) > 1 and all(not row[-1] for row in rows if len(row) > 1):
        rows = [row[:-1] if len(row) > 1 else row for row in rows]
    if any(cells.lines[min(1, len(rows) - 1)] < n < cells.lines[-1] for n in cells.hollow_lines):
        note = "Rows of empty cells were left out. If they are missing frames, write n/a in them."
        return rows, cells.lines, (note,)
    return rows, cells.lines, ()


def numbers_in(cells: Cells) -> Numbers:
    """Split cells into numbers and the names of rows and columns, passing over comments."""
    rows, lines, notes = _settle_empty_cells(cells)
    start = _count_headings(rows)
    kept = [n for n in range(start, len(rows)) if not starts_comment(rows[n][0])]
    if not kept:
        raise FormatError("holds no numbers")
    body = [rows[n] for n in kept]
    width = Counter(map(len, body)).most_common(1)[0][0]
    for n in kept:
        if len(rows[n]) != width:
            found = counted(len(rows[n]), "value")
            raise FormatError(f"has {found} on line {lines[n]}, but mostly {width}")

    header = _column_names(rows[:start])
    first = [row[0] for row in body]
    labelled = width > 1 and (
        _mostly_words(first)
        or _counts_up(first)
        or (len(header) == width and not header[0] and _could_index(first))
        or (len(header) == width - 1 and all(map(str.isdigit, first)))
    )
    if labelled:
        body, width = [row[1:] for row in body], width - 1
    columns = header[-width:] if width <= len(header) <= width + labelled else None
    if columns is None and len(header) > max(2, width / 2) and rows[start - 1][0][:1] != "#":
        raise FormatError(f"names {len(header)} columns, but has {width}")

    if columns and not all(columns):
        raise FormatError(f"has no name for column {columns.index('') + 1 + labelled}")
    values = to_matrix(body, [lines[n] for n in kept], cells.delimiter)
    return Numbers(values, columns, first if labelled else None, cells.notes + notes)
