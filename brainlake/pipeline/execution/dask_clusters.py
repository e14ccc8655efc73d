"""Starts or joins the Dask cluster that `--cluster` names."""

import logging
import pkgutil
import signal
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from brainlake import __version__
from brainlake.errors import BrainlakeError, listed, warn
from brainlake.pipeline.execution.job_queues import LOOPBACK, QUEUES, JobOptions, job_cluster
from brainlake.pipeline.execution.runner import PLANNED_THREADS


@contextmanager
def dask_cluster(kind: str, *, workers: int | None = None, **job_options: Any) -> Iterator[Any]:
    """Run the brainlake calls inside a ``with`` block on a cluster, and yield its Dask client.

    Parameters
    ----------
    kind
        ``"local"``, a scheduler's address, or a job queue: ``"slurm"``, ``"pbs"``, ``"sge"``,
        ``"lsf"`` or ``"htcondor"``. Jobs are cancelled when the block ends, however it does.
    workers
        How many local worker processes, or jobs if ``jobs`` is not given.
    job_options
        For job queues: ``queue``, ``account``, ``walltime``, ``cores``, ``memory``, ``jobs``,
        ``interface``, ``skip_directive``, ``job_directive``, ``job_logs``, ``connect_timeout``
        and ``tls``.
    """
    if kind not in (*QUEUES, "local") and ":" not in kind:
        choices = listed(("local", *QUEUES))
        raise BrainlakeError(f"--cluster takes {choices} or a scheduler's address, not {kind!r}.")
    if job_options and kind not in QUEUES:
        raise BrainlakeError(f"Options for jobs ({listed(job_options)}) need a job queue.")
    if workers is not None and workers < 1:
        raise BrainlakeError(f"--workers must be 1 or more, not {workers}.")
    from distributed import Client

    with ExitStack() as stack:
        target, threads = kind, 0
        if kind in QUEUES:
            options = JobOptions(jobs=job_options.pop("jobs", workers), **job_options)
            target, threads = stack.enter_context(job_cluster(kind, options))
        elif kind == "local":
            target = stack.enter_context(_local_cluster(workers))
        try:
            client = stack.enter_context(Client(target))
        except (OSError, ValueError) as error:
            raise BrainlakeError(f"No Dask scheduler answers at {kind}: {error}") from error
        if target is kind:
            _check_workers(client, kind)
        stack.callback(PLANNED_THREADS.reset, PLANNED_THREADS.set(threads))
        yield client


def _local_cluster(workers: int | None) -> Any:
    from multiprocessing import resource_tracker

    from distributed import LocalCluster

    # A terminal's Ctrl-C also reaches the workers, and each would print a traceback. They inherit
    # this mask, and end with the cluster. Starting the tracker later would lift it.
    resource_tracker.ensure_running()
    usual = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        return LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=LOOPBACK,
            worker_dashboard_address=LOOPBACK,
            silence_logs=logging.CRITICAL,
        )
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, usual)


def _check_workers(client: Any, address: str) -> None:
    """Refuse a running cluster whose workers have another version of brainlake.

    Someone else started them, and a result records only our own version.
    """
    found = client.run(pkgutil.resolve_name, "brainlake:__version__", on_error="return")
    if not found:
        warn(f"The scheduler at {address} has no workers yet. Waiting for one.")
    if others := {v if isinstance(v, str) else "none" for v in found.values()} - {__version__}:
        raise BrainlakeError(
            f"The workers at {address} need brainlake {__version__}, but have: {listed(others)}. "
            "Start them from the same environment."
        )
