"""What the commands that make a result share: their options, running, saving and printing."""

import argparse
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from brainlake.cli import options

if TYPE_CHECKING:
    import xarray as xr

    from brainlake.pipeline.study import Study


def add_evaluation(
    commands: options.Commands, name: str, run: Callable[[options.Args], None], summary: str
) -> argparse.ArgumentParser:
    """Add a command that judges a measure, with the arguments that all such commands take."""
    parser = options.add_command(commands, name, run, summary)
    options.add_measure(parser)
    options.add_name(parser, "result")
    options.add_where(parser)
    options.add_mask(parser)
    options.add_resources(parser)
    return parser


def add_bootstraps(parser: argparse.ArgumentParser, default: int, purpose: str) -> None:
    parser.add_argument(
        "--bootstraps",
        metavar="N",
        type=int,
        default=default,
        help=f"resamples of participants, for {purpose} (default: %(default)s)",
    )


def add_versus(parser: argparse.ArgumentParser, what: str) -> None:
    parser.add_argument(
        "--versus", metavar="MEASURE", help=f"another variant of the scans, to compare {what} with"
    )


def keywords_for(function: Callable[..., Any], args: options.Args) -> dict[str, Any]:
    """Return the arguments given that are named like a parameter of `function`.

    `memory` and `workers` are left to `options.resources`.
    """
    import inspect

    names = [name for name in inspect.signature(function).parameters if name in args]
    return options.given(args, *(name for name in names if name not in ("memory", "workers")))


def analyse(args: options.Args, function: Callable[..., "xr.Dataset"]) -> None:
    """Call `function` on MEASURE with the arguments that it takes, then save and print."""
    study, chosen = open_for_result(args), keywords_for(function, args)
    scans = options.chosen(args, "where", "include_failed")
    data = study.measure(args.measure, **scans)
    if "versus" in chosen:
        chosen["versus"] = study.measure(args.versus, **scans)
    with options.resources(args) as resources:
        result = function(data, **chosen, **resources)
    save_and_say(args, study, result)


def open_for_result(args: options.Args) -> "Study":
    """Open STORE, and refuse a --name that cannot be saved before any work is done."""
    from brainlake.pipeline.study import Study
    from brainlake.store.results import check_result_name

    study = Study(args.store)
    check_result_name(study.path, args.name, args.overwrite)
    return study


def save_and_say(args: options.Args, study: "Study", result: "xr.Dataset") -> None:
    from brainlake.cli.text.results import say_result

    study.save(args.name, result, overwrite=args.overwrite)
    say_result(args.name, result)
