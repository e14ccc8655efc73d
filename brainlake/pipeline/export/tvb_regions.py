"""The regions of an export to TheVirtualBrain: matching them, and finding where they lie."""

from pathlib import Path

import numpy as np
import pandas as pd

from brainlake.errors import BrainlakeError, GeometryError, listed, warn
from brainlake.formats.faults import naming
from brainlake.formats.hemispheres import side_in_name
from brainlake.formats.paths import PathLike, as_path
from brainlake.formats.tvb import read_centres
from brainlake.pipeline.maps.atlases import AtlasSource, find_atlas
from brainlake.spaces.anatomy import millimetres
from brainlake.spaces.regions import RegionSpace


def region_order(ours: RegionSpace, theirs: RegionSpace, what: str) -> np.ndarray:
    """Find each of our regions among theirs: by name, or by order if either has no names."""
    if ours.numbered or theirs.numbered:
        if ours.size != theirs.size:
            raise GeometryError(
                f"The weights have {ours.describe()}, but {what} has {theirs.describe()}."
            )
        if ours.numbered != theirs.numbered:
            warn(
                f"Regions without names were matched by their order between the weights and {what}."
            )
        return np.arange(ours.size)
    order = pd.Index(theirs.names).get_indexer(pd.Index(ours.names))
    if lacking := [name for name, position in zip(ours.names, order, strict=True) if position < 0]:
        raise GeometryError(
            f"{what} lacks these regions of the weights: {listed(lacking, 5)}. "
            f"It has {theirs.describe()}."
        )
    return order


def locate_regions(
    regions: RegionSpace, atlas: AtlasSource | None, centres: PathLike | None, root: Path
) -> tuple[tuple[str, ...], np.ndarray | None, np.ndarray | None]:
    """Return the regions' names, centres in mm, and whether each is in the right hemisphere."""
    if atlas is not None and centres is not None:
        raise BrainlakeError("Give the regions' centres as --atlas or as --centres, not both.")
    names, places = regions.names, None
    if atlas is not None:
        found = find_atlas(atlas, root)
        known, what = RegionSpace(found.names), f"The atlas {found.name}"
        members = found.labels > 0
        points = pd.DataFrame(millimetres(found.space)[members])
        places = points.groupby(found.labels[members]).mean().to_numpy()
        if np.isnan(places).any():
            raise GeometryError(f"{what} lies on no built-in mesh. Give --centres instead.")
    elif centres is not None:
        path = as_path(centres)
        listed_names, places = read_centres(path)
        with naming(path):
            known, what = RegionSpace(tuple(listed_names)), str(path)
    if places is not None:
        order = region_order(regions, known, what)
        names, places = tuple(known.names[position] for position in order), places[order]

    sides = [side_in_name(name) for name in names]
    is_right = np.array([side == "right" for side in sides])
    unnamed = np.array([side is None for side in sides])
    if unnamed.any() and atlas is not None:
        is_right[unnamed] = np.asarray(places)[unnamed, 0] > 0
    elif unnamed.all():
        # A table's axes need not be MNI's: in TVB's own samples x runs from back to front.
        warn("The regions' names do not tell left from right, so hemispheres.txt is left out.")
        return names, places, None
    elif unnamed.any():
        warn(
            f"Named neither left nor right, and marked as left: {listed(np.array(names)[unnamed])}."
        )
    return names, places, is_right
