"""Starts or joins the Dask cluster that `--cluster` names."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from brainlake.errors import BrainlakeError, listed
from brainlake.pipeline.job_queues import LOOPBACK, QUEUES, JobOptions, job_cluster
from brainlake.pipeline.runner import PLANNED_THREADS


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
        ``interface``, ``skip_directives``, ``directives``, ``logs``, ``connect_timeout``, ``tls``.
    """
    if kind not in (*QUEUES, "local") and ":" not in kind:
        choices = listed(("local", *QUEUES))
        raise BrainlakeError(f"--cluster takes {choices} or a scheduler's address, not {kind!r}.")
    if job_options and kind not in QUEUES:
        raise BrainlakeError(f"Options for jobs ({listed(job_options)}) need a job queue.")
    if workers is not None and workers < 1:
        raise BrainlakeError(f"--workers must be 1 or more, not {workers}.")
    from distributed import Client, LocalCluster

    with ExitStack() as stack:
        target, threads = kind, 0
        if kind in QUEUES:
            options = JobOptions(jobs=job_options.pop("jobs", workers), **job_options)
            target, threads = stack.enter_context(job_cluster(kind, options))
        elif kind == "local":
            local = LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=LOOPBACK,
                worker_dashboard_address=LOOPBACK,
                silence_logs=logging.CRITICAL,
            )
            target = stack.enter_context(local)
        try:
            client = stack.enter_context(Client(target))
        except (OSError, ValueError) as error:
            raise BrainlakeError(f"No Dask scheduler answers at {kind}: {error}") from error
        stack.callback(PLANNED_THREADS.reset, PLANNED_THREADS.set(threads))
        yield client
