from contextlib import chdir

from brainlake.cli import options
from brainlake.errors import BrainlakeError
from brainlake.store.layout import as_root


def register(commands: options.Commands) -> None:
    summary = "Run a study file or a BrainSuite model specification, redoing only what is stale."
    flags = options.add_command(commands, "run", run, summary)
    flags.text("spec", "SPEC.json", "a study file, or a BrainSuite model specification")
    flags.text(
        "--derivatives",
        "DIR",
        "BrainSuite's output folder, to ingest what a specification needs from it",
    )
    flags.text("--out", "DIR", "where a specification's relative out_dir lies", default=".")
    options.add_overwrite(flags, "compute everything again, and replace what has the same names")
    options.add_resources(flags)


def run(args: options.Args) -> int:
    from brainlake.cli.main import build_parser, main
    from brainlake.cli.store_argument import check_comes_first
    from brainlake.cli.study_file import read_steps, run_steps
    from brainlake.formats.faults import check_present, naming
    from brainlake.formats.paths import as_path
    from brainlake.formats.side_files.sidecars import read_sidecar

    check_comes_first(args.store, [args.spec])
    file = as_path(args.spec)
    with naming(file):
        check_present(file)
        content = read_sidecar(file)
    if "BrainSuite" in content:
        from brainlake.cli.brainsuite_spec import run_specification

        with options.resources(args) as resources:
            places = args.derivatives, as_path(args.out)
            run_specification(args.store, content, file, *places, args.overwrite, resources)
        return 0
    if args.derivatives:
        raise BrainlakeError("--derivatives is for BrainSuite specifications. List it in sources.")
    steps, args.store = read_steps(content, file, build_parser()), str(as_root(args.store))
    # A study file's paths are relative to it, also for the workers that are started next.
    with chdir(file.parent), options.resources(args) as resources:
        return run_steps(args.store, steps, args.overwrite, resources, main)
