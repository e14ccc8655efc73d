"""How commands print: answers to standard output; progress, notes and errors beside it."""

import re
import sys
import time
import warnings
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any

from brainlake.errors import BrainlakeWarning
from brainlake.pipeline.execution.progress import Listener, listening
from brainlake.store.jobs.status import record_message

if TYPE_CHECKING:
    import pandas as pd

_LOG_EVERY_SECONDS = 10.0
_SHOWING = ContextVar("showing_progress", default=False)
# File names and cells could otherwise send commands to the terminal.
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff]")


def _inert(text: str) -> str:
    """Escape control characters, so that a terminal shows them and does not obey them."""
    return _CONTROL.sub(lambda match: ascii(match[0])[1:-1], text)


def say(text: str = "") -> None:
    """Print a line of a command's answer to standard output."""
    # An accent must not end a command where the locale has none.
    encoding = sys.stdout.encoding or "utf-8"
    print(_inert(text).encode(encoding, "backslashreplace").decode(encoding), flush=True)


def note(text: object) -> None:
    """Print a note to standard error, and record it for the app."""
    record_message(str(text))
    print(_inert(f"Note: {text}"), file=sys.stderr, flush=True)


def complain(text: str) -> None:
    """Print an error to standard error, and record it for the app."""
    record_message(text, error=True)
    print(_inert(f"Error: {text}"), file=sys.stderr, flush=True)


def say_skipped(skipped: dict[str, str], notes: Iterable[str]) -> None:
    """Print a note for each skipped input with its reason, and then the other notes."""
    for name, reason in skipped.items():
        note(f"Skipped {name}: {reason.rstrip('.')}.")
    for text in notes:
        note(text)


def say_table(table: "pd.DataFrame") -> None:
    rows = [[str(cell) for cell in row] for row in (table.columns, *table.itertuples(index=False))]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        say("  " + "  ".join(map(str.ljust, row, widths)).rstrip())


@contextmanager
def reporting() -> Iterator[None]:
    """Show warnings as notes, and progress as bars on a terminal or lines elsewhere."""
    usual = warnings.showwarning

    def show(message: Any, category: type[Warning], *place: Any) -> None:
        if issubclass(category, BrainlakeWarning):
            note(message)
        else:
            usual(message, category, *place)

    with warnings.catch_warnings(action="always", category=BrainlakeWarning), ExitStack() as stack:
        warnings.showwarning = show  # type: ignore[assignment]
        # A command within a command, as in `run`, would otherwise show every step twice.
        if not _SHOWING.get():
            stack.callback(_SHOWING.reset, _SHOWING.set(True))
            stack.enter_context(listening(_bars(stack) if sys.stderr.isatty() else _log_lines()))
        yield


def _bars(stack: ExitStack) -> Listener:
    """Return a listener that draws each step as a progress bar, until `stack` closes."""
    from rich import progress
    from rich.console import Console

    bar = progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeRemainingColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
    )
    task = bar.add_task("")
    stack.callback(lambda: bar.stop() if bar.live.is_started else None)

    def listen(label: str, done: int, total: int) -> None:
        if not done:
            bar.reset(task, description=label, total=total)
            bar.start()
        bar.update(task, completed=done)
        if done == total:
            bar.stop()

    return listen


def _log_lines() -> Listener:
    """Return a listener that prints a line now and then, for a step that is long and unfinished."""
    last = time.monotonic()

    def listen(label: str, done: int, total: int) -> None:
        nonlocal last
        if 0 < done < total and time.monotonic() - last >= _LOG_EVERY_SECONDS:
            last = time.monotonic()
            print(f"{label}: {done:,} of {total:,} tasks", file=sys.stderr, flush=True)

    return listen
