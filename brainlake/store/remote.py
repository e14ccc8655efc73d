"""Stores on object storage, which are read but never written.

A commit needs a lock and an atomic exchange of folders, and S3 has neither.
"""

from pathlib import Path
from typing import Any, cast

from brainlake.errors import StoreError, missing_extra

# A cached listing would hide what has changed, and read-ahead would fetch whole shards.
_OPTIONS: dict[str, Any] = {"use_listings_cache": False, "default_cache_type": "none"}


def remote_root(address: str) -> Path:
    """Credentials and the endpoint come from where the AWS tools take them."""
    if not address.startswith("s3://"):
        raise StoreError(f"{address} is neither a folder nor an s3:// address.")
    try:
        import s3fs  # noqa: F401
        from upath import UPath
    except ImportError:
        raise StoreError(missing_extra(address, "s3")) from None
    return cast(Path, UPath(address.rstrip("/"), **_OPTIONS))


def is_remote(path: Path) -> bool:
    return not isinstance(path, Path)


def check_reachable(root: Path) -> None:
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
