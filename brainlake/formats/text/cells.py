"""Delimited text files and spreadsheets, both read as rows of text cells.

`cells_of` tells the two apart by their first bytes. Text is decoded and cut at the delimiter that
fits it best. A spreadsheet must have just one filled sheet, whose size is checked before it is
loaded if it is zipped.
"""

import csv
import io
import re
import zipfile
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from brainlake.errors import FormatError, listed
from brainlake.formats.text.decoding import MAX_TEXT_BYTES, decode, read_bounded

MAX_CELLS = 100_000_000
_DELIMITERS = "\t;,|"
_SAMPLE_LINES = 60
_BLANKS = " "
_FENCE = re.compile(r"^```\w*$", re.MULTILINE)
# How .xlsx and .ods files start, and how .xls files do.
_ZIP_MAGIC, _XLS_MAGIC = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
# The column letters and row number of a cell in a worksheet's XML.
_CELL = re.compile(rb"""<(?:\w+:)?c\s[^<>]{0,200}?\br=["']([A-Z]{1,7})(\d{1,10})["']""")


@dataclass(frozen=True)
class Cells:
    """The rows of a file as text, with where each stood and notes on what was guessed."""

    rows: list[list[str]]  # stripped; rows with nothing in them are left out
    lines: list[int]  # where each row stands in the file, from 1
    delimiter: str | None  # None for a spreadsheet
    notes: tuple[str, ...] = ()
    hollow_lines: tuple[int, ...] = ()  # the lines left out that held only empty cells


def read_cells(path: Path, encoding: str | None = None) -> Cells:
    return cells_of(read_bounded(path), encoding)


def cells_of(raw: bytes, encoding: str | None = None) -> Cells:
    """Split the bytes of a text file or a spreadsheet into cells."""
    notes: tuple[str, ...] = ()
    delimiter = None
    if raw.startswith((_ZIP_MAGIC, _XLS_MAGIC)):
        numbered = list(enumerate(_read_spreadsheet(raw), 1))
    else:
        text, notes = decode(raw, encoding)
        text, delimiter = _find_delimiter(_FENCE.sub("", text) if "```" in text else text)
        if text.count(delimiter) + text.count("\n") > MAX_CELLS:
            raise FormatError(f"is past the limit for tables, {MAX_CELLS:,} cells")
        numbered = _split(text, delimiter)
    stripped = [(line, list(map(str.strip, row))) for line, row in numbered]
    kept = [(line, row) for line, row in stripped if any(row)]
    if not kept:
        raise FormatError("is empty")
    hollow = tuple(line for line, row in stripped if len(row) > 1 and not any(row))
    return Cells([row for _, row in kept], [line for line, _ in kept], delimiter, notes, hollow)


def _find_delimiter(text: str) -> tuple[str, str]:
    """Choose the delimiter that cuts most lines into the same number of cells.

    Excel's `sep=` line decides, if there is one. The text is returned too, without it.
    """
    if declared := re.match(r'"?sep=(.)"?\n', text):
        return text[declared.end() - 1 :], declared[1]
    lines = [line for line in text.split("\n", 20 * _SAMPLE_LINES)[:-1] or [text] if line.strip()]
    sample = lines[:_SAMPLE_LINES]
    unquoted = re.sub(r'"[^"]*"', "", "\n".join(sample)).split("\n")

    def agreement(delimiter: str) -> float:
        if delimiter == _BLANKS:
            widths = [len(line.split()) for line in sample]
        else:
            widths = [line.count(delimiter) + 1 for line in unquoted]
        several = Counter(width for width in widths if width > 1)
        # Half a point for merely occurring: some writers drop a row's empty last cells.
        return (max(several.values(), default=0) + several.total()) / (2 * max(len(widths), 1))

    best = max(_DELIMITERS, key=agreement)
    # "1,5 2,5" is two numbers with decimal commas, not three cells.
    spaced = all(map(_has_spaced_decimal_commas, sample[-3:]))
    if agreement(best) < 0.5 < agreement(_BLANKS) or (best == "," and spaced and sample):
        return text, _BLANKS
    return text, best if agreement(best) else _BLANKS


def _has_spaced_decimal_commas(line: str) -> bool:
    words = line.split()
    with_comma = [word for word in words if "," in word]
    numbers = all(re.fullmatch(r"[+-]?\d+,\d+([eE][+-]?\d+)?", word) for word in with_comma)
    return len(words) > 1 and bool(with_comma) and numbers


def _split(text: str, delimiter: str) -> list[tuple[int, list[str]]]:
    """Cut text into rows of cells, each with its line number."""
    if delimiter == _BLANKS:
        if '"' not in text:
            return [(number, line.split()) for number, line in enumerate(text.split("\n"), 1)]
        text = "\n".join(line.strip() for line in text.replace("\t", " ").split("\n"))
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows = [(reader.line_num, row) for row in reader]
    # An open quotation swallows the rest of the file into the last cell.
    if text.count('"') % 2 and any("\n" in cell for cell in rows[-1][1][-1:]):
        raise FormatError("opens a quotation mark that is never closed")
    return rows


def _read_spreadsheet(raw: bytes) -> list[list[str]]:
    """Read the one filled sheet of a workbook as rows of text."""
    from python_calamine import CalamineWorkbook

    if raw.startswith(_ZIP_MAGIC):
        _check_extent(raw)
    book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
    sheets = {name: book.get_sheet_by_name(name) for name in book.sheet_names}
    filled = {name: sheet for name, sheet in sheets.items() if sheet.height}
    if len(filled) > 1:
        raise FormatError(f"has several sheets ({listed(filled)}). Save the one you mean alone")
    rows = [row for sheet in filled.values() for row in sheet.to_python(skip_empty_area=False)]
    return [[_cell_text(cell) for cell in row] for row in rows]


def _check_extent(raw: bytes) -> None:
    """Refuse a zipped workbook that unpacks too large or spans too many cells.

    A sheet is loaded as a full rectangle, so one far-off cell could take all memory.
    """
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_TEXT_BYTES:
            raise FormatError(f"unpacks past the limit for tables, {MAX_TEXT_BYTES // 2**20} MiB")
        for name in filter(lambda name: "worksheets/" in name, archive.namelist()):
            last_column, height = (0, b""), 0
            for cell in _CELL.finditer(archive.read(name)):
                last_column = max(last_column, (len(cell[1]), cell[1]))
                height = max(height, int(cell[2]))
            letters = last_column[1]
            width = sum((letter - 64) * 26**n for n, letter in enumerate(reversed(letters)))
            if width * height > MAX_CELLS:
                raise FormatError(
                    f"reaches to column {letters.decode()} and row {height:,}, past the limit of "
                    f"{MAX_CELLS:,} cells. Delete the stray cells"
                )


def _cell_text(cell: object) -> str:
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)
