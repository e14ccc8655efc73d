"""Runs a study file for `brainlake run`: commands as JSON, of which only the stale are redone."""

import argparse
import os
import re
import shlex
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from brainlake.cli.console import say
from brainlake.cli.parser import subcommands
from brainlake.errors import BrainlakeError, FormatError, listed, unknown_name
from brainlake.formats.side_files.sidecars import as_word
from brainlake.pipeline.study import Study
from brainlake.store import layout
from brainlake.store.run_records import read_records, record_step

# Each section, in the order in which they run, and the command that its steps default to.
SECTIONS = {"sources": "ingest", "participants": "participants", "derived": "", "analyses": "glm"}
# Commands that skip what they already have. They are never told to overwrite.
_INCREMENTAL = ("ingest", "participants")
_NOT_STEPS = ("run", "serve", "demo", "link", "prep")
_NOT_KEYS = (
    "help",
    "store",
    "overwrite",
    "watch",
    "cluster",
    "memory",
    "workers",
    "show_job_script",
)


@dataclass(frozen=True)
class StudyStep:
    """One entry of a study file, as the words of a command."""

    command: list[str]
    arguments: list[str]  # after the store
    name: str | None
    flags: frozenset[str]  # all that the command takes, given or not

    @property
    def state(self) -> list[str]:
        """The step as written, with the size and time of any file that it names, such as a mask."""
        paths = (os.path.expanduser(word.rpartition("=")[2]) for word in self.arguments)  # noqa: PTH111
        # Most words are no paths, and Path would raise on some of those.
        files = [os.stat(path) for path in paths if os.path.isfile(path)]  # noqa: PTH113, PTH116
        return [*self.command, *self.arguments, *(f"{f.st_size}:{f.st_mtime_ns}" for f in files)]


def read_steps(
    content: dict[str, Any], file: Path, parser: argparse.ArgumentParser
) -> list[StudyStep]:
    """Turn a study file's content into steps, in running order. Refuse any with a mistake."""
    for section in content.keys() - SECTIONS.keys():
        raise FormatError(f"{file}: {unknown_name('section', section, ['BrainSuite', *SECTIONS])}")
    steps = []
    for section, default in SECTIONS.items():
        entries = content.get(section, [])
        for number, entry in enumerate(entries if isinstance(entries, list) else [entries], 1):
            try:
                steps.append(_step(_as_keys(entry, section), default, parser))
            except BrainlakeError as error:
                raise FormatError(f"{file}, entry {number} of {section}: {error}") from None
    names = [step.name for step in steps if step.name and step.command[0] not in _INCREMENTAL]
    if repeated := {name for name in names if names.count(name) > 1}:
        raise FormatError(f"{file} makes {listed(repeated)} more than once.")
    if not steps:
        raise FormatError(f"{file} lists nothing to do. Its sections are: {listed(SECTIONS)}.")
    return steps


def _as_keys(entry: Any, section: str) -> dict[str, Any]:
    short = {"sources": "sources", "participants": "tables"}
    if isinstance(entry, str) and section in short:
        return {short[section]: entry}
    if not isinstance(entry, dict):
        raise FormatError("It must be an object of keys and values.")
    return {key.replace("-", "_"): value for key, value in entry.items()}


def _step(keys: dict[str, Any], default: str, parser: argparse.ArgumentParser) -> StudyStep:
    """Turn an entry's keys into a command's words. `default` is its section's usual command."""
    command = str(keys.pop("command", default) or f"derive {keys.pop('method', '')}").split()
    for word in command:
        choices = {n: p for n, p in subcommands(parser).items() if n not in _NOT_STEPS}
        if word not in choices:
            raise FormatError(unknown_name("command", word, choices))
        parser = choices[word]
    if choices := subcommands(parser):
        raise FormatError(f"{' '.join(command)} needs a method: {listed(choices, 30)}.")
    actions = {_key(action): action for action in parser._actions}
    known = [k for k, a in actions.items() if k not in _NOT_KEYS and "job_option" not in a.dest]
    for key in keys.keys() - set(known):
        raise FormatError(unknown_name("key", key, known))
    if "store" not in actions:
        raise FormatError(f"{' '.join(command)} works on no store.")
    required = [key for key in known if actions[key].required and actions[key].nargs != "*"]
    if lacking := [k for k in required if keys.get(k) in (None, "", [])]:
        raise FormatError(f"It lacks: {listed(lacking)}.")
    given = [(actions[key], keys[key]) for key in known if keys.get(key) is not None]
    flags = [
        word for action, value in given if action.option_strings for word in _flag(action, value)
    ]
    positional = [w for action, value in given if not action.option_strings for w in _words(value)]
    parser.error = _refuse  # type: ignore[method-assign]
    parsed = parser.parse_args(["STORE", *map(_not_a_flag, positional), *flags])
    name = parsed.name if "name" in keys else None
    return StudyStep(command, positional + flags, name, frozenset(actions))


def _not_a_flag(word: str) -> str:
    if re.fullmatch(r"-(-.*|[^\d.\s]\S*)", word, re.DOTALL):
        raise FormatError(f"{word!r} looks like a flag. Write options as keys.")
    return word


def _refuse(message: str) -> Any:
    raise FormatError(f"{message}.")


def _key(action: argparse.Action) -> str:
    return _long_flag(action)[2:].replace("-", "_") if action.option_strings else action.dest


def _long_flag(action: argparse.Action) -> str:
    return next(flag for flag in action.option_strings if flag.startswith("--"))


def _words(value: Any) -> list[str]:
    values = value if isinstance(value, list) else [value]
    if not all(
        isinstance(item, str | int | float) and not isinstance(item, bool) for item in values
    ):
        raise FormatError(f"{value!r} is neither text nor a number.")
    return [as_word(item) for item in values]


def _flag(action: argparse.Action, value: Any) -> Iterator[str]:
    """Yield the words that give a flag this value."""
    flag = _long_flag(action)
    if action.nargs == 0:
        if value not in (True, False):
            raise FormatError(f"{_key(action)} must be true or false, not {value!r}.")
        if value or isinstance(action, argparse.BooleanOptionalAction):
            yield flag if value else f"--no-{flag[2:]}"
    elif isinstance(action, argparse._AppendAction) and not isinstance(action.nargs, int):
        yield from (f"{flag}={word}" for word in _words(value))
    elif len(words := _words(value)) == 1:
        yield f"{flag}={words[0]}"
    else:
        yield from (flag, *map(_not_a_flag, words))


def run_steps(
    store: str,
    steps: list[StudyStep],
    overwrite: bool,
    resources: dict[str, Any],
    main: Callable[[list[str]], int],
) -> int:
    """Run each step that is not up to date through `main`. Stop at a failure, with its status."""
    root = layout.as_root(store)
    for step in steps:
        words = [*step.command, str(root), *step.arguments]
        tracked = step.name if step.command[0] not in _INCREMENTAL else None
        earlier = read_records(root).get(tracked) if tracked else None
        result = Study(root).info()["results"].get(tracked) if earlier else None
        if result and earlier == step.state and not result["stale"] and not overwrite:
            say(f"{tracked} is up to date.")
            continue
        # A measure whose step is unchanged computes only its new and changed scans.
        redo = earlier is not None and (result or earlier != step.state)
        output = not step.name and step.command[0] not in _INCREMENTAL
        if "overwrite" in step.flags and (redo or output or (tracked and overwrite)):
            words.append("--overwrite")
        words += [f"--{k}={v}" for k, v in resources.items() if v is not None and k in step.flags]
        say(f"$ brainlake {shlex.join(words)}")
        if status := main(words):
            return status
        if tracked:
            record_step(root, tracked, step.state)
    return 0
