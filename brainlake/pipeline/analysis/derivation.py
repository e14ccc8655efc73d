"""Measures computed from other measures: scan by scan, and lazy until saved."""

import hashlib
import json
import threading
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any
from weakref import WeakValueDictionary

import dask.array as da
import numpy as np
import xarray as xr

from brainlake.errors import BrainlakeError
from brainlake.pipeline.analysis.blocks import BlockSource
from brainlake.spaces.base import Space
from brainlake.spaces.coordinates import as_coords, location_coords
from brainlake.store.disk.groups import as_attrs
from brainlake.store.identifiers import Entities
from brainlake.store.measures.reading import ENTITY_COLUMNS, SERIES_COLUMNS, ScanReader
from brainlake.store.selection.lazy import direct_reader
from brainlake.store.spaces import space_of


@dataclass(frozen=True, eq=False)
class Derivation:
    """How to compute each scan of a new measure."""

    method: str
    parameters: dict[str, Any]  # JSON values; with `method`, the stored recipe
    space: Space
    # From a scan's position to its (locations) or (frames, locations). It runs in a task, so
    # it must pickle. It raises BrainlakeError, with a reason, for a scan that cannot be done.
    compute: Callable[[int], np.ndarray]
    # Of everything that each scan is made from. It is computed again when this changes.
    checksums: Sequence[str]
    n_frames: Sequence[int] | None = None  # None for maps
    task_bytes: int = 0
    # Whether each scan depends on the others, so that none can outlive its cohort.
    joint: bool = False
    attrs: dict[str, Any] = field(default_factory=dict)  # such as the units
    # Runs on every scan before any is computed, and reads no values. It raises as `compute`
    # would, or returns figures that the report sums up: {"Frames censored": 3}.
    check: Callable[[int], dict[str, float]] | None = None
    # What to tell the user about a computed scan, if anything: "Regions without signal".
    remark: Callable[[np.ndarray], str | None] | None = None
    # The covariates that the values depend on.
    covariates: Sequence[str] = ()
    # Each scan's stored inputs, by their values' checksums. By default, the one of its label.
    sources: Sequence[Sequence[str]] | None = None

    @property
    def recipe(self) -> str:
        return json.dumps(as_attrs({"method": self.method, **self.parameters}), sort_keys=True)

    def block(self, block_id: tuple[int, ...] = ()) -> np.ndarray:
        try:
            values = np.asarray(self.compute(block_id[0]), np.float32)
        except BrainlakeError as error:
            reason = str(error).rstrip(".")
            raise type(error)(
                f"{self.method}, scan at position {block_id[0]}: {reason}."
            ) from error
        if self.n_frames is not None:
            padding = (0, max(self.n_frames) - len(values)), (0, 0)
            values = np.pad(values, padding, constant_values=np.nan)
        return values[None]


# By the name of the Dask array that each one feeds.
_DERIVATIONS: WeakValueDictionary[str, Derivation] = WeakValueDictionary()


def derived_measure(like: xr.DataArray, derivation: Derivation) -> xr.DataArray:
    """A lazy measure with the scans and covariates of `like`."""
    frames = () if derivation.n_frames is None else (int(max(derivation.n_frames)),)
    chunks = (1,) * like.sizes["subject"], *((n,) for n in (*frames, derivation.space.size))
    meta = np.empty((0,) * len(chunks), np.float32)
    name = f"{derivation.method}-{uuid.uuid4().hex}"
    values = da.map_blocks(derivation.block, name=name, chunks=chunks, dtype=meta.dtype, meta=meta)
    _DERIVATIONS[values.name] = derivation

    coords = {
        key: coord.variable for key, coord in like.coords.items() if coord.dims == ("subject",)
    }
    if derivation.n_frames is None:
        coords = {key: coord for key, coord in coords.items() if key not in SERIES_COLUMNS}
    else:
        coords["n_frames"] = xr.Variable("subject", np.array(derivation.n_frames, np.int32))
        coords["time"] = xr.Variable("time", np.arange(max(derivation.n_frames)))
    dim = derivation.space.dim
    # The same locations keep their coordinates, which also lead to a stored mesh.
    unmoved = dim in like.dims and space_of(like).key == derivation.space.key
    locations = location_coords(like) if unmoved else as_coords(derivation.space)
    source = like["subject"].attrs.get("measure", like.name)
    origin = {"derived_from": source, "recipe": derivation.recipe}
    earlier = like.attrs.get("history", [])
    attrs = derivation.attrs | origin | {"history": [*earlier, json.loads(derivation.recipe)]}
    if "orientation" in like.attrs:
        attrs["orientation"] = like.attrs["orientation"]
    if covariates := [*like.attrs.get("covariates", ()), *derivation.covariates]:
        attrs["covariates"] = list(dict.fromkeys(covariates))
    dims = ("subject", *["time"] * len(frames), dim)
    return xr.DataArray(values, coords, dims, derivation.method, attrs).assign_coords(locations)


def derivation_of(data: xr.DataArray) -> Derivation | None:
    return _DERIVATIONS.get(data.data.name) if isinstance(data.data, da.Array) else None


def scan_space(data: xr.DataArray) -> Space:
    """As `space_of`, with the meshes of a measure that is not saved yet."""
    derivation = derivation_of(data)
    return derivation.space if derivation else space_of(data)


def combined_checksum(*parts: object) -> str:
    return hashlib.sha256("\0".join(map(str, parts)).encode()).hexdigest()


def scan_checksums(data: xr.DataArray) -> list[str]:
    """One per scan, equal only if the values are. Random for values changed in Python."""
    if direct_reader(data):
        return list(data["values_checksum"].values)
    if derivation := derivation_of(data):
        return [combined_checksum(derivation.recipe, c) for c in derivation.checksums]
    return [uuid.uuid4().hex for _ in range(data.sizes["subject"])]


def scan_entities(data: xr.DataArray) -> list[Entities]:
    blank = [""] * data.sizes["subject"]
    columns = [data[c].values if c in data.coords else blank for c in ENTITY_COLUMNS]
    if "participant" not in data.coords:
        columns[0] = data["subject"].values
    found = [Entities(*map(str, fields)) for fields in zip(*columns, strict=True)]
    return [
        _labelled(who, str(label)) for who, label in zip(found, data["subject"].values, strict=True)
    ]


def _labelled(who: Entities, label: str) -> Entities:
    """A covariate called `task` or `run` is no entity: the label tells which ones are."""
    if who.label == label:
        return who
    task, run = (
        v if f"_{key}-{v}" in label else "" for key, v in (("task", who.task), ("run", who.run))
    )
    return Entities(who.participant, who.session, task, run, who.qualifier)


def scan_lengths(data: xr.DataArray) -> np.ndarray:
    """Each scan's frames up to its padding, also after frames were selected in Python."""
    if "n_frames" not in data.coords or "time" not in data.coords:
        return np.full(data.sizes["subject"], data.sizes["time"])
    real = data["time"].values < data["n_frames"].values[:, None]
    return np.where(real.any(axis=1), real.shape[1] - real[:, ::-1].argmax(axis=1), 0)


def scan_loader(data: xr.DataArray) -> Callable[[int], np.ndarray]:
    """Return a function, fit for tasks, from a position to that scan without padding."""
    if reader := direct_reader(data):
        return _MapLoader(reader) if reader.ndim == 2 else reader.scan
    if derivation := derivation_of(data):
        return derivation.compute
    source = BlockSource(data.data, np.arange(data.sizes["subject"]), 1)
    return (
        partial(_unpadded, source, scan_lengths(data)) if "time" in data.dims else source.read_scan
    )


def loading_bytes(data: xr.DataArray) -> int:
    """What a task needs for `scan_loader`, besides the scan itself."""
    if reader := direct_reader(data):
        return 4 * reader.chunk_shape[0] * reader.shape[-1] if reader.ndim == 2 else 0
    derivation = derivation_of(data)
    return derivation.task_bytes if derivation else 0


def _unpadded(source: BlockSource, lengths: np.ndarray, position: int) -> np.ndarray:
    return source.read_scan(position)[: lengths[position]]


# A band is written by threads that end with it, and so let go of what they read.
_LAST = threading.local()


@dataclass(frozen=True)
class _MapLoader:
    """From a position to that scan's map. Quick for positions in order."""

    reader: ScanReader

    def __call__(self, position: int) -> np.ndarray:
        loader, start, band = getattr(_LAST, "band", (None, 0, ()))
        if loader is not self or not start <= position < start + len(band):
            height = self.reader.chunk_shape[0]
            start = position - position % height
            band = self.reader[start : start + height, :]
            _LAST.band = self, start, band
        return band[position - start].copy()
