"""Which parts of a job on a card ran on the CPU. Whoever does such work notes it here."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar
from enum import IntFlag

_TABLE_WIDTH = 64  # Free: more values than these for each member are no small table.


class Work(IntFlag):
    """The bits of a result's `on_cpu`. Result files store them, so their values are fixed."""

    CALLABLES = 1
    INTEGRALS = 2
    SPARSE_SOLVES = 4
    MODES = 8
    DOWNLOADED_ARRAYS = 16


class Log:
    """The `work` that the CPU has done for a block of members."""

    def __init__(self, members: int) -> None:
        self.members = members
        self.work = Work(0)


_log = ContextVar[Log | None]("log", default=None)


@contextlib.contextmanager
def logged(members: int) -> Iterator[Log]:
    """Collect the notes that are made inside."""
    log = Log(members)
    token = _log.set(log)
    try:
        yield log
    finally:
        _log.reset(token)


def note(work: Work) -> None:
    """Say that the CPU does such work now."""
    if log := _log.get():
        log.work |= work


def note_download(values: int) -> None:
    """Say that so many values have left the device, for the CPU to work on."""
    if (log := _log.get()) and values > _TABLE_WIDTH * log.members:
        log.work |= Work.DOWNLOADED_ARRAYS


def names(bits: int) -> tuple[str, ...]:
    """The parts that some bits stand for, in words."""
    return tuple(str(each.name).lower().replace("_", " ") for each in Work(bits))
