"""Chooses the file format in which a space's values are usually kept."""

from pathlib import Path

import numpy as np

from brainlake.errors import BrainlakeError
from brainlake.formats.images.cifti import write_cifti
from brainlake.formats.images.dfs import write_dfs
from brainlake.formats.images.gifti import write_gifti
from brainlake.formats.images.volume import write_nifti
from brainlake.formats.text.tables import write_table
from brainlake.spaces.base import Space
from brainlake.spaces.regions import EdgeSpace, RegionSpace
from brainlake.spaces.structures import GrayordinateSpace
from brainlake.spaces.templates import mesh_of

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


def check_fits_dfs(space: Space, is_series: bool) -> None:
    """Refuse what a .dfs file cannot hold: a series, or values without a known mesh."""
    if is_series or not space.surfaces():
        found = "time series" if is_series else space.plural
        raise BrainlakeError(f"A .dfs file holds one map on a surface, but these are {found}.")
    if any(mesh_of(side, part) is None for side, part in space.surfaces().items()):
        raise BrainlakeError(
            f"A .dfs file holds its mesh, and none is known for {space.describe()}. Give it with "
            "--mesh, once per hemisphere."
        )


def write_as_dfs(
    folder: Path, stem: str, space: Space, values: np.ndarray, tr: float | None = None
) -> None:
    """Write a .dfs file per surface, all coloured on one scale.

    The voxels of grayordinates go into a NIfTI file.
    """
    check_fits_dfs(space, values.ndim > 1)
    from matplotlib import colormaps, colors

    finite = values[np.isfinite(values)]
    low, high = (finite.min(), finite.max()) if finite.size else (0, 1)
    signed = low < 0
    scale = colors.Normalize(-max(-low, high) if signed else low, max(-low, high))
    palette = colormaps["RdBu_r" if signed else "viridis"].with_extremes(bad="0.6")
    for side, part in space.surfaces().items():
        full = part.on_mesh(values)
        if mesh := mesh_of(side, part):
            name = f"{stem}.dfs" if side == "unknown" else f"{stem}.{side}.dfs"
            write_dfs(folder / name, mesh, full, palette(scale(full))[:, :3])
    if volume := space.volume():
        write_nifti(folder / f"{stem}.nii.gz", volume, values)
