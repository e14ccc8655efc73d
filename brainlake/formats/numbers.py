"""Text cells as numbers: missing values, decimal commas and stray words."""

import re
from collections.abc import Collection, Iterable, Sequence

import numpy as np

from brainlake.errors import FormatError

MISSING = frozenset({"", "n/a", "na", "nan", "-nan", "null", "#n/a", "<na>", "."})
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf(inity)?)", re.IGNORECASE | re.ASCII)
_WITH_COMMA = re.compile(r"[+\-\u2212]?\d*,\d+(e[+-]?\d+)?", re.IGNORECASE)
_WITH_POINT = re.compile(r"[+\-\u2212]?\d*\.\d+(e[+-]?\d+)?", re.IGNORECASE)
_GROUPED = re.compile(r"[+\-\u2212]?[1-9]\d{0,2}[.,]\d{3}")


def uses_decimal_comma(cells: Iterable[str], delimiter: str | None) -> bool:
    """Decide for a whole file, since one cell such as 1,234 can be read both ways."""
    marked = [cell for cell in cells if "," in cell or "." in cell]
    commas = [cell for cell in marked if "," in cell and _WITH_COMMA.fullmatch(cell)]
    if not commas:
        return False
    points = [cell for cell in marked if _WITH_POINT.fullmatch(cell)]
    if points and (len(points) >= len(commas) or not all(map(_GROUPED.fullmatch, points))):
        # The few cells with commas then count as stray words, and are reported as such.
        return len(commas) > len(points)
    if delimiter != ";" and all(map(_GROUPED.fullmatch, commas)):
        raise FormatError(
            f"has numbers such as {commas[0]}, where the comma may mark decimals or thousands. "
            "Save it with decimal points and no thousands separator"
        )
    return True


def is_missing(cell: str, na_values: Collection[str] = ()) -> bool:
    return cell.lower() in MISSING or cell in na_values


def to_number(cell: str, decimal_comma: bool = False) -> float | None:
    if decimal_comma:
        if "." in cell:
            return None
        cell = cell.replace(",", ".")
    cell = cell.replace("\u2212", "-")
    return float(cell) if _NUMBER.fullmatch(cell) else None


def to_numbers(
    cells: Sequence[str], decimal_comma: bool = False, na_values: Collection[str] = ()
) -> tuple[np.ndarray, list[int]]:
    """The values, NaN where missing, and the positions of the cells that are words."""
    words: list[int] = []
    try:
        # Python would read 1_000, which is an ID here, not a number.
        if decimal_comma or "_" in "".join(cells):
            raise ValueError
        values = np.array([float(cell) for cell in cells])
    except ValueError:
        values = np.full(len(cells), np.nan)
        for position, cell in enumerate(cells):
            if not is_missing(cell, na_values):
                number = to_number(cell, decimal_comma)
                if number is None:
                    words.append(position)
                else:
                    values[position] = number
    codes = [code for code in map(to_number, na_values) if code is not None]
    values[np.isin(values, codes)] = np.nan
    return values, words
