"""Everything public, a line each: commands, flags, functions and their arguments.

`python -m tests.interface.surface` adds what is new to released.txt. Lines never leave it.
"""

import inspect
from pathlib import Path

import brainlake
from brainlake.cli.bids_app import build_parser as build_bids_parser
from tests.support.commands import leaf_commands

RELEASED = Path(__file__).with_name("released.txt")
# Every computing command has these, and `glm` stands for them all.
_JOB_OPTIONS = "job_option_"


def _command_lines(words, parser):
    positional = [action for action in parser._actions if not action.option_strings]
    for number, action in enumerate(positional, 1):
        yield f"{words} argument {number}{action.nargs or ''}"
    for action in parser._actions:
        if action.dest == "help" or (action.dest.startswith(_JOB_OPTIONS) and "glm" not in words):
            continue
        takes = "" if action.nargs == 0 else f" takes {action.nargs or 1}"
        default = "" if action.default in (None, False, [], "") else f" = {action.default}"
        for flag in action.option_strings:
            yield f"{words} {flag}{takes}{default}{' required' if action.required else ''}"
            yield from (f"{words} {flag} {choice}" for choice in action.choices or ())


def _function_lines(name, function):
    yield f"{name}()"
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    for number, parameter in enumerate(parameters, 1):
        place = f" at {number}" if parameter.kind == parameter.POSITIONAL_OR_KEYWORD else ""
        default = "" if parameter.default is parameter.empty else f"={parameter.default!r}"
        yield f"{name}({parameter.name}{default}){place}"


def _python_lines(name, thing):
    if inspect.ismodule(thing):
        for inner in thing.__all__:
            yield from _python_lines(f"{name}.{inner}", getattr(thing, inner))
    elif inspect.isclass(thing):
        yield name
        for inner, member in vars(thing).items():
            if not inner.startswith("_"):
                yield from _python_lines(f"{name}.{inner}", member)
    elif callable(thing):
        yield from _function_lines(name, thing)
    else:
        yield name


def surface():
    parsers = [*leaf_commands().values(), build_bids_parser()]
    lines = {line for parser in parsers for line in _command_lines(parser.prog, parser)}
    return lines | set(_python_lines("brainlake", brainlake))


def released():
    return set(RELEASED.read_text().splitlines())


if __name__ == "__main__":
    RELEASED.write_text("".join(f"{line}\n" for line in sorted(released() | surface())))
