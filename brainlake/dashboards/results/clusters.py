"""The table under a map: its clusters or, if it can have none, its strongest locations."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd

from brainlake.dashboards.results.maps import NONE, ResultMap
from brainlake.errors import BrainlakeError
from brainlake.pipeline.maps.cluster_table import cluster_table
from brainlake.spaces.base import Space
from brainlake.spaces.coordinates import location_coords

# Connected edges are a finding only where the test was of connected edges.
_OF_CLUSTERS = ("p_tfce_fwe", "p_cluster_fwe")


@dataclass(frozen=True)
class PeakTable:
    """The clusters or strongest locations of a map, whose rows are made when asked for."""

    title: str
    count: int
    # Takes how many rows are wanted, by default all. The column `position` is each one's peak.
    table: Callable[..., pd.DataFrame]


def peak_table(shown: ResultMap, space: Space) -> PeakTable:
    """List a thresholded map's clusters, or else its locations from the strongest down."""
    if shown.is_thresholded and (space.dim != "edge" or shown.correction in _OF_CLUSTERS):
        # Regions, and vertices without a mesh, have no neighbours.
        with suppress(BrainlakeError):
            clusters = _clusters(shown)
            return PeakTable("Clusters", len(clusters), lambda most=None: clusters[:most])
    title, listed = f"Strongest {space.plural}", shown.passing
    if space.dim not in ("region", "edge"):
        # The highest of a whole brain's voxels are neighbours, and say nothing.
        listed = listed & shown.is_thresholded
    elif not listed.any():
        title, listed = f"{title}, none of which passes", ~np.isnan(shown.layer.values)
    positions = np.flatnonzero(listed)
    positions = positions[np.argsort(-np.abs(shown.layer.values[positions]), kind="stable")]
    return PeakTable(title, len(positions), lambda most=None: _rows(shown, space, positions[:most]))


def _clusters(shown: ResultMap) -> pd.DataFrame:
    """Find the clusters of exactly what is drawn, whichever statistic and thresholds that takes."""
    result, p = shown.result, shown.correction
    whole = p == "p_cluster_fwe" and not shown.threshold
    # The result's numbered clusters hold only if no threshold has cut them up.
    drawn = result[["cluster"] if whole and "cluster" in result else []].assign_coords(
        location_coords(result)
    )
    drawn["t"] = shown.dim, shown.layer.values
    drawn[p if whole else "p"] = shown.dim, np.where(shown.passing, 0.0, 1.0)
    table = cluster_table(drawn.assign_attrs(result.attrs), p if whole else "p")
    column = table.columns.get_loc(table.attrs["p"])
    table = table.drop(columns=table.attrs["p"]).rename(
        columns={"peak": f"peak {shown.layer.scale.label}"}
    )
    if p != NONE:
        table.insert(column, f"{p} at peak", result[p].values[table["position"]])  # type: ignore[arg-type]
    return table.round({"x": 1, "y": 1, "z": 1})


def _rows(shown: ResultMap, space: Space, positions: np.ndarray) -> pd.DataFrame:
    table = pd.DataFrame({"location": [space.label(int(n)) for n in positions]})
    for name in dict.fromkeys([shown.statistic, "beta", "p", shown.correction]):
        if name != NONE and name in shown.statistics and shown.result[name].ndim == 1:
            table[name] = shown.result[name].values[positions]
    return table.assign(position=positions)
