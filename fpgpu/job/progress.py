"""How far a long call has got: a bar in a terminal or a notebook, and on request lines in a log."""

import sys
import threading
import time
from collections.abc import Callable
from datetime import timedelta
from typing import Any, Self, TypeAlias

from fpgpu import checks
from fpgpu.errors import ProblemError

ProgressLike: TypeAlias = bool | Callable[[float, Any], object] | None
SILENT_SECONDS = 2.0  # Free: a shorter call shows nothing, unless it was asked to.
LOG_SECONDS = 10.0  # Free: between two lines in a log
_BAR = "{desc} {percentage:3.0f}%|{bar}| {n:,.0f}/{total:,} members [{elapsed}<{remaining}]"
_NO_TOTAL = "{desc} [{elapsed}]"


def is_watched() -> bool:
    """Whether standard error goes to a terminal or a notebook."""
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return in_notebook or bool(sys.stderr and sys.stderr.isatty())


class Progress:
    """Adds up the members that are done, from any thread. A fit has no `total`, but a `stage`."""

    def __init__(self, wanted: ProgressLike, total: int | None, done: int = 0) -> None:
        if not (wanted is None or isinstance(wanted, bool) or callable(wanted)):
            raise ProblemError(
                f"progress is {checks.brief(wanted)}. Give True, False, or a function that takes "
                "the number of members done and their total."
            )
        self.stage = "Solving"
        self._wanted = wanted
        self._total = total
        self._done = self._resumed = float(done)
        self._began = time.monotonic()
        self._due = self._began + SILENT_SECONDS * (not wanted or total is None)
        self._lock = threading.Lock()
        self._bar: Any = None

    def __enter__(self) -> Self:
        if self._wanted:
            self.advance(0)
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def say(self, stage: str) -> None:
        """Note what a fit is doing now."""
        self.stage = f"Fitting: {stage}"

    def advance(self, members: float) -> None:
        """So many more are done. That may be a fraction, or none at all."""
        with self._lock:
            self._done += members
            if self._wanted is False:
                return
            done = min(round(self._done, 6), self._total or self._done)
            if callable(self._wanted):
                self._wanted(done, self._total)
            elif time.monotonic() >= self._due or (
                self._wanted and members and done == self._total
            ):
                self._show(done)

    def _show(self, done: float) -> None:
        if is_watched():
            self._draw(done)
        elif self._wanted:
            print(self._line(done), file=sys.stderr, flush=True)
            self._due = time.monotonic() + LOG_SECONDS

    def _draw(self, done: float) -> None:
        if self._bar is None:
            from tqdm import tqdm

            layout = _BAR if self._total else _NO_TOTAL
            options = {"bar_format": layout, "leave": False, "miniters": 0}
            self._bar = tqdm(desc=self.stage, total=self._total, initial=done, **options)
            self._bar.start_t -= time.monotonic() - self._began
        self._bar.set_description_str(self.stage, refresh=False)
        self._bar.update(done - self._bar.n)

    def _line(self, done: float) -> str:
        """Members that were done before this run do not count toward its rate."""
        seconds = max(time.monotonic() - self._began, 1e-6)
        if self._total is None:
            return f"{self.stage} ({seconds:.0f} s)"
        text = f"{int(done):,}/{self._total:,} members"
        if rate := (done - self._resumed) / seconds:
            left = timedelta(seconds=round(min((self._total - done) / rate, 1e9)))
            text += f", {rate:,.{0 if rate >= 10 else 2}f} members/s, {left} left"
        return text
