"""The HCP's standard 91,282 grayordinates, and BFP's 96,854 rows that contain them."""

from functools import cache
from pathlib import Path

import numpy as np

from brainlake.spaces.grid import Grid
from brainlake.spaces.structures import GrayordinateSpace
from brainlake.spaces.templates import FS_LR_32K, fs_lr_cortex

# Both whole meshes, medial wall included, then the standard voxels in the standard order.
BFP_ROWS = 96_854
_SUBCORTEX = Path(__file__).parent / "data" / "standard_subcortex.npz"
_GRID = Grid.of((91, 109, 91), [[-2, 0, 0, 90], [0, 2, 0, -126], [0, 0, 2, -72]])


@cache
def standard_grayordinates() -> GrayordinateSpace:
    """Return the 91,282 grayordinates: the fs_LR 32k cortex, then the subcortical voxels."""
    cortex = fs_lr_cortex()
    parts = {name: cortex.index[positions] for name, positions in cortex.parts().items()}
    with np.load(_SUBCORTEX) as steps:
        parts |= {name: np.cumsum(steps[name]) for name in sorted(steps)}
    return GrayordinateSpace.from_parts(parts, cortex.mesh_sizes, _GRID)


@cache
def bfp_rows() -> np.ndarray:
    """Return the row of a BFP array that holds each standard grayordinate."""
    cortex = fs_lr_cortex()
    return np.concatenate([cortex.index + FS_LR_32K * cortex.code, range(2 * FS_LR_32K, BFP_ROWS)])
