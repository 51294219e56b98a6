"""A line on standard error now and then, once a fit has taken long enough to wonder about."""

import sys
import threading
import time

INTERVAL_SECONDS = 5.0  # Free


class Progress:
    """`say` names the stage, and `tick` shows it when that is due."""

    def __init__(self, shown: bool) -> None:
        self._shown = shown
        self._stage = "starting"
        self._lock = threading.Lock()
        self._began = self._last = time.monotonic()

    def say(self, stage: str) -> None:
        """Note what the fit is doing now."""
        self._stage = stage

    def tick(self) -> None:
        """Called after each block of members, from any thread."""
        with self._lock:
            if self._shown and (now := time.monotonic()) - self._last >= INTERVAL_SECONDS:
                self._last = now
                print(
                    f"Fitting, {now - self._began:.0f} s: {self._stage}",
                    file=sys.stderr,
                    flush=True,
                )
