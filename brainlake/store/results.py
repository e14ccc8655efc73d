"""The `results` group: one dataset per analysis."""

from pathlib import Path

import xarray as xr

from brainlake.errors import StoreError
from brainlake.spaces.coordinates import SPACES
from brainlake.store import layout
from brainlake.store.disk.commit import drafting, expect_write
from brainlake.store.disk.groups import publish_dataset, read_dataset
from brainlake.store.jobs.status import current_command
from brainlake.store.spaces import save_space, space_of


def check_result_name(root: Path, name: str, overwrite: bool) -> None:
    """Refuse a name under which no result can be saved. Call this before computing it."""
    layout.check_name(root, layout.RESULTS, name)
    expect_write(root, f"{layout.RESULTS}/{name}")
    if not overwrite and layout.has_group(root, f"{layout.RESULTS}/{name}"):
        raise StoreError(
            f"There is already a result {name!r}. Choose another name, or replace it with "
            "--overwrite (overwrite=True in Python)."
        )


def result_group(root: Path, name: str) -> str:
    """Return the group of a stored result, or refuse an unknown name."""
    return layout.require_member(root, layout.RESULTS, name, "result")


def save_result(root: Path, name: str, result: xr.Dataset, overwrite: bool = False) -> None:
    """Commit a result, with the command line that made it and any mesh that the store lacks."""
    check_result_name(root, name, overwrite)
    if command := current_command():
        result = result.assign_attrs(command=command)
    for dim in SPACES.keys() & result.coords.keys():
        # A result saved to another store takes its mesh along.
        if result[dim].attrs.get("store", str(root)) != str(root) and dim in result.dims:
            save_space(root, space_of(result))
    with drafting(root, f"{layout.RESULTS}/{name}") as draft:
        check_result_name(root, name, overwrite)
        publish_dataset(draft, result)


def load_result(root: Path, name: str) -> xr.Dataset:
    result = read_dataset(root, result_group(root, name))
    for dim in SPACES.keys() & result.coords.keys():
        result[dim].attrs["store"] = str(root)
    return result
