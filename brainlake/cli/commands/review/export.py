"""`brainlake export` writes a result or a measure as files for other programs."""

import brainlake
from brainlake.cli import options
from brainlake.cli.console import say
from brainlake.errors import counted, listed


def register(commands: options.Commands) -> None:
    summary = "Write a result or measure as NIfTI, GIFTI, CIFTI or TSV."
    flags = options.add_command(commands, "export", run, summary)
    flags.text("name", "NAME", "a result or a measure")
    flags.text("folder", "DIR", "the folder to write to, made if need be")
    options.add_where(flags)
    flags.text(
        "--format",
        "{dfs,tvb}",
        "dfs: surface maps for BrainSuite; tvb: connectomes for TheVirtualBrain",
    )
    flags.repeated(
        "--mesh", "FILE", "for --format dfs: the surface to write on, once per hemisphere"
    )
    options.add_overwrite(flags, "replace files of the same names")
    tvb = flags.group("with --format tvb, where NAME holds connection weights")
    tvb.text("--lengths", "MEASURE", "the tracts' lengths, in mm")
    tvb.text("--series", "MEASURE", "the same regions' time series")
    options.add_atlas(tvb, "for the regions' centres")
    tvb.text("--centres", "TABLE", "the regions' centres: columns region, x, y and z")
    options.add_resources(flags)


def run(args: options.Args) -> None:
    with options.resources(args) as resources:
        paths = options.call(brainlake.export, args, **resources)
    say(f"Wrote {counted(len(paths), 'file')} to {args.folder}: {listed(p.name for p in paths)}")
