"""Options that several commands share, so that they are spelled alike everywhere."""

import argparse
from collections.abc import Callable
from typing import Any, TypeVar

from brainlake.cli.flags import Flags as Flags
from brainlake.cli.resources import add_resources as add_resources
from brainlake.cli.resources import resources as resources

T = TypeVar("T")
Args = argparse.Namespace
Commands = Any  # what add_subparsers returns, a type that argparse keeps private
Run = Callable[[Args], int | None]


def add_command(commands: Commands, name: str, run: Run, summary: str, store: bool = True) -> Flags:
    """Add a command that `run` carries out, and return its flags. STORE comes first if `store`."""
    flags = Flags(commands.add_parser(name, help=summary, description=summary))
    flags.parser.set_defaults(run=run)
    if store:
        flags.text("store", "STORE", "the study's folder, such as study.zarr")
    return flags


def given(args: Args, *names: str) -> dict[str, Any]:
    """Return these options without those left out, so that a function's defaults apply."""
    return {name: value for name in names if (value := getattr(args, name)) is not None}


def keywords_for(function: Callable[..., Any], args: Args) -> dict[str, Any]:
    """Return the options given that are named like a parameter of `function`.

    `memory` and `workers` are left to `resources`.
    """
    import inspect

    names = [name for name in inspect.signature(function).parameters if name in args]
    return given(args, *(name for name in names if name not in ("memory", "workers")))


def call(function: Callable[..., T], args: Args, **others: Any) -> T:
    """Call a function with the options that it takes, and with `others`, which override them."""
    return function(**keywords_for(function, args) | others)


def add_measure(flags: Flags, help: str = "a measure of the store") -> None:
    flags.text("measure", "MEASURE", help)


def add_name(flags: Flags, what: str) -> None:
    """Add --name and --overwrite for the `what` that a command saves, such as a "result"."""
    flags.text("--name", "NAME", f"what to call the {what}", required=True)
    add_overwrite(flags, f"replace a {what} of that name")


def add_overwrite(flags: Flags, help: str) -> None:
    flags.switch("--overwrite", help)


def add_where(flags: Flags) -> None:
    """Add --where and --include-failed, which choose scans."""
    flags.text("--where", "EXPR", "keep scans for which this holds: 'age > 20'")
    flags.switch("--include-failed", "keep scans that were rated as failed")


def add_participant_label(flags: Flags) -> None:
    flags.many("--participant-label", "ID", "only these participants")


def add_mask(
    flags: Flags,
    help: str = "use only where this file is not 0; once per hemisphere for surfaces",
) -> None:
    flags.repeated("--mask", "FILE", help)


def add_zero_is_missing(flags: Flags) -> None:
    flags.switch(
        "--zero-is-missing", "take 0 in a map for missing, as on a medial wall or around a brain"
    )


def add_atlas(flags: Flags, purpose: str, required: bool = False) -> None:
    flags.repeated(
        "--atlas",
        "ATLAS",
        f"{purpose}: glasser, yeo7, yeo17, a stored atlas, or a file (once per hemisphere)",
        required=required,
    )


def add_shuffles(flags: Flags, default: int = 0, purpose: str = "family-wise p-values") -> None:
    """Add --permutations and --seed."""
    flags.defaulted("--permutations", "N", default, f"shuffles for {purpose}")
    add_seed(flags)


def add_seed(flags: Flags) -> None:
    flags.defaulted("--seed", "N", 0, "fixes all random draws")


def add_table_options(flags: Flags) -> None:
    """Add the flags that say how to read a table with a row per participant or scan."""
    flags.text("--id-column", "COL", "the column of participant IDs")
    flags.text("--session-column", "COL", "the column of sessions or visits")
    flags.many("--na-values", "TEXT", "further cell values that mean missing, such as -9999")
    flags.switch("--skip-bad", "go on without odd files or rows")


def add_encoding(flags: Flags) -> None:
    flags.text(
        "--encoding", "ENCODING", "the encoding of a table that is not UTF-8, such as cp1251"
    )


def add_blocks(flags: Flags) -> None:
    """Add --blocks and --whole-blocks, which name exchangeability blocks."""
    flags.repeated(
        "--blocks",
        "COL",
        "shuffle only within these blocks, such as site; repeat it to nest blocks",
        default=[],
    )
    flags.repeated(
        "--whole-blocks",
        "COL",
        "move these blocks as wholes, such as family; repeat it to nest blocks",
        default=[],
    )


def add_spheres(flags: Flags) -> None:
    """Add the flags that resample surface data from one mesh to another."""
    group = flags.group("resampling between meshes")
    group.text(
        "--sphere",
        "PATTERN",
        "the scans' registered spheres: 'fs/{subject}/surf/{hemi}.sphere.reg'",
    )
    group.text(
        "--to-sphere",
        "PATTERN",
        "the mesh to resample to: fsaverage5, fs_LR, or its spheres, with {hemi} "
        "(default: fsaverage5 for surface data, fs_LR for volumes)",
    )
    group.text(
        "--area-surface",
        "PATTERN",
        "anatomical surfaces with the vertices of --sphere, to weight them by true area",
    )
