"""Writes TheVirtualBrain's connectivity zip, and reads tables of region centres.

The zip's reader is `arrays.tvb_zip`.
"""

import io
import re
import unicodedata
import zipfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from brainlake.errors import FormatError, listed, warn
from brainlake.formats.faults import reading
from brainlake.formats.text.cells import read_cells
from brainlake.formats.text.numbers import to_number, to_numbers, uses_decimal_comma
from brainlake.formats.text.tables import read_table

_NAME_COLUMNS = ("region", "name", "label", "region_name", "roi", "roi_name")


def write_connectivity(
    path: Path,
    weights: np.ndarray,
    lengths: np.ndarray,
    labels: Sequence[str],
    centres: np.ndarray,
    is_right: np.ndarray | None,
) -> None:
    """Write a connectivity zip of (regions, regions) weights and lengths.

    TVB finds a member by a word anywhere in its path, so the zip holds nothing else.
    """
    places = zip(labels, centres, strict=True)
    members = {
        "weights.txt": as_text(weights),
        "tract_lengths.txt": as_text(lengths),
        "centres.txt": "".join(f"{label} {as_text(centre[None])}" for label, centre in places),
    }
    if is_right is not None:
        members["hemispheres.txt"] = as_text(is_right.astype(int))
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in members.items():
            archive.writestr(name, text)


def as_text(matrix: np.ndarray) -> str:
    """Format a matrix as lines of numbers parted by blanks, to nine digits."""
    text = io.StringIO()
    np.savetxt(text, matrix, "%.9g")
    return text.getvalue()


def plain_labels(names: Sequence[str]) -> list[str]:
    """Turn names into distinct ASCII words: TVB splits a line at blanks and ends it at `#`."""
    folded = (unicodedata.normalize("NFKD", n).encode("ascii", "ignore").decode() for n in names)
    labels = [re.sub(r"[^\w.+&()-]+", "_", name).strip("_") or "region" for name in folded]
    distinct = len(set(labels)) == len(labels)
    return labels if distinct else [f"{label}_{n}" for n, label in enumerate(labels, 1)]


def read_centres(path: Path) -> tuple[list[str], np.ndarray]:
    """Read names and (regions, 3) mm, from TVB's `name x y z` lines or a table with a header."""
    with reading(path):
        cells = read_cells(path)
        headed = any({"x", "y", "z"} <= {cell.lower() for cell in row} for row in cells.rows[:50])
        if not headed:
            rows = cells.rows
            if any(len(row) < 4 or to_number(row[3].replace(",", ".")) is None for row in rows):
                raise FormatError(
                    "needs the columns region, x, y and z, or just those four values a line"
                )
            comma = uses_decimal_comma([cell for row in rows for cell in row[1:4]], cells.delimiter)
            names = [row[0] for row in rows]
            axes = [to_numbers([row[n] for row in rows], comma)[0] for n in (1, 2, 3)]
    if headed:
        table = read_table(path)
        names = table.columns[table.find(_NAME_COLUMNS) or table.require("region")]
        axes = [table.numbers(table.require(axis))[0] for axis in "xyz"]
    for note in cells.notes:
        warn(f"{path}: {note}")
    if not all(names):
        raise FormatError(f"{path} has a row without a region's name, such as a row of units.")
    centres = np.column_stack(axes)
    if odd := [names[row] for row in np.flatnonzero(~np.isfinite(centres).all(axis=1))]:
        raise FormatError(f"{path} lacks a number for x, y or z of: {listed(odd)}.")
    return names, centres
