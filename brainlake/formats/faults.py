"""Errors met while a file is read, turned into messages.

A reader raises a reason without the file's name ("is cut short"), and `naming` or `reading` puts
the name before it.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from brainlake.errors import BrainlakeError, FormatError

NOT_DOWNLOADED = "is a link to a file that is not downloaded"


@contextmanager
def explained() -> Iterator[None]:
    """Raise FormatError for a damaged file, on which libraries raise nearly anything."""
    try:
        yield
    except (BrainlakeError, MemoryError):
        raise
    except FileNotFoundError as error:
        raise FormatError(f"needs {error.filename or error}, which is missing") from error
    except EOFError as error:
        raise FormatError("is cut short") from error
    except Exception as error:
        raise FormatError(f"cannot be read ({type(error).__name__}: {error})") from error


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Put the file's name before the reason of any error raised inside, to make a whole message."""
    try:
        with explained():
            yield
    except BrainlakeError as error:
        raise type(error)(f"{path} {str(error).rstrip('.')}.") from error


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Refuse a file that is absent or empty, and name it in any error raised inside."""
    with naming(path):
        check_present(path)
        yield


def check_present(path: Path) -> None:
    """Refuse a path that is missing, a broken link, a folder or an empty file."""
    if path.is_symlink() and not path.exists():
        raise FormatError(NOT_DOWNLOADED)
    if not path.exists():
        raise FormatError("does not exist")
    if path.is_dir():
        raise FormatError("is a folder, not a file")
    if path.is_file() and not path.stat().st_size:
        raise FormatError("is empty")
