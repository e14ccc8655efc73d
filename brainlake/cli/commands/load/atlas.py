"""`brainlake atlas` adds, lists and compares atlases."""

from brainlake.cli import options
from brainlake.cli.text.tables import add_out, say_or_write
from brainlake.errors import counted, listed


def register(commands: options.Commands) -> None:
    summary = "Add, list and compare atlases."
    actions = commands.add_parser("atlas", help=summary, description=summary).add_subparsers(
        title="actions", metavar="ACTION", required=True
    )
    parser = options.add_command(actions, "add", add, "Keep an atlas in the store.")
    parser.add_argument(
        "files", metavar="FILE", nargs="+", help="a dlabel, a label volume, or lh and rh annots"
    )
    options.add_name(parser, "region atlas")
    parser.add_argument("--labels", metavar="TABLE", help="label numbers and their names")
    parser.add_argument("--map", help="which map of several: its name, or its number from 1")

    options.add_command(actions, "list", list_all, "List the built-in and stored atlases.")

    summary = "Say how each region of one atlas is divided among those of another."
    parser = options.add_command(actions, "overlap", overlap, summary)
    parser.add_argument("atlas", metavar="ATLAS", help="the atlas to divide: a name or a file")
    parser.add_argument("other", metavar="OTHER", help="the atlas to divide it by")
    options.add_defaulted(
        parser, "--min-share", "SHARE", 0.05, "the smallest share of a region to list"
    )
    add_out(parser)


def add(args: options.Args) -> None:
    from brainlake.cli.console import say
    from brainlake.pipeline.maps.atlases import add_atlas
    from brainlake.store.atlases import load_atlas
    from brainlake.store.layout import as_root

    options.call(add_atlas, args)
    atlas = load_atlas(as_root(args.store), args.name)
    regions = f"{counted(len(atlas.names), 'region')} ({listed(atlas.names, 3)})"
    say(f"{atlas.name}: {regions} on {atlas.space.describe()}.")


def list_all(args: options.Args) -> None:
    import pandas as pd

    from brainlake.cli.console import say_table
    from brainlake.pipeline.maps.atlases import atlas_names, find_atlas
    from brainlake.pipeline.study import Study

    root = Study(args.store).path
    atlases = [find_atlas(name, root) for name in atlas_names(root)]
    rows = [(atlas.name, len(atlas.names), atlas.space.describe()) for atlas in atlases]
    say_table(pd.DataFrame(rows, columns=["atlas", "regions", "on"]))


def overlap(args: options.Args) -> None:
    from brainlake.pipeline.maps.overlap import atlas_overlap

    say_or_write(options.call(atlas_overlap, args), args)
