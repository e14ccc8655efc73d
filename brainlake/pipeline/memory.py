"""The memory budget."""

import re
from pathlib import Path

import psutil
from dask.utils import parse_bytes

from brainlake.errors import BrainlakeError

# Python, NumPy, Numba and the other libraries, before any data.
INTERPRETER_BYTES = 400_000_000
_DEFAULT_BYTES = 4_000_000_000
_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")


def memory_budget(size: str | int | None) -> int:
    """Bytes for the whole process: as asked, else 4 GB or half of the machine."""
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
    total = psutil.virtual_memory().total
    try:
        return min(total, int(_CONTAINER_LIMIT.read_text()))
    except (OSError, ValueError):
        return total
