"""The `spaces` group: the geometry of measures and results.

Each grid, mesh or list of regions has one entry, named by its content.
Data find their store and their meshes through attributes of their coordinates.
"""

import hashlib
import json
from functools import lru_cache
from pathlib import Path

import numpy as np
import xarray as xr

from brainlake.spaces.base import Space
from brainlake.spaces.coordinates import as_coords, from_coords, location_dim
from brainlake.spaces.mesh import Mesh
from brainlake.store import layout
from brainlake.store.disk.commit import drafting
from brainlake.store.disk.groups import publish_dataset, read_dataset


def save_space(root: Path, space: Space) -> dict[str, xr.Variable]:
    """Store the geometry if it is new, and return location coordinates that name it."""
    entry = xr.Dataset(attrs={"dim": space.dim, **space.geometry()})
    digest = hashlib.sha256(json.dumps(entry.attrs, sort_keys=True).encode())
    meshes = {side: part.own_mesh for side, part in space.surfaces().items() if part.own_mesh}
    for side, mesh in sorted(meshes.items()):
        vertices, triangles = mesh.vertices.astype("<f4"), mesh.triangles.astype("<i4")
        entry[f"{side}_vertices"] = (f"{side}_vertex", "xyz"), vertices
        entry[f"{side}_triangles"] = (f"{side}_triangle", "corner"), triangles
        digest.update(side.encode() + vertices.tobytes() + triangles.tobytes())
    name = f"{space.dim}-{digest.hexdigest()[:12]}"
    with drafting(root, f"{layout.SPACES}/{name}") as draft:
        if not layout.has_group(root, draft.group):
            publish_dataset(draft, entry)
    coords = as_coords(space)
    coords[space.dim].attrs.update(space=name, own_mesh=bool(entry.data_vars))
    return coords


def space_of(data: xr.DataArray | xr.Dataset) -> Space:
    """Return the space of a measure or result, or of anything computed from one."""
    space, attrs = from_coords(data), data[location_dim(data)].attrs
    if not attrs.get("own_mesh") or "store" not in attrs:
        return space
    return space.with_meshes(_stored_meshes(layout.as_root(attrs["store"]), attrs["space"]))


def store_of(data: xr.DataArray | xr.Dataset) -> Path | None:
    """Return the store that a measure or result came from, if any."""
    # Scans keep it when they move to other locations, and a result has only its locations.
    holders = ["subject", location_dim(data)] if "subject" in data.coords else [location_dim(data)]
    store = next(filter(None, (data[name].attrs.get("store") for name in holders)), None)
    return layout.as_root(store) if store else None


@lru_cache(maxsize=4)
def _stored_meshes(root: Path, name: str) -> dict[str, Mesh]:
    entry = read_dataset(root, f"{layout.SPACES}/{name}")
    sides = {str(variable).rpartition("_")[0] for variable in entry.data_vars}
    return {
        side: Mesh(np.asarray(entry[f"{side}_vertices"]), np.asarray(entry[f"{side}_triangles"]))
        for side in sides
    }
