"""The `brainlake` command. It imports little until Ctrl-C is taken care of."""

import errno
import os
import sys
from collections.abc import Sequence
from contextlib import ExitStack
from typing import TYPE_CHECKING

from brainlake.cli import interrupts

if TYPE_CHECKING:
    import argparse

# Every module in these folders of cli/commands is a command.
_GROUPS = ("load", "analyse", "review")
# --help lists these first, in a study's order.
_ORDER = ("demo", "ingest", "participants", "info", "verify", "qc", "derive", "glm")


def build_parser() -> "argparse.ArgumentParser":
    """Return the parser of all commands, each of which its own module registers."""
    import pkgutil
    from importlib import import_module

    from brainlake import __version__
    from brainlake.cli import commands as command_modules
    from brainlake.cli.parser import Parser

    parser = Parser(
        prog="brainlake",
        description="One Zarr store for a neuroimaging study: ingest, test, browse.",
        epilog="New here? Run `brainlake demo`.",
    )
    parser.add_argument("--version", action="version", version=f"brainlake {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    folder = command_modules.__path__[0]
    groups = {
        m.name: group for group in _GROUPS for m in pkgutil.iter_modules([f"{folder}/{group}"])
    }
    for name in sorted(groups, key=lambda name: ((*_ORDER, name).index(name), name)):
        import_module(f"brainlake.cli.commands.{groups[name]}.{name}").register(commands)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command in `argv`, by default this process's own, and return its exit status."""
    with interrupts.watching(until_exit=argv is None):
        try:
            return _run_recorded(list(sys.argv[1:] if argv is None else argv))
        except (KeyboardInterrupt, Exception) as error:
            if not _is_interrupt(error):
                raise
            print(f"Error: {interrupts.MESSAGE}", file=sys.stderr)
            return interrupts.STATUS


def _is_interrupt(error: BaseException) -> bool:
    return isinstance(error, KeyboardInterrupt) or interrupts.was_interrupted()


def _run_recorded(words: list[str]) -> int:
    """Run a command, and let the app follow it if it writes to a store."""
    args = build_parser().parse_args(words or ["--help"])
    if getattr(args, "dry_run", False):
        return _run(args)
    import shlex

    from brainlake.pipeline.execution.progress import listening
    from brainlake.store.jobs.status import recording

    with recording(shlex.join(["brainlake", *words])) as job, listening(job.advance):
        status = _run(args)
        job.state = {0: "done", interrupts.STATUS: "interrupted"}.get(status, "failed")
    return status


def _run(args: "argparse.Namespace") -> int:
    """Run a parsed command, print any error that the user can mend, and return the status."""
    from brainlake.cli.console import complain, reporting

    try:
        with reporting(), ExitStack() as stack:
            if getattr(args, "include_failed", False):
                from brainlake.store.selection.scans import including_failed

                stack.enter_context(including_failed())
            return args.run(args) or 0
    except (KeyboardInterrupt, Exception) as error:
        if _is_interrupt(error):
            complain(interrupts.MESSAGE)
            return interrupts.STATUS
        if isinstance(error, BrokenPipeError):
            # The reader of our output has gone, and Python would complain again on exit.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        elif explanation := _explain(error):
            complain(explanation)
        else:
            raise
    return 1


def _explain(error: BaseException) -> str | None:
    """Return what to tell the user, or None for a fault of ours, whose traceback is needed."""
    from brainlake.errors import BrainlakeError

    if isinstance(error, BrainlakeError):
        return str(error)
    if isinstance(error, MemoryError):
        return "Out of memory. Try a smaller --memory, or fewer --workers."
    if not isinstance(error, OSError):
        return None
    place = f": {error.filename}" if error.filename else ""
    text = f"{error.strerror or error}{place}. What the store held before is unharmed."
    if error.errno in (errno.ENOSPC, errno.EDQUOT):
        where = "there" if place else "where the output or temporary files go"
        text += f" Free some space {where}, and run this again."
    elif error.errno in (errno.EACCES, errno.EROFS):
        text += " Choose a place that you may use."
    return text
