"""How a BrainSync atlas was made."""

import pandas as pd
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from brainlake.dashboards.figures.style import ACCENT, new_figure
from brainlake.errors import counted

HEADLINE = "BrainSync atlas of {measure}"
STATISTIC = "agreement"


def methods(result: xr.Dataset) -> str:
    attrs = result.attrs
    if attrs["method"] == "imported":
        return f"The BrainSync atlas of {attrs['frames']:,} frames was imported from a file."
    how = f"to {attrs['reference']}, the scan nearest to the others,"
    if attrs["method"] == "group":
        how = f"jointly, in {counted(result.sizes['sweep'] - 1, 'sweep')} of group alignment,"
    return (
        f"With brainlake {attrs['versions']['brainlake']}, {attrs['frames']:,} frames of "
        f"{counted(len(attrs['subjects']), 'scan')} of {attrs['measure']} were centred and scaled "
        f"at each location, synced {how} and averaged into a BrainSync atlas. Agreement is the "
        "length of the members' mean series: 1 where they are identical."
    )


def figures(result: xr.Dataset) -> dict[str, Figure]:
    if result.sizes.get("sweep", 0) < 2:
        return {}
    figure, axes = new_figure()
    axes.plot(result["sweep"].values, result["cost"].values, ".-", color=ACCENT)
    axes.set(xlabel="Sweep", ylabel="Summed squared distance to the mean")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return {"Cost of the alignment": figure}


def tables(result: xr.Dataset) -> dict[str, pd.DataFrame]:
    """None: the members are the scans used, which every result lists."""
    return {}
