"""How much memory a job may use: what `--memory` says, or a share of the machine's."""

import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil
from dask.utils import parse_bytes

from brainlake.errors import BrainlakeError

# Python, NumPy, Numba and the other libraries, before any data.
INTERPRETER_BYTES = 400_000_000
_DEFAULT_BYTES = 4_000_000_000
_OWN_CGROUPS, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def memory_budget(size: str | int | None) -> int:
    """Return the bytes for the whole process: as asked, or else a default.

    That is 4 GB, or half of what the process may use if that is less.
    """
    if size is None:
        return min(_DEFAULT_BYTES, _machine_bytes() // 2)
    try:
        budget = parse_bytes(size)
    except (ValueError, OverflowError):
        budget = 0
    # A bare number on the command line is far more often meant as GB or MB than as bytes.
    if budget <= 0 or (isinstance(size, str) and not re.fullmatch(r"[\d.]+.*[a-zA-Z]\s*", size)):
        raise BrainlakeError(f"--memory {size} is no size. Write it like 2GB or 500MB.")
    return budget


def _machine_bytes() -> int:
    limits = [psutil.virtual_memory().total]
    for file in _limit_files():
        with suppress(OSError, ValueError):
            limits.append(int(file.read_text()))
    return min(limits)


def _limit_files() -> Iterator[Path]:
    """Yield the files that may hold a memory limit for this process.

    A container or a queue's job is held to the limit of its cgroup, and of each above it.
    """
    for line in _OWN_CGROUPS.read_text().splitlines() if _OWN_CGROUPS.exists() else ():
        _, controllers, path = line.split(":", 2)
        own = Path(path.lstrip("/"))
        for group in (own, *own.parents):
            if not controllers:
                yield _CGROUPS / group / "memory.max"
            elif "memory" in controllers.split(","):
                yield _CGROUPS / "memory" / group / "memory.limit_in_bytes"
