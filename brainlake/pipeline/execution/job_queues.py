"""Dask workers as jobs of SLURM, PBS, SGE, LSF or HTCondor, through dask-jobqueue."""

import re
import shlex
import shutil
import signal
import sys
import time
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask.config

from brainlake.errors import BrainlakeError, listed, missing_extra, warn
from brainlake.formats.paths import as_path
from brainlake.pipeline.execution.memory import memory_budget

QUEUES = {"slurm": "SLURM", "pbs": "PBS", "sge": "SGE", "lsf": "LSF", "htcondor": "HTCondor"}
LOOPBACK = "127.0.0.1:0"
_DEFAULT_CORES, _DEFAULT_GB_PER_CORE = 4, 2
# dask-jobqueue pastes values into a shell script as they are.
_PLAIN = re.compile(r"[\w.,:@+=/-]+")


@dataclass(frozen=True)
class JobOptions:
    """What each job asks of the queue, and how many jobs there are.

    What is left None comes from Dask's configuration, under `jobqueue.<kind>`.
    """

    queue: str | None = None
    account: str | None = None
    walltime: str | None = None
    cores: int | None = None
    memory: str | None = None
    # How many jobs: "8", or "2:20" to scale with the work that is waiting.
    jobs: int | str | None = None
    interface: str | None = None
    skip_directive: Sequence[str] = ()
    job_directive: Sequence[str] = ()
    job_logs: str | None = None
    connect_timeout: float = 1800
    tls: bool = True


def job_range(options: JobOptions) -> tuple[int, int]:
    """Return the fewest and the most jobs to run."""
    found = re.fullmatch(r"(\d+)(?::(\d+))?", str(1 if options.jobs is None else options.jobs))
    if not found or not 1 <= int(found[2] or found[1]) >= int(found[1]):
        raise BrainlakeError(f"--jobs takes a number, or a range such as 2:20, not {options.jobs}.")
    return max(int(found[1]), 1), int(found[2] or found[1])


def job_script(kind: str, options: JobOptions) -> str:
    """Return the script that each job would run, with stand-ins for what is known only then."""
    job_class = cluster_class_of(kind).job_cls
    keywords = job_keywords(kind, options, _log_folder(kind, options))
    if options.tls:
        secrets = ("--tls-ca-file", "CA_FILE", "--tls-cert", "CERTIFICATE", "--tls-key", "KEY")
        keywords["worker_extra_args"] += ["--protocol", "tls://", *secrets]
    existed = Path(keywords["log_directory"]).exists()
    address = f"{'tls' if options.tls else 'tcp'}://SCHEDULER"
    script = _explained(kind, lambda: job_class(address, name="NAME", **keywords)).job_script()
    if not existed:
        Path(keywords["log_directory"]).rmdir()
    return script


@contextmanager
def job_cluster(kind: str, options: JobOptions) -> Iterator[tuple[Any, int]]:
    """Yield a cluster that has a worker, and the most cores that its jobs will provide.

    Leaving cancels every job.
    """
    cluster_class, (fewest, most) = cluster_class_of(kind), job_range(options)
    logs = _log_folder(kind, options)
    keywords = job_keywords(kind, options, logs)
    command = "condor_submit" if kind == "htcondor" else cluster_class.job_cls.submit_command
    submit = command.split()[0]
    if not shutil.which(submit):
        raise BrainlakeError(f"--cluster {kind} needs `{submit}`. Run this on a login node.")
    refusals: list[str] = []

    class WatchedJob(cluster_class.job_cls):  # type: ignore[name-defined]
        async def start(self) -> None:
            try:
                await super().start()
            except (RuntimeError, ValueError) as error:
                refusals.append(str(error).rpartition("stderr:")[2].strip())
                raise

    logs.mkdir(parents=True, exist_ok=True)
    scheduler = {"dashboard_address": LOOPBACK, **(_configured(kind, "scheduler-options") or {})}
    cluster = _explained(
        kind,
        lambda: cluster_class(
            job_cls=WatchedJob,
            security=True if options.tls else None,
            shared_temp_directory=_configured(kind, "shared-temp-directory") or str(logs),
            scheduler_options=scheduler,
            silence_logs="critical",
            **keywords,
        ),
    )
    try:
        # Adaptive also for a fixed number, because it replaces jobs that end or are killed.
        cluster.adapt(minimum_jobs=fewest, maximum_jobs=most, wait_count=30)
        _wait_for_a_worker(cluster, options.connect_timeout, logs, refusals)
        yield cluster, most * keywords["cores"]
    finally:
        with suppress(Exception):
            cluster.close()
        # dask-jobqueue would leave the TLS keys on disk until the cluster is garbage.
        for secret in ("ca_file", "cert", "key"):
            if file := getattr(cluster, f"_job_{secret}", None):
                file.close()
    if logs.parent == _default_logs():
        shutil.rmtree(logs, ignore_errors=True)


def _wait_for_a_worker(cluster: Any, timeout: float, logs: Path, refusals: list[str]) -> None:
    started, told = time.monotonic(), False
    while not cluster.scheduler.workers:
        waited = time.monotonic() - started
        if refusals:
            raise BrainlakeError(
                f"The queue refused the job: {refusals[0]}\nSee the script with --show-job-script, "
                "and leave a line out with --skip-directive."
            )
        if waited > timeout:
            raise BrainlakeError(
                f"No worker connected within {timeout:g} seconds, and the jobs were cancelled. "
                f"Their logs are in {logs}. If there are none, the jobs were still queued: raise "
                "--connect-timeout. If they could not reach this machine, set --interface."
            )
        if waited > 15 and not told:
            warn(f"Waiting for the first job to start. Job logs go to {logs}.")
            told = True
        time.sleep(0.1)


def cluster_class_of(kind: str) -> Any:
    """Import dask-jobqueue, and return its cluster class for a kind of queue."""
    on_ctrl_c = signal.getsignal(signal.SIGINT)
    try:
        import cryptography  # noqa: F401
        import dask_jobqueue
    except ImportError:
        raise BrainlakeError(missing_extra(f"--cluster {kind}", "hpc")) from None
    # Importing it makes Ctrl-C exit with status 0, as if the command had succeeded.
    if signal.getsignal(signal.SIGINT) is not on_ctrl_c:
        signal.signal(signal.SIGINT, on_ctrl_c)
    return getattr(dask_jobqueue, f"{QUEUES[kind]}Cluster")


def _configured(kind: str, key: str) -> Any:
    return dask.config.get(f"jobqueue.{kind}.{key}", None)


def _explained(kind: str, build: Any) -> Any:
    try:
        return build()
    except (ValueError, KeyError, RuntimeError) as error:
        raise BrainlakeError(f"The {QUEUES[kind]} cluster cannot be set up: {error}") from error


def _default_logs() -> Path:
    # A home folder is on every node, and the TLS keys that go beside the logs stay private.
    return Path.home() / ".brainlake" / "jobs"


def _log_folder(kind: str, options: JobOptions) -> Path:
    given = options.job_logs or _configured(kind, "log-directory")
    run = f"{time.strftime('%Y%m%d-%H%M%S')}-{uuid.uuid4().hex[:6]}"
    return as_path(given).absolute() if given else _default_logs() / run


def job_keywords(kind: str, options: JobOptions, logs: Path) -> dict[str, Any]:
    """Check the options, and turn them into the keywords of dask-jobqueue's classes."""
    named = {"queue": options.queue, "account": options.account, "walltime": options.walltime}
    for flag, value in (named | {"interface": options.interface, "job-logs": logs}).items():
        if value is not None and not _PLAIN.fullmatch(str(value)):
            raise BrainlakeError(f"--{flag} {value} has characters that a job script cannot take.")
    if options.cores is not None and options.cores < 1:
        raise BrainlakeError(f"--cores must be 1 or more, not {options.cores}.")
    cores = options.cores or _configured(kind, "cores") or _DEFAULT_CORES
    memory = options.memory or _configured(kind, "memory") or f"{_DEFAULT_GB_PER_CORE * cores}GB"
    memory_budget(memory)

    def extended(key: str, more: Sequence[str]) -> list[str]:
        return [*(_configured(kind, key) or ()), *([more] if isinstance(more, str) else more)]

    worker_flags = ["--no-dashboard", "--dashboard-address", LOOPBACK]
    if seconds := _walltime_seconds(kind, options):
        # Workers hand over and leave before the queue kills them, and not all at once.
        lifetime, stagger = 0.9 * seconds, 0.05 * seconds
        worker_flags += ["--lifetime", f"{lifetime:.0f}s", "--lifetime-stagger", f"{stagger:.0f}s"]
    keywords = {
        "cores": cores,
        "memory": memory,
        # The kernels release the GIL, so one process uses all of a job's cores.
        "processes": _configured(kind, "processes") or 1,
        "job_name": "brainlake",
        "python": _configured(kind, "python") or shlex.quote(sys.executable),
        "interface": options.interface,
        "log_directory": str(logs),
        "job_directives_skip": extended("job-directives-skip", options.skip_directive),
        "worker_extra_args": [*worker_flags, *extended("worker-extra-args", ())],
    }
    if kind == "htcondor":
        return keywords | _htcondor_keywords(options, named)
    if kind in ("sge", "lsf"):
        named["project"] = named.pop("account")
    if kind == "lsf" and options.walltime and seconds:
        named["walltime"] = "{}:{:02}".format(*divmod(-(-seconds // 60), 60))
    directives = extended("job-extra-directives", options.job_directive)
    if kind == "sge" and cores > 1 and not any("-pe" in text.split() for text in directives):
        # dask-jobqueue asks SGE for neither cores nor memory, whose names differ between sites.
        warn(
            f"Each job will use {cores} cores, but asks SGE for one slot. Name your site's "
            f"parallel environment, as in --job-directive='-pe smp {cores}', or give --cores 1."
        )
    return keywords | named | {"job_extra_directives": directives}


def _htcondor_keywords(options: JobOptions, named: dict[str, str | None]) -> dict[str, Any]:
    if given := [f"--{flag}" for flag, value in named.items() if value]:
        raise BrainlakeError(
            f"HTCondor has no standard {listed(given)}. Give your site's own with "
            "--job-directive KEY=VALUE."
        )
    pairs = (directive.partition("=") for directive in options.job_directive)
    directives = {key.strip(): value.strip() for key, _, value in pairs}
    return {
        "disk": _configured("htcondor", "disk") or "1GB",
        "job_extra_directives": (_configured("htcondor", "job-extra-directives") or {})
        | directives,
    }


def _walltime_seconds(kind: str, options: JobOptions) -> int | None:
    """Return a job's walltime in seconds, if it is known.

    It is None also for a configured value in a form whose meaning differs between queues.
    """
    text = str(options.walltime or _configured(kind, "walltime"))
    found = re.fullmatch(r"(?:(\d+)-)?(\d+):(\d\d):(\d\d)", text)
    if not found and kind == "lsf":
        found = re.fullmatch(r"()(\d+):(\d\d)()", text)
    if not found:
        if options.walltime:
            raise BrainlakeError(f"--walltime takes HH:MM:SS, not {text}.")
        return None
    days, hours, minutes, seconds = (int(part or 0) for part in found.groups())
    return ((days * 24 + hours) * 60 + minutes) * 60 + seconds
