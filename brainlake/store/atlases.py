"""The atlases that a user has added to a store, each as the group `spaces/atlas-<name>`."""

from pathlib import Path

import numpy as np
import xarray as xr

from brainlake.errors import StoreError
from brainlake.spaces.atlases import BUILT_IN, Atlas
from brainlake.spaces.coordinates import as_coords, from_coords
from brainlake.store import layout
from brainlake.store.disk.commit import drafting
from brainlake.store.disk.groups import publish_dataset, read_dataset

_PREFIX = "atlas-"


def stored_atlases(root: Path) -> list[str]:
    """List the names of the atlases that were added to the store."""
    entries = layout.members(root, layout.SPACES)
    return [entry.removeprefix(_PREFIX) for entry in entries if entry.startswith(_PREFIX)]


def save_atlas(root: Path, atlas: Atlas, sources: list[str], overwrite: bool) -> None:
    """Commit an atlas under its name. `sources` records the files that it came from."""
    if atlas.name.lower() in BUILT_IN:
        raise StoreError(f"{atlas.name!r} is the name of a built-in atlas. Choose another.")
    for name in (atlas.name, _PREFIX + atlas.name):
        layout.check_name(root, layout.SPACES, name)
    entry = xr.Dataset(
        {
            "label": (atlas.space.dim, atlas.labels),
            "name": ("number", np.array(atlas.names, dtype=object)),
        },
        as_coords(atlas.space) | {"number": np.arange(1, len(atlas.names) + 1)},
        {"kind": "atlas", "source": sources, "freesurfer": atlas.freesurfer},
    )
    with drafting(root, f"{layout.SPACES}/{_PREFIX}{atlas.name}") as draft:
        if not overwrite and layout.has_group(root, draft.group):
            raise StoreError(
                f"There is already an atlas {atlas.name!r}. Choose another name, or replace it "
                "with --overwrite (overwrite=True in Python)."
            )
        publish_dataset(draft, entry)


def load_atlas(root: Path, name: str) -> Atlas:
    entry = read_dataset(root, f"{layout.SPACES}/{_PREFIX}{name}")
    names = tuple(entry["name"].values)
    return Atlas(name, from_coords(entry), entry["label"].values, names, entry.attrs["freesurfer"])
