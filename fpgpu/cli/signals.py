"""Ctrl-C and SIGTERM both stop a command by an exception, wherever they arrive."""

import _thread
import contextlib
import signal
import sys
import threading
from collections.abc import Iterator
from typing import Any

_RETRY_SECONDS = 0.01  # Free


class _Terminated(KeyboardInterrupt):
    """SIGTERM, which a scheduler sends at a job's time limit."""


def signal_behind(error: BaseException | None) -> signal.Signals:
    """The signal that raised `error`."""
    return signal.SIGTERM if isinstance(error, _Terminated) else signal.SIGINT


def _terminate(*_: object) -> None:
    raise _Terminated


@contextlib.contextmanager
def stopping_on_signals() -> Iterator[None]:
    """Python drops an exception that is raised inside a finaliser, so such a stop is sent again."""
    usual_hook = sys.unraisablehook
    retries = []

    def dropped(event: Any) -> None:
        if not isinstance(event.exc_value, KeyboardInterrupt):
            usual_hook(event)
            return
        number = signal_behind(event.exc_value)
        retries.append(threading.Timer(_RETRY_SECONDS, _thread.interrupt_main, [number]))
        retries[-1].start()

    usual = signal.signal(signal.SIGTERM, _terminate)
    sys.unraisablehook = dropped
    try:
        yield
    finally:
        for retry in retries:
            retry.cancel()
        signal.signal(signal.SIGTERM, usual)
        sys.unraisablehook = usual_hook
