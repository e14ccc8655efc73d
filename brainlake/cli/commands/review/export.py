"""`brainlake export` writes a result or a measure as files for other programs."""

from brainlake.cli import options
from brainlake.errors import counted, listed


def register(commands: options.Commands) -> None:
    summary = "Write a result or measure as NIfTI, GIFTI, CIFTI or TSV."
    parser = options.add_command(commands, "export", run, summary)
    parser.add_argument("name", metavar="NAME", help="a result or a measure")
    parser.add_argument("folder", metavar="DIR", help="the folder to write to, made if need be")
    options.add_where(parser)
    parser.add_argument(
        "--format",
        metavar="{dfs,tvb}",
        help="dfs: surface maps for BrainSuite; tvb: connectomes for TheVirtualBrain",
    )
    parser.add_argument(
        "--mesh",
        metavar="FILE",
        action="append",
        help="for --format dfs: the surface to write on, once per hemisphere",
    )
    options.add_overwrite(parser, "replace files of the same names")
    tvb = parser.add_argument_group("with --format tvb, where NAME holds connection weights")
    tvb.add_argument("--lengths", metavar="MEASURE", help="the tracts' lengths, in mm")
    tvb.add_argument("--series", metavar="MEASURE", help="the same regions' time series")
    options.add_atlas(tvb, "for the regions' centres")
    tvb.add_argument(
        "--centres", metavar="TABLE", help="the regions' centres: columns region, x, y and z"
    )
    options.add_resources(parser)


def run(args: options.Args) -> None:
    from brainlake.cli.console import say
    from brainlake.pipeline.export.job import export

    with options.resources(args) as resources:
        paths = options.call(export, args, **resources)
    say(f"Wrote {counted(len(paths), 'file')} to {args.folder}: {listed(p.name for p in paths)}")
