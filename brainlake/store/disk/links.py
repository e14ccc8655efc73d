"""A local store that shows another store's groups beneath its own."""

import os
from pathlib import Path

from brainlake.errors import StoreError
from brainlake.store import layout
from brainlake.store.access import check_writable


def link(store: str | os.PathLike[str], base: str | os.PathLike[str]) -> None:
    """Make `store`, which never writes `base`; or point it to the new place of its base."""
    root, base_root = layout.as_root(store), layout.as_root(base)
    if not layout.is_remote(base_root) and layout.is_vacant(base_root) and _opens(root):
        raise StoreError(
            f"There is no store at {base_root}. Name the new one first, then its base."
        )
    layout.check_store(base_root)
    if layout.is_vacant(root):
        layout.create_store(root, base=str(base_root))
        return
    layout.check_own_format(root)
    if str(old := layout.base_of(root)) == str(base_root):
        return
    if old is None or _opens(root):
        raise StoreError(f"{root} is already a store. Give a new folder for the link.")
    check_writable(root)
    metadata = layout.read_json(root / layout.METADATA)
    metadata["attributes"]["base"] = str(base_root)
    layout.write_json(root / layout.METADATA, metadata)


def _opens(root: Path) -> bool:
    try:
        layout.check_store(root)
    except StoreError:
        return False
    return True
