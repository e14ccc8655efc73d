"""How far each participant of `brainlake prep` is, as small files that the app can follow."""

import time
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path

from brainlake.errors import BrainlakeError
from brainlake.store import layout

# "stopped" is queued or running under a command that has ended or fallen silent.
STATES = ("queued", "running", "failed", "stopped", "done")
# Generous, because the clocks of a cluster differ and NFS caches what it has read.
_SILENT_SECONDS = 120.0


@dataclass
class Progress:
    """The state of one participant in one app's run."""

    app: str
    participant: str
    log: str  # the path of its log
    run: str = ""  # names the command that queued it
    state: str = "queued"
    step: str = ""  # the app's name, "ingest" or "dwi"
    attempts: int = 0
    cut_off: int = 0  # times that its job ended under it
    host: str = ""
    started: float = 0.0
    ended: float = 0.0  # 0 only while it is queued or running
    message: str = ""  # why it failed, with the end of its log
    notes: tuple[str, ...] = ()  # of its ingest
    ingested_with: str = ""


def status_folder(root: Path) -> Path:
    return root / layout.WORK / "prep"


def sign_of_life(root: Path, run: str) -> Path:
    """Return the file that a command keeps fresh while it runs.

    The command removes it to stop its participants.
    """
    return status_folder(root) / f"{run}.alive"


def write_progress(path: Path, progress: Progress) -> None:
    layout.write_json(path, asdict(progress))


def read_progress(path: Path) -> Progress | None:
    """Read one participant's state, as "stopped" if its command is gone; None if unreadable."""
    with suppress(OSError, BrainlakeError, TypeError):
        progress = Progress(**layout.read_json(path))
        progress.notes = tuple(progress.notes)
        if progress.state in ("queued", "running") and not _lives(path.parent.parent, progress.run):
            progress.state = "stopped"
            last_signs = path, path.parent.parent / f"{progress.run}.alive"
            progress.ended = max(sign.stat().st_mtime for sign in last_signs if sign.exists())
        return progress
    return None


def read_prep(root: Path) -> list[Progress]:
    """Read the state of every participant of every app that was run into the store.

    They are sorted by app and ID.
    """
    if layout.is_remote(root):
        return []
    found = map(read_progress, status_folder(root).glob("*/sub-*.json"))
    return sorted(filter(None, found), key=lambda p: (p.app, p.participant))


def _lives(folder: Path, run: str) -> bool:
    try:
        return time.time() - (folder / f"{run}.alive").stat().st_mtime < _SILENT_SECONDS
    except OSError:
        return False
