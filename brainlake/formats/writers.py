"""Chooses the file format in which a space's values are usually kept."""

from pathlib import Path

import numpy as np

from brainlake.formats.cifti import write_cifti
from brainlake.formats.gifti import write_gifti
from brainlake.formats.tables import write_table
from brainlake.formats.volume import write_nifti
from brainlake.spaces.base import Space
from brainlake.spaces.regions import EdgeSpace, RegionSpace
from brainlake.spaces.structures import GrayordinateSpace

TABULAR = (RegionSpace, EdgeSpace)
_HEMI_ENTITY = {"left": "_hemi-L", "right": "_hemi-R"}


def write_values(
    folder: Path, stem: str, space: Space, values: np.ndarray, tr: float | None = None
) -> None:
    """Write one map (locations) or one time series (frames, locations)."""
    if isinstance(space, GrayordinateSpace):
        kind = "dscalar" if values.ndim == 1 else "dtseries"
        write_cifti(folder / f"{stem}.{kind}.nii", space, values, stem, tr)
    elif isinstance(space, RegionSpace):
        write_table(folder / f"{stem}.tsv", space.names, np.atleast_2d(values))
    elif isinstance(space, EdgeSpace):
        names, matrix = space.regions.names, space.matrix(values).astype(values.dtype)
        rows = ([name, *row] for name, row in zip(names, matrix, strict=True))
        write_table(folder / f"{stem}.tsv", ["", *names], rows)
    elif volume := space.volume():
        write_nifti(folder / f"{stem}.nii.gz", volume, values, tr)
    else:
        for side, part in space.surfaces().items():
            path = folder / f"{stem}{_HEMI_ENTITY.get(side, '')}.func.gii"
            write_gifti(path, side, part, values, stem, tr)
