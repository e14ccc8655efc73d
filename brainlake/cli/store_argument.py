"""Catches slips in the STORE of the commands that create one, which nothing else would notice."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from brainlake.cli.console import note
from brainlake.errors import BrainlakeError
from brainlake.formats.paths import as_paths
from brainlake.store import layout


def check_comes_first(store: str, inputs: Sequence[str]) -> None:
    """Refuse a store among the inputs, which means that the arguments were swapped."""
    for path in as_paths(inputs):
        if path.suffix == ".zarr" or (path / layout.METADATA).is_file():
            raise BrainlakeError(f"{path} is a store. The store comes first, before {store}.")


@contextmanager
def creating(store: str, inputs: Sequence[str]) -> Iterator[None]:
    """Check the order of the arguments, and say so if the block made a new store.

    A typing mistake in STORE would otherwise make one unnoticed.
    """
    check_comes_first(store, inputs)
    root = layout.as_root(store)
    is_new = not layout.is_remote(root) and layout.is_vacant(root)
    yield
    if is_new and not layout.is_vacant(root):
        note(f"Created the store {store}.")
