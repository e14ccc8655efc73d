"""Gives each participant a queue's whole job."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import dask.config

from brainlake.errors import warn
from brainlake.pipeline.execution.job_queues import JobOptions, cluster_class_of, job_keywords


@contextmanager
def one_participant_a_job(kind: str, job_options: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """Make the jobs that start inside take one task at a time. Yield their `cores` and `memory`."""
    cluster_class_of(kind)  # loads the configuration's defaults
    keywords = job_keywords(kind, JobOptions(**job_options), Path("logs"))
    usual = dask.config.get(f"jobqueue.{kind}.walltime", None)
    if usual and not job_options.get("walltime"):
        warn(f"Jobs get the walltime {usual}. If a participant may take longer, give --walltime.")
    key = f"jobqueue.{kind}.worker-extra-args"
    flags = [*(dask.config.get(key, None) or ()), "--nthreads", "1"]
    with dask.config.set({key: flags, f"jobqueue.{kind}.processes": 1}):
        yield {"cores": keywords["cores"], "memory": keywords["memory"]}
