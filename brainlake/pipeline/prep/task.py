"""One participant: the app, tried again if it fails, and then the commands that read its output."""

import json
import os
import shlex
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

from brainlake.errors import BrainlakeError
from brainlake.pipeline.prep.apps import App
from brainlake.store import layout
from brainlake.store.jobs.prep_status import Progress, read_progress, sign_of_life, write_progress

MOST_CUT_OFFS = 3
_POLL_SECONDS, _GRACE_SECONDS = 0.2, 10.0
_TAIL_BYTES, _TAIL_LINES = 2**16, 5
# Dask sets these to 1 for its workers.
_THREAD_LIMITS = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")


class _Stopped(Exception):
    """The command that queued this participant has ended."""


@dataclass(frozen=True)
class PrepPlan:
    """All that a worker needs to run any participant, and where its records go."""

    root: Path
    app: App
    run: str  # the ID of this call of `prep`
    statuses: Path  # this app's folder in the store
    readers: tuple[tuple[str, ...], ...]  # brainlake commands, without STORE and participant
    retries: int
    folder: Path  # that relative paths start from
    on_cluster: bool

    def status(self, participant: str) -> Path:
        return self.statuses / f"{participant}.json"

    def log(self, participant: str) -> Path:
        return self.app.out / "logs" / f"brainlake-{self.app.name}" / f"{participant}.log"

    def receipt(self, participant: str) -> Path:
        """Return the path of the file which says that the app succeeded.

        It lies with the output, so that deleting the output deletes it too.
        """
        return self.log(participant).with_suffix(".done")

    @property
    def reading(self) -> str:
        """The reader commands as text, to tell later whether the same ones have been run."""
        return json.dumps(self.readers)

    def reader_command(self, words: Sequence[str], participant: str) -> list[str]:
        """Return the arguments of the brainlake command that reads one participant's output."""
        limits = {
            "--workers": self.app.cores,
            "--memory": self.app.memory and f"{self.app.memory}B",
        }
        ours = [f"{flag}={value}" for flag, value in limits.items() if value]
        label = "--participant-label", participant
        return [words[0], *ours, str(self.root), *words[1:], *label]


def run_participant(plan: PrepPlan, item: tuple[str, tuple[str, ...]]) -> Progress:
    """Run the app and the readers for one participant, and return how that ended.

    It may be called a second time, when a queue's job ends in the middle of it.
    """
    participant, own = item
    path, log = plan.status(participant), plan.log(participant)
    progress = Progress(plan.app.name, participant, str(log), plan.run, "stopped")
    with suppress(_Stopped), _taking_turn(plan, path.with_suffix(".lock")) as lock:
        if (earlier := read_progress(path)) and earlier.run == plan.run:
            progress = earlier
        if progress.state in ("done", "failed"):
            return progress
        progress.cut_off += bool(progress.started)
        progress.state, progress.host = "running", socket.gethostname()
        progress.started, progress.ended = time.time(), 0.0
        try:
            progress.message = _Attempt(plan, progress, lock).run(own)
        except _Stopped:
            with suppress(OSError):
                os.utime(path)  # Its time says how long the participant ran.
            raise
        except OSError as error:
            progress.message = f"{error.strerror or error}: {error.filename}"
        progress.state, progress.ended = "failed" if progress.message else "done", time.time()
        write_progress(path, progress)
    return progress


@contextmanager
def _taking_turn(plan: PrepPlan, path: Path) -> Iterator[int]:
    """Wait for a participant's lock, and yield its file descriptor.

    The app inherits the lock, so one that outlives its worker is not joined by a second.
    """
    import fcntl

    with path.open("a") as file:
        while True:
            _check_wanted(plan)
            with suppress(BlockingIOError):
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            time.sleep(_POLL_SECONDS)
        try:
            yield file.fileno()
        finally:
            fcntl.flock(file, fcntl.LOCK_UN)


def _check_wanted(plan: PrepPlan) -> None:
    if not sign_of_life(plan.root, plan.run).exists():
        raise _Stopped


@dataclass(frozen=True)
class _Attempt:
    """One go at a participant, which keeps their progress and log up to date."""

    plan: PrepPlan
    progress: Progress
    lock: int

    def run(self, own: Sequence[str]) -> str:
        """Run the app unless it has succeeded before, then the readers. Return any failure."""
        plan, progress, who = self.plan, self.progress, self.progress.participant
        if progress.cut_off >= MOST_CUT_OFFS:
            return f"Its job ended under it {MOST_CUT_OFFS} times. Raise --walltime or --memory."
        if not plan.receipt(who).exists():
            if work := plan.app.work_folder(who, own):
                work.mkdir(parents=True, exist_ok=True)
            command = plan.app.command(who, own)
            for _ in range(plan.retries + 1):
                progress.attempts += 1
                if not (failure := self._step(plan.app.name, command)):
                    break
            else:
                return failure
            given = {"arguments": plan.app.arguments, "options": own, "command": command}
            layout.write_json(plan.receipt(who), given)
        for words in plan.readers:
            command = [sys.executable, "-m", "brainlake", *plan.reader_command(words, who)]
            if failure := self._step(words[0], command, is_ours=True):
                return failure
        progress.ingested_with = plan.reading
        return ""

    def _step(self, name: str, command: list[str], is_ours: bool = False) -> str:
        """Run one command into the log, and return why it failed, or "" if it did not."""
        plan, progress = self.plan, self.progress
        progress.step = name
        write_progress(plan.status(progress.participant), progress)
        dropped = _THREAD_LIMITS if plan.on_cluster else ()
        with Path(progress.log).open("a+b", buffering=0) as log:
            when = time.strftime("%Y-%m-%d %H:%M:%S")
            log.write(os.fsencode(f"\n== {when} on {progress.host}: {shlex.join(command)}\n"))
            start = log.tell()
            try:
                process = subprocess.Popen(
                    command,
                    stdin=subprocess.DEVNULL,
                    stdout=log,
                    stderr=log,
                    cwd=plan.folder,
                    env={key: value for key, value in os.environ.items() if key not in dropped},
                    pass_fds=[self.lock],
                )
            except OSError as error:
                return f"{command[0]} cannot be started on {progress.host}: {error.strerror}."
            status = self._wait(process)
            log.seek(max(start, log.seek(0, os.SEEK_END) - _TAIL_BYTES))
            lines = [line for line in log.read().decode(errors="replace").splitlines() if line]
        if is_ours:
            said = (line.removeprefix("Note: ") for line in lines if line.startswith("Note: "))
            progress.notes += tuple(text for text in said if not text.startswith("Waiting for"))
        if not status:
            return ""
        how = f"exit status {status}" if status > 0 else f"the signal {signal.strsignal(-status)}"
        tail = (line[:300] for line in lines[-_TAIL_LINES:])
        return "\n".join([f"{name} ended with {how}.", *tail])

    def _wait(self, process: "subprocess.Popen[bytes]") -> int:
        try:
            while process.poll() is None:
                _check_wanted(self.plan)
                with suppress(subprocess.TimeoutExpired):
                    process.wait(_POLL_SECONDS)
        except BaseException:
            _terminate(process)
            raise
        if process.returncode:
            # Ctrl-C reaches the app before our own command has acted on it.
            time.sleep(1)
            _check_wanted(self.plan)
        return process.returncode


def _terminate(process: "subprocess.Popen[bytes]") -> None:
    """End a process and its descendants: by SIGTERM, and after a grace period by SIGKILL."""
    family = []
    with suppress(psutil.Error):
        family = [top := psutil.Process(process.pid), *top.children(recursive=True)]
    for number in (signal.SIGTERM, signal.SIGKILL):
        for member in family:
            with suppress(psutil.Error):
                member.send_signal(number)
        deadline = time.monotonic() + _GRACE_SECONDS
        while (family := list(filter(_is_alive, family))) and time.monotonic() < deadline:
            time.sleep(0.05)
    process.poll()


def _is_alive(process: psutil.Process) -> bool:
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False


def read_receipt(plan: PrepPlan, participant: str) -> dict[str, list[str]] | None:
    """Read what the app was run with when it succeeded. None if there is no readable receipt."""
    with suppress(OSError, BrainlakeError):
        return layout.read_json(plan.receipt(participant))
    return None
