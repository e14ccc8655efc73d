"""Writes several files into a folder of the user's: all of them, or none."""

import tempfile
from collections.abc import Callable
from pathlib import Path

from brainlake.errors import BrainlakeError, listed


def write_together(target: Path, write: Callable[[Path], object], overwrite: bool) -> list[Path]:
    """`write` fills an empty folder, so that a refusal or a full disk leaves `target` as it was."""
    target.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".writing-", dir=target) as temporary:
        aside = Path(temporary).absolute()
        write(aside)
        names = sorted(path.name for path in aside.iterdir())
        if not overwrite and (taken := [name for name in names if (target / name).exists()]):
            raise BrainlakeError(f"{target} already has {listed(taken, 3)}. Add --overwrite.")
        return [(aside / name).replace(target / name) for name in names]
