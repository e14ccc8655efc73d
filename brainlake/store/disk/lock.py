"""The lock that gives each group one writer at a time.

It is the operating system's: it holds across NFS clients, and ends with its process however that
ends, so a crash leaves nothing to time out or to remove by hand.
"""

import errno
import getpass
import os
import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from brainlake.errors import StoreError, warn

WAIT_VARIABLE = "BRAINLAKE_LOCK_WAIT"
_DEFAULT_WAIT_SECONDS = 3600.0
_QUIET_SECONDS = 1.0


@contextmanager
def locked(folder: Path, what: str) -> Iterator[None]:
    """Hold the lock in `folder`, waiting for it if need be. `what` names it in messages."""
    folder.mkdir(parents=True, exist_ok=True)
    # Never deleted: a waiter may hold the old file while a newcomer locks a new one.
    descriptor = os.open(folder / "lock", os.O_RDWR | os.O_CREAT, 0o666)
    try:
        _acquire(descriptor, what)
        os.ftruncate(descriptor, 0)
        os.pwrite(descriptor, _describe_this_process().encode(), 0)
        try:
            yield
        finally:
            with suppress(OSError):
                os.ftruncate(descriptor, 0)
    finally:
        os.close(descriptor)


@contextmanager
def if_unlocked(folder: Path) -> Iterator[bool]:
    """Take a lock if it is free, and say whether it was."""
    descriptor = os.open(folder / "lock", os.O_RDWR)
    try:
        yield _try_lock(descriptor)
    finally:
        os.close(descriptor)


def _acquire(descriptor: int, what: str) -> None:
    started, told = time.monotonic(), False
    while not _try_lock(descriptor):
        waited = time.monotonic() - started
        holder = os.pread(descriptor, 1000, 0).decode(errors="replace") or "another process"
        if waited >= _patience():
            raise StoreError(
                f"{what} is being written by {holder}. Try again when that has finished, or set "
                f"{WAIT_VARIABLE} to wait longer than {_patience():g} seconds."
            )
        if waited > _QUIET_SECONDS and not told:
            warn(f"Waiting for {what}, which is being written by {holder}.")
            told = True
        time.sleep(0.05)


def _try_lock(descriptor: int) -> bool:
    import fcntl  # Absent on Windows, where stores can still be read.

    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno in (errno.EAGAIN, errno.EACCES):
            return False
        raise StoreError(
            f"This file system refuses locks ({error.strerror}), so writing is not safe. Put the "
            "store elsewhere, or have it mounted with locks (Lustre: -o flock)."
        ) from error
    return True


def _patience() -> float:
    try:
        return float(os.environ.get(WAIT_VARIABLE, _DEFAULT_WAIT_SECONDS))
    except ValueError:
        raise StoreError(f"{WAIT_VARIABLE} must be a number of seconds.") from None


def _describe_this_process() -> str:
    try:
        user = getpass.getuser()
    except (KeyError, OSError):
        user = f"user {os.getuid()}"
    since = time.strftime("%Y-%m-%d %H:%M:%S")
    return f"process {os.getpid()} of {user} on {socket.gethostname()}, since {since}"
