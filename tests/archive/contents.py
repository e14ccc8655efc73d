"""The archived stores, and what a store holds as zarr-python alone reads it."""

import hashlib
import json
import tarfile
from pathlib import Path

import numpy as np
import zarr

STORE = "simulated.zarr"
ARCHIVES = sorted(Path(__file__).parent.glob("format-*.tar.xz"))


def unpack(folder, archive=None):
    with tarfile.open(archive or ARCHIVES[-1]) as packed:
        packed.extractall(folder, filter="data")
    return folder / STORE


def arrays_in(root):
    """By path, from each array's own metadata rather than its group's copy."""
    for path in sorted(root.rglob("zarr.json")):
        if json.loads(path.read_text())["node_type"] == "array":
            yield path.parent.relative_to(root).as_posix(), zarr.open_array(path.parent, mode="r")


def summary_of(values):
    """A shape, and a hash of the values that does not depend on their type."""
    values = np.asarray(values)
    if values.dtype.kind in "OUT":
        content = "\0".join(values.ravel().tolist()).encode()
    else:
        content = np.where(np.isnan(values), np.nan, values).astype("<f8").tobytes()
    return f"{list(values.shape)} {hashlib.sha256(content).hexdigest()[:16]}"


def record_of(root):
    return {path: summary_of(array[...]) for path, array in arrays_in(root)}


def texts_in(root):
    """Everything that could name a machine or a person, with where it lies."""
    for path in root.rglob("*"):
        if path.is_file() and "c" not in path.relative_to(root).parts:
            yield path, path.read_text()
    for path, array in arrays_in(root):
        if array.dtype.kind == "T":
            yield path, json.dumps(array[...].tolist())
