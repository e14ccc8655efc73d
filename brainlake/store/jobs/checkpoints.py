"""Finished work of a job that may be cut off, kept until the job ends well.

Each piece is filed under a hash of everything it was computed from, so a job whose inputs
have changed finds nothing and starts afresh. So does another release: checkpoints are a cache,
and no part of the store format.
"""

import dataclasses
import hashlib
import os
import pickle
import shutil
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from types import SimpleNamespace
from typing import Any, TypeVar

import brainlake
from brainlake.store import layout

T = TypeVar("T")
ABANDONED_AFTER_DAYS = 14
# Work that is quicker than this is done again rather than saved.
WORTH_SAVING_SECONDS = 0.05
_SAVED_BYTES_PER_SECOND = 20e6
_FOLDER = "checkpoints"
_NUMPY_PARTS = {"dtype", "ndarray", "_reconstruct", "_frombuffer", "scalar"}
_ACTIVE: ContextVar["Checkpoints | None"] = ContextVar("checkpoints", default=None)


@dataclasses.dataclass(frozen=True)
class Checkpoints:
    """The folder in which one job keeps its finished pieces of work, by key."""

    folder: Path

    def load(self, key: str) -> tuple[Any] | None:
        """Return the saved value in a tuple, or None if there is none or it cannot be used."""
        try:
            with (self.folder / key).open("rb") as file:
                expected = file.read(32)
                if hashlib.file_digest(file, "sha256").digest() != expected:
                    return None
                file.seek(32)
                return (_DataUnpickler(file).load(),)
        except (OSError, pickle.UnpicklingError, ImportError, AttributeError):
            return None

    def save(self, key: str, value: object, seconds: float | None = None) -> None:
        """Save a value, unless computing it again is about as quick.

        `seconds` is what the value took to compute; without it the value is always saved. A failure
        to save never fails the job.
        """
        if seconds is not None and seconds < WORTH_SAVING_SECONDS:
            return
        content = pickle.dumps(value, protocol=4)
        if seconds is not None and len(content) > seconds * _SAVED_BYTES_PER_SECOND:
            return
        temporary = self.folder / f".{uuid.uuid4().hex}"
        with suppress(OSError):
            self.folder.mkdir(parents=True, exist_ok=True)
            temporary.write_bytes(hashlib.sha256(content).digest() + content)
            temporary.replace(self.folder / key)
        with suppress(OSError):
            temporary.unlink()  # Half written, on a full disk.


class _DataUnpickler(pickle.Unpickler):
    """An unpickler that builds only arrays and our records, as others may write to a store."""

    def find_class(self, module: str, name: str) -> Any:
        package = module.partition(".")[0]
        if (package == "numpy" and name in _NUMPY_PARTS) or (module, name) == ("builtins", "slice"):
            return super().find_class(module, name)
        if package == "brainlake" and "__" not in module and "." not in name:
            found = super().find_class(module, name)
            is_class = isinstance(found, type) and found.__module__ == module
            if is_class and (dataclasses.is_dataclass(found) or issubclass(found, tuple)):
                return found
        raise pickle.UnpicklingError(f"{module}.{name} is not data")


def content_key(*inputs: object) -> str | None:
    """Return a hash that is equal only for equal inputs, or None if they cannot be pickled."""
    digest = hashlib.sha256(brainlake.__version__.encode())
    pickler = pickle.Pickler(SimpleNamespace(write=digest.update), protocol=4)
    # Without its memo, a pickle does not depend on which equal objects are the same one.
    pickler.fast = True
    try:
        pickler.dump(inputs)
    except (pickle.PicklingError, AttributeError, TypeError, ValueError, RecursionError):
        return None
    return digest.hexdigest()[:40]


def active_checkpoints() -> Checkpoints | None:
    """Return the checkpoints of the enclosing `checkpointing`, if there is one."""
    return _ACTIVE.get()


def compute_or_resume(inputs: object, compute: Callable[[], T]) -> T:
    """Return `compute()`, or its saved value if a run that was cut off had the same `inputs`."""
    checkpoints = active_checkpoints()
    key = content_key(inputs) if checkpoints else None
    if checkpoints is None or key is None:
        return compute()
    if saved := checkpoints.load(key):
        return saved[0]
    started = time.monotonic()
    value = compute()
    checkpoints.save(key, value, time.monotonic() - started)
    return value


@contextmanager
def checkpointing(root: Path, job: object) -> Iterator[None]:
    """Keep finished work under a name for `job`, and remove it if the `with` body ends well."""
    parent = root / layout.WORK / _FOLDER
    _remove_abandoned(parent)
    checkpoints = Checkpoints(parent / str(content_key(job)))
    token = _ACTIVE.set(checkpoints)
    try:
        yield
    finally:
        _ACTIVE.reset(token)
    shutil.rmtree(checkpoints.folder, ignore_errors=True)


def _remove_abandoned(parent: Path) -> None:
    with suppress(OSError):
        for entry in os.scandir(parent):
            if time.time() - entry.stat().st_mtime > ABANDONED_AFTER_DAYS * 86_400:
                shutil.rmtree(entry, ignore_errors=True)
