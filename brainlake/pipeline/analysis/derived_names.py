"""Which names a derived measure may take. Asked before any scan is read."""

from pathlib import Path

from brainlake.errors import StoreError
from brainlake.store.measures.reading import find_measure
from brainlake.store.measures.writing import check_measure_name


def check_derived_name(
    root: Path, name: str, source: str, method: str, overwrite: bool, named_by_user: bool = True
) -> None:
    """A measure may continue one that the same method made, and never replaces its source.

    `overwrite` counts only for a name that the user gave, not for one that follows from it.
    """
    check_measure_name(root, name)
    if name == source:
        raise StoreError(
            f"{name!r} would replace the measure that it is made from. Choose another name."
        )
    taken = None if overwrite and named_by_user else find_measure(root, name)
    if taken is None:
        return
    history = taken.metadata.get("attributes", {}).get("history") or [{}]
    if history[-1].get("method") == method:
        return
    if named_by_user:
        raise StoreError(
            f"There is already a measure {name!r}, made in another way. Choose another name, or "
            "replace it with --overwrite."
        )
    raise StoreError(
        f"The {method} would be stored as {name!r}, which is another measure. Choose another name."
    )
