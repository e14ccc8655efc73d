"""An argument parser with short usage lines, and errors that say what to type instead."""

import argparse
import difflib
import math
import sys
from collections.abc import Iterable
from typing import Any


class Parser(argparse.ArgumentParser):
    """A parser that takes flags and positional arguments in any order, and suggests near names."""

    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a later flag shares its start.
        super().__init__(allow_abbrev=False, **options)
        self.register("type", float, _number)
        self._mixing = False

    def format_usage(self) -> str:
        self.usage = self._short_usage()
        return super().format_usage()

    def format_help(self) -> str:
        self.usage = self._short_usage()
        return super().format_help()

    def parse_known_args(  # type: ignore[override]
        self, args: Iterable[str] | None = None, namespace: Any = None
    ) -> tuple[argparse.Namespace, list[str]]:
        """Parse the words and refuse unknown ones, so that a command answers for its own."""
        words = list(sys.argv[1:] if args is None else args)
        if self._mixing:
            return super().parse_known_args(words, namespace)
        self._check_choice(words)
        greedy = any(a.nargs in (argparse.PARSER, argparse.REMAINDER) for a in self._actions)
        # Mixed parsing loses a leading "--", and hides the positional arguments from --help.
        if greedy or {"--", "-h", "--help"} & set(words):
            found, unknown = super().parse_known_args(words, namespace)
        else:
            # Plain parsing refuses an optional argument after a flag: STORE --out FILE RESULT.
            self._mixing, self.usage = True, self._short_usage()
            try:
                found, unknown = self.parse_known_intermixed_args(words, namespace)
            finally:
                self._mixing = False
        if unknown:
            self.error(f"unrecognized arguments: {' '.join(unknown)}.{self._advice(unknown[0])}")
        return found, []

    def _short_usage(self) -> str:
        """Return only what must be given, in order. argparse would list every flag first."""
        if self._mixing and self.usage:
            return self.usage
        needed = [_shown(action) for action in self._actions if not action.option_strings]
        needed += [
            _shown(action) for action in self._actions if action.option_strings and action.required
        ]
        return " ".join(["%(prog)s", *needed, "" if subcommands(self) else "[options]"]).rstrip()

    def _check_choice(self, words: list[str]) -> None:
        """Refuse a first word that is no subcommand, and say what was probably meant."""
        choices = list(subcommands(self))
        if not (choices and words) or words[0] in choices or words[0].startswith("-"):
            return
        if later := [word for word in words if word in choices]:
            self.error(f"{later[0]} comes first, as in: {self.prog} {later[0]} {words[0]} ...")
        advice = _nearest(words[0], choices)
        self.error(f"there is no {words[0]!r}.{advice} Choose from: {', '.join(choices)}.")

    def _advice(self, word: str) -> str:
        if not word.startswith("--"):
            return " Put quotes around a formula, a condition, a pattern or a path with spaces."
        flags = [flag for action in self._actions for flag in action.option_strings]
        return (
            _nearest(word.partition("=")[0], flags) or f" `{self.prog} --help` lists the options."
        )


def subcommands(parser: argparse.ArgumentParser) -> dict[str, argparse.ArgumentParser]:
    """Return the parser of each command directly under `parser`, by name."""
    # argparse has no public way to look into a parser.
    groups = (a for a in parser._actions if isinstance(a, argparse._SubParsersAction))
    return {name: sub for group in groups for name, sub in group.choices.items()}


def _shown(action: argparse.Action) -> str:
    """Return an argument as a usage line writes it, such as `--name NAME` or `[FILE ...]`."""
    name = str(action.metavar or action.dest.upper())
    if action.option_strings:
        return f"{action.option_strings[0]} {name}"
    forms = {"?": f"[{name}]", "*": f"[{name} ...]", "+": f"{name} ...", "A...": f"{name} ..."}
    return forms.get(str(action.nargs), name)


def _nearest(word: str, choices: list[str]) -> str:
    starting = [choice for choice in choices if choice.startswith(word.lower())]
    close = starting or difflib.get_close_matches(word.lower(), choices, n=1, cutoff=0.7)
    return f" Did you mean {' or '.join(close)}?" if close else ""


def _number(text: str) -> float:
    """Read a float, and refuse NaN."""
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if math.isnan(value):
        raise argparse.ArgumentTypeError(f"expected a number such as 0.5, not {text!r}")
    return value
