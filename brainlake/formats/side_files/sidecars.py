"""The small JSON files that pipelines write beside their outputs."""

import json
from pathlib import Path
from typing import Any

from brainlake.errors import FormatError, warn
from brainlake.formats.image import MAX_TR, MIN_TR
from brainlake.formats.text.decoding import decode, read_bounded
from brainlake.formats.text.numbers import to_number


def read_sidecar(path: Path) -> dict[str, Any]:
    """Read a JSON object. An error's text is a reason that follows the file's name."""
    text, guesses = decode(read_bounded(path))
    if guesses:
        warn(f"{path} is not UTF-8, so its accented letters are a guess. Save it as UTF-8.")
    try:
        content = json.loads(text, object_pairs_hook=_without_contradictions)
    except json.JSONDecodeError as error:
        raise FormatError(f"is not whole JSON (line {error.lineno}: {error.msg})") from None
    except RecursionError:
        raise FormatError("is JSON that is nested too deeply") from None
    if not isinstance(content, dict):
        raise FormatError("is JSON, but not an object of names and values")
    return content


def _without_contradictions(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    content: dict[str, Any] = {}
    for name, value in pairs:
        if repr(content.setdefault(name.strip(), value)) != repr(value):
            raise FormatError(f"gives {name!r} twice, with different values")
    return content


def as_number(value: Any) -> float | None:
    """Return a JSON value as a number, even one that was typed in quotes, or else None."""
    if isinstance(value, float):
        return value
    return to_number(str(value).strip()) if isinstance(value, str | int) else None


def as_word(value: Any) -> str:
    """Return a JSON value as it would be typed on a command line.

    2.0 becomes 2, because some writers give every number a point.
    """
    return str(int(value) if isinstance(value, float) and value.is_integer() else value).strip()


def numeric_fields(content: dict[str, Any]) -> dict[str, float]:
    return {name: n for name, value in content.items() if (n := as_number(value)) is not None}


def repetition_time(path: Path) -> float | None:
    """Read a sidecar's RepetitionTime in seconds, if it has one. Refuse an implausible one."""
    given = read_sidecar(path).get("RepetitionTime")
    if given is None:
        return None
    seconds = as_number(given)
    if seconds is None or not MIN_TR <= seconds < MAX_TR:
        raise FormatError(f"gives RepetitionTime as {given!r}, where seconds should be")
    return seconds
