"""`brainlake verify` reads a whole store and reports any damage."""

import brainlake
from brainlake.cli import options
from brainlake.cli.console import say
from brainlake.errors import DamagedStoreError, counted


def register(commands: options.Commands) -> None:
    summary = "Read the whole store, and report anything missing or damaged."
    options.add_resources(options.add_command(commands, "verify", run, summary))


def run(args: options.Args) -> None:
    from brainlake.pipeline.execution.runner import Runner
    from brainlake.store.verify import verify_store

    study = brainlake.Study(args.store)
    with options.resources(args) as resources:
        problems = verify_store(study.path, Runner(**resources))
    for problem in problems:
        say(problem)
    if problems:
        raise DamagedStoreError(
            f"Found {counted(len(problems), 'problem')}. Restore those files from a backup, or run "
            "the command that wrote them again: `ingest` as above, any other with --overwrite."
        )
    held = f"{counted(len(study.measures), 'measure')} and {counted(len(study.results), 'result')}"
    say(f"OK: {held} read, and every checksum matches.")
