"""`brainlake serve` starts the web app."""

from brainlake.cli import options


def register(commands: options.Commands) -> None:
    parser = options.add_command(commands, "serve", run, "Browse QC and results in a web app.")
    parser.add_argument(
        "--port",
        metavar="N",
        type=int,
        help="the port to listen on (default: 5006, or any free one if that is taken)",
    )
    parser.add_argument("--read-only", action="store_true", help="allow no ratings or imports")
    parser.add_argument(
        "--host", default="127.0.0.1", help="the address to listen on (default: %(default)s)"
    )
    parser.add_argument(
        "--prefix",
        metavar="PATH",
        default="",
        help="the path that a proxy passes on: /node/n1/5006",
    )
    parser.add_argument(
        "--allow-origin",
        metavar="HOST[:PORT]",
        help="the name under which browsers reach a proxy",
        **options.REPEATED,
    )


def run(args: options.Args) -> None:
    from brainlake.cli.console import say
    from brainlake.pipeline.study import Study

    root = Study(args.store).path
    from brainlake.dashboards.app.server import serve

    def announce(url: str, read_only: bool) -> None:
        mode = " read-only" if read_only else ""
        say(f"Serving {root}{mode}. Ctrl-C stops it. Open:\n\n  {url}\n")

    options.call(serve, args, root=root, announce=announce, origins=args.allow_origin)
