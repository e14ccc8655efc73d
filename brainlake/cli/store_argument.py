"""Slips in the STORE of the commands that create one, which nothing else would notice."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from brainlake.cli.console import note
from brainlake.errors import BrainlakeError
from brainlake.formats.paths import as_paths
from brainlake.store import layout


def check_comes_first(store: str, inputs: Sequence[str]) -> None:
    for path in as_paths(inputs):
        if path.suffix == ".zarr" or (path / layout.METADATA).is_file():
            raise BrainlakeError(f"{path} is a store. The store comes first, before {store}.")


@contextmanager
def creating(store: str, inputs: Sequence[str]) -> Iterator[None]:
    """Says so if the work made a new store, as it does after a typing mistake."""
    check_comes_first(store, inputs)
    root = layout.as_root(store)
    is_new = not layout.is_remote(root) and layout.is_vacant(root)
    yield
    if is_new and not layout.is_vacant(root):
        note(f"Created the store {store}.")
