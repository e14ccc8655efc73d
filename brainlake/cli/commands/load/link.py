"""`brainlake link` makes a writable store that reads from another."""

from brainlake.cli import options
from brainlake.cli.console import say


def register(commands: options.Commands) -> None:
    summary = "Make a local store for your results that reads from one you cannot write."
    flags = options.add_command(commands, "link", run, summary, store=False)
    flags.text("store", "NEW_STORE", "a new folder, such as mine.zarr")
    flags.text("base", "BASE", "a read-only store, or one at s3://")


def run(args: options.Args) -> None:
    from brainlake.store.disk.links import link

    link(args.store, args.base)
    say(f"{args.store} now shows all that {args.base} holds, and keeps what you add.")
