"""What the commands that derive a measure share: their common options, and saving."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import brainlake
from brainlake.cli import options

if TYPE_CHECKING:
    import xarray as xr

    from brainlake.pipeline.study import Study


def add_method(
    methods: options.Commands, name: str, summary: str, run: options.Run | None = None
) -> options.Flags:
    """Add a command that derives a measure by the method `name`, with the common options.

    Without `run`, it stores what the function `brainlake.derive.<name>` makes of its options.
    """
    flags = options.add_command(methods, name, run or _run_method, summary)
    flags.parser.set_defaults(derivation=name)
    options.add_measure(flags, "the measure to derive it from")
    options.add_name(flags, "measure")
    options.add_where(flags)
    flags.switch("--skip-bad", "go on without scans that cannot be computed")
    options.add_resources(flags)
    return flags


def add_zscore(flags: options.Flags) -> None:
    flags.switch("--zscore", "standardise each map over its locations")


def add_across(flags: options.Flags) -> None:
    flags.many(
        "--across", None, "also merge scans that differ in this", choices=("session", "task")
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

        how = options.given(self.args, "overwrite", "skip_bad") | self.resources
        if report := self.study.save(name or self.args.name, derived, **how):
            say_report(report)


@contextmanager
def job(args: options.Args) -> Iterator[DeriveCommand]:
    """Open the command's input, check --name, and hold its workers while it runs."""
    from brainlake.pipeline.analysis.saving import check_derived_name

    study = brainlake.Study(args.store)
    data = study.measure(args.measure, where=args.where)
    check_derived_name(study.path, args.name, args.measure, args.derivation, args.overwrite)
    with options.resources(args) as resources:
        yield DeriveCommand(args, study, data, resources)


def _run_method(args: options.Args) -> None:
    method = getattr(brainlake.derive, args.derivation)
    with job(args) as command:
        command.save(options.call(method, args, data=command.data))
