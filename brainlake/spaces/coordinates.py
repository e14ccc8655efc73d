"""Spaces as xarray coordinates.

The geometry travels in the attributes of the location coordinate, because those survive
arithmetic and selection.
"""

import xarray as xr

from brainlake.errors import GeometryError, listed
from brainlake.spaces.base import Space
from brainlake.spaces.regions import EdgeSpace, RegionSpace
from brainlake.spaces.structures import GrayordinateSpace, VertexSpace
from brainlake.spaces.voxels import VoxelSpace

SPACES: dict[str, type[Space]] = {
    "voxel": VoxelSpace,
    "vertex": VertexSpace,
    "grayordinate": GrayordinateSpace,
    "region": RegionSpace,
    "edge": EdgeSpace,
}


def location_dim(data: xr.DataArray | xr.Dataset) -> str:
    """Return the name of the data's location dimension. There must be just one, not empty."""
    found = [dim for dim in SPACES if dim in data.dims]
    if len(found) != 1:
        lost = [dim for dim in SPACES if dim in data.coords and dim not in found]
        remedy = f" Select with a list, as in .sel({lost[0]}=[...]), to keep it." if lost else ""
        raise GeometryError(
            f"The data have the dimensions ({listed(data.dims)}), but exactly one of them must "
            f"be a location: {listed(SPACES)}.{remedy}"
        )
    if not data.sizes[found[0]]:
        raise GeometryError(f"The data hold no {found[0]}. Check how they were selected.")
    return found[0]


def with_location_dim(data: xr.DataArray) -> xr.DataArray:
    """Give back the dimension that selecting one location took away."""
    lost = [dim for dim in SPACES if dim in getattr(data, "coords", ())]
    if len(lost) != 1 or set(SPACES) & set(data.dims):
        return data
    names = [name for name in (*lost, *SPACES[lost[0]].coordinate_names) if name in data.coords]
    along = {name: data[name].variable.set_dims(lost) for name in names}
    return data.expand_dims(lost[0], axis=-1).assign_coords(along)


def location_coords(data: xr.DataArray | xr.Dataset) -> xr.Coordinates:
    """Return the coordinates that lie along the location dimension alone."""
    along = (location_dim(data),)
    others = [name for name, coord in data.coords.items() if coord.dims != along]
    return data.coords.to_dataset().drop_vars(others).coords


def as_coords(space: Space) -> dict[str, xr.Variable]:
    """Turn a space into xarray coordinates, from which `from_coords` rebuilds it."""
    return {
        name: xr.Variable(space.dim, values, space.geometry() if name == space.dim else {})
        for name, values in space.coordinates().items()
    }


def from_coords(data: xr.DataArray | xr.Dataset) -> Space:
    """Rebuild the space that the data lie on from their coordinates."""
    dim = location_dim(data)
    try:
        return SPACES[dim].from_coordinates(data.coords, data[dim].attrs)
    except KeyError as missing:
        raise GeometryError(
            f"The data do not say where their {SPACES[dim].plural} lie ({missing} is missing). "
            "Start from study.measure(...) and keep its coordinates."
        ) from None
