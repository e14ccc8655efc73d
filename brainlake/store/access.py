"""Whether a store can be reached and written, on a local disk or on object storage.

Commands ask this before they spend any work. A store on object storage is only ever read.
"""

import os
import shlex
import shutil
from pathlib import Path
from typing import Any, cast

from brainlake.errors import StoreError, missing_extra

# Too little for even the metadata of a commit.
_FULL_BYTES = 2**16
# A cached listing would hide what has changed, and read-ahead would fetch whole shards.
_REMOTE_OPTIONS: dict[str, Any] = {"use_listings_cache": False, "default_cache_type": "none"}


def is_writable(path: Path) -> bool:
    """Return whether a path can be written or, if it does not exist yet, made."""
    return not is_remote(path) and os.access(_nearest(path), os.W_OK)


def check_writable(root: Path, *inside: Path) -> None:
    """Refuse a store that cannot be made or written, or in which any path of `inside` cannot."""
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


def remote_root(address: str) -> Path:
    """Return a path-like object for an s3:// address.

    Credentials and the endpoint come from where the AWS tools take them.
    """
    if not address.startswith("s3://"):
        raise StoreError(f"{address} is neither a folder nor an s3:// address.")
    try:
        import s3fs  # noqa: F401
        from upath import UPath
    except ImportError:
        raise StoreError(missing_extra(address, "s3")) from None
    return cast(Path, UPath(address.rstrip("/"), **_REMOTE_OPTIONS))


def is_remote(path: Path) -> bool:
    """Return whether a path is on object storage."""
    return not isinstance(path, Path)


def check_reachable(root: Path) -> None:
    """Refuse a remote store whose service fails or denies access. A missing store passes."""
    from botocore.exceptions import BotoCoreError

    try:
        root.fs.info(f"{root.path}/zarr.json")  # type: ignore[attr-defined]
    except FileNotFoundError:
        return
    except (BotoCoreError, OSError) as error:
        raise StoreError(
            f"{root} cannot be read: {error}. Check the address and your AWS credentials; for a "
            "public bucket, set FSSPEC_S3_ANON=True."
        ) from error


def _nearest(path: Path) -> Path:
    """Return the path if it exists, else its nearest parent that does."""
    return next(place for place in (path, *path.parents) if os.path.lexists(place))
