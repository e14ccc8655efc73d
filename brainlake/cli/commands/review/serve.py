"""`brainlake serve` starts the web app."""

import brainlake
from brainlake.cli import options
from brainlake.cli.console import say


def register(commands: options.Commands) -> None:
    flags = options.add_command(commands, "serve", run, "Browse QC and results in a web app.")
    flags.integer(
        "--port", "N", "the port to listen on (default: 5006, or any free one if that is taken)"
    )
    flags.switch("--read-only", "allow no ratings or imports")
    flags.defaulted("--host", "HOST", "127.0.0.1", "the address to listen on")
    flags.text("--prefix", "PATH", "the path that a proxy passes on: /node/n1/5006", default="")
    flags.repeated(
        "--allow-origin", "HOST[:PORT]", "the name under which browsers reach a proxy", default=[]
    )


def run(args: options.Args) -> None:
    root = brainlake.Study(args.store).path
    from brainlake.dashboards.app.server import serve

    def announce(url: str, read_only: bool) -> None:
        mode = " read-only" if read_only else ""
        say(f"Serving {root}{mode}. Ctrl-C stops it. Open:\n\n  {url}\n")

    options.call(serve, args, root=root, announce=announce, origins=args.allow_origin)
