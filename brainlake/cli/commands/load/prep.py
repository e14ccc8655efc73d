"""`brainlake prep` runs a BIDS App for each participant, and ingests its output."""

import argparse
import shlex
import warnings
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any

from brainlake.cli import options
from brainlake.errors import BrainlakeError, counted, listed

if TYPE_CHECKING:
    from brainlake.pipeline.prep.job import PrepReport

_PASSED_ON = (
    *("store", "bids_dir", "out_dir"),
    *("app", "app_args", "options", "participant_label", "docker", "apptainer", "bind"),
    *("container_args", "work_dir", "retries", "overwrite"),
)


def register(commands: options.Commands) -> None:
    summary = "Run a BIDS App once per participant, and ingest each as it finishes."
    parser = options.add_command(commands, "prep", run, summary)
    parser.add_argument(
        "bids_dir", metavar="BIDS_DIR", help="the raw data, with a folder per participant"
    )
    parser.add_argument("out_dir", metavar="OUT_DIR", help="for the app's output and the logs")
    parser.add_argument(
        "--app", required=True, help="brainsuite, fmriprep, ciftify, qsiprep, or a quoted command"
    )
    options.add_participant_label(parser)
    parser.add_argument(
        "--options",
        metavar="TABLE",
        help="each participant's own app arguments, in the column `options`",
    )
    options.add_defaulted(parser, "--retries", "N", 0, "further attempts for a failed participant")
    options.add_defaulted(parser, "--work-dir", "DIR", "work", "for the app's scratch")
    reading = parser.add_mutually_exclusive_group()
    reading.add_argument(
        "--then",
        metavar="COMMAND",
        action="append",
        help="an ingest or dwi command without STORE (default: 'ingest OUT_DIR'; for qsiprep, dwi)",
    )
    reading.add_argument("--no-ingest", action="store_true", help="only run the app")
    options.add_overwrite(parser, "run the app again for participants who are done")
    parser.add_argument("--dry-run", action="store_true", help="print the commands, run nothing")
    parser.add_argument(
        "--app-args",
        nargs=argparse.REMAINDER,
        default=[],
        help="comes last: all that follows goes to the app",
    )
    containers = parser.add_argument_group("containers")
    containers.add_argument("--apptainer", metavar="IMAGE", help="run the app in this .sif file")
    containers.add_argument("--docker", metavar="IMAGE", help="run the app in this Docker image")
    containers.add_argument(
        "--bind", metavar="PATH", help="mount this too, at its own path", **options.REPEATED
    )
    containers.add_argument(
        "--container-args",
        metavar="WORDS",
        default="",
        help="for the container engine: --container-args='--gpus all'",
    )
    options.add_resources(parser)
    parser.epilog = (
        "Here --workers is how many participants run at once (default: 1), and --memory is for "
        "each. On a queue, a job runs one participant at a time."
    )


def run(args: options.Args) -> int:
    from brainlake.cli.interrupts import allow_for_tidying
    from brainlake.cli.resources import job_options
    from brainlake.pipeline.prep.job import PATIENCE_SECONDS, prep, share_of_cores
    from brainlake.pipeline.prep.queues import one_participant_a_job

    chosen = options.chosen(args, *_PASSED_ON)
    chosen["then"] = [] if args.no_ingest else args.then
    args.workers = 1 if args.workers is None else args.workers
    with ExitStack() as stack:
        each: dict[str, Any] = {"memory": args.memory, "workers": args.workers}
        if args.cluster == "local":
            each["cores"] = share_of_cores(args.workers)
        if for_jobs := job_options(args):
            each = stack.enter_context(one_participant_a_job(args.cluster, for_jobs))
        # Mistakes should show now, and not once the jobs have started or the app has finished.
        with warnings.catch_warnings(action=None if args.dry_run else "ignore"):
            report = prep(**chosen, **each, dry_run=True)
        _check_readers(report)
        if args.dry_run:
            return _say_commands(report)
        if report.commands or args.show_job_script:
            stack.enter_context(options.resources(args))
        allow_for_tidying(2 * PATIENCE_SECONDS)
        report = prep(**chosen, **each)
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
    from brainlake.cli.console import say

    for commands in report.commands.values():
        for command in commands:
            say(shlex.join(command))
    due, before = counted(len(report.commands), "participant"), len(report.finished_before)
    say(f"Dry run, nothing started. {report.app}: {due} to run, {before:,} done before.")
    return 0


def _say_outcome(report: "PrepReport") -> int:
    from brainlake.cli.console import say

    done, before = counted(len(report.done), "participant"), len(report.finished_before)
    say(f"{report.app}: {done} done, {len(report.failed):,} failed, {before:,} done before.")
    if report.failed:
        raise BrainlakeError(
            f"Failed: {listed(sorted(report.failed))}. Their logs are in {report.logs}. The same "
            "command tries only them again."
        )
    return 0
