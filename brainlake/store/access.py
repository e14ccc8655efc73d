"""Whether a store can be written, asked before any work is spent on it."""

import os
import shlex
import shutil
from pathlib import Path

from brainlake.errors import StoreError
from brainlake.store.remote import is_remote

# Too little for even the metadata of a commit.
_FULL_BYTES = 2**16


def is_writable(path: Path) -> bool:
    """Of a path that does not exist yet: whether it can be made."""
    return not is_remote(path) and os.access(_nearest(path), os.W_OK)


def check_writable(root: Path, *inside: Path) -> None:
    link = f"brainlake link local.zarr {shlex.quote(str(root))}"
    remedy = f"Make a local store that reads from it, and work there: {link}"
    if is_remote(root):
        raise StoreError(
            f"{root} is on object storage, where a commit cannot be made safe. {remedy}"
        )
    if (nearest := _nearest(root)) != root:
        if not nearest.is_dir() or not is_writable(nearest):
            fault = "is read-only for you" if nearest.is_dir() else "is not a folder"
            raise StoreError(f"No store can be made at {root}: {nearest} {fault}. Choose another.")
        return
    for path in (root, *inside):
        if not is_writable(path):
            raise StoreError(f"{_nearest(path)} is read-only for you. {remedy}")


def is_full(folder: Path) -> bool:
    usage = shutil.disk_usage(folder)
    # Some network mounts report no size at all.
    return usage.free < _FULL_BYTES < usage.total


def _nearest(path: Path) -> Path:
    return next(place for place in (path, *path.parents) if os.path.lexists(place))
