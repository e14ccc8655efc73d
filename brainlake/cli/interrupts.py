"""Ctrl-C, a walltime limit and a closed terminal all end a command quietly and soon."""

import os
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

STATUS = 128 + signal.SIGINT
MESSAGE = "Interrupted. What the store held before is unharmed. Run it again to resume."
_NAMES = ("SIGINT", "SIGTERM", "SIGHUP")
# A task cannot be stopped halfway. Leaving without it is as safe as any kill.
_GRACE_SECONDS = 2.0
# `timeout` and job queues signal both a process and its group.
_ECHO_SECONDS = 1.0


class _Watch:
    """The signal handler of one command. It raises KeyboardInterrupt, and later forces an exit."""

    def __init__(self) -> None:
        self.since: float | None = None
        self.grace, self.told = _GRACE_SECONDS, False
        self.ended = threading.Event()

    def on_signal(self, *_: Any) -> None:
        if self.since is None:
            self.since = time.monotonic()
            # A library can swallow the exception, as can a destructor that it happens to hit.
            sys.unraisablehook = lambda _: None
            threading.Thread(target=self._leave_when_late, daemon=True).start()
            raise KeyboardInterrupt
        if time.monotonic() - self.since > _ECHO_SECONDS:
            self._leave()

    def _leave_when_late(self) -> None:
        if not self.ended.wait(self.grace):
            self._leave()

    def _leave(self) -> None:
        with suppress(OSError):
            if os.isatty(2):
                os.write(2, b"\x1b[?25h\r\x1b[2K")  # A progress bar hides the cursor.
            if not self.told:
                os.write(2, f"Error: {MESSAGE}\n".encode())
        os._exit(STATUS)


_watch: _Watch | None = None


@contextmanager
def watching(until_exit: bool) -> Iterator[None]:
    """Treat Ctrl-C, SIGTERM and SIGHUP alike as an interrupt while the block runs.

    `until_exit` is for a process that ends with the command, and might wait for threads.
    """
    global _watch
    if _watch or threading.current_thread() is not threading.main_thread():
        yield
        return
    numbers = [getattr(signal, name) for name in _NAMES if hasattr(signal, name)]
    # What nohup ignores stays ignored.
    usual = {n: signal.getsignal(n) for n in numbers if signal.getsignal(n) != signal.SIG_IGN}
    _watch = watch = _Watch()
    hook = sys.unraisablehook
    try:
        for number in usual:
            signal.signal(number, watch.on_signal)
        yield
    finally:
        watch.told, _watch = True, None
        for number, handler in usual.items():
            signal.signal(number, signal.SIG_DFL if until_exit else handler)
        if not until_exit:
            sys.unraisablehook = hook
            watch.ended.set()


def was_interrupted() -> bool:
    """Say whether a signal has arrived during this command.

    Imports and native code can turn a KeyboardInterrupt into any other error.
    """
    return bool(_watch and _watch.since is not None)


def allow_for_tidying(seconds: float) -> None:
    """Give an interrupted command this long before it is forced to exit.

    This is for a command that has started processes or jobs, which it must end before it leaves.
    """
    if _watch:
        _watch.grace = max(_watch.grace, seconds)
