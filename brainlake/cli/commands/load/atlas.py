"""`brainlake atlas` adds, lists and compares atlases."""

import brainlake
from brainlake.cli import options
from brainlake.cli.console import say, say_table
from brainlake.cli.text.tables import add_out, say_or_write
from brainlake.errors import counted, listed
from brainlake.store.layout import as_root


def register(commands: options.Commands) -> None:
    summary = "Add, list and compare atlases."
    actions = commands.add_parser("atlas", help=summary, description=summary).add_subparsers(
        title="actions", metavar="ACTION", required=True
    )
    flags = options.add_command(actions, "add", add, "Keep an atlas in the store.")
    flags.text("files", "FILE", "a dlabel, a label volume, or lh and rh annots", nargs="+")
    options.add_name(flags, "region atlas")
    flags.text("--labels", "TABLE", "label numbers and their names")
    flags.text("--map", "MAP", "which map of several: its name, or its number from 1")

    options.add_command(actions, "list", list_all, "List the built-in and stored atlases.")

    summary = "Say how each region of one atlas is divided among those of another."
    flags = options.add_command(actions, "overlap", overlap, summary)
    flags.text("atlas", "ATLAS", "the atlas to divide: a name or a file")
    flags.text("other", "OTHER", "the atlas to divide it by")
    flags.defaulted("--min-share", "SHARE", 0.05, "the smallest share of a region to list")
    add_out(flags)


def add(args: options.Args) -> None:
    from brainlake.store.atlases import load_atlas

    options.call(brainlake.add_atlas, args)
    atlas = load_atlas(as_root(args.store), args.name)
    regions = f"{counted(len(atlas.names), 'region')} ({listed(atlas.names, 3)})"
    say(f"{atlas.name}: {regions} on {atlas.space.describe()}.")


def list_all(args: options.Args) -> None:
    import pandas as pd

    from brainlake.pipeline.maps.atlases import atlas_names, find_atlas

    root = brainlake.Study(args.store).path
    atlases = [find_atlas(name, root) for name in atlas_names(root)]
    rows = [(atlas.name, len(atlas.names), atlas.space.describe()) for atlas in atlases]
    say_table(pd.DataFrame(rows, columns=["atlas", "regions", "on"]))


def overlap(args: options.Args) -> None:
    say_or_write(options.call(brainlake.atlas_overlap, args), args)
