"""What running commands report, as small files that any machine with the store can read."""

import os
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import asdict, dataclass, field
from pathlib import Path

from brainlake.errors import BrainlakeError
from brainlake.store import layout

_BEAT_SECONDS = 1.0
# Generous, because the clocks of a cluster differ and NFS caches what it has read.
_SILENT_SECONDS = 90.0
_KEPT_JOBS, _KEPT_MESSAGES, _MESSAGE_LENGTH = 30, 200, 4000


@dataclass
class Job:
    """One run of a command: where it runs, how far it is, and what it has said."""

    command: str
    host: str = field(default_factory=socket.gethostname)
    pid: int = field(default_factory=os.getpid)
    started: float = field(default_factory=time.time)
    updated: float = 0.0
    state: str = "running"  # then "done", "failed" or "interrupted"; "lost" if it fell silent
    step: str = ""
    done: int = 0
    total: int = 0
    notes: list[str] = field(default_factory=list)
    errors: list[str] = field(default_factory=list)

    def advance(self, step: str, done: int, total: int) -> None:
        self.step, self.done, self.total = step, done, total


@dataclass
class _Recording:
    job: Job
    name: str = field(default_factory=lambda: f"{uuid.uuid4().hex}.json")
    root: Path | None = None  # until the command is known to write


_CURRENT: ContextVar[_Recording | None] = ContextVar("job", default=None)


def current_command() -> str | None:
    """Return the command line that is being run, if any."""
    current = _CURRENT.get()
    return current.job.command if current else None


def show_job_in(root: Path) -> None:
    """Make the running command report its progress in this store, unless it has one already.

    A command that only reads never calls this, and so leaves no trace in the store.
    """
    if (current := _CURRENT.get()) and current.root is None:
        current.root = root


def record_message(text: str, error: bool = False) -> None:
    """Add a note or an error to the running command's record, unless it is there already."""
    if current := _CURRENT.get():
        messages, text = current.job.errors if error else current.job.notes, text[:_MESSAGE_LENGTH]
        if text not in messages:
            messages[:] = [*messages[1 - _KEPT_MESSAGES :], text]


@contextmanager
def recording(command: str) -> Iterator[Job]:
    """Yield the record of a command, and keep its file fresh from its first step on.

    Set its `state` before leaving, or it counts as failed.
    """
    job, finished = Job(command), threading.Event()
    current = _Recording(job)

    def beat() -> None:
        while not finished.wait(_BEAT_SECONDS):
            _write(current)

    heart, token = threading.Thread(target=beat, daemon=True), _CURRENT.set(current)
    heart.start()
    try:
        yield job
    finally:
        _CURRENT.reset(token)
        finished.set()
        heart.join()
        job.state = "failed" if job.state == "running" else job.state
        _write(current)


def read_jobs(root: Path) -> list[Job]:
    """Read the records of running jobs, then of recent ones, newest first."""
    jobs = []
    for path in () if layout.is_remote(root) else _folder(root).glob("*.json"):
        with suppress(OSError, BrainlakeError, TypeError):
            job = Job(**layout.read_json(path))
            if job.state == "running" and time.time() - job.updated > _SILENT_SECONDS:
                job.state = "lost"
            jobs.append(job)
    return sorted(jobs, key=lambda job: (job.state != "running", -job.started))


def _folder(root: Path) -> Path:
    return root / layout.WORK / "jobs"


def _write(current: _Recording) -> None:
    job, root = current.job, current.root
    # A store that is full or not made yet must not stop the job itself.
    with suppress(OSError):
        if root and job.step and (root / layout.WORK / layout.METADATA).exists():
            _folder(root).mkdir(exist_ok=True)
            job.updated = time.time()
            layout.write_json(_folder(root) / current.name, asdict(job))
            if job.state != "running":
                files = sorted(_folder(root).glob("*.json"), key=lambda path: path.stat().st_mtime)
                for path in files[:-_KEPT_JOBS]:
                    path.unlink()
