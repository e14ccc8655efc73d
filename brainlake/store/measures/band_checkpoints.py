"""Keeps the finished bands of a measure, so that a write that was cut off need not start over."""

import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from brainlake.store.disk.commit import flush
from brainlake.store.jobs.checkpoints import Checkpoints


def keep_band(
    checkpoints: Checkpoints, key: str, folder: Path, files: Sequence[str], outcome: Any
) -> None:
    """Hard links cost no space. Where there are none, nothing is kept."""
    with suppress(OSError):
        checkpoints.folder.mkdir(parents=True, exist_ok=True)
        for number, name in enumerate(files):
            flush(folder / name)
            kept = checkpoints.folder / f"{key}-{number}"
            kept.unlink(missing_ok=True)
            os.link(folder / name, kept)
        checkpoints.save(key, outcome)


def restore_band(checkpoints: Checkpoints, key: str, folder: Path, files: Sequence[str]) -> Any:
    """Put a kept band's files in place and return its outcome, or None."""
    if saved := checkpoints.load(key):
        with suppress(OSError):
            for number, name in enumerate(files):
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
                os.link(checkpoints.folder / f"{key}-{number}", folder / name)
            return saved[0]
    return None
