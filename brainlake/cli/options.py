"""Options that several commands share, so that they are spelled alike everywhere."""

import argparse
from collections.abc import Callable
from typing import Any, TypeVar

from brainlake.cli.resources import add_resources as add_resources
from brainlake.cli.resources import resources as resources

T = TypeVar("T")
Args = argparse.Namespace
# argparse keeps these types private.
Commands = Any  # what add_subparsers returns
Flags = Any  # a parser, or one of its groups
# For flags that gather a list: of one value each time they are given, or of several.
REPEATED: dict[str, Any] = {"action": "append", "default": []}
MANY: dict[str, Any] = {"action": "extend", "nargs": "+", "default": []}


def add_command(
    commands: Commands,
    name: str,
    run: Callable[[Args], int | None],
    summary: str,
    store: bool = True,
) -> argparse.ArgumentParser:
    """Add a command that `run` carries out, and return its parser. STORE comes first if `store`."""
    parser = commands.add_parser(name, help=summary, description=summary)
    parser.set_defaults(run=run)
    if store:
        parser.add_argument("store", metavar="STORE", help="the study's folder, such as study.zarr")
    return parser


def chosen(args: Args, *names: str) -> dict[str, Any]:
    """Return these options, as the keywords of the function behind a command."""
    return {name: getattr(args, name) for name in names}


def given(args: Args, *names: str) -> dict[str, Any]:
    """Return these options without those left out, so that the function's defaults apply."""
    return {name: value for name, value in chosen(args, *names).items() if value is not None}


def call(function: Callable[..., T], args: Args, **others: Any) -> T:
    """Call a function with the options that are named like its parameters, and with `others`."""
    import inspect

    names = inspect.signature(function).parameters.keys() & vars(args)
    return function(**chosen(args, *names) | others)


def add_defaulted(parser: Flags, flag: str, metavar: str, default: object, help: str) -> None:
    """Add a flag that takes the type of its default, and whose help ends by stating it."""
    help = f"{help} (default: %(default)s)"
    parser.add_argument(flag, metavar=metavar, type=type(default), default=default, help=help)


def add_measure(parser: argparse.ArgumentParser, help: str = "a measure of the store") -> None:
    parser.add_argument("measure", metavar="MEASURE", help=help)


def add_name(parser: argparse.ArgumentParser, what: str) -> None:
    """Add --name and --overwrite for the `what` that a command saves, such as a "result"."""
    parser.add_argument("--name", required=True, help=f"what to call the {what}")
    add_overwrite(parser, f"replace a {what} of that name")


def add_overwrite(parser: argparse.ArgumentParser, help: str) -> None:
    parser.add_argument("--overwrite", action="store_true", help=help)


def add_where(parser: argparse.ArgumentParser) -> None:
    """Add --where and --include-failed, which choose scans."""
    parser.add_argument(
        "--where", metavar="EXPR", help="keep scans for which this holds: 'age > 20'"
    )
    parser.add_argument(
        "--include-failed", action="store_true", help="keep scans that were rated as failed"
    )


def add_participant_label(parser: Flags) -> None:
    parser.add_argument("--participant-label", metavar="ID", help="only these participants", **MANY)


def add_mask(
    parser: argparse.ArgumentParser,
    help: str = "use only where this file is not 0; once per hemisphere for surfaces",
) -> None:
    parser.add_argument("--mask", metavar="FILE", action="append", help=help)


def add_zero_is_missing(parser: Flags) -> None:
    parser.add_argument(
        "--zero-is-missing",
        action="store_true",
        help="take 0 in a map for missing, as on a medial wall or around a brain",
    )


def add_atlas(parser: Flags, purpose: str, required: bool = False) -> None:
    parser.add_argument(
        "--atlas",
        action="append",
        required=required,
        help=f"{purpose}: glasser, yeo7, yeo17, a stored atlas, or a file (once per hemisphere)",
    )


def add_shuffles(parser: Flags, default: int = 0, purpose: str = "family-wise p-values") -> None:
    """Add --permutations and --seed."""
    add_defaulted(parser, "--permutations", "N", default, f"shuffles for {purpose}")
    add_seed(parser)


def add_seed(parser: Flags) -> None:
    add_defaulted(parser, "--seed", "N", 0, "fixes all random draws")


def add_table_options(parser: argparse.ArgumentParser) -> None:
    """Add the flags that say how to read a table with a row per participant or scan."""
    parser.add_argument("--id-column", metavar="COL", help="the column of participant IDs")
    parser.add_argument("--session-column", metavar="COL", help="the column of sessions or visits")
    parser.add_argument(
        "--na-values",
        metavar="TEXT",
        help="further cell values that mean missing, such as -9999",
        **MANY,
    )
    parser.add_argument("--skip-bad", action="store_true", help="go on without odd files or rows")


def add_encoding(parser: Flags) -> None:
    parser.add_argument(
        "--encoding", help="the encoding of a table that is not UTF-8, such as cp1251"
    )


def add_blocks(parser: argparse._ActionsContainer) -> None:
    """Add --blocks and --whole-blocks, which name exchangeability blocks."""
    parser.add_argument(
        "--blocks",
        metavar="COL",
        help="shuffle only within these blocks, such as site; repeat it to nest blocks",
        **REPEATED,
    )
    parser.add_argument(
        "--whole-blocks",
        metavar="COL",
        help="move these blocks as wholes, such as family; repeat it to nest blocks",
        **REPEATED,
    )


def add_spheres(parser: argparse.ArgumentParser) -> None:
    """Add the flags that resample surface data from one mesh to another."""
    group = parser.add_argument_group("resampling between meshes")
    group.add_argument(
        "--sphere",
        metavar="PATTERN",
        help="the scans' registered spheres: 'fs/{subject}/surf/{hemi}.sphere.reg'",
    )
    group.add_argument(
        "--to-sphere",
        metavar="PATTERN",
        help="the mesh to resample to: fsaverage5, fs_LR, or its spheres, with {hemi} "
        "(default: fsaverage5 for surface data, fs_LR for volumes)",
    )
    group.add_argument(
        "--area-surface",
        metavar="PATTERN",
        help="anatomical surfaces with the vertices of --sphere, to weight them by true area",
    )
