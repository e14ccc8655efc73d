"""What the commands that judge a measure share: options, running, and the printed summary."""

import argparse
from collections.abc import Callable
from typing import TYPE_CHECKING

from brainlake.cli import options

if TYPE_CHECKING:
    import xarray as xr

    from brainlake.pipeline.study import Study


def add_evaluation(
    commands: options.Commands, name: str, run: Callable[[options.Args], None], summary: str
) -> argparse.ArgumentParser:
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


def evaluate(args: options.Args, function: Callable[..., "xr.Dataset"], *names: str) -> None:
    """Call `function` on MEASURE with the options of these names, then save and print."""
    study = open_for_result(args)
    chosen = options.chosen(args, *names, "mask", "seed")
    scans = options.chosen(args, "where", "include_failed")
    data = study.measure(args.measure, **scans)
    if chosen.get("versus") is not None:
        chosen["versus"] = study.measure(args.versus, **scans)
    with options.resources(args) as resources:
        result = function(data, **chosen, **resources)
    save_and_say(args, study, result)


def open_for_result(args: options.Args) -> "Study":
    from brainlake.pipeline.study import Study
    from brainlake.store.results import check_result_name

    study = Study(args.store)
    check_result_name(study.path, args.name, args.overwrite)
    return study


def save_and_say(args: options.Args, study: "Study", result: "xr.Dataset") -> None:
    from brainlake.cli.console import say, say_table
    from brainlake.cli.text.results import say_dropped, say_locations
    from brainlake.pipeline.evaluation.wording import (
        findings,
        headline,
        locations_used,
        summary_table,
    )

    study.save(args.name, result, overwrite=args.overwrite)
    attrs = result.attrs
    say(f"{args.name}: {headline(result)}")
    if "meaning" in attrs:
        say(f"  {attrs['meaning']}")
    say_dropped(attrs.get("dropped", {}))
    say_locations(result, "used", locations_used(result))
    for line in findings(result):
        say(f"  {line}")
    say()
    say_table(summary_table(result))
