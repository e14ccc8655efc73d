"""What the commands that derive a measure share: their common options, and saving."""

import argparse
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from brainlake.cli import options

if TYPE_CHECKING:
    import xarray as xr

    from brainlake.pipeline.study import Study


def add_method(
    methods: options.Commands, name: str, run: Callable[[options.Args], None], summary: str
) -> argparse.ArgumentParser:
    """Add a command that derives a measure by the method `name`, with the common options."""
    parser = options.add_command(methods, name, run, summary)
    parser.set_defaults(derivation=name)
    options.add_measure(parser, "the measure to derive it from")
    options.add_name(parser, "measure")
    options.add_where(parser)
    parser.add_argument(
        "--skip-bad", action="store_true", help="go on without scans that cannot be computed"
    )
    options.add_resources(parser)
    return parser


def add_flag(parser: argparse.ArgumentParser, flag: str, help: str) -> None:
    parser.add_argument(flag, action="store_true", help=help)


def add_zscore(parser: argparse.ArgumentParser) -> None:
    add_flag(parser, "--zscore", "standardise each map over its locations")


def add_across(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--across",
        choices=("session", "task"),
        action="extend",
        nargs="+",
        default=[],
        help="also merge scans that differ in this",
    )


@dataclass(frozen=True)
class DeriveCommand:
    """A running command that derives a measure: its input, and where the output goes."""

    args: options.Args
    study: "Study"
    data: "xr.DataArray"  # the scans of MEASURE that --where keeps
    resources: dict[str, Any]  # memory and workers, for functions that compute at once

    def check_beside(self, name: str, method: str) -> None:
        """Refuse `name` for a further measure of the command, if another method has taken it."""
        from brainlake.pipeline.analysis.saving import check_derived_name

        source = self.args.measure
        check_derived_name(self.study.path, name, source, method, False, named_by_user=False)

    def save(self, derived: "xr.DataArray", name: str | None = None) -> None:
        """Store a measure, by default under --name, and say what was done."""
        from brainlake.cli.text.ingest import say_report

        how = options.chosen(self.args, "overwrite", "skip_bad") | self.resources
        if report := self.study.save(name or self.args.name, derived, **how):
            say_report(report)


@contextmanager
def job(args: options.Args) -> Iterator[DeriveCommand]:
    """Open the command's input, check --name, and hold its workers while it runs."""
    from brainlake.pipeline.analysis.saving import check_derived_name
    from brainlake.pipeline.study import Study

    study = Study(args.store)
    data = study.measure(args.measure, where=args.where)
    check_derived_name(study.path, args.name, args.measure, args.derivation, args.overwrite)
    with options.resources(args) as resources:
        yield DeriveCommand(args, study, data, resources)


def run_method(args: options.Args, method: Callable[..., "xr.DataArray"], *names: str) -> None:
    """Store what `method` derives from the command's input, given the options `names`."""
    with job(args) as command:
        command.save(method(command.data, **options.chosen(args, *names)))
