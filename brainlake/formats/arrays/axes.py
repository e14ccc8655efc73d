"""What the axes of an array mean when its file has no geometry: text, MATLAB and NumPy."""

import math
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np

from brainlake.errors import FormatError
from brainlake.formats.grayordinates import BFP_ROWS, bfp_rows, standard_grayordinates
from brainlake.formats.hemispheres import vertex_space
from brainlake.formats.image import MAX_VALUES, Image, ReadOptions, check_size
from brainlake.spaces.base import Space
from brainlake.spaces.regions import EdgeSpace, RegionSpace
from brainlake.spaces.structures import VertexSpace
from brainlake.spaces.templates import FSAVERAGE5, STANDARD_MESH_SIZES, fs_lr_cortex

LAYOUTS = ("time-by-region", "region-by-time", "matrix")
MAX_REGIONS = 1_000_000
_FRAMES_PER_PIECE = 64
_MORE_REGIONS_THAN_FRAMES = (
    "Each row was taken for a time point, though there are more columns than rows. If the rows "
    "are regions, add --layout region-by-time --overwrite."
)


def array_image(
    path: Path,
    shape: Sequence[int],
    load: Callable[[], np.ndarray],
    options: ReadOptions,
    names: Sequence[str] | None = None,
) -> Image:
    """Make an image of a bare array, deciding which axis is time and what the locations are.

    `load` gives the values in the file's shape, and is called only when they are read. `names` are
    those of the regions, if the file has any.
    """
    height, width = _two_axes(shape)
    layout, rows, space = options.layout, None, None
    notes: tuple[str, ...] = ()
    if layout == "matrix" or (layout is None and height == width > 1):
        if height != width:
            raise FormatError(f"has {height} rows and {width} columns, so it is no square matrix")
        return Image(EdgeSpace(_regions(width, names)), lambda: iter([load().reshape(1, -1)]))

    by_row = layout == "region-by-time" or (layout is None and width == 1)
    if names is None:
        rows_first = by_row if layout else height > width
        size = height if rows_first else width
        if space := _anatomy(path, size, options):
            by_row, rows = rows_first, bfp_rows() if size == BFP_ROWS else None
        elif layout is None and 1 < height < width:
            notes = (_MORE_REGIONS_THAN_FRAMES,)
    n_frames, size = (width, height) if by_row else (height, width)
    check_size([size], n_frames)

    def read() -> Iterator[np.ndarray]:
        values = load().reshape(height, width)
        for start in range(0, n_frames, _FRAMES_PER_PIECE):
            piece = (values.T if by_row else values)[start : start + _FRAMES_PER_PIECE]
            yield piece if rows is None else piece[:, rows]

    return Image(space or _regions(size, names), read, n_frames, n_frames > 1, notes=notes)


def _two_axes(shape: Sequence[int]) -> tuple[int, int]:
    declared = "x".join(map(str, shape))
    if math.prod(shape) > MAX_VALUES or min(shape, default=0) < 1:
        raise FormatError(f"declares the size {declared}; arrays hold 1 to {MAX_VALUES:,} values")
    axes = list(shape) if len(shape) == 2 else [n for n in shape if n > 1]
    if len(axes) > 2:
        raise FormatError(f"has the shape {declared}, but no grid. Save volumes as NIfTI")
    height, width = (1, 1, *axes)[-2:]
    return height, width


def _regions(size: int, names: Sequence[str] | None) -> RegionSpace:
    if size > MAX_REGIONS:
        raise FormatError(f"has {size:,} regions, past the limit of {MAX_REGIONS:,}")
    return RegionSpace(tuple(names)) if names else RegionSpace.counting(size)


def _anatomy(path: Path, size: int, options: ReadOptions) -> Space | None:
    """Return the surface or grayordinates that this many values can only lie on."""
    meshes = dict(options.mesh_sizes or ())
    if size in (BFP_ROWS, standard_grayordinates().size):
        return standard_grayordinates()
    if size == fs_lr_cortex().size:
        return fs_lr_cortex()
    if meshes and size == sum(meshes.values()) and not options.hemisphere:
        return VertexSpace.whole(meshes)
    # Smaller meshes have as many vertices as an atlas may have regions, or a scan frames.
    standard = size >= FSAVERAGE5 and {size, size / 2} & STANDARD_MESH_SIZES
    if standard or meshes or options.hemisphere:
        return vertex_space(path, size, options.hemisphere)
    return None
