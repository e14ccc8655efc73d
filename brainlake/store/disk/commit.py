"""Commits: a group is built aside, flushed to disk, and swapped in whole."""

import ctypes
import errno
import os
import shutil
import sys
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from brainlake.errors import StoreError
from brainlake.store import layout
from brainlake.store.access import check_writable, is_full
from brainlake.store.disk.lock import if_unlocked, locked
from brainlake.store.jobs.status import show_job_in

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
        """Take a file or folder of the committed version into the draft.

        The two versions share it by hard links where they can, so it must not be written to after.
        """
        _share(layout.group_folder(self.root, self.group) / relative, self.folder / relative)

    def clear(self) -> None:
        """Discard all that has been written into the draft."""
        shutil.rmtree(self.folder)
        self.folder.mkdir()

    def publish(self, attrs: dict[str, Any]) -> None:
        """Flush the draft to disk, with these attributes, and make it the committed version."""
        if not layout.is_known(self.group):
            raise ValueError(f"{self.group} is not among layout.GROUPS")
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
        for parent in reversed(Path(self.group).parents):
            layout.ensure_group(self.root / parent)
            layout.drop_listing(self.root / parent)
        if not target.exists():
            self.folder.rename(target)
        elif not exchange(self.folder, target):
            # Until the second rename, layout.group_folder leads readers to `previous`.
            target.rename(self.folder.with_name("previous"))
            self.folder.rename(target)
        flush(target.parent)


def expect_write(root: Path, group: str = "") -> None:
    """Refuse a store that cannot be written, and prepare one that can.

    Call this before long work whose outcome is to be stored, and which could be in vain. It removes
    what killed writers left, and from here on the running command shows in the store.
    """
    if exists := not layout.is_remote(root) and not layout.is_vacant(root):
        layout.check_store(root)
    check_writable(root, *_places(root, group))
    if exists:
        _tidy_abandoned(root)
        if is_full(root):
            raise StoreError(f"The disk of {root} is full. Free some space, and run this again.")
    show_job_in(root)


def expect_write_unless_dry(root: Path, dry_run: bool) -> None:
    """Call `expect_write` or, for a dry run, check only that the store opens if there is one."""
    if not dry_run:
        expect_write(root)
    elif not layout.is_vacant(root):
        layout.check_store(root)


def _places(root: Path, group: str) -> list[Path]:
    """List the paths that a commit changes. In a shared store, each may be someone else's."""
    work = layout.work_folder(root, group)
    return [work, work / "lock", root / group, (root / group).parent] if group else [work]


@contextmanager
def drafting(root: Path, group: str) -> Iterator[Draft]:
    """Lock a group and yield an empty draft of it, making the store if there is none.

    Leaving without `publish` changes nothing.
    """
    expect_write(root, group)
    layout.create_store(root)
    work = layout.work_folder(root, group)
    with locked(work, group):
        _tidy(root, group)
        folder = work / f"{_STAGING}{uuid.uuid4().hex}"
        folder.mkdir()
        try:
            yield Draft(root, group, folder, version_of(root, group))
        except OSError as error:
            if error.errno in (errno.ENOSPC, errno.EDQUOT):
                # A failed write names no file, or one of ours that is about to be removed.
                raise OSError(error.errno, error.strerror, str(root)) from error
            raise
        finally:
            _tidy(root, group)


def version_of(root: Path, group: str) -> tuple[int, int] | None:
    """Return a value that changes with every commit of a group, or None if there is no group.

    It costs one stat.
    """
    path = layout.group_folder(root, group) / layout.METADATA
    try:
        if layout.is_remote(path):
            return 0, path.fs.checksum(path.path)  # type: ignore[attr-defined]
        status = path.stat()
    except FileNotFoundError:
        return None
    return status.st_ino, status.st_mtime_ns


def exchange(first: Path, second: Path) -> bool:
    """Swap two folders in one step. Return False where the system cannot: NFS, Lustre, GPFS."""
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


def _tidy_abandoned(root: Path) -> None:
    """Remove what killed writers left, unless a writer is at work there."""
    work = root / layout.WORK
    leftovers = (*work.glob(f"*/{_STAGING}*"), *work.glob(f"*/*/{_STAGING}*"))
    for folder in {leftover.parent for leftover in leftovers}:
        with suppress(OSError), if_unlocked(folder) as ours:
            if ours:
                _tidy(root, folder.relative_to(work).as_posix())


def _share(source: Path, target: Path) -> None:
    """Hard-link a file or a folder's files, or copy them where links cannot be made."""
    if source.is_dir():
        for entry in source.iterdir():
            _share(entry, target / entry.name)
        return
    target.parent.mkdir(parents=True, exist_ok=True)
    if not layout.is_remote(source):
        try:
            return os.link(source, target)
        except OSError as error:
            if error.errno not in (*_UNSUPPORTED, errno.EMLINK):
                raise
    with source.open("rb") as old, target.open("xb") as new:
        shutil.copyfileobj(old, new, 2**24)


def _flush_tree(folder: Path) -> None:
    for parent, _, names in os.walk(folder):
        for path in (Path(parent, name) for name in names):
            if path.name.startswith(layout.TEMPORARY):
                path.unlink()  # Left by a worker that was killed.
            # Files that were carried over reached the disk with their own commit.
            elif path.stat().st_nlink == 1:
                flush(path)
        flush(Path(parent))


def flush(path: Path) -> None:
    """Wait until a file or folder is on disk, where the file system supports that."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in _UNSUPPORTED:
            raise
    finally:
        os.close(descriptor)
