"""Reads one consistent version of a group, and writes an xarray dataset as a group."""

import json
from collections.abc import Callable, Collection, Hashable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import quote, unquote

import numpy as np
import xarray as xr

from brainlake.errors import DamagedStoreError, StoreError
from brainlake.store import layout
from brainlake.store.disk import arrays
from brainlake.store.disk.commit import Draft, version_of

T = TypeVar("T")
_ATTEMPTS = 20
# Added when a group is opened, and untrue once the store has moved.
_TRANSIENT_ATTRS = ("store",)


@dataclass(frozen=True)
class Group:
    """One committed version of a group: its metadata, and the means to read its arrays.

    A node is the name of an array on disk, which may be percent-encoded.
    """

    folder: Path
    version: tuple[int, int] | None
    attrs: dict[str, Any]
    arrays: dict[str, dict[str, Any]]

    def read(self, node: str) -> np.ndarray:
        return arrays.read_array(self.folder / node, self.arrays[node])

    def plain(self) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
        """Read all arrays by name, and the attributes.

        This is quicker than `dataset`, which imports Dask.
        """
        return {unquote(node): self.read(node) for node in self.arrays}, self.attrs

    def dims(self, node: str) -> tuple[str, ...]:
        return tuple(self.arrays[node].get("dimension_names") or ())

    def variable(self, node: str) -> xr.Variable:
        return xr.Variable(self.dims(node), self.read(node), self.arrays[node].get("attributes"))

    def dataset(self, nodes: Iterable[str] | None = None) -> xr.Dataset:
        attrs = dict(self.attrs)
        coordinates = {unquote(node) for node in attrs.pop("coordinates", "").split()}
        variables = {unquote(node): self.variable(node) for node in nodes or self.arrays}
        return xr.Dataset(variables, attrs=attrs).set_coords(coordinates & variables.keys())


def read_group(root: Path, group: str, read: Callable[[Group], T]) -> T:
    """Apply `read` to one version of a group, again if a commit lands meanwhile."""
    for _ in range(_ATTEMPTS):
        version = version_of(root, group)
        try:
            content = read(_read_metadata(root, group, version))
        except DamagedStoreError:
            if version_of(root, group) == version:
                raise
        else:
            if version_of(root, group) == version:
                return content
    raise StoreError(f"{group} keeps changing while it is read. Try again when the writer is done.")


def open_group(root: Path, group: str) -> Group:
    """Read a group's metadata. For values, which a commit may replace, use `read_group`."""
    return read_group(root, group, lambda found: found)


def read_dataset(root: Path, group: str) -> xr.Dataset:
    return read_group(root, group, Group.dataset)


def node_name(name: Hashable, taken: Collection[str] = ()) -> str:
    """Percent-encode what Zarr forbids in a name, or what a file system would confuse."""
    text = "".join(
        c if c.isprintable() and c not in '%/\\:*?"<>|' else quote(c, "") for c in str(name)
    )
    if text.startswith((".", "__")) or text == layout.METADATA:
        text = f"%{ord(text[0]):02X}{text[1:]}"
    if text.lower() in taken:
        text = "".join(f"%{byte:02X}" for byte in str(name).encode())
    if len(text.encode()) > 255:
        raise StoreError(f"The name {str(name)[:40]!r}... is longer than 255 bytes. Shorten it.")
    return text


def write_variables(draft: Draft, variables: dict[Hashable, xr.Variable]) -> None:
    """Write each variable into the draft as an array, without publishing it."""
    taken: set[str] = set()
    for name, variable in variables.items():
        node = node_name(name, taken)
        taken.add(node.lower())
        dims = [str(dim) for dim in variable.dims]
        arrays.write_array(draft.folder / node, dims, variable.values, as_attrs(variable.attrs))


def publish_dataset(draft: Draft, dataset: xr.Dataset) -> None:
    """Write a dataset into the draft, and publish it."""
    write_variables(draft, dict(dataset.variables))
    attrs = {key: value for key, value in as_attrs(dataset.attrs).items() if key != "coordinates"}
    draft.publish(attrs | coordinates_attr(set(dataset.coords) - set(dataset.dims)))


def coordinates_attr(names: Iterable[Hashable]) -> dict[str, str]:
    """Return the group attribute from which xarray learns which arrays are coordinates."""
    text = " ".join(sorted(node_name(name).replace(" ", "%20") for name in names))
    return {"coordinates": text} if text else {}


def as_attrs(attrs: dict[Any, Any]) -> dict[str, Any]:
    """Convert attributes to strict JSON, in which a number that is not finite becomes null."""
    kept = {str(key): value for key, value in attrs.items() if key not in _TRANSIENT_ATTRS}
    # A file's name may hold bytes that are no UTF-8, which other readers of JSON refuse.
    text = json.dumps(kept, default=_plain, ensure_ascii=False).encode(errors="replace")
    return json.loads(text, parse_constant=lambda _: None)


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return str(value)


def _read_metadata(root: Path, group: str, version: tuple[int, int] | None) -> Group:
    folder = layout.group_folder(root, group)
    try:
        metadata = layout.read_json(folder / layout.METADATA)
        members = metadata["consolidated_metadata"]["metadata"]
        return Group(folder, version, metadata["attributes"], members)
    except (FileNotFoundError, KeyError, TypeError):
        raise DamagedStoreError(f"{folder / layout.METADATA} is missing or damaged.") from None
