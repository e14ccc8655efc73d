"""The `spaces` group: the geometry of measures and results, and the atlases that users add.

Each grid, mesh or list of regions has one entry, named by its content. An atlas is `atlas-<name>`.
Data find their store and their meshes through attributes of their coordinates.
"""

import hashlib
import json
from functools import lru_cache
from pathlib import Path

import numpy as np
import xarray as xr

from brainlake.errors import StoreError
from brainlake.spaces.atlases import BUILT_IN, Atlas
from brainlake.spaces.base import Space
from brainlake.spaces.coordinates import as_coords, from_coords, location_dim
from brainlake.spaces.mesh import Mesh
from brainlake.store import layout
from brainlake.store.disk.commit import drafting
from brainlake.store.disk.groups import publish_dataset, read_dataset

_ATLAS_PREFIX = "atlas-"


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


def stored_atlases(root: Path) -> list[str]:
    """List the names of the atlases that were added to the store."""
    entries = layout.members(root, layout.SPACES)
    return [
        entry.removeprefix(_ATLAS_PREFIX) for entry in entries if entry.startswith(_ATLAS_PREFIX)
    ]


def save_atlas(root: Path, atlas: Atlas, sources: list[str], overwrite: bool) -> None:
    """Commit an atlas under its name. `sources` records the files that it came from."""
    if atlas.name.lower() in BUILT_IN:
        raise StoreError(f"{atlas.name!r} is the name of a built-in atlas. Choose another.")
    for name in (atlas.name, _ATLAS_PREFIX + atlas.name):
        layout.check_name(root, layout.SPACES, name)
    entry = xr.Dataset(
        {
            "label": (atlas.space.dim, atlas.labels),
            "name": ("number", np.array(atlas.names, dtype=object)),
        },
        as_coords(atlas.space) | {"number": np.arange(1, len(atlas.names) + 1)},
        {"kind": "atlas", "source": sources, "freesurfer": atlas.freesurfer},
    )
    with drafting(root, f"{layout.SPACES}/{_ATLAS_PREFIX}{atlas.name}") as draft:
        if not overwrite and layout.has_group(root, draft.group):
            raise StoreError(
                f"There is already an atlas {atlas.name!r}. Choose another name, or replace it "
                "with --overwrite (overwrite=True in Python)."
            )
        publish_dataset(draft, entry)


def load_atlas(root: Path, name: str) -> Atlas:
    entry = read_dataset(root, f"{layout.SPACES}/{_ATLAS_PREFIX}{name}")
    names = tuple(entry["name"].values)
    return Atlas(name, from_coords(entry), entry["label"].values, names, entry.attrs["freesurfer"])


@lru_cache(maxsize=4)
def _stored_meshes(root: Path, name: str) -> dict[str, Mesh]:
    entry = read_dataset(root, f"{layout.SPACES}/{name}")
    sides = {str(variable).rpartition("_")[0] for variable in entry.data_vars}
    return {
        side: Mesh(np.asarray(entry[f"{side}_vertices"]), np.asarray(entry[f"{side}_triangles"]))
        for side in sides
    }
