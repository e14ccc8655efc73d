"""Finds an atlas by name or path, and adds one to a store."""

import os
from contextlib import suppress
from pathlib import Path

from brainlake.errors import BrainlakeError, GeometryError, unknown_name
from brainlake.formats.atlases import read_atlas
from brainlake.formats.paths import PathLike, Paths, as_path, as_paths
from brainlake.spaces.atlases import BUILT_IN, Atlas, built_in_atlas
from brainlake.spaces.base import Space
from brainlake.store import layout
from brainlake.store.atlases import load_atlas, save_atlas, stored_atlases

# A name, a file, or one file per hemisphere.
AtlasSource = Paths


def add_atlas(
    store: PathLike,
    files: Paths,
    *,
    name: str,
    labels: PathLike | None = None,
    map: str | None = None,
    overwrite: bool = False,
) -> None:
    """Keep an atlas in a store, for cluster tables and parcellation.

    Parameters
    ----------
    files
        A dlabel or a label volume, or an annot or label GIFTI per hemisphere.
    labels
        A table of label numbers and names, for a file that holds no names.
    map
        Which map of several to take: its name, or its number from 1.
    """
    root, paths = layout.as_root(store), as_paths(files)
    layout.check_store(root)
    if not paths:
        raise BrainlakeError("An atlas needs a file: a dlabel, an annot or a label volume.")
    atlas = read_atlas(name, paths, as_path(labels) if labels else None, map)
    save_atlas(root, atlas, [str(path.absolute()) for path in paths], overwrite)


def atlas_names(root: Path | None) -> list[str]:
    """Name the built-in atlases, and those of the store at `root`."""
    return [*BUILT_IN, *(stored_atlases(root) if root else [])]


def find_atlas(source: AtlasSource, root: Path | None) -> Atlas:
    """Load an atlas on its own space. A name in the store goes before a file of that name."""
    words = [source] if isinstance(source, str | os.PathLike) else list(source)
    if len(words) == 1 and isinstance(name := words[0], str):
        if name.lower() in BUILT_IN:
            return built_in_atlas(name.lower())
        if root and name in stored_atlases(root):
            return load_atlas(root, name)
        if not set(name) & {".", "/"}:
            raise BrainlakeError(
                f"{unknown_name('atlas', name, atlas_names(root))} "
                "Or give a file, or add one with `brainlake atlas add`."
            )
    paths = as_paths(words)
    return read_atlas(paths[0].name, paths)


def atlas_on(source: AtlasSource, space: Space, root: Path | None) -> Atlas:
    """Load an atlas, with its labels moved to the locations of `space`."""
    return find_atlas(source, root).on(space)


def atlases_on(space: Space, root: Path | None) -> list[Atlas]:
    """Load every built-in or stored atlas that fits `space`, on its locations."""
    found = []
    for name in atlas_names(root):
        with suppress(GeometryError):
            found.append(atlas_on(name, space, root))
    return found
