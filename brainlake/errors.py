"""What brainlake raises and warns about, and the phrases those messages share."""

import difflib
import sys
import warnings
from collections.abc import Iterable, Iterator


class BrainlakeError(Exception):
    """A fault that the user can mend. The message says what was found and what to do."""


class FormatError(BrainlakeError):
    """A file cannot be read as what its name says it is."""


class GeometryError(BrainlakeError):
    """Two things that must share a grid, a mesh or a set of regions do not."""


class ModelError(BrainlakeError):
    """A model cannot be fitted or tested as written."""


class StoreError(BrainlakeError):
    """A store cannot be opened or written as asked."""


class DamagedStoreError(StoreError):
    """Part of a store is missing or fails its checksum."""


class BrainlakeWarning(UserWarning):
    """The work went on, but the user should know something about it."""


def calling_modules() -> Iterator[str]:
    """Yield the module of each frame on the stack, from the caller's outwards."""
    frame = sys._getframe(1)
    while frame:
        yield frame.f_globals.get("__name__", "")
        frame = frame.f_back  # type: ignore[assignment]


def warn(message: str) -> None:
    """Issue a BrainlakeWarning that points at the line which called into the package."""
    modules = enumerate(list(calling_modules()), 1)
    outermost = max(level for level, name in modules if name.startswith("brainlake."))
    warnings.warn(message, BrainlakeWarning, stacklevel=outermost + 1)


def listed(items: Iterable[object], most: int = 10) -> str:
    """Join items with commas, counting those past `most`."""
    names = [str(item) for item in items]
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def counted(number: int, noun: str, plural: str | None = None) -> str:
    """Return a number with its noun: "1 scan", "1,200 scans"."""
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


def unknown_name(kind: str, name: str, known: Iterable[object]) -> str:
    """Say that `name` is no `kind`, with the nearest name and the choices."""
    choices = [str(choice) for choice in known]
    if not choices:
        return f"There is no {kind} {name!r}, nor any other."
    folded = {choice.casefold(): choice for choice in choices}
    close = difflib.get_close_matches(name.casefold(), folded, n=2)
    # A region of either hemisphere is as near as its twin.
    nearness = [difflib.SequenceMatcher(None, found, name.casefold()).ratio() for found in close]
    best = sorted(repr(folded[c]) for c, r in zip(close, nearness, strict=True) if r == nearness[0])
    hint = f" Did you mean {' or '.join(best)}?" if close else ""
    return f"There is no {kind} {name!r}.{hint} Choose from: {listed(choices, 30)}."


def missing_extra(what: str, extra: str) -> str:
    """Say that `what` needs an optional set of packages, and how to install it."""
    # With brainlake installed, pip reads its extras from there, wherever it came from.
    return f"{what} needs brainlake's extra `{extra}`: pip install 'brainlake[{extra}]'."


def grouped_by_reason(reasons: Iterable[tuple[str, str | None]]) -> dict[str, list[str]]:
    """Gather (label, reason) pairs into the labels of each reason. None counts as no reason."""
    groups: dict[str, list[str]] = {}
    for label, reason in reasons:
        if reason:
            groups.setdefault(reason, []).append(label)
    return groups
