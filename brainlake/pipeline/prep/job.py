"""`brainlake prep`: decides who is still to be run, and sees them through."""

import hashlib
import os
import shlex
import shutil
import threading
import uuid
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, wait
from contextlib import contextmanager, suppress
from contextvars import copy_context
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from dask.system import CPU_COUNT

from brainlake.errors import BrainlakeError, counted, listed, warn
from brainlake.formats.paths import PathLike, as_path, as_paths
from brainlake.ingest.participants.tables import add_participants
from brainlake.pipeline.diffusion.job import require_extra
from brainlake.pipeline.execution.memory import memory_budget
from brainlake.pipeline.execution.runner import Runner
from brainlake.pipeline.prep.apps import App, Words, as_words, find_container, has_flag, identify
from brainlake.pipeline.prep.participants import choose, find_participants, read_options
from brainlake.pipeline.prep.task import PrepPlan, read_receipt, run_participant
from brainlake.store import layout
from brainlake.store.disk.commit import expect_write
from brainlake.store.disk.lock import if_unlocked, locked
from brainlake.store.jobs.prep_status import (
    Progress,
    read_progress,
    sign_of_life,
    status_folder,
    write_progress,
)

READERS = ("ingest", "dwi")
_NOT_FOR_READERS = ("--overwrite", "--watch", "--dry-run", "--cluster", "--participant-label")
_BEAT_SECONDS, PATIENCE_SECONDS = 5.0, 25.0
Item = tuple[str, tuple[str, ...]]  # a participant and their own options


@dataclass
class PrepReport:
    """What :func:`prep` did: who was finished before, who is done now, and who failed.

    After a dry run, only ``commands`` and ``finished_before`` are filled.
    """

    app: str
    commands: dict[str, list[list[str]]] = field(default_factory=dict)  # by participant
    finished_before: list[str] = field(default_factory=list)
    done: list[str] = field(default_factory=list)
    failed: dict[str, str] = field(default_factory=dict)  # reasons, by participant
    logs: Path | None = None


def prep(
    store: PathLike,
    bids_dir: PathLike,
    out_dir: PathLike,
    *,
    app: Words,
    app_args: Words = (),
    options: PathLike | None = None,
    participant_label: str | Sequence[str] = (),
    docker: str | None = None,
    apptainer: PathLike | None = None,
    bind: PathLike | Sequence[PathLike] = (),
    container_args: Words = (),
    work_dir: PathLike = "work",
    then: str | Sequence[Words] | None = None,
    retries: int = 0,
    overwrite: bool = False,
    dry_run: bool = False,
    cores: int | None = None,
    memory: str | int | None = None,
    workers: int | None = None,
) -> PrepReport:
    """Run a BIDS App once per participant, and ingest each one as they finish.

    Participants who are done are not run again, and failures are returned rather than raised.
    ``workers`` participants run at once (default 1), or one per thread of an active Dask client.
    ``cores`` and ``memory`` are what each may use. ``then=[]`` ingests nothing. The other options
    are those of ``brainlake prep``.
    """
    root, runner = layout.as_root(store), Runner(memory, 1 if workers is None else workers)
    bids, out, work = (as_path(p).resolve() for p in (bids_dir, out_dir, work_dir))
    everyone = find_participants(bids)
    _check_settings(root, bids, out, retries)
    binds = [Path(os.path.normpath(path.absolute())) for path in as_paths(bind)]
    image = os.fspath(apptainer) if apptainer else None
    container = find_container(docker, image, binds, container_args)
    name, dialect, words = identify(app, container)
    cores = cores or (None if runner.client else share_of_cores(runner.workers))
    limit, arguments = memory_budget(memory) if memory else None, as_words(app_args, "--app-args")
    chosen = App(name, dialect, container or words, bids, out, work, arguments, cores, limit)
    statuses = status_folder(root) / f"{name}-{hashlib.sha256(bytes(out)).hexdigest()[:8]}"
    run, readers = uuid.uuid4().hex, _parse_readers(then, chosen)
    plan = PrepPlan(root, chosen, run, statuses, readers, retries, Path.cwd(), bool(runner.client))

    own = read_options(as_path(options), everyone) if options else {}
    labels = [participant_label] if isinstance(participant_label, str) else participant_label
    items = [(who, own.get(who, ())) for who in choose(everyone, labels)]
    report = PrepReport(name, logs=plan.log("any").parent)
    if dry_run:
        _select_due(plan, items, overwrite, bool(options), report)
        return report
    program = chosen.command(*items[0])[0]
    is_needed = overwrite or not all(plan.receipt(who).exists() for who, _ in items)
    # A cluster's nodes may have programs that this machine lacks.
    if is_needed and not runner.client and not shutil.which(program):
        hint = "" if container else " Or run it in a container, with --apptainer or --docker IMAGE."
        raise BrainlakeError(f"There is no program {program} to run. Put it on the PATH.{hint}")

    layout.create_store(root)
    with _alive(plan):
        # Commands that start side by side must not both take a participant.
        with locked(statuses, f"The list of {name}'s participants"):
            due, afresh = _select_due(plan, items, overwrite, bool(options), report)
            plan.log("any").parent.mkdir(parents=True, exist_ok=True)
            for who, _ in due:
                if who in afresh:
                    plan.receipt(who).unlink(missing_ok=True)
                write_progress(plan.status(who), Progress(name, who, str(plan.log(who)), run))
        _add_covariates(root, bids / "participants.tsv")
        _run_due(plan, due, runner, report)
    return report


def share_of_cores(workers: int) -> int:
    """Return the cores of this machine that each of `workers` participants may use."""
    return max(1, CPU_COUNT // max(workers, 1))


def _check_settings(root: Path, bids: Path, out: Path, retries: int) -> None:
    if retries < 0:
        raise BrainlakeError(f"--retries must be 0 or more, not {retries}.")
    expect_write(root)
    if out in (bids, root) or root in out.parents:
        what = "the BIDS data" if out == bids else "the store"
        raise BrainlakeError(f"OUT_DIR {out} would mix the app's output into {what}. Use another.")


def _parse_readers(then: str | Sequence[Words] | None, app: App) -> tuple[tuple[str, ...], ...]:
    if then is None:
        then = [(app.dialect.reader, str(app.out / app.dialect.subfolder))]
    readers = tuple(as_words(w, "--then") for w in ([then] if isinstance(then, str) else then))
    for words in readers:
        if len(words) < 2 or words[0] not in READERS:
            raise BrainlakeError(
                f"--then takes an ingest or dwi command without its STORE, such as "
                f"'ingest {app.out}', not {shlex.join(words)!r}."
            )
        if barred := [flag for flag in _NOT_FOR_READERS if has_flag(words, [flag])]:
            raise BrainlakeError(
                f"--then runs once per participant, so it cannot take {barred[0]}."
            )
        if words[0] == "dwi":
            require_extra()
    return readers


def _select_due(
    plan: PrepPlan, items: Sequence[Item], overwrite: bool, has_table: bool, report: PrepReport
) -> tuple[list[Item], set[str]]:
    """Return who is due, and for whom of those the app has to run.

    Their commands, and who had finished before, go into `report`.
    """
    due, afresh, busy, unlike = [], set(), [], []
    for who, own in items:
        command, receipt = plan.app.command(who, own), read_receipt(plan, who)
        status = read_progress(plan.status(who))
        if status and status.state in ("queued", "running") and _is_held(plan.root, status.run):
            busy.append(who)
            continue
        # A table that was merely left off the command undoes nobody's run.
        if overwrite or not receipt or (has_table and receipt.get("options") != list(own)):
            afresh.add(who)
        else:
            if receipt.get("arguments") != list(plan.app.arguments):
                unlike.append(who)
            is_done = status and status.state == "done"
            if status and is_done and (status.ingested_with == plan.reading or not plan.readers):
                report.finished_before.append(who)
                continue
        due.append((who, own))
        readers = [["brainlake", *plan.reader_command(words, who)] for words in plan.readers]
        report.commands[who] = [command, *readers] if who in afresh else readers
    if busy:
        warn(f"Left to another `brainlake prep` that is running: {listed(busy)}.")
    if unlike:
        warn(
            f"{counted(len(unlike), 'participant')} finished with other --app-args: "
            f"{listed(unlike)}. To run the app again for them, add --overwrite."
        )
    return due, afresh


def _is_held(root: Path, run: str) -> bool:
    """Tell whether the `prep` command with this run ID is still running.

    A lock tells at once that a command was killed, where its sign of life takes minutes.
    """
    with suppress(OSError), if_unlocked(status_folder(root) / run) as free:
        return not free
    return False


@contextmanager
def _alive(plan: PrepPlan) -> Iterator[None]:
    """Show workers and other commands that this run is alive, by a lock and a sign of life."""
    folder, sign = status_folder(plan.root) / plan.run, sign_of_life(plan.root, plan.run)
    try:
        with locked(folder, "This run"):
            sign.touch()
            yield
    finally:
        sign.unlink(missing_ok=True)
        shutil.rmtree(folder, ignore_errors=True)


def _add_covariates(root: Path, table: Path) -> None:
    """Add participants.tsv to a store that has no covariates, so that no correction is undone."""
    if table.exists() and not layout.has_group(root, layout.PARTICIPANTS):
        try:
            add_participants(root, table)
        except BrainlakeError as error:
            warn(f"The covariates were not added. {error}")


def _run_due(plan: PrepPlan, due: Sequence[Item], runner: Runner, report: PrepReport) -> None:
    """Run the participants who are due, and record how each ends in `report`.

    Tasks are awaited in a second thread, so that this one can stop them on Ctrl-C.
    """
    sign, told = sign_of_life(plan.root, plan.run), set()

    def record(_: int, progress: Progress) -> None:
        who = progress.participant
        if progress.state == "done":
            report.done.append(who)
        elif progress.state == "failed":
            report.failed[who] = progress.message
            warn(f"{who} failed: {progress.message}\nIts log is {progress.log}")
        elif sign.exists():
            report.failed[who] = "Its worker cannot see the store, which must be on a shared disk."
            warn(f"{who} failed: {report.failed[who]}")
        for text in (text for text in progress.notes if text not in told):
            told.add(text)
            warn(text)

    finished: Future[None] = Future()
    waiting = iter(due)

    def in_order(_: Item) -> Progress:
        """Dask's threads take tasks in an order of their own."""
        return run_participant(plan, next(waiting))

    def work() -> None:
        try:
            task = partial(run_participant, plan) if runner.client else in_order
            runner.each(task, due, record, f"Running {plan.app.name}")
            finished.set_result(None)
        except BaseException as error:
            finished.set_exception(error)

    threading.Thread(target=copy_context().run, args=(work,), daemon=True).start()
    try:
        while not wait([finished], _BEAT_SECONDS).done:
            with suppress(OSError):  # A file server's hiccup must not end days of work.
                os.utime(sign)
    except BaseException:
        sign.unlink(missing_ok=True)
        wait([finished], PATIENCE_SECONDS)
        raise
    finished.result()
    if not sign.exists():
        raise BrainlakeError(f"{sign} was removed, which stops the run. Run the command again.")
    report.done.sort()
