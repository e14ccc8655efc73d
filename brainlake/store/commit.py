"""Commits: a group is built aside, flushed to disk, and swapped in whole."""

import ctypes
import errno
import os
import shutil
import sys
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from brainlake.errors import StoreError
from brainlake.store import layout
from brainlake.store.lock import locked

_STAGING = "staging-"
_AT_FDCWD, _EXCHANGE = -100, 2
_UNSUPPORTED = (errno.EINVAL, errno.ENOSYS, errno.ENOTSUP, errno.EPERM, errno.EXDEV)


@dataclass(frozen=True)
class Draft:
    """The next version of a group. No reader sees it before `publish`."""

    root: Path
    group: str
    folder: Path
    parent_version: tuple[int, int] | None

    def carry_over(self, relative: str) -> None:
        """Share a file or folder of the committed version. It must not be written to after."""
        source, target = self.root / self.group / relative, self.folder / relative
        target.parent.mkdir(parents=True, exist_ok=True)
        if source.is_dir():
            shutil.copytree(source, target, copy_function=_link)
        else:
            _link(source, target)

    def clear(self) -> None:
        shutil.rmtree(self.folder)
        self.folder.mkdir()

    def publish(self, attrs: dict[str, Any]) -> None:
        arrays = {
            entry.name: layout.read_json(entry / layout.METADATA)
            for entry in sorted(self.folder.iterdir())
        }
        stamp = {"commit": uuid.uuid4().hex, "written": datetime.now(UTC).isoformat("T", "seconds")}
        metadata = layout.group_metadata(attrs | stamp, arrays)
        layout.write_json(self.folder / layout.METADATA, metadata)
        _flush_tree(self.folder)

        target = self.root / self.group
        if version_of(self.root, self.group) != self.parent_version:
            raise StoreError(
                f"{self.group} was written by someone else despite the lock, so this file system "
                "does not share locks between machines. Nothing was changed; run one at a time."
            )
        for parent in reversed(Path(self.group).parents[:-1]):
            layout.ensure_group(self.root / parent)
        if not target.exists():
            self.folder.rename(target)
        elif not exchange(self.folder, target):
            # Until the second rename, layout.group_folder leads readers to `previous`.
            target.rename(self.folder.with_name("previous"))
            self.folder.rename(target)
        _flush(target.parent)


@contextmanager
def drafting(root: Path, group: str) -> Iterator[Draft]:
    """Hold a group's lock. Leaving without `publish` changes nothing."""
    layout.create_store(root)
    work = layout.work_folder(root, group)
    with locked(work, group):
        _tidy(root, group)
        folder = work / f"{_STAGING}{uuid.uuid4().hex}"
        folder.mkdir()
        try:
            yield Draft(root, group, folder, version_of(root, group))
        finally:
            _tidy(root, group)


def version_of(root: Path, group: str) -> tuple[int, int] | None:
    """Changes with every commit, and costs one stat."""
    try:
        status = (layout.group_folder(root, group) / layout.METADATA).stat()
    except FileNotFoundError:
        return None
    return status.st_ino, status.st_mtime_ns


def exchange(first: Path, second: Path) -> bool:
    """Swap two folders in one step. False where the system cannot: NFS, Lustre, GPFS."""
    library = ctypes.CDLL(None, use_errno=True)
    names = os.fsencode(first), os.fsencode(second)
    if sys.platform == "darwin":
        failed = library.renamex_np(*names, _EXCHANGE)
    elif hasattr(library, "renameat2"):
        failed = library.renameat2(_AT_FDCWD, names[0], _AT_FDCWD, names[1], _EXCHANGE)
    else:
        return False
    if failed and (code := ctypes.get_errno()) not in _UNSUPPORTED:
        raise OSError(code, os.strerror(code), str(second))
    return not failed


def _tidy(root: Path, group: str) -> None:
    """Undo a swap that was cut off, and remove versions that nobody will read."""
    work = layout.work_folder(root, group)
    previous = work / "previous"
    if previous.exists():
        target = root / group
        previous.rename(work / f"{_STAGING}{uuid.uuid4().hex}" if target.exists() else target)
    for leftover in work.glob(f"{_STAGING}*"):
        shutil.rmtree(leftover, ignore_errors=True)


def _link(source: str | Path, target: str | Path) -> None:
    try:
        os.link(source, target)
    except OSError as error:
        if error.errno not in (*_UNSUPPORTED, errno.EMLINK):
            raise
        shutil.copy2(source, target)


def _flush_tree(folder: Path) -> None:
    for parent, _, names in os.walk(folder):
        for path in (Path(parent, name) for name in names):
            # Files that were carried over reached the disk with their own commit.
            if path.stat().st_nlink == 1:
                _flush(path)
        _flush(Path(parent))


def _flush(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in _UNSUPPORTED:
            raise
    finally:
        os.close(descriptor)
