"""The methods paragraph of a GLM."""

import xarray as xr

from brainlake.dashboards.results.description import describe_sample
from brainlake.spaces.coordinates import SPACES, location_dim


def methods(result: xr.Dataset) -> str:
    attrs, space = result.attrs, SPACES[location_dim(result)]
    tested = "the mean" if attrs["test"] == "1" else attrs["test"]
    sentences = [
        f"The linear model {attrs['measure']} ~ {attrs['formula']} was used to test {tested} "
        f"at {attrs['locations']['tested']:,} {space.plural}, with brainlake "
        f"{attrs['versions']['brainlake']}.",
        describe_sample(attrs),
    ]
    return " ".join([*sentences, *attrs.get("method", ())])
