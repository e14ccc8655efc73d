"""What an agreement result shows."""

from itertools import combinations, islice

import xarray as xr
from matplotlib.figure import Figure

from brainlake.dashboards.figures import evaluation
from brainlake.errors import listed
from brainlake.pipeline.evaluation.wording import locations_used

HEADLINE = "agreement of the {test} maps of {results}"
STATISTIC = "absolute_difference"
_MOST_PAIRS = 6
tables = evaluation.summary_tables


def methods(result: xr.Dataset) -> str:
    attrs = result.attrs
    return (
        f"The {attrs['test']} maps of {listed(attrs['results'], 50)} were compared in pairs, by "
        f"Spearman's correlation and the mean absolute difference over the "
        f"{locations_used(result)} that all have, with brainlake {attrs['versions']['brainlake']}."
    )


def figures(result: xr.Dataset) -> dict[str, Figure]:
    maps, variable = result["maps"], result.attrs["test"]
    return {
        f"{a} and {b}": evaluation.identity_scatter(
            maps.sel(result=a).values,
            maps.sel(result=b).values,
            f"{variable} of {a}",
            f"{variable} of {b}",
        )
        for a, b in islice(combinations(result.attrs["results"], 2), _MOST_PAIRS)
    }
