"""The few shapes that the arguments of commands have."""

from collections.abc import Sequence
from typing import Any


class Flags:
    """Adds arguments to a parser, or to one of its groups. `more` goes on to `add_argument`."""

    def __init__(self, parser: Any) -> None:
        self.parser = parser
        self.add = parser.add_argument  # for an argument of no common shape

    def group(self, title: str, description: str | None = None) -> "Flags":
        """Start a titled section of --help."""
        return Flags(self.parser.add_argument_group(title, description))

    def one_of(self, required: bool = False) -> "Flags":
        """Start a set of flags that exclude each other."""
        return Flags(self.parser.add_mutually_exclusive_group(required=required))

    def switch(self, flag: str, help: str) -> None:
        """Add a flag that takes no value."""
        self.add(flag, action="store_true", help=help)

    def text(self, name: str, metavar: Any, help: str, **more: Any) -> None:
        """Add a flag or a positional argument that takes text."""
        self.add(name, metavar=metavar, help=help, **more)

    def integer(self, flag: str, metavar: str, help: str, **more: Any) -> None:
        self.text(flag, metavar, help, type=int, **more)

    def number(self, flag: str, metavar: str, help: str, **more: Any) -> None:
        self.text(flag, metavar, help, type=float, **more)

    def numbers(self, flag: str, metavars: Sequence[str], help: str, **more: Any) -> None:
        """Add a flag that takes one number for each of `metavars`."""
        self.text(flag, metavars, help, type=float, nargs=len(metavars), **more)

    def defaulted(self, flag: str, metavar: str, default: object, help: str) -> None:
        """Add a flag that takes the type of its default, and whose help ends by stating it."""
        help = f"{help} (default: %(default)s)"
        self.text(flag, metavar, help, type=type(default), default=default)

    def choice(self, flag: str, choices: Sequence[object], help: str, **more: Any) -> None:
        """Add a flag that takes one of `choices`, which are all words or all integers."""
        self.add(flag, choices=choices, type=type(choices[0]), help=help, **more)

    def repeated(self, flag: str, metavar: str, help: str, **more: Any) -> None:
        """Add a flag that gathers a list, of one value each time that it is given."""
        self.text(flag, metavar, help, action="append", **more)

    def many(self, flag: str, metavar: str | None, help: str, **more: Any) -> None:
        """Add a flag that gathers a list, of one or more values each time that it is given."""
        self.text(flag, metavar, help, **{"action": "extend", "nargs": "+", "default": []} | more)
