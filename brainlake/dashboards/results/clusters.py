"""The table under a map: its clusters, or where there can be none, its strongest locations."""

from contextlib import suppress

import numpy as np
import pandas as pd

from brainlake.dashboards.results.maps import NONE, ResultMap
from brainlake.errors import BrainlakeError
from brainlake.pipeline.cluster_table import cluster_table
from brainlake.spaces.base import Space
from brainlake.spaces.labelled import location_coords

_MOST_LOCATIONS = 2000


def findings(shown: ResultMap, space: Space) -> tuple[str, pd.DataFrame]:
    """A title, and a table whose column `position` is each row's peak."""
    if shown.is_thresholded:
        # Regions, and vertices without a mesh, have no neighbours.
        with suppress(BrainlakeError):
            return "Clusters", _clusters(shown)
    return f"Strongest {space.plural}", _strongest(shown, space)


def _clusters(shown: ResultMap) -> pd.DataFrame:
    """Of exactly what is drawn, whichever statistic and thresholds that takes."""
    result, p = shown.result, shown.correction
    whole = p == "p_cluster_fwe" and not shown.threshold
    # Its numbered clusters hold only if no threshold has cut them up.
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


def _strongest(shown: ResultMap, space: Space) -> pd.DataFrame:
    positions = np.flatnonzero(shown.passing)
    positions = positions[np.argsort(-np.abs(shown.layer.values[positions]), kind="stable")][
        :_MOST_LOCATIONS
    ]
    table = pd.DataFrame({"location": [space.label(int(n)) for n in positions]})
    for name in dict.fromkeys([shown.statistic, "beta", "p", shown.correction]):
        if name != NONE and name in shown.statistics and shown.result[name].ndim == 1:
            table[name] = shown.result[name].values[positions]
    return table.assign(position=positions)
