"""Text files and spreadsheets as rows of text cells, however they were saved."""

import codecs
import csv
import io
import re
import unicodedata
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from brainlake.errors import FormatError, listed

MAX_TABLE_BYTES = 2**29
_DELIMITERS = "\t;,|"
_SAMPLE_LINES = 60
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SPREADSHEET_MAGIC = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_BLANKS = " "


@dataclass(frozen=True)
class Cells:
    rows: list[list[str]]  # stripped; rows with nothing in them are left out
    lines: list[int]  # where each row stands in the file, from 1
    delimiter: str | None  # None for a spreadsheet
    notes: tuple[str, ...] = ()


def read_cells(path: Path) -> Cells:
    with path.open("rb") as file:
        too_large = path.stat().st_size > MAX_TABLE_BYTES
        raw = b"" if too_large else file.read(MAX_TABLE_BYTES + 1)
    if too_large or len(raw) > MAX_TABLE_BYTES:
        raise FormatError(f"is past the limit for tables, {MAX_TABLE_BYTES // 2**20} MiB")
    notes: tuple[str, ...] = ()
    delimiter = None
    if raw.startswith(_SPREADSHEET_MAGIC):
        numbered = list(enumerate(_spreadsheet_rows(raw), 1))
    else:
        text, notes = _decode(raw)
        text, delimiter = _find_delimiter(text)
        numbered = _split(text, delimiter)
    stripped = ((line, [cell.strip() for cell in row]) for line, row in numbered)
    kept = [(line, row) for line, row in stripped if any(row)]
    if not kept:
        raise FormatError("is empty")
    return Cells([row for _, row in kept], [line for line, _ in kept], delimiter, notes)


def _decode(raw: bytes) -> tuple[str, tuple[str, ...]]:
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS.items() if raw.startswith(mark)), "")
    head = raw[:400]
    if not encoding and head.count(0) > len(head) / 3:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    notes: tuple[str, ...] = ()
    try:
        text = raw.decode(encoding or "utf-8-sig")
    except UnicodeDecodeError:
        if encoding:
            raise FormatError(f"starts as {encoding} text, but does not go on so") from None
        text = raw.decode("cp1252", errors="replace")
        notes = ("The text is not UTF-8 and was read as Windows-1252. Check accented letters.",)
    if "\0" in text:
        raise FormatError("is binary, not text")
    text = re.sub("[\ufeff\u200b\x1a]", "", unicodedata.normalize("NFC", text))
    return re.sub(r"\r+\n|\r", "\n", text), notes


def _find_delimiter(text: str) -> tuple[str, str]:
    """Choose the delimiter that cuts most lines into the same number of cells."""
    if declared := re.match(r'"?sep=(.)"?\n', text):
        return text[declared.end() - 1 :], declared[1]
    lines = [line for line in text.split("\n", 20 * _SAMPLE_LINES)[:-1] or [text] if line.strip()]
    sample = lines[:_SAMPLE_LINES]

    def agreement(delimiter: str) -> float:
        if delimiter == _BLANKS:
            widths = [len(line.split()) for line in sample]
        else:
            widths = [len(row) for row in csv.reader(sample, delimiter=delimiter)]
        several = Counter(width for width in widths if width > 1)
        # Half a point for merely occurring: some writers drop a row's empty last cells.
        return (max(several.values(), default=0) + several.total()) / (2 * max(len(widths), 1))

    best = max(_DELIMITERS, key=agreement)
    # "1,5 2,5" is two numbers with decimal commas, not three cells.
    spaced = all(re.fullmatch(r"\s*(\S*\d,\d+\S*\s+)+\S*\d,\d\S*\s*", line) for line in sample[-3:])
    if agreement(best) < 0.5 < agreement(_BLANKS) or (best == "," and spaced and sample):
        return text, _BLANKS
    return text, best if agreement(best) else _BLANKS


def _split(text: str, delimiter: str) -> list[tuple[int, list[str]]]:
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


def _spreadsheet_rows(raw: bytes) -> list[list[str]]:
    from python_calamine import CalamineWorkbook

    book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
    sheets = {name: book.get_sheet_by_name(name) for name in book.sheet_names}
    filled = {name: sheet for name, sheet in sheets.items() if sheet.height}
    if len(filled) > 1:
        raise FormatError(f"has several sheets ({listed(filled)}). Save the one you mean alone")
    rows = [row for sheet in filled.values() for row in sheet.to_python(skip_empty_area=False)]
    return [[_cell_text(cell) for cell in row] for row in rows]


def _cell_text(cell: object) -> str:
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)
