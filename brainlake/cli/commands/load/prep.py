"""`brainlake prep` runs a BIDS App for each participant, and ingests its output."""

import argparse
import shlex
import warnings
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any

from brainlake.cli import options
from brainlake.cli.console import say
from brainlake.cli.interrupts import allow_for_tidying
from brainlake.cli.resources import job_options
from brainlake.errors import BrainlakeError, counted, listed

if TYPE_CHECKING:
    from brainlake.pipeline.prep.job import PrepReport


def register(commands: options.Commands) -> None:
    summary = "Run a BIDS App once per participant, and ingest each as it finishes."
    flags = options.add_command(commands, "prep", run, summary)
    flags.text("bids_dir", "BIDS_DIR", "the raw data, with a folder per participant")
    flags.text("out_dir", "OUT_DIR", "for the app's output and the logs")
    flags.text(
        "--app", "APP", "brainsuite, fmriprep, ciftify, qsiprep, or a quoted command", required=True
    )
    options.add_participant_label(flags)
    flags.text(
        "--options", "TABLE", "each participant's own app arguments, in the column `options`"
    )
    flags.defaulted("--retries", "N", 0, "further attempts for a failed participant")
    flags.defaulted("--work-dir", "DIR", "work", "for the app's scratch")
    reading = flags.one_of()
    reading.repeated(
        "--then",
        "COMMAND",
        "an ingest or dwi command without STORE (default: 'ingest OUT_DIR'; for qsiprep, dwi)",
    )
    reading.switch("--no-ingest", "only run the app")
    options.add_overwrite(flags, "run the app again for participants who are done")
    flags.switch("--dry-run", "print the commands, run nothing")
    flags.text(
        "--app-args",
        "APP_ARGS",
        "comes last: all that follows goes to the app",
        nargs=argparse.REMAINDER,
        default=[],
    )
    containers = flags.group("containers")
    containers.text("--apptainer", "IMAGE", "run the app in this .sif file")
    containers.text("--docker", "IMAGE", "run the app in this Docker image")
    containers.repeated("--bind", "PATH", "mount this too, at its own path", default=[])
    containers.text(
        "--container-args",
        "WORDS",
        "for the container engine: --container-args='--gpus all'",
        default="",
    )
    options.add_resources(flags)
    flags.parser.epilog = (
        "Here --workers is how many participants run at once (default: 1), and --memory is for "
        "each. On a queue, a job runs one participant at a time."
    )


def run(args: options.Args) -> int:
    from brainlake.pipeline.prep.job import PATIENCE_SECONDS, prep, share_of_cores
    from brainlake.pipeline.prep.queues import one_participant_a_job

    then = [] if args.no_ingest else args.then
    args.workers = 1 if args.workers is None else args.workers
    with ExitStack() as stack:
        each: dict[str, Any] = {"memory": args.memory, "workers": args.workers}
        if args.cluster == "local":
            each["cores"] = share_of_cores(args.workers)
        if for_jobs := job_options(args):
            each = stack.enter_context(one_participant_a_job(args.cluster, for_jobs))
        # Mistakes should show now, and not once the jobs have started or the app has finished.
        with warnings.catch_warnings(action=None if args.dry_run else "ignore"):
            report = options.call(prep, args, then=then, **each, dry_run=True)
        _check_readers(report)
        if args.dry_run:
            return _say_commands(report)
        if report.commands or args.show_job_script:
            stack.enter_context(options.resources(args))
        allow_for_tidying(2 * PATIENCE_SECONDS)
        report = options.call(prep, args, then=then, **each)
    return _say_outcome(report)


def _check_readers(report: "PrepReport") -> None:
    """Refuse a --then command that brainlake could not parse."""
    from brainlake.cli.main import build_parser

    for command in next(iter(report.commands.values()), []):
        if command[0] == "brainlake":
            try:
                build_parser().parse_args(command[1:])
            except SystemExit:
                raise BrainlakeError(f"--then would run: {shlex.join(command)}") from None


def _say_commands(report: "PrepReport") -> int:
    for commands in report.commands.values():
        for command in commands:
            say(shlex.join(command))
    due, before = counted(len(report.commands), "participant"), len(report.finished_before)
    say(f"Dry run, nothing started. {report.app}: {due} to run, {before:,} done before.")
    return 0


def _say_outcome(report: "PrepReport") -> int:
    done, before = counted(len(report.done), "participant"), len(report.finished_before)
    say(f"{report.app}: {done} done, {len(report.failed):,} failed, {before:,} done before.")
    if report.failed:
        raise BrainlakeError(
            f"Failed: {listed(sorted(report.failed))}. Their logs are in {report.logs}. The same "
            "command tries only them again."
        )
    return 0
