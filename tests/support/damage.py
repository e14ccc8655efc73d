"""Damaged copies of clean input, and a judge of what a parser does with them."""

import os
import signal
import tracemalloc
import warnings
from dataclasses import dataclass

from hypothesis import settings
from hypothesis import strategies as st

from brainlake.errors import BrainlakeError

# Raise it to search for longer: BRAINLAKE_TEST_EXAMPLES=2500 pytest tests/damaged
thorough = settings(max_examples=int(os.environ.get("BRAINLAKE_TEST_EXAMPLES", 60)))

CHARACTERS = "\t\n\r ,;|\"'#.-+_/\\*{}[]()<>=~`&:!%0179eExX\0\xa0é€²٣\ufeff"
_NUMBERS = (0, 1, -1, 2, 184, 255, 2**15, 2**16 - 1, 2**24, 2**29, 2**31 - 1, -(2**31))
_CPU_SECONDS, _MEMORY = 10, 2**26


class Hang(BaseException):
    """Not an Exception, which readers would report as damage."""


def attempt(parse, *arguments, **options):
    """The parser's result, or None after a named error. Fails on a hang or a large allocation."""

    def interrupt(*_):
        raise Hang

    before = signal.signal(signal.SIGVTALRM, interrupt)
    signal.setitimer(signal.ITIMER_VIRTUAL, _CPU_SECONDS)
    tracemalloc.start()
    try:
        with warnings.catch_warnings(action="ignore"):
            return parse(*arguments, **options)
    except BrainlakeError:
        return None
    finally:
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, before)
        assert peak < _MEMORY


@dataclass(frozen=True)
class Edit:
    """The clean content's `start:stop` was replaced, which gave `damaged`."""

    start: int
    stop: int
    damaged: str | bytes

    def touches(self, start, stop):
        """Whether it overlaps or borders on that part of the clean content."""
        return self.start <= stop and start <= self.stop

    def overlaps(self, start, stop):
        return self.start < stop and start < self.stop


@st.composite
def text_edits(draw, clean):
    """One character changed, added or lost, or the end cut off."""
    start = draw(st.integers(0, len(clean)))
    kind = draw(st.sampled_from(["change", "change", "add", "add", "lose", "cut"]))
    stop = {"add": start, "cut": len(clean)}.get(kind, start + 1)
    new = draw(st.sampled_from(CHARACTERS)) if kind in ("change", "add") else ""
    return Edit(start, stop, clean[:start] + new + clean[stop:])


@st.composite
def byte_edits(draw, clean, header=None):
    """One byte or 32-bit field changed, mostly in the header, or the end cut off."""
    last = draw(st.sampled_from([header or len(clean)] * 3 + [len(clean)])) - 1
    start = draw(st.integers(0, last))
    kind = draw(st.sampled_from(["byte", "byte", "little", "big", "cut"]))
    if kind == "cut":
        return Edit(start, len(clean), clean[:start])
    if kind == "byte":
        new = bytes([draw(st.integers(0, 255))])
    else:
        start -= start % 4 * draw(st.booleans())
        new = draw(st.sampled_from(_NUMBERS)).to_bytes(4, kind, signed=True)
    return Edit(start, start + len(new), clean[:start] + new + clean[start + len(new) :])


def laid_out(rows, delimiter):
    """The text of a table, and the span of each of its cells."""
    text, spans = "", {}
    for row, cells in enumerate(rows):
        for column, cell in enumerate(cells):
            spans[row, column] = len(text), len(text) + len(cell)
            text += cell + ("\n" if column == len(cells) - 1 else delimiter)
    return text, spans
