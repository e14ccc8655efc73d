"""Reads masks from files, onto the locations of a space."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from brainlake.errors import FormatError, GeometryError, listed
from brainlake.formats.faults import naming
from brainlake.formats.registry import open_image
from brainlake.spaces.base import ABSENT, Space
from brainlake.spaces.structures import StructuredSpace, VertexSpace


def read_mask(paths: Sequence[Path], space: Space) -> np.ndarray:
    """Mark the locations of `space` at which any of the files is finite and not zero."""
    inside = np.zeros(space.size, bool)
    for path in paths:
        with naming(path):
            image = open_image(path)
            if image.n_frames > 1:
                raise FormatError(f"has {image.n_frames} frames, but a mask has one")
            values = np.append(image.values()[0], 0)
            marked = np.isfinite(values) & (values != 0)
            inside |= marked[positions_on(space, image.space)]
    if not inside.any():
        raise GeometryError(f"The mask {listed(paths)} holds none of the {space.plural}.")
    return inside


def positions_on(space: Space, mask: Space) -> np.ndarray:
    """Return where each location of `space` lies in the space of a mask, or ABSENT.

    A surface mask may cover one hemisphere, also of grayordinates.
    """
    if not (isinstance(space, StructuredSpace) and isinstance(mask, VertexSpace)):
        return space.positions_in(mask)
    positions, ours = np.full(space.size, ABSENT), space.surfaces()
    for side, part in mask.surfaces().items():
        if side not in ours or ours[side].n_vertices != part.n_vertices:
            raise space.mismatch(mask)
        positions[ours[side].positions] = part.positions[ours[side].mesh_index]
    return positions
