"""Prints a result in the few lines that its kind gives."""

import xarray as xr

from brainlake.cli.console import say, say_table
from brainlake.dashboards.kinds import kind_of


def say_result(name: str, result: xr.Dataset) -> None:
    kind = kind_of(result)
    say(f"{name}: " + "\n  ".join(kind.lines()))
    if (table := kind.summary()) is not None:
        say()
        say_table(table)
