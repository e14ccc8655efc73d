"""The `brainlake` command."""

import argparse
import os
import pkgutil
import shlex
import signal
import sys
from collections.abc import Sequence
from contextlib import ExitStack
from importlib import import_module

from brainlake import __version__
from brainlake.cli import commands as command_modules
from brainlake.cli.options import Parser
from brainlake.errors import BrainlakeError

# Every module of cli.commands is a command. --help lists these first, in a study's order.
_ORDER = ("demo", "ingest", "participants", "info", "verify", "qc", "derive", "glm")
# They write nothing to a store, not even their progress.
_READERS = ("info", "verify", "export", "report", "serve")
_INTERRUPTED = 128 + signal.SIGINT


def build_parser() -> argparse.ArgumentParser:
    parser = Parser(
        prog="brainlake",
        description="One Zarr store for a neuroimaging study: ingest, test, browse.",
        epilog="New here? Run `brainlake demo`.",
    )
    parser.add_argument("--version", action="version", version=f"brainlake {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    found = [module.name for module in pkgutil.iter_modules(command_modules.__path__)]
    for name in sorted(found, key=lambda name: (*_ORDER, name).index(name)):
        import_module(f"brainlake.cli.commands.{name}").register(commands)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    args = build_parser().parse_args(words or ["--help"])
    if not hasattr(args, "store") or words[0] in _READERS or getattr(args, "dry_run", False):
        return _run(args)
    from brainlake.pipeline.progress import listening
    from brainlake.store.jobs import recording

    with recording(args.store, shlex.join(["brainlake", *words])) as job, listening(job.advance):
        status = _run(args)
        job.state = {0: "done", _INTERRUPTED: "interrupted"}.get(status, "failed")
    return status


def _run(args: argparse.Namespace) -> int:
    from brainlake.cli.console import complain, reporting

    try:
        with reporting(), ExitStack() as stack:
            if getattr(args, "include_failed", False):
                from brainlake.store.selection import including_failed

                stack.enter_context(including_failed())
            return args.run(args) or 0
    except BrainlakeError as error:
        complain(str(error))
    except BrokenPipeError:
        # The reader of our output has gone, and Python would complain again on exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except OSError as error:
        place = f": {error.filename}" if error.filename else ""
        complain(f"{error.strerror or error}{place}. What the store held before is unharmed.")
    except MemoryError:
        complain("Out of memory. Try a smaller --memory, or fewer --workers.")
    except KeyboardInterrupt:
        complain("Interrupted. What the store held before is unharmed.")
        return _INTERRUPTED
    return 1
