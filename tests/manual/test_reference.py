"""The reference leaves no argument unexplained, and the manual names no flag that is gone."""

import re
from pathlib import Path

import pytest

from docs.hooks import api, commands

ROOT = Path(__file__).parents[2]
PARSERS = {parser.prog: parser for parser in commands.commands()}


@pytest.mark.parametrize("command", PARSERS)
def test_every_argument_of_a_command_has_help(command):
    assert PARSERS[command].description
    arguments = commands.arguments(PARSERS[command])
    assert not [argument.name for argument in arguments if not argument.meaning]


def test_every_public_argument_is_described():
    page = (ROOT / "docs/reference/api.md").read_text("utf-8")
    shared = {
        name
        for cell in re.findall(r"^\| `.+?` \|", page, re.M)
        for name in re.findall(r"\w+", cell)
    }
    lacking = {}
    for name, item in api.public():
        text, known = item.__doc__ or "", set(shared)
        if pointer := api.COMMAND.search(text):
            arguments = commands.arguments(PARSERS[f"brainlake {pointer[1]}"])
            known |= {argument.name.strip("-").replace("-", "_").lower() for argument in arguments}
        known |= set(re.findall(r"\w+", text))
        signature = api.signature(item)
        if unnamed := [
            key for key in (signature.parameters if signature else ()) if key not in known
        ]:
            lacking[name] = unnamed
        elif not text:
            lacking[name] = "no docstring"
    assert not lacking


# These pages also name the flags of other programs.
_FOREIGN = {"prep.md", "from-randomise.md", "architecture.md", "benchmarks.md"}


def test_every_flag_in_the_prose_exists():
    actions = (action for parser in PARSERS.values() for action in parser._actions)
    flags = {flag for action in actions for flag in action.option_strings}
    unknown = {
        (path.name, flag)
        for path in [ROOT / "README.md", *ROOT.glob("docs/**/*.md")]
        if path.name not in _FOREIGN
        for code in re.findall(r"`([^`]+)`", re.sub(r"(?s)```.*?```", "", path.read_text("utf-8")))
        for flag in re.findall(r"(?<![\w=-])--[a-z][\w-]*", code)
        if flag not in flags
    }
    assert not unknown
