"""MATLAB files: up to v7 through SciPy, and v7.3, which is HDF5 with the axes reversed."""

import struct
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from brainlake.errors import FormatError, listed
from brainlake.formats import binary
from brainlake.formats.arrays.axes import array_image
from brainlake.formats.image import Image, ReadOptions

_HEADER_BYTES = 128
_NO_HEADER = "has no MATLAB header. In MATLAB, save it with -v7 or -v7.3"
_NUMERIC = {"double", "single", "logical", "sparse"}
_NUMERIC |= {f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)}


def open_matlab(path: Path, options: ReadOptions, names: Sequence[str] | None = None) -> Image:
    """Open the variable that `options` names, or else the file's only numeric array."""
    shapes = numeric_variables(path)
    arrays = [name for name, shape in shapes.items() if max(shape, default=1) > 1]
    variable = options.variable or (arrays[0] if len(arrays) == 1 else None)
    if variable is None or variable not in shapes:
        have = listed(f"{name} ({'x'.join(map(str, shape))})" for name, shape in shapes.items())
        fault = f"has no numeric variable {variable!r}" if variable else "has no single array"
        raise FormatError(f"{fault}. Pick one with --variable: {have or 'there is none'}")
    return array_image(path, shapes[variable], partial(_load, path, variable), options, names)


def numeric_variables(path: Path) -> dict[str, tuple[int, ...]]:
    """Return each numeric variable's shape, as MATLAB shows it. No values are read."""
    if _is_hdf5(path):
        import h5py

        with h5py.File(path, "r", locking=False) as file:
            return {name: node.shape[::-1] for name, node in file.items() if _is_numeric(node)}
    from scipy.io import whosmat

    return {name: shape for name, shape, kind in whosmat(path) if kind in _NUMERIC}


def read_labels(path: Path, variable: str) -> list[str] | None:
    """Read a character matrix or cell array of a file up to v7. None if it lacks the variable."""
    from scipy.io import loadmat

    found = loadmat(path, variable_names=[variable], squeeze_me=True).get(variable)
    return None if found is None else [str(label).strip() for label in np.ravel(found)]


def _is_numeric(node: Any) -> bool:
    kind = node.attrs.get("MATLAB_class", b"double")
    kind = kind.decode() if isinstance(kind, bytes) else kind
    return hasattr(node, "shape") and kind in _NUMERIC and "MATLAB_empty" not in node.attrs


def _is_hdf5(path: Path) -> bool:
    """Tell whether a file is v7.3. Refuse an older one that is not MATLAB's, or is cut short."""
    with path.open("rb") as file:
        header, length = file.read(_HEADER_BYTES), path.stat().st_size
        if header.startswith((b"MATLAB 7.3", b"\x89HDF")):
            return True
        # Version 4 has no header, and starts with a small type code.
        old = 0 in header[:4]
        end = _end_of_version_4(file, length) if old else _end_of_version_5(file, header, length)
    if end > length:
        raise FormatError(f"is cut short: {length:,} bytes where its variables need {end:,}")
    return False


def _end_of_version_5(file: BinaryIO, header: bytes, length: int) -> int:
    """Return the offset at which the last variable of a v5 to v7 file claims to end."""
    order = {b"IM": "<", b"MI": ">"}.get(header[126:])
    if order is None:
        raise FormatError(_NO_HEADER)
    end = _HEADER_BYTES
    while end + 8 <= length:
        file.seek(end)
        end += 8 + max(struct.unpack(f"{order}II", file.read(8))[1], 8)
    return end


def _end_of_version_4(file: BinaryIO, length: int) -> int:
    end = 0
    while end < length:
        file.seek(end)
        fields = file.read(20).ljust(20, b"\0")
        order = "<" if fields[2:4] == bytes(2) else ">"
        kind, rows, columns, is_complex, name = struct.unpack(f"{order}5I", fields)
        if kind >= 5000 or kind // 10 % 10 > 5 or is_complex > 1:
            raise FormatError(_NO_HEADER)
        end += 20 + name + rows * columns * (1 + is_complex) * (8, 4, 4, 2, 2, 1)[kind // 10 % 10]
    return end


def _load(path: Path, variable: str) -> np.ndarray:
    if _is_hdf5(path):
        import h5py

        with h5py.File(path, "r", locking=False) as file:
            values = file[variable][()].T
    else:
        from scipy.io import loadmat

        values = loadmat(path, variable_names=[variable])[variable]
        values = values.toarray() if hasattr(values, "toarray") else values
    binary.check_real(values.dtype)
    return values
