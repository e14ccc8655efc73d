"""Lets whoever started a job follow it. Jobs themselves print nothing."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# Called with a step's label, the tasks done and the tasks in all.
Listener = Callable[[str, int, int], None]
_LISTENERS: ContextVar[tuple[Listener, ...]] = ContextVar("listeners", default=())


@contextmanager
def listening(listener: Listener) -> Iterator[None]:
    """Tell `listener` the progress of every step that starts inside the `with` statement."""
    token = _LISTENERS.set((*_LISTENERS.get(), listener))
    try:
        yield
    finally:
        _LISTENERS.reset(token)


class Step:
    """A counter of one step's tasks. It reports to the listeners active when it was made."""

    def __init__(self, label: str, total: int) -> None:
        self.label, self.total, self.done = label, total, 0
        self._listeners = _LISTENERS.get()
        self.advance(0)

    def advance(self, tasks: int = 1) -> None:
        self.done += tasks
        for listener in self._listeners:
            listener(self.label, self.done, self.total)
