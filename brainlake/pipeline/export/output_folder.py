"""Writes several files into a folder of the user's: all of them, or none."""

import re
import tempfile
from collections.abc import Callable
from pathlib import Path

from brainlake.errors import BrainlakeError, listed
from brainlake.formats.paths import ASIDE, failing_as

_FILE_SUFFIXES = (".nii", ".gz", ".gii", ".tsv", ".csv", ".dfs", ".zip", ".mgz")


def file_names(labels: list[str]) -> list[str]:
    """Turn labels into parts of file names that are harmless, and distinct in any case."""
    names = [re.sub(r"[^\w.+-]+", "-", label).strip(".-")[:150] or "unnamed" for label in labels]
    distinct = len({name.casefold() for name in names}) == len(names)
    return names if distinct else [f"{name}-{number}" for number, name in enumerate(names, 1)]


def write_together(target: Path, write: Callable[[Path], object], overwrite: bool) -> list[Path]:
    """Put the files that `write` makes into the folder `target`, and return them.

    `write` fills an empty folder, so that a refusal or a full disk leaves `target` as it was.
    """
    if target.is_file() or (not target.exists() and target.suffix.lower() in _FILE_SUFFIXES):
        raise BrainlakeError(f"{target} names a file, but several may be written. Give a folder.")
    target.mkdir(parents=True, exist_ok=True)
    with failing_as(target), tempfile.TemporaryDirectory(prefix=ASIDE, dir=target) as temporary:
        aside = Path(temporary).absolute()
        write(aside)
        names = sorted(path.name for path in aside.iterdir())
        if not overwrite and (taken := [name for name in names if (target / name).exists()]):
            raise BrainlakeError(f"{target} already has {listed(taken, 3)}. Add --overwrite.")
        return [(aside / name).replace(target / name) for name in names]
