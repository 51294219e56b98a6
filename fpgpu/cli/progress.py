"""Progress: a live bar on a terminal, and plain lines in a log."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator
from datetime import timedelta

_LOG_INTERVAL_SECONDS = 10  # Free


class _Pace:
    """Describes progress. Members that were done before this run do not count toward its rate."""

    def __init__(self) -> None:
        self._first: tuple[float, float] | None = None

    def __call__(self, done: float, total: int) -> str:
        self._first = self._first or (time.monotonic(), done)
        text = f"{int(done):,}/{total:,} members"
        if done > self._first[1]:
            rate = (done - self._first[1]) / max(time.monotonic() - self._first[0], 1e-6)
            left = timedelta(seconds=round(min((total - done) / rate, 1e9)))
            text += f", {rate:,.{0 if rate >= 10 else 2}f} members/s, {left} left"
        return text


@contextlib.contextmanager
def showing_progress() -> Iterator[Callable[[float, int], None]]:
    """A `progress` function for `run_batch`, which writes to standard error."""
    describe = _Pace()
    if not sys.stderr.isatty():
        due = 0.0

        def log(done: float, total: int) -> None:
            nonlocal due
            if time.monotonic() >= due or done == total:
                print(describe(done, total), file=sys.stderr, flush=True)
                due = time.monotonic() + _LOG_INTERVAL_SECONDS

        yield log
        return

    from rich.console import Console
    from rich.progress import BarColumn, Progress, SpinnerColumn

    columns = (SpinnerColumn(), BarColumn(), "{task.description}")
    with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("starting", total=None)
        yield lambda done, total: bar.update(
            task, completed=done, total=total, description=describe(done, total)
        )
