"""Prints a command's table, or writes it to the file given as --out."""

from typing import TYPE_CHECKING

from brainlake.cli import options
from brainlake.cli.console import say, say_table
from brainlake.errors import BrainlakeError, counted

if TYPE_CHECKING:
    from pathlib import Path

    import pandas as pd

_FORMATS = {"size": ",.1f", "share": ".1%", "peak": ".3f", **dict.fromkeys("xyz", ".1f")}


def add_out(flags: options.Flags) -> None:
    flags.text("--out", "FILE.tsv", "write the table instead of printing it")
    options.add_overwrite(flags, "replace that file")


def table_path(given: str, overwrite: bool) -> "Path":
    """Return the path to write a table to, with its folder made. Refuse an unfit or taken name."""
    from brainlake.formats.paths import as_path

    path = as_path(given)
    if path.suffix.lower() not in (".tsv", ".txt"):
        raise BrainlakeError(f"The table is tab-separated text, so name it {path.stem}.tsv.")
    if path.exists() and not overwrite:
        raise BrainlakeError(f"{path} exists. Choose another name, or add --overwrite.")
    path.parent.mkdir(parents=True, exist_ok=True)
    return path


def say_or_write(table: "pd.DataFrame", args: options.Args) -> None:
    """Write a table to --out if that was given, and else print it with rounded numbers."""
    from brainlake.formats.text.tables import write_table

    if args.out:
        path = table_path(args.out, args.overwrite)
        write_table(path, list(table.columns), table.itertuples(index=False))
        say(f"Wrote {counted(len(table), 'row')} to {path}.")
    elif len(table):
        shown = {
            name: [format(value, _FORMATS.get(name, ".3g")) for value in table[name]]
            for name in table.select_dtypes("float").columns
        }
        say_table(table.assign(**shown))
