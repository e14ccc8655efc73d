"""Measures how much of each cluster or region lies in the regions of an atlas."""

import numpy as np
import pandas as pd

from brainlake.errors import GeometryError
from brainlake.formats.paths import PathLike
from brainlake.pipeline.maps.atlases import AtlasSource, find_atlas
from brainlake.spaces.anatomy import extents
from brainlake.spaces.atlases import Atlas
from brainlake.spaces.structures import VertexSpace
from brainlake.spaces.templates import FSAVERAGE5
from brainlake.store import layout

LEAST_SHARE = 0.05


def _overlaps(labels: np.ndarray, atlas: Atlas, sizes: np.ndarray) -> pd.DataFrame:
    """Tabulate how the regions of `labels` (`own`) overlap those of the atlas (`other`).

    Each pair has its common `size` and that size's `share` of `own`, largest first.
    """
    inside = labels > 0
    parts = pd.DataFrame(
        {"own": labels[inside], "other": atlas.labels[inside], "size": sizes[inside]}
    )
    found = parts.groupby(["own", "other"], as_index=False)["size"].sum()
    found["share"] = found["size"] / found.groupby("own")["size"].transform("sum")
    return found[found["other"] > 0].sort_values(["own", "share"], ascending=[True, False])


def listed_overlaps(labels: np.ndarray, atlas: Atlas, sizes: np.ndarray) -> pd.Series:
    """Word the atlas regions that each label covers, as in "L_V1 60%, L_V2 35%".

    The largest region is named however small its share.
    """
    found = _overlaps(labels, atlas, sizes)
    found = found[(found["share"] >= LEAST_SHARE) | ~found["own"].duplicated()]
    words = [
        f"{atlas.names[other - 1]} {share:.0%}"
        for other, share in zip(found["other"], found["share"], strict=True)
    ]
    return pd.Series(words, found["own"].to_numpy(), object).groupby(level=0).agg(", ".join)


def atlas_overlap(
    atlas: AtlasSource,
    other: AtlasSource,
    *,
    store: PathLike | None = None,
    min_share: float = LEAST_SHARE,
) -> pd.DataFrame:
    """Say how each region of one atlas is divided among those of another.

    Each atlas is a built-in name, a name in `store`, or files.

    Returns
    -------
    DataFrame
        A row for each ``region`` and ``other`` region that holds `min_share` or more of it,
        with their common ``size``, its ``unit`` and that ``share``.
    """
    if not 0 <= min_share <= 1:
        raise GeometryError(f"--min-share is {min_share:g}, but must be from 0 to 1, such as 0.05.")
    root = None if store is None else layout.as_root(store)
    if root:
        layout.check_store(root)
    first, second = find_atlas(atlas, root), find_atlas(other, root)
    first, second = _on_one_space(first, second)
    found = _overlaps(first.labels, second, extents(first.space))
    found = found[found["share"] >= min_share]
    volume = first.space.volume()
    in_voxels = np.isin(found["own"], first.labels[volume.positions] if volume else [])
    return pd.DataFrame(
        {
            "region": np.array(first.names, object)[found["own"] - 1],
            "other": np.array(second.names, object)[found["other"] - 1],
            "size": found["size"].to_numpy(),
            "unit": np.where(in_voxels, "mm3", "mm2"),
            "share": found["share"].to_numpy(),
        }
    )


def _on_one_space(first: Atlas, second: Atlas) -> tuple[Atlas, Atlas]:
    """Put both atlases on the space of the first.

    FreeSurfer's finer meshes are not built in, so an atlas on one goes to fsaverage5.
    """
    sides = first.space.surfaces()
    if first.freesurfer and all(part.n_vertices > FSAVERAGE5 for part in sides.values()):
        first = first.on(VertexSpace.whole(dict.fromkeys(sides, FSAVERAGE5)))
    return first, second.on(first.space)
