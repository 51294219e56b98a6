"""The link between a running block and whoever waits for it."""

import threading
from collections.abc import Callable
from dataclasses import dataclass, field

from fpgpu.backends.base import Backend


class Cancelled(Exception):
    """Another thread met an error or Ctrl-C, so this block's answer is not wanted."""


@dataclass
class Context:
    """The backend that a block runs on, and where it reports.

    `report` gets the number of members finished since its last call, which may be a fraction.
    """

    backend: Backend
    report: Callable[[float], None] = lambda members: None
    stop: threading.Event = field(default_factory=threading.Event)
    _reported: float = 0.0

    def silent(self) -> "Context":
        """The same, for further work on members whose progress is already counted."""
        return Context(self.backend, stop=self.stop)

    def report_progress(self, members: float = 0.0) -> None:
        """Note that work for this many members is done in all, and stop here if asked to."""
        if self.stop.is_set():
            raise Cancelled
        if members > self._reported:
            self.report(members - self._reported)
            self._reported = members
