"""Writes the command reference from the argument parsers."""

import argparse
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from html import escape

from brainlake.cli import bids_app, main

MARK = "<!-- generated: commands -->"
# An argument that this many commands take, all in the same words, is described once.
_SHARED_FROM = 5


@dataclass(frozen=True)
class Argument:
    name: str
    spelling: str
    meaning: str
    group: str  # "" unless the parser gives it a heading


# argparse has no public way to look into a parser.
def commands() -> Iterator[argparse.ArgumentParser]:
    yield from _beneath(main.build_parser())
    yield bids_app.build_parser()


def _beneath(parser: argparse.ArgumentParser) -> Iterator[argparse.ArgumentParser]:
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for command in action.choices.values():
                yield command
                yield from _beneath(command)


def arguments(parser: argparse.ArgumentParser) -> Iterator[Argument]:
    formatter = parser._get_formatter()
    for group in parser._action_groups:
        heading = "" if group in (parser._positionals, parser._optionals) else group.title or ""
        for action in group._group_actions:
            if isinstance(action, argparse._HelpAction | argparse._SubParsersAction):
                continue
            flags = action.option_strings
            placeholder = action.dest.upper() if flags else action.dest
            values = "" if action.nargs == 0 else formatter._format_args(action, placeholder)
            values = re.sub(r" \[\S+ \.\.\.\]", "...", values).replace(",", ", ")
            spelling = f"{', '.join(flags)} {values}".strip()
            meaning = formatter._expand_help(action) if action.help else ""
            yield Argument(flags[0] if flags else spelling, spelling, meaning, heading)


def _shared(parsers: list[argparse.ArgumentParser]) -> list[Argument]:
    uses = defaultdict(list)
    for parser in parsers:
        for argument in arguments(parser):
            uses[argument.name].append(argument)
    return [same[0] for same in uses.values() if len(same) >= _SHARED_FROM and len({*same}) == 1]


def _literal(text: str) -> str:
    """Help is plain text, in which *, _ and | must not become markup."""
    marked = re.sub(r"(?<![\w=-])--[a-z][\w-]*(=\S+)?", r"<code>\g<0></code>", escape(text, False))
    marked = re.sub(r"`([^`]+)`", r"<code>\1</code>", marked)
    return re.sub(r"[*_|\[\]\\]", lambda match: f"&#{ord(match[0])};", marked)


def _table(rows: list[Argument]) -> Iterator[str]:
    for heading in dict.fromkeys(row.group for row in rows):
        yield f"\n| {heading[:1].upper() + heading[1:] or 'Argument'} | |\n|---|---|"
        for row in rows:
            if row.group == heading:
                yield f"| `{row.spelling}` | {_literal(row.meaning)} |"
    yield ""


def _section(parser: argparse.ArgumentParser, shared: list[Argument]) -> Iterator[str]:
    title = parser.prog.removeprefix("brainlake ")
    yield f"{'#' * (1 + len(title.split()))} {title}\n\n{_literal(parser.description or '')}\n"
    if not (rows := list(arguments(parser))):
        return
    required = {a.option_strings[0] for a in parser._actions if a.required and a.option_strings}
    words = [row.spelling for row in rows if not row.name.startswith("-")]
    words += [row.spelling for row in rows if row.name in required]
    yield f"```sh\n{parser.prog} {' '.join(words)}\n```"
    yield from _table([row for row in rows if row not in shared])
    flags = [row for row in rows if row in shared and row.name.startswith("-")]
    if names := dict.fromkeys(row.group.split(" (")[0] or f"`{row.name}`" for row in flags):
        yield f"[Shared options](#shared-options): {', '.join(names)}.\n"
    if parser.epilog:
        yield f"{_literal(parser.epilog)}\n"


def reference() -> str:
    parsers = list(commands())
    shared = _shared(parsers)
    lines = ["## Shared options", *_table(shared)]
    return "\n".join([*lines, *(line for parser in parsers for line in _section(parser, shared))])


def on_page_markdown(markdown: str, **_: object) -> str:
    return markdown.replace(MARK, reference()) if MARK in markdown else markdown
