"""A local store that shows another store's groups beneath its own."""

import os

from brainlake.errors import StoreError
from brainlake.store import layout
from brainlake.store.remote import refuse_writing


def link(store: str | os.PathLike[str], base: str | os.PathLike[str]) -> None:
    """Make a new local store that reads from ``base`` whatever it does not hold itself.

    ``base`` may be on object storage or read-only: it is never written. Results, derived
    measures and ratings go to ``store``.
    """
    root, base_root = layout.as_root(store), layout.as_root(base)
    refuse_writing(root)
    layout.check_store(base_root)
    if not layout.is_vacant(root):
        layout.check_store(root)
        if str(layout.base_of(root)) == str(base_root):
            return
        raise StoreError(f"{root} is already a store. Give a new folder for the link.")
    layout.create_store(root, base=str(base_root))
