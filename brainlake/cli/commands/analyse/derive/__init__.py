"""`brainlake derive`. Every module of this package is one of its methods."""

import pkgutil
from importlib import import_module

from brainlake.cli import options

# --help lists these first, in the order in which they are mostly used.
_ORDER = (
    *("project", "clean", "smooth", "gpdf", "parcellate"),
    *("connectivity", "seed", "alff", "reho", "join", "average"),
)


def register(commands: options.Commands) -> None:
    summary = "Compute a new measure from a stored one."
    again = "Run again, a method computes only the scans that are new or have changed."
    parser = commands.add_parser("derive", help=summary, description=f"{summary} {again}")
    methods = parser.add_subparsers(title="methods", metavar="METHOD", required=True)
    found = [module.name for module in pkgutil.iter_modules(__path__)]
    for name in sorted(found, key=lambda name: (*_ORDER, name).index(name)):
        import_module(f"{__name__}.{name}").register(methods)
