"""Derivations, which say how to compute a measure from another, and the lazy measures they give.

A derived measure is computed scan by scan, when it is saved or its values are asked for. The
`scan_` functions here read any measure alike: stored, derived, or made in Python.
"""

import hashlib
import json
import threading
import uuid
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any
from weakref import WeakValueDictionary

import dask.array as da
import numpy as np
import xarray as xr

from brainlake.errors import BrainlakeError
from brainlake.keywords import naming_keywords
from brainlake.pipeline.analysis.blocks import BlockSource
from brainlake.pipeline.analysis.cautions import Cautions, cautions_of
from brainlake.spaces.base import Space
from brainlake.spaces.coordinates import as_coords, location_coords
from brainlake.store.disk.groups import as_attrs
from brainlake.store.identifiers import Entities
from brainlake.store.measures.reading import ENTITY_COLUMNS, SERIES_COLUMNS, ScanReader
from brainlake.store.selection.lazy import direct_reader
from brainlake.store.spaces import space_of


@dataclass(frozen=True, eq=False)
class Output:
    """The `compute` of a derivation whose values are one of several that are computed at once.

    Each output is an ordinary measure, with a recipe and checksums of its own. `save_measures`
    stores several of them from one call of `compute_all` per scan.
    """

    compute_all: Callable[[int], Mapping[str, np.ndarray]]  # as `compute`, but arrays by name
    name: str
    computation: Hashable  # equal only among outputs whose `compute_all` does the same

    def __call__(self, position: int) -> np.ndarray:
        return self.compute_all(position)[self.name]


@dataclass(frozen=True, eq=False)
class Derivation:
    """How to compute each scan of a new measure."""

    method: str
    parameters: dict[str, Any]  # JSON values; with `method`, the stored recipe
    space: Space
    # From a scan's position to its (locations) or (frames, locations). It runs in a task, so
    # it must pickle. It raises BrainlakeError, with a reason, for a scan that cannot be done.
    compute: Callable[[int], np.ndarray]
    # One per scan, of everything that it is made from. It is computed again when this changes.
    checksums: Sequence[str]
    n_frames: Sequence[int] | None = None  # None for maps
    task_bytes: int = 0  # the memory that computing one scan needs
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
    # What this step adds to the cautions that the new measure inherits from its input.
    cautions: Cautions = field(default_factory=Cautions)

    @property
    def recipe(self) -> str:
        return json.dumps(as_attrs({"method": self.method, **self.parameters}), sort_keys=True)

    @property
    def scan_bytes(self) -> int:
        """The size of the longest scan that it computes."""
        return 4 * self.space.size * (1 if self.n_frames is None else max(self.n_frames))

    @naming_keywords
    def dask_chunk(self, block_id: tuple[int, ...] = ()) -> np.ndarray:
        """Compute one scan as a chunk of the lazy array, padded with NaN to the longest."""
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
    """Return the lazy measure that `derivation` computes, with the scans of `like`.

    It inherits the covariates, history and cautions of `like`.
    """
    frames = () if derivation.n_frames is None else (int(max(derivation.n_frames)),)
    chunks = (1,) * like.sizes["subject"], *((n,) for n in (*frames, derivation.space.size))
    meta = np.empty((0,) * len(chunks), np.float32)
    name = f"{derivation.method}-{uuid.uuid4().hex}"
    values = da.map_blocks(derivation.dask_chunk, name=name, chunks=chunks, meta=meta)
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
    if cautions := cautions_of(like).followed_by(derivation.cautions).record():
        attrs["cautions"] = cautions
    dims = ("subject", "time", dim) if frames else ("subject", dim)
    return xr.DataArray(values, coords, dims, derivation.method, attrs).assign_coords(locations)


def derivation_of(data: xr.DataArray) -> Derivation | None:
    """Return the derivation behind a lazy derived measure; None once it is selected or changed."""
    return _DERIVATIONS.get(data.data.name) if isinstance(data.data, da.Array) else None


def scan_space(data: xr.DataArray) -> Space:
    """Return a measure's space. Unlike `space_of`, this has the meshes of an unsaved measure."""
    derivation = derivation_of(data)
    return derivation.space if derivation else space_of(data)


def combined_checksum(*parts: object) -> str:
    return hashlib.sha256("\0".join(map(str, parts)).encode()).hexdigest()


def scan_checksums(data: xr.DataArray) -> list[str]:
    """Return a checksum per scan, equal only if the values are; random if changed in Python."""
    if direct_reader(data):
        return list(data["values_checksum"].values)
    if derivation := derivation_of(data):
        return [combined_checksum(derivation.recipe, c) for c in derivation.checksums]
    return [uuid.uuid4().hex for _ in range(data.sizes["subject"])]


def scan_entities(data: xr.DataArray) -> list[Entities]:
    """Return each scan's participant, session, task, run and qualifier."""
    blank = [""] * data.sizes["subject"]
    columns = [data[c].values if c in data.coords else blank for c in ENTITY_COLUMNS]
    if "participant" not in data.coords:
        columns[0] = data["subject"].values
    found = [Entities(*map(str, fields)) for fields in zip(*columns, strict=True)]
    return [
        _labelled(who, str(label)) for who, label in zip(found, data["subject"].values, strict=True)
    ]


def _labelled(who: Entities, label: str) -> Entities:
    """Blank a task or run that the label lacks: it is a covariate of that name, not an entity."""
    if who.label == label:
        return who
    task, run = (
        v if f"_{key}-{v}" in label else "" for key, v in (("task", who.task), ("run", who.run))
    )
    return Entities(who.participant, who.session, task, run, who.qualifier)


def scan_lengths(data: xr.DataArray) -> np.ndarray:
    """Count each scan's frames up to its padding, also after frames were selected in Python."""
    if "n_frames" not in data.coords or "time" not in data.coords:
        return np.full(data.sizes["subject"], data.sizes["time"])
    real = data["time"].values < data["n_frames"].values[:, None]
    return np.where(real.any(axis=1), real.shape[1] - real[:, ::-1].argmax(axis=1), 0)


def scan_loader(data: xr.DataArray) -> Callable[[int], np.ndarray]:
    """Return a function that reads the scan at a position, unpadded. It can be sent to tasks."""
    if reader := direct_reader(data):
        return _MapLoader(reader) if reader.ndim == 2 else reader.scan
    if derivation := derivation_of(data):
        return derivation.compute
    source = BlockSource(data.data, np.arange(data.sizes["subject"]), 1)
    return (
        partial(_unpadded, source, scan_lengths(data)) if "time" in data.dims else source.read_scan
    )


def loading_bytes(data: xr.DataArray) -> int:
    """Return the memory that a task needs for `scan_loader`, besides the scan itself."""
    if reader := direct_reader(data):
        return 4 * reader.chunk_shape[0] * reader.shape[-1] if reader.ndim == 2 else 0
    derivation = derivation_of(data)
    return derivation.task_bytes if derivation else 0


def _unpadded(source: BlockSource, lengths: np.ndarray, position: int) -> np.ndarray:
    return source.read_scan(position)[: lengths[position]]


# The maps that this thread read last. A slab's threads end with it, and so let go of them.
_LAST = threading.local()


@dataclass(frozen=True)
class _MapLoader:
    """A reader of single maps that keeps the rest of their chunk, so reading in order is quick."""

    reader: ScanReader

    def __call__(self, position: int) -> np.ndarray:
        loader, start, maps = getattr(_LAST, "read", (None, 0, ()))
        if loader is not self or not start <= position < start + len(maps):
            height = self.reader.chunk_shape[0]
            start = position - position % height
            maps = self.reader[start : start + height, :]
            _LAST.read = self, start, maps
        return maps[position - start].copy()
