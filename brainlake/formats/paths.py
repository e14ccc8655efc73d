"""The paths that users give, to read from and to write to."""

import os
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from brainlake.errors import BrainlakeError

PathLike = str | os.PathLike[str]
Paths = PathLike | Sequence[PathLike]
ASIDE = ".writing-"  # starts the names of unfinished files and folders
_MAX_NAME_BYTES = 255


def as_path(path: PathLike) -> Path:
    """Return a Path with `~` expanded, and refuse text that can be no path.

    A `~name` that names no user stays, where Path.expanduser would raise.
    """
    text = os.path.expanduser(path)  # noqa: PTH111
    if "\0" in text or max(map(len, os.fsencode(text).split(b"/"))) > _MAX_NAME_BYTES:
        raise BrainlakeError(f"{text[:300]!r} is no path: it holds a NUL or too long a name.")
    return Path(text)


def as_paths(paths: Paths | None) -> list[Path]:
    """Return none, one or several paths as a list, each through `as_path`."""
    if paths is None:
        return []
    return [as_path(p) for p in ([paths] if isinstance(paths, str | os.PathLike) else paths)]


@contextmanager
def failing_as(target: Path) -> Iterator[None]:
    """Make an OSError name `target`, if it names no file or a temporary one.

    A full disk's error names no file.
    """
    try:
        yield
    except OSError as error:
        if error.errno is None or (error.filename and ASIDE not in str(error.filename)):
            raise
        raise OSError(error.errno, error.strerror, str(target)) from error


@contextmanager
def written_whole(target: Path) -> Iterator[Path]:
    """Yield a path to write to, which replaces `target` only if all goes well."""
    if target.exists() and not target.is_file():  # such as /dev/stdout
        yield target
        return
    aside = target.resolve().with_name(f"{ASIDE}{uuid.uuid4().hex}")
    try:
        with failing_as(target):
            yield aside
            aside.replace(target.resolve())
    finally:
        aside.unlink(missing_ok=True)
