"""`brainlake demo` simulates a small study and takes it through the usual commands."""

import shlex
from pathlib import Path

from brainlake.cli import options
from brainlake.cli.console import say


def register(commands: options.Commands) -> None:
    summary = "Simulate a small study, ingest it, test it and serve the app."
    flags = options.add_command(commands, "demo", run, summary, store=False)
    flags.text(
        "folder",
        "DIR",
        "a new folder for the files and the store (default: %(default)s)",
        nargs="?",
        default="brainlake-demo",
    )
    flags.switch("--no-serve", "stop before starting the app")


def steps(files: Path, store: str) -> list[list[str]]:
    """Return the commands that a user would type for the same study."""
    thickness = f"{files}/{{subject}}/{{subject}}_hemi-{{hemi}}_thickness.shape.gii"
    fa = f"{files}/{{subject}}/{{subject}}_FA.nii.gz"
    rest = f"{files}/{{subject}}/{{subject}}_task-rest_bold.dtseries.nii"
    motion = f"{files}/{{subject}}/{{subject}}_task-rest_motion.tsv"
    model = "age + sex + group + site"
    shuffled = ["--permutations", "2000", "--overwrite"]
    members = ["--where", 'group == "control" and site == "east"']
    held_out = ["--members", "drop"]
    groups = ["group + age", "--test", "group", *shuffled]
    return [
        ["ingest", store, thickness, "--name", "thickness", "--units", "mm"],
        ["ingest", store, fa, "--name", "fa"],
        ["ingest", store, rest, "--name", "rest", "--confounds", motion],
        ["participants", store, f"{files}/participants.tsv"],
        ["qc", store],
        ["glm", store, "thickness", model, "--test", "age", "--name", "thickness_age", *shuffled],
        ["glm", store, "fa", model, "--test", "group", "--name", "fa_group", *shuffled],
        ["sync", "atlas", store, "rest", *members, "--name", "rest_atlas", "--overwrite"],
        ["sync", "distance", store, "rest", *held_out, "--name", "rest_distance", "--overwrite"],
        ["glm", store, "rest_distance", *groups, "--name", "rest_distance_group"],
        ["sync", "pairwise", store, "rest", *groups, "--name", "rest_pairs_group"],
        ["info", store],
    ]


def run(args: options.Args) -> int:
    from brainlake.cli.main import main
    from brainlake.formats.paths import as_path
    from brainlake.pipeline.ingestion.simulated_study import write_simulated_study

    folder = as_path(args.folder)
    say(f"Writing a simulated study to {folder}. None of it comes from real people.")
    files = write_simulated_study(folder)
    store = str(folder / "simulated.zarr")
    serve = ["serve", store]
    for words in steps(files, store) + ([] if args.no_serve else [serve]):
        say(f"\n$ brainlake {shlex.join(words)}")
        if status := main(words):
            return status
    if args.no_serve:
        say(f"\nTo browse it: brainlake {shlex.join(serve)}")
    return 0
