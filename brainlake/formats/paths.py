"""The paths that users give."""

import os
from collections.abc import Sequence
from pathlib import Path

from brainlake.errors import BrainlakeError

PathLike = str | os.PathLike[str]
Paths = PathLike | Sequence[PathLike]
_MAX_NAME_BYTES = 255


def as_path(path: PathLike) -> Path:
    """With `~` expanded. One that names no user stays, where Path.expanduser would raise."""
    text = os.path.expanduser(path)  # noqa: PTH111
    if "\0" in text or max(map(len, os.fsencode(text).split(b"/"))) > _MAX_NAME_BYTES:
        raise BrainlakeError(f"{text[:300]!r} is no path: it holds a NUL or too long a name.")
    return Path(text)


def as_paths(paths: Paths | None) -> list[Path]:
    if paths is None:
        return []
    return [as_path(p) for p in ([paths] if isinstance(paths, str | os.PathLike) else paths)]
