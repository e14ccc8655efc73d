from brainlake.cli import deriving, options
from brainlake.errors import counted, listed


def register(commands: options.Commands) -> None:
    summary = "Write connectomes, time series and FC for TheVirtualBrain."
    parser = options.add_command(commands, "export-tvb", run, summary)
    parser.add_argument("weights", metavar="WEIGHTS", help="a measure of connection weights")
    parser.add_argument("folder", metavar="DIR")
    parser.add_argument("--lengths", metavar="MEASURE", help="of the tracts, in mm")
    parser.add_argument("--series", metavar="MEASURE", help="the same regions' time series")
    deriving.add_atlas(parser, "for the regions' centres")
    parser.add_argument("--centres", metavar="TABLE", help="with the columns region, x, y and z")
    options.add_where(parser)
    options.add_overwrite(parser, "replace files of the same names")
    options.add_resources(parser)


def run(args: options.Args) -> None:
    from brainlake.cli.console import say
    from brainlake.pipeline.tvb import export_tvb

    chosen = deriving.chosen(args, "lengths", "series", "atlas", "centres", "where", "overwrite")
    with options.resources(args) as resources:
        paths = export_tvb(args.store, args.weights, args.folder, **chosen, **resources)
    say(f"Wrote {counted(len(paths), 'file')} to {args.folder}: {listed(p.name for p in paths)}")
