"""`brainlake link` makes a writable store that reads from another."""

from brainlake.cli import options


def register(commands: options.Commands) -> None:
    summary = "Make a local store for your results that reads from one you cannot write."
    parser = options.add_command(commands, "link", run, summary, store=False)
    parser.add_argument("store", metavar="NEW_STORE", help="a new folder, such as mine.zarr")
    parser.add_argument("base", metavar="BASE", help="a read-only store, or one at s3://")


def run(args: options.Args) -> None:
    from brainlake.cli.console import say
    from brainlake.store.disk.links import link

    link(args.store, args.base)
    say(f"{args.store} now shows all that {args.base} holds, and keeps what you add.")
