from brainlake.cli import options
from brainlake.errors import counted, listed


def register(commands: options.Commands) -> None:
    summary = "Write a result or measure as NIfTI, GIFTI, CIFTI, DFS or TSV."
    parser = options.add_command(commands, "export", run, summary)
    parser.add_argument("name", metavar="NAME", help="a result or a measure")
    parser.add_argument("folder", metavar="DIR")
    options.add_where(parser)
    parser.add_argument("--format", choices=("dfs",), help="surface maps for BrainSuite instead")
    parser.add_argument(
        "--mesh", metavar="FILE", action="append", help="for --format dfs, once per hemisphere"
    )
    options.add_overwrite(parser, "replace files of the same names")
    options.add_resources(parser)


def run(args: options.Args) -> None:
    from brainlake.cli.console import say
    from brainlake.pipeline.export import export

    chosen = {name: getattr(args, name) for name in ("where", "format", "mesh", "overwrite")}
    with options.resources(args) as resources:
        paths = export(args.store, args.name, args.folder, **chosen, **resources)
    say(f"Wrote {counted(len(paths), 'file')} to {args.folder}: {listed(p.name for p in paths)}")
