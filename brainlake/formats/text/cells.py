"""Text files and spreadsheets as rows of text cells, however they were saved."""

import csv
import io
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from brainlake.errors import FormatError
from brainlake.formats.text import spreadsheets
from brainlake.formats.text.decoding import MAX_TEXT_BYTES, decode, read_bounded

MAX_CELLS = 100_000_000
_DELIMITERS = "\t;,|"
_SAMPLE_LINES = 60
_BLANKS = " "
_FENCE = re.compile(r"^```\w*$", re.MULTILINE)


@dataclass(frozen=True)
class Cells:
    rows: list[list[str]]  # stripped; rows with nothing in them are left out
    lines: list[int]  # where each row stands in the file, from 1
    delimiter: str | None  # None for a spreadsheet
    notes: tuple[str, ...] = ()
    hollow_lines: tuple[int, ...] = ()  # those left out that had delimiters between empty cells


def read_cells(path: Path, encoding: str | None = None) -> Cells:
    return cells_of(read_bounded(path), encoding)


def cells_of(raw: bytes, encoding: str | None = None) -> Cells:
    notes: tuple[str, ...] = ()
    delimiter = None
    if raw.startswith(spreadsheets.MAGIC):
        numbered = list(enumerate(spreadsheets.spreadsheet_rows(raw, MAX_TEXT_BYTES, MAX_CELLS), 1))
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
    """Choose the delimiter that cuts most lines into the same number of cells."""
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
