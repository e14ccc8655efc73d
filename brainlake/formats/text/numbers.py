"""Text cells as numbers: missing values, decimal commas and stray words."""

import re
from collections.abc import Collection, Sequence
from itertools import chain

import numpy as np

from brainlake.errors import FormatError

MISSING = frozenset({"", "n/a", "na", "nan", "-nan", "null", "#n/a", "<na>", "."})
_NUMBER = re.compile(r"[+-]?((\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?|inf(inity)?)", re.I | re.ASCII)
_WITH_COMMA = re.compile(r"[+\-\u2212]?\d*,\d+(e[+-]?\d+)?", re.IGNORECASE)
_WITH_POINT = re.compile(r"[+\-\u2212]?\d*\.\d+(e[+-]?\d+)?", re.IGNORECASE)
_GROUPED = re.compile(r"[+\-\u2212]?[1-9]\d{0,2}[.,]\d{3}")
# Thousands separators that cannot be decimal marks: 1,234.5 and 1,234,567; 1.234,5; 1 234,5.
_THOUSANDS = {
    False: re.compile(r"[+-]?[1-9]\d{0,2}((,\d{3})+\.\d+|(,\d{3}){2,})"),
    True: re.compile(r"[+-]?[1-9]\d{0,2}((\.\d{3})+,\d+|(\.\d{3}){2,})"),
}
_SPACERS = " '\u00a0\u2009\u202f\u2019"
_SPACED = re.compile(rf"[+-]?[1-9]\d{{0,2}}([{_SPACERS}]\d{{3}})+([.,]\d+)?")
# The minus sign, and the full-width characters of East Asian keyboards.
_AS_ASCII = {0x2212: "-"} | {ord(c) + 0xFEE0: c for c in "0123456789+-.,"}
_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])", re.IGNORECASE)


def uses_decimal_comma(cells: Sequence[str], delimiter: str | None) -> bool:
    """Tell whether a file's cells mark decimals with a comma.

    That is decided for a whole file, since one cell such as 1,234 can be read both ways. A file
    that leaves it open is refused.
    """
    with_comma = [_unspaced(cell) for cell in cells if "," in cell]
    if any(map(_THOUSANDS[True].fullmatch, with_comma)):
        return True
    commas = [cell for cell in with_comma if _WITH_COMMA.fullmatch(cell)]
    if not commas or any(map(_THOUSANDS[False].fullmatch, with_comma)):
        return False
    points = [cell for cell in cells if _WITH_POINT.fullmatch(cell)]
    if len(points) >= len(commas):
        # The few cells with commas then count as stray words, and are reported as such.
        return False
    decimal_points = not all(map(_GROUPED.fullmatch, points))
    if (delimiter != ";" or decimal_points) and all(map(_GROUPED.fullmatch, commas)):
        raise FormatError(
            f"has numbers such as {commas[0]}, where the comma may mark decimals or thousands. "
            "Save it with decimal points and no thousands separator"
        )
    return True


def is_missing(cell: str, na_values: Collection[str] = ()) -> bool:
    return cell.lower() in MISSING or cell in na_values


def to_number(cell: str, decimal_comma: bool = False) -> float | None:
    """Return the number in a cell, which may have thousands separators, or else None."""
    cell = _unspaced(cell if cell.isascii() else cell.translate(_AS_ASCII))
    if _THOUSANDS[decimal_comma].fullmatch(cell):
        cell = cell.replace("." if decimal_comma else ",", "")
    if decimal_comma:
        if "." in cell:
            return None
        cell = cell.replace(",", ".")
    return float(cell) if _NUMBER.fullmatch(cell) else None


def is_word(cell: str) -> bool:
    """Tell whether a cell is neither missing, nor a number with either decimal mark."""
    return not is_missing(cell) and to_number(cell) is None and to_number(cell, True) is None


def starts_comment(cell: str) -> bool:
    """Tell whether a cell starts with # and is not a spreadsheet's error, such as #DIV/0!."""
    return cell.startswith("#") and not _SPREADSHEET_ERROR.fullmatch(cell)


def _unspaced(cell: str) -> str:
    return re.sub(f"[{_SPACERS}]", "", cell) if _SPACED.fullmatch(cell) else cell


def _settle_marks(cells: Sequence[str], decimal_comma: bool) -> tuple[Sequence[str], bool]:
    """Let a column's plain cases decide what its 1,234 or 1.234 means."""
    if any(map(_THOUSANDS[decimal_comma].fullmatch, cells)):
        mark = "." if decimal_comma else ","
        return [c.replace(mark, "") if _GROUPED.fullmatch(c) else c for c in cells], decimal_comma
    # A spreadsheet leaves the points in a column that it took for text.
    if decimal_comma and not any("," in cell for cell in cells):
        points = [cell for cell in cells if _WITH_POINT.fullmatch(cell)]
        return cells, all(map(_GROUPED.fullmatch, points))
    return cells, decimal_comma


def to_numbers(
    cells: Sequence[str], decimal_comma: bool = False, na_values: Collection[str] = ()
) -> tuple[np.ndarray, list[int]]:
    """Return the values, NaN where missing, and the positions of the cells that are words."""
    words: list[int] = []
    try:
        # Python would read 1_000, which is an ID here, not a number.
        if decimal_comma or "_" in "".join(cells):
            raise ValueError
        values = np.fromiter(map(float, cells), np.float64, len(cells))
    except ValueError:
        values = np.full(len(cells), np.nan)
        cells, decimal_comma = _settle_marks(cells, decimal_comma)
        for position, cell in enumerate(cells):
            if not is_missing(cell, na_values):
                number = to_number(cell, decimal_comma)
                if number is None:
                    words.append(position)
                else:
                    values[position] = number
    codes = [code for text in na_values if (code := to_number(text)) is not None]
    values[np.isin(values, codes)] = np.nan
    return values, words


def to_matrix(rows: list[list[str]], lines: list[int], delimiter: str | None) -> np.ndarray:
    """Convert rows of equal length to (rows, columns) numbers. Refuse a word, naming its line."""
    flat, width = list(chain.from_iterable(rows)), len(rows[0])
    values, words = to_numbers(flat, uses_decimal_comma(flat, delimiter))
    if words:
        line = lines[words[0] // width]
        raise FormatError(f"has {flat[words[0]]!r} on line {line}, where a number should be")
    return values.reshape(-1, width)
