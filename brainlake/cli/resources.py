"""The options that say where and with how much a command computes."""

import argparse
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import brainlake
from brainlake.cli.flags import Flags
from brainlake.cli.interrupts import allow_for_tidying
from brainlake.errors import BrainlakeError

# Each is a field of JobOptions.
_JOB_FLAGS: dict[str, dict[str, Any]] = {
    "--jobs": {"metavar": "N|MIN:MAX", "help": "how many jobs; a range scales with the work"},
    "--cores": {"metavar": "N", "type": int, "help": "cores of each job (default: 4)"},
    "--queue": {"metavar": "NAME", "help": "the queue or partition to submit to"},
    "--account": {"metavar": "NAME", "help": "the account or project to charge"},
    "--walltime": {"metavar": "HH:MM:SS", "help": "the time limit of each job; not for HTCondor"},
    "--interface": {"metavar": "NAME", "help": "the nodes' network, such as ib0"},
    "--skip-directive": {
        "metavar": "TEXT",
        "action": "append",
        "help": "drop script lines that hold this: --skip-directive=--mem",
    },
    "--job-directive": {
        "metavar": "TEXT",
        "action": "append",
        "help": "add a line to the job script: --job-directive=--qos=long",
    },
    "--job-logs": {
        "metavar": "DIR",
        "help": "where jobs write their logs (default: under ~/.brainlake/jobs)",
    },
    "--connect-timeout": {
        "metavar": "SECONDS",
        "type": float,
        "help": "how long to wait for the first worker (default: 1800)",
    },
    "--no-tls": {
        "action": "store_const",
        "const": False,
        "help": "do not encrypt the workers' traffic",
    },
}
_PREFIX = "job_option_"
_CLOSING_SECONDS = 60.0
# These may differ between a command that was cut off and the one that resumes it.
_NOT_THE_JOB = ("run", "memory", "workers", "cluster", "overwrite")


def add_resources(flags: Flags) -> None:
    """Add --memory, --workers, --cluster and the flags of job queues."""
    group = flags.group("resources")
    group.text(
        "--memory",
        "SIZE",
        "the memory budget, such as 2GB; per job on a queue (default: up to 4GB)",
    )
    group.integer("--workers", "N", "tasks at once (default: all cores)")
    group.text(
        "--cluster",
        "CLUSTER",
        "local, a Dask scheduler's address, or slurm, pbs, sge, lsf or htcondor",
    )
    jobs = flags.group("job queues (defaults come from Dask's configuration)")
    for flag, keywords in _JOB_FLAGS.items():
        jobs.add(flag, dest=_PREFIX + _field(flag), **keywords)
    jobs.switch("--show-job-script", "print the job script, and submit nothing")


def _field(flag: str) -> str:
    return flag.removeprefix("--").removeprefix("no-").replace("-", "_")


def job_options(args: argparse.Namespace) -> dict[str, Any]:
    """Return the job flags that were given, as JobOptions fields. Refuse them without a queue."""
    from brainlake.pipeline.execution.job_queues import QUEUES

    values = {flag: getattr(args, _PREFIX + _field(flag)) for flag in _JOB_FLAGS}
    given = {flag: value for flag, value in values.items() if value is not None}
    if args.cluster in QUEUES:
        return {_field(flag): value for flag, value in given.items()} | {"memory": args.memory}
    if given or args.show_job_script:
        flag = next(iter(given), "--show-job-script")
        raise BrainlakeError(f"{flag} needs a job queue, such as --cluster slurm.")
    return {}


@contextmanager
def resources(args: argparse.Namespace) -> Iterator[dict[str, Any]]:
    """Connect to the cluster, keep checkpoints, and yield the keywords of computing functions."""
    from brainlake.pipeline.execution.job_queues import JobOptions, job_script
    from brainlake.store import layout
    from brainlake.store.jobs.checkpoints import checkpointing

    for_jobs = job_options(args)
    if args.show_job_script:
        print(job_script(args.cluster, JobOptions(**for_jobs)))
        raise SystemExit(0)
    with ExitStack() as stack:
        if args.cluster:
            allow_for_tidying(_CLOSING_SECONDS)
            stack.enter_context(
                brainlake.dask_cluster(args.cluster, workers=args.workers, **for_jobs)
            )
        root = layout.as_root(args.store)
        if not layout.is_remote(root):
            asked = {k: v for k, v in vars(args).items() if not k.startswith(_PREFIX)}
            job = sorted((k, str(v)) for k, v in asked.items() if k not in (*_NOT_THE_JOB, "store"))
            stack.enter_context(checkpointing(root, job))
        # On a queue these sized the jobs, and the workers report what they have.
        yield {name: None if for_jobs else getattr(args, name) for name in ("memory", "workers")}
