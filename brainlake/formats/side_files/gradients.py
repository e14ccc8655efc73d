"""Gradient tables: FSL's .bval and .bvec, and MRtrix's .b."""

from pathlib import Path

import numpy as np

from brainlake.errors import FormatError, counted
from brainlake.formats.faults import naming, reading
from brainlake.formats.text.cells import read_cells
from brainlake.formats.text.numbers import to_matrix
from brainlake.spaces.grid import Grid

_MAX_BYTES = 2**22
_MAX_B = 100_000
_LENGTH_TOLERANCE = 0.02


def voxel_axes(grid: Grid) -> np.ndarray:
    """Return the orthogonal matrix that turns a direction along the voxel axes into one in RAS."""
    left, _, right = np.linalg.svd(grid.affine[:3, :3] / grid.voxel_mm)
    return left @ right


def read_gradients(
    files: tuple[Path, ...], grid: Grid, n_volumes: int, unweighted_below: float
) -> tuple[np.ndarray, np.ndarray]:
    """Read b-values and (volumes, 3) unit vectors along the voxel axes.

    `files` is (.bval, .bvec) or (.b,). Only a volume whose b is below `unweighted_below` may have a
    vector of another length, which becomes 0.
    """
    if len(files) == 1:
        table = _read_by_volume(files[0], 4, n_volumes, "rows of x, y, z and b")
        b, vectors = table[:, 3], table[:, :3] @ voxel_axes(grid)
    else:
        b = _read_by_volume(files[0], 1, n_volumes, "b-values")[:, 0]
        vectors = _read_by_volume(files[1], 3, n_volumes, "b-vectors")
        # FSL's axes are always left-handed, whichever way the image is stored.
        if np.linalg.det(grid.affine) > 0:
            vectors = vectors * [-1, 1, 1]
    with naming(files[0]):
        if odd := np.flatnonzero(~((b >= 0) & (b <= _MAX_B))).tolist():
            raise FormatError(
                f"has the b-value {b[odd[0]]:g} for volume {odd[0] + 1}, but 0 to {_MAX_B:,} "
                "s/mm² is expected"
            )
        if b.max() < unweighted_below:
            raise FormatError(f"has no b-value above {b.max():g}. Give them in s/mm², such as 1000")
    lengths = np.nan_to_num(np.linalg.norm(vectors, axis=1))
    is_unit = np.abs(lengths - 1) <= _LENGTH_TOLERANCE
    with naming(files[-1]):
        if odd := np.flatnonzero(~is_unit & (b >= unweighted_below)).tolist():
            remedy = (
                "Scale the b-values by the squared lengths, and the vectors to 1"
                if lengths[odd[0]]
                else "If that is a trace or ADC image, remove it from the scan and the table"
            )
            raise FormatError(
                f"has a vector of length {lengths[odd[0]]:.3g}, not 1, for volume {odd[0] + 1} "
                f"(b = {b[odd[0]]:g}). {remedy}"
            )
    return b, np.where(is_unit[:, None], vectors / np.where(is_unit, lengths, 1)[:, None], 0)


def _read_by_volume(path: Path, width: int, n_volumes: int, what: str) -> np.ndarray:
    """Read a (volumes, width) table, whichever way round the file has it."""
    with reading(path):
        if path.stat().st_size > _MAX_BYTES:
            raise FormatError(f"is past the limit for gradient tables, {_MAX_BYTES // 2**20} MiB")
        values = _read_numbers(path)
        if width not in values.shape:
            raise FormatError("has {} rows of {} numbers, not {}".format(*values.shape, what))
        values = values if values.shape[1] == width else values.T
        if len(values) != n_volumes:
            raise FormatError(
                f"has {len(values):,} {what}, but the image has {counted(n_volumes, 'volume')}"
            )
    return values


def _read_numbers(path: Path) -> np.ndarray:
    cells = read_cells(path)
    rows = {
        line: [word for cell in row for word in cell.split()]
        for line, row in zip(cells.lines, cells.rows, strict=True)
        if not row[0].startswith("#")
    }
    if not rows:
        raise FormatError("holds no numbers")
    lines = list(rows)
    width = len(rows[lines[0]])
    if ragged := [line for line, row in rows.items() if len(row) != width]:
        raise FormatError(
            f"has {counted(width, 'value')} on line {lines[0]}, but {len(rows[ragged[0]]):,} on "
            f"line {ragged[0]}"
        )
    return to_matrix(list(rows.values()), lines, cells.delimiter)
