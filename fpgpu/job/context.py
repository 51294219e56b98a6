"""The link between a running block and whoever waits for it."""

import math
import threading
from collections.abc import Callable

from fpgpu.backends.base import Backend


class Cancelled(Exception):
    """Another thread met an error or Ctrl-C, so this block's answer is not wanted."""


class Context:
    """The backend that a block runs on, and where it reports.

    `report` gets the number of members finished since its last call, which may be a fraction.
    It gets 0 as a sign of life.
    """

    def __init__(
        self,
        backend: Backend,
        report: Callable[[float], None] | None = None,
        stop: threading.Event | None = None,
    ) -> None:
        self.backend = backend
        self._report = report
        self._stop = stop
        self._reported = 0.0

    def silent(self) -> "Context":
        """The same, for further work on members whose progress is already counted."""
        other = Context(self.backend, self._report, self._stop)
        other._reported = math.inf
        return other

    def report_progress(self, members: float = 0.0) -> None:
        """Note that work for this many members is done in all, and stop here if asked to."""
        if self._stop is not None and self._stop.is_set():
            raise Cancelled
        if self._report is not None:
            self._report(max(members - self._reported, 0))
            self._reported = max(members, self._reported)
