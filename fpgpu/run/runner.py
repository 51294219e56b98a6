"""Work through members in blocks, on threads, and survive what can be survived.

Solves, batches, checks of input and fits all run here.
"""

import threading
from collections import deque
from collections.abc import Callable, Iterable

import numpy as np

from fpgpu.backends.base import Backend
from fpgpu.errors import BackendError, ConvergenceError, FpgpuError, ProblemError
from fpgpu.job.context import Cancelled, Context
from fpgpu.model.sweep import Block

# Does a block's work. What it returns is called later, to store results that may still be
# travelling.
Work = Callable[[Block, Context], Iterable[Callable[[], None]]]
# Notes the members that an error names, and returns the blocks to try again
Recovery = Callable[[Block, FpgpuError], list[Block]]


class Runner:
    """Runs blocks of at most `size` members. A block that the device has no room for is halved.

    Without a `recovery`, the first member that fails ends the run.
    """

    def __init__(
        self, backend: Backend, threads: int | None, size: int, recovery: Recovery | None = None
    ) -> None:
        self._backend = backend
        self._threads = threads
        self._size = size
        self._fitting = size
        self._recovery = recovery

    def run(
        self,
        block: Callable[[int, int], Block],
        start: int,
        stop: int,
        work: Work,
        report: Callable[[float], None] | None = None,
    ) -> None:
        """Do the `work` for the members from `start` up to `stop`, which `block` gives."""
        firsts = range(start, stop, self._size)
        threads = min(self._backend.threads(self._threads), len(firsts)) if firsts[1:] else 1
        cancel = threading.Event() if threads > 1 else None
        travelling: deque[Callable[[], None]] = deque()

        def run_block(first: int) -> None:
            whole = block(first, min(first + self._size, stop))
            context = Context(self._backend, report, cancel)
            context.report_progress()
            stores = self._survived(whole, context, work)
            # On one thread, a block's results travel while the next block is solved.
            while travelling:
                travelling.popleft()()
            if threads == 1:
                travelling.extend(stores)
            else:
                for store in stores:
                    store()
            context.report_progress(len(whole))

        if cancel is None:
            for first in firsts:
                run_block(first)
        else:
            _on_threads(run_block, firsts, threads, cancel)
        for store in travelling:
            store()

    def _survived(self, whole: Block, context: Context, work: Work) -> list[Callable[[], None]]:
        pending = [whole]
        stores: list[Callable[[], None]] = []
        while pending:
            block = pending.pop()
            if len(block) > self._fitting:
                pending += [block.take(np.s_[self._fitting :]), block.take(np.s_[: self._fitting])]
                continue
            try:
                # Overflow on the way is harmless or ends in a check, so NumPy need not remark on
                # it.
                with np.errstate(all="ignore"):
                    stores += work(block, context)
            except (ProblemError, ConvergenceError) as error:
                if self._recovery is None:
                    raise
                pending += [each for each in self._recovery(block, error) if len(each)]
            except Exception as error:
                if not self._backend.is_out_of_memory(error):
                    raise
                if len(block) == 1:
                    raise BackendError(
                        "The device has too little memory for even one member. Use fewer cells "
                        "or output times, dtype='float32', or backend='numba'."
                    ) from error
                self._fitting = (len(block) + 1) // 2
                pending.append(block)
        return stores


def _on_threads(
    work: Callable[[int], None], items: range, threads: int, cancel: threading.Event
) -> None:
    """Do the work for each item. An error or Ctrl-C sets `cancel`, which the work must heed."""
    from concurrent.futures import ThreadPoolExecutor

    def guarded(item: int) -> None:
        try:
            work(item)
        except Cancelled:
            pass
        except BaseException:
            cancel.set()
            raise

    with ThreadPoolExecutor(threads) as pool:
        try:
            for _ in pool.map(guarded, items):
                pass
        finally:
            cancel.set()
