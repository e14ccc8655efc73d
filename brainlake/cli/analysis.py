"""What the commands that make a result share: their options, running, saving and printing."""

from functools import partial
from typing import TYPE_CHECKING

import brainlake
from brainlake.cli import options

if TYPE_CHECKING:
    import xarray as xr

    from brainlake.pipeline.study import Study


def add_evaluation(
    commands: options.Commands, name: str, summary: str, run: options.Run | None = None
) -> options.Flags:
    """Add a command that judges a measure, with the arguments that all such commands take.

    Without `run`, it passes its options to the function `brainlake.<name>`.
    """
    flags = options.add_command(commands, name, run or partial(analyse, name), summary)
    options.add_measure(flags)
    options.add_name(flags, "result")
    options.add_where(flags)
    options.add_mask(flags)
    options.add_resources(flags)
    return flags


def add_bootstraps(flags: options.Flags, default: int, purpose: str) -> None:
    flags.defaulted("--bootstraps", "N", default, f"resamples of participants, for {purpose}")


def add_versus(flags: options.Flags, what: str) -> None:
    flags.text("--versus", "MEASURE", f"another variant of the scans, to compare {what} with")


def analyse(name: str, args: options.Args) -> None:
    """Call `brainlake.<name>` on MEASURE with the options that it takes, then save and print."""
    study = open_for_result(args)
    scans = options.given(args, "where", "include_failed")
    measures = {"data": study.measure(args.measure, **scans)}
    if getattr(args, "versus", None) is not None:
        measures["versus"] = study.measure(args.versus, **scans)
    with options.resources(args) as resources:
        result = options.call(getattr(brainlake, name), args, **measures, **resources)
    save_and_say(args, study, result)


def open_for_result(args: options.Args) -> "Study":
    """Open STORE, and refuse a --name that cannot be saved before any work is done."""
    from brainlake.store.results import check_result_name

    study = brainlake.Study(args.store)
    check_result_name(study.path, args.name, args.overwrite)
    return study


def save_and_say(args: options.Args, study: "Study", result: "xr.Dataset") -> None:
    from brainlake.cli.text.results import say_result

    study.save(args.name, result, overwrite=args.overwrite)
    say_result(args.name, result)
