"""Rewords errors for Python callers: `--shuffle flip` becomes `shuffle='flip'`.

Messages are written once, with the command line's flags. They are reworded only as an error
leaves the package, so commands, the app and the reasons for skipped scans keep the flags.
"""

import inspect
import os
import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import wraps
from typing import Any, TypeVar, cast

from brainlake.errors import BrainlakeError, calling_modules

F = TypeVar("F", bound=Callable[..., Any])

# Keywords that messages name although the function that was called lacks them, by the call
# that takes them. Those under "" are plain from the message, or belong to several functions.
ELSEWHERE = {
    "study.measure": "where include_failed",
    "study.save": "skip_bad",
    "add_participants": "na_values id_column",
    "add_scans": "tr session_column layout variable",
    "glm": "random",
    "dask_cluster": "jobs cores queue account walltime interface skip_directive job_directive "
    "job_logs connect_timeout",
    "": "overwrite memory map contrast confounds global_signal drop grand_mean shrinkage sphere",
}
_SWITCHES = ("include_failed", "skip_bad", "overwrite")
# The word after one of these flags is its value, unless the sentence goes on.
_TAKE_WORDS = (
    "alternative|blocks|whole-blocks|columns|confounds|errors|format|frames|kind|layout|members|memory|"
    "method|model|paired|random|register|repeats|scheme|shuffle|test"
)
_PROSE = "and|cannot|for|is|matches|must|needs|of|or|takes|was"
# What has another form in Python, and not just another spelling.
_PHRASES: dict[str, Any] = {
    r" \(\w+=True in Python\)": "",
    r"^--cluster ": "--kind ",
    r"--job-directive KEY=VALUE": "job_directive=['KEY=VALUE']",
    r"Repeat it: --test (.*)\.$": lambda found: f"Give a list: test={found[1].split(' --test ')}.",
}
_FLAG = re.compile(
    rf"""(?<![^\s(]) --(?P<no>no-)? (?=(?P<flag>[a-z]+(?:-[a-z]+)*) (?![\w/-]|\.\w))
    (?: # A value that is the same in Python: quoted text, a number, or a placeholder such as COL.
        (?P=flag)[ ] (?P<code> "[^"]*" | (?:[A-Z]+|-?\d[\d.e+-]*) (?<!\.) (?!\.?\w) )
        # A value that needs quotes, without the punctuation after it.
      | (?: (?P=flag)= | (?:{_TAKE_WORDS})[ ] (?!(?:{_PROSE})\s|--) ) (?P<word>\S*[^\s.,:;?])
      | (?P=flag) )""",
    re.VERBOSE,
)
_QUOTED = r"""`[^`]*`|(?<!\w)'[^'\n]*'(?!\w)|"[^"\n]*\""""


def naming_keywords(function: F) -> F:
    """Wrap a public function or context manager, so that its errors name keywords, not flags."""

    @contextmanager
    def rewording(*arguments: Any) -> Iterator[None]:
        try:
            yield
        except BrainlakeError as error:
            # The package may still catch the error, unless this is its only module on the stack.
            if {m for m in calling_modules() if m.startswith("brainlake.")} == {__name__}:
                error.args = (with_keywords(str(error), function, arguments),)
            raise

    def call(*args: Any, **kwargs: Any) -> Any:
        with rewording(*args, *kwargs.values()):
            return function(*args, **kwargs)

    @contextmanager
    def enter(*args: Any, **kwargs: Any) -> Iterator[Any]:
        with ExitStack() as stack:
            with rewording(*args, *kwargs.values()):
                entered = stack.enter_context(function(*args, **kwargs))
            yield entered

    is_context = inspect.isgeneratorfunction(inspect.unwrap(function))
    return cast(F, wraps(function)(enter if is_context else call))


def with_keywords(message: str, function: Callable[..., Any], arguments: Any = ()) -> str:
    """Return a message with its flags spelled as a caller of `function` would write them.

    A flag stays if it has no keyword, stands in quotes, or is part of one of the `arguments`.
    """
    defaults = {name: p.default for name, p in inspect.signature(function).parameters.items()}
    owners = {name: owner for owner, names in ELSEWHERE.items() for name in names.split()}
    owners |= dict.fromkeys(defaults, "")
    for phrase, replacement in _PHRASES.items():
        message = re.sub(phrase, replacement, message)
    patterns = [_QUOTED, *(re.escape(text) for text in _texts(arguments) if "--" in text)]
    kept = [range(*found.span()) for p in patterns for found in re.finditer(p, message)]

    def respell(found: re.Match[str]) -> str:
        name = found["flag"].replace("-", "_")
        before, after = message[: found.start()], message[found.end() :]
        if name not in owners or any(found.start() in span for span in kept):
            return found[0]
        value = repr(found["word"]) if found["word"] else found["code"]
        is_switch = name in _SWITCHES or defaults.get(name) is False
        if found["no"] or (is_switch and not after.startswith(" is ")):
            value = str(not found["no"])
        if owners[name] not in ("", function.__name__):
            return f"{owners[name]}({name}={value or '...'})"
        if value:
            return f"{name}={value}," if after.startswith(" --") else f"{name}={value}"
        # "Pick one with map" would read as plain English.
        is_unclear = name.isalpha() and before.endswith(("with ", "another ", "smaller "))
        return f"`{name}`" if is_unclear else name

    return _FLAG.sub(respell, message)


def _texts(value: Any) -> list[str]:
    """Return the strings and paths in an argument, which may be a list of them."""
    if isinstance(value, list | tuple):
        return [text for item in value for text in _texts(item)]
    return [os.fsdecode(value)] if isinstance(value, str | os.PathLike) else []
