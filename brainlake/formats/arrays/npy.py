"""NumPy's .npy files. Pickled objects are never loaded."""

import math
from functools import partial
from pathlib import Path

import numpy as np
from numpy.lib import format as npy

from brainlake.errors import FormatError
from brainlake.formats import binary
from brainlake.formats.arrays.axes import array_image
from brainlake.formats.image import Image, ReadOptions


def open_npy(path: Path, options: ReadOptions) -> Image:
    with path.open("rb") as file:
        if file.read(len(npy.MAGIC_PREFIX)) != npy.MAGIC_PREFIX:
            raise FormatError("has no NumPy header")
        first_version, start = file.read(2)[0] == 1, file.tell()
        # NumPy would allocate the length that the header declares for itself.
        binary.check_length(path, int.from_bytes(file.read(2 if first_version else 4), "little"))
        file.seek(start)
        read_header = npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0
        try:
            shape, _, dtype = read_header(file)
        except ValueError:
            raise FormatError("is cut short or damaged inside its header") from None
        offset = file.tell()
    if dtype.kind not in "biuf":
        raise FormatError(f"holds {dtype}, not real numbers")
    image = array_image(path, shape, partial(np.load, path, allow_pickle=False), options)
    binary.check_length(path, offset + math.prod(shape) * dtype.itemsize)
    return image
