"""Options that several commands share, so that they are spelled alike everywhere."""

import argparse
from collections.abc import Callable
from typing import Any

from brainlake.cli.resources import add_resources as add_resources
from brainlake.cli.resources import resources as resources

Args = argparse.Namespace
# argparse keeps these types private.
Commands = Any  # what add_subparsers returns
Flags = Any  # a parser, or one of its groups


def add_command(
    commands: Commands,
    name: str,
    run: Callable[[Args], int | None],
    summary: str,
    store: bool = True,
) -> argparse.ArgumentParser:
    parser = commands.add_parser(name, help=summary, description=summary)
    parser.set_defaults(run=run)
    if store:
        parser.add_argument("store", metavar="STORE", help="the study's folder, such as study.zarr")
    return parser


def chosen(args: Args, *names: str) -> dict[str, Any]:
    """These options, as the keywords of the function behind a command."""
    return {name: getattr(args, name) for name in names}


def given(args: Args, *names: str) -> dict[str, Any]:
    """As `chosen`, without those left out, so that the function's own defaults apply."""
    return {name: value for name, value in chosen(args, *names).items() if value is not None}


def add_measure(parser: argparse.ArgumentParser, help: str = "a measure of the store") -> None:
    parser.add_argument("measure", metavar="MEASURE", help=help)


def add_name(parser: argparse.ArgumentParser, what: str) -> None:
    parser.add_argument("--name", required=True, help=f"what to call the {what}")
    add_overwrite(parser, f"replace a {what} of that name")


def add_overwrite(parser: argparse.ArgumentParser, help: str) -> None:
    parser.add_argument("--overwrite", action="store_true", help=help)


def add_where(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--where", metavar="EXPR", help="keep scans for which this holds: 'age > 20'"
    )
    parser.add_argument(
        "--include-failed", action="store_true", help="keep scans that were rated as failed"
    )


def add_participant_label(parser: Flags) -> None:
    parser.add_argument(
        "--participant-label",
        metavar="ID",
        action="extend",
        nargs="+",
        default=[],
        help="only these participants",
    )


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
    parser.add_argument(
        "--permutations",
        metavar="N",
        type=int,
        default=default,
        help=f"shuffles for {purpose} (default: %(default)s)",
    )
    add_seed(parser)


def add_seed(parser: Flags) -> None:
    parser.add_argument(
        "--seed", metavar="N", type=int, default=0, help="fixes all random draws (default: 0)"
    )


def add_table_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--id-column", metavar="COL", help="the column of participant IDs")
    parser.add_argument("--session-column", metavar="COL", help="the column of sessions or visits")
    parser.add_argument(
        "--na-values",
        metavar="TEXT",
        action="extend",
        nargs="+",
        default=[],
        help="further cell values that mean missing, such as -9999",
    )
    parser.add_argument("--skip-bad", action="store_true", help="go on without odd files or rows")


def add_blocks(parser: argparse._ActionsContainer) -> None:
    parser.add_argument(
        "--blocks",
        metavar="COL",
        action="append",
        default=[],
        help="shuffle only within these blocks, such as site; repeat it to nest blocks",
    )
    parser.add_argument(
        "--whole-blocks",
        metavar="COL",
        action="append",
        default=[],
        help="move these blocks as wholes, such as family; repeat it to nest blocks",
    )


def add_spheres(parser: argparse.ArgumentParser) -> None:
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
