"""Work through a range of members in blocks, on threads, and survive what can be survived."""

import math
import threading
from collections import deque
from collections.abc import Callable, Iterator

import numpy as np

from fpgpu.arrays import Array
from fpgpu.assembly.currents import CURRENTS, currents
from fpgpu.assembly.equation import Equation
from fpgpu.backends.base import Backend, Capacity
from fpgpu.errors import BackendError, ConvergenceError, FpgpuError, ProblemError
from fpgpu.flux.sampler import Sampler
from fpgpu.model.sweep import Block
from fpgpu.storage.header import Chunk, Header, Status
from fpgpu.tasks import window
from fpgpu.tasks.context import Cancelled, Context
from fpgpu.tasks.fields import Fields
from fpgpu.tasks.job import Job
from fpgpu.tasks.unmapping import unmapped

# A task without steps does little for each cell, and needs this many more to pay for a call.
_STATIC_FACTOR = 8
_PYTHON_FACTOR = 3  # So does one that Python does much for: with moving walls, or with feedback.
_PLANE_FACTOR = 1.25  # The plane's steps are driven from Python too, but hold many more arrays.
# A block's outputs may take as much room as this many blocks' densities.
_OUTPUT_FACTOR = 32
# Each block costs a millisecond or two in Python. So a sweep with enough of them for its threads
# gets larger ones, of up to so many cells if it has few outputs.
_ENOUGH_BLOCKS, _LARGE_BLOCK, _FEW_OUTPUTS = 8, 3 * 2**16, 4
_LARGEST_BLOCK = 2**22  # Cells. The host needs some 1.5 GB to work on so many.
# Vector lanes and warps like a multiple of this many members. The red-black kernel has a member in
# each lane, so it gets them unless its lines are very long.
_LANES, _VERY_LONG = 16, 2**16
# Arrays as large as a density that a solve holds at its peak: in all, and for each output
_WORKING_ARRAYS, _ARRAYS_PER_OUTPUT = 40, 6
_FLOAT32_RANGE = 1e33  # A density's peak must leave room for its tails.

Arrival = tuple[Block, Callable[[], Fields]]  # Members, and what waits for their fields


def block_size(job: Job, capacity: Capacity) -> int:
    """Members in one block. Threads play no part in it, so they cannot change the numbers."""
    block_cells, cells, outputs = capacity.block_cells, job.grid.size, held_outputs(job, capacity)
    if job.grid.ndim > 1:
        room = min(_OUTPUT_FACTOR / max(outputs, 1), _PLANE_FACTOR)
        size = max(int(min(block_cells * room, _LARGEST_BLOCK)) // cells, 1)
        return math.ceil(job.sweep.size / math.ceil(job.sweep.size / size))
    factor = min(_OUTPUT_FACTOR / outputs, 1) if outputs else _STATIC_FACTOR
    if job.problem.state_names or (job.frame and outputs):
        factor = min(_OUTPUT_FACTOR / max(outputs, 1), _PYTHON_FACTOR)
    size = max(min(int(block_cells * factor), _LARGEST_BLOCK) // cells, 1)
    largest = _LARGE_BLOCK // (cells * max(outputs // _FEW_OUTPUTS, 1))
    size = max(size, min(job.sweep.size // _ENOUGH_BLOCKS, largest))
    if size > _LANES and job.sweep.size > size:
        # An even number of equal blocks keeps two threads busy to the end.
        size = math.ceil(job.sweep.size / (2 * math.ceil(job.sweep.size / (2 * size))))
        return size + -size % _LANES
    if size > _LANES:
        return size
    return _LANES if job.cycle.iterate and cells < _VERY_LONG else size


def held_outputs(job: Job, capacity: Capacity) -> int:
    """The outputs whose densities a block holds at once, with the moments of the rest."""
    if job.judged is None or not capacity.sums_in_loop:
        return len(job.times)
    return len(job.judged) + _ARRAYS_PER_OUTPUT * len(job.times) // job.grid.size


def working_bytes(job: Job, capacity: Capacity, members: int) -> int:
    """About the memory that one block needs while it is being solved."""
    arrays = _WORKING_ARRAYS + _ARRAYS_PER_OUTPUT * max(held_outputs(job, capacity), 1)
    return 8 * members * job.grid.size * arrays


def check_input(job: Job, block: Block, sampler: Sampler) -> None:
    """Raise for bad coefficients or a bad start, as a solve would, but with no work done."""
    with np.errstate(all="ignore"):
        job.task.check_members(job.inner or job, job.equation(block, sampler))


def blocks(job: Job, size: int, start: int, stop: int) -> Iterator[Block]:
    """The members from `start` up to `stop`."""
    return (job.sweep.block(first, min(first + size, stop)) for first in range(start, stop, size))


class Runner:
    """Fills a `Chunk` with the header's fields.

    If it is `tolerant`, a member that fails gets a status, a reason and NaN. Unless it is `eager`,
    the currents of members that were not refined are left for later.
    """

    def __init__(
        self, job: Job, backend: Backend, header: Header, tolerant: bool, eager: bool = True
    ) -> None:
        self._job, self._backend, self._header = job, backend, header
        self._names, self._tolerant, self._eager = list(header.variables), tolerant, eager
        self._fits = self._size = block_size(job, backend.capacity)

    def run(
        self, start: int, stop: int, report: Callable[[float], None] = lambda done: None
    ) -> Chunk:
        """Solve the members from `start` up to `stop`."""
        chunk = self._header.empty_chunk(start, stop, self._names)
        chunk.currents_wait = not self._eager and any(name in chunk.fields for name in CURRENTS)
        cancel = threading.Event()

        arriving: deque[Arrival] = deque()

        def work(first: int) -> None:
            block = self._job.sweep.block(first, min(first + self._size, stop))
            context = Context(self._backend, report, cancel)
            context.report_progress()
            for arrival in self._solve(block, context, chunk):
                arriving.append(arrival)
                # On one thread, a block's fields travel while the next block is solved.
                if threads > 1 or len(arriving) > 1:
                    _store(*arriving.popleft(), chunk)
            context.report_progress(len(block))

        firsts = range(start, stop, self._size)
        threads = min(self._backend.threads(self._job.threads), len(firsts))
        if threads == 1:
            for first in firsts:
                work(first)
        else:
            on_threads(work, firsts, threads, cancel)
        while arriving:
            _store(*arriving.popleft(), chunk)
        return chunk

    def _solve(self, block: Block, context: Context, chunk: Chunk) -> Iterator[Arrival]:
        pending = [block]
        while pending:
            part = pending.pop()
            if len(part) > self._fits:
                pending += [part.take(slice(self._fits, None)), part.take(slice(self._fits))]
                continue
            try:
                yield part, self._backend.fetch(_kept(self._compute(part, context), chunk))
                continue
            except (ProblemError, ConvergenceError) as error:
                if not self._tolerant:
                    raise
                part = self._without_failures(part, error, chunk)
            except Exception as error:
                if not self._backend.is_out_of_memory(error):
                    raise
                if len(part) == 1:
                    raise BackendError(
                        "The device has too little memory for even one member. Use fewer cells "
                        "or output times, dtype='float32', or backend='numba'."
                    ) from error
                self._fits = (len(part) + 1) // 2
            pending += [part] if len(part) else []

    def _compute(self, block: Block, context: Context) -> dict[str, Array]:
        job = self._job.inner or self._job
        # Overflow on the way is harmless or ends in a check, so NumPy need not remark on it.
        with np.errstate(all="ignore"):
            equation = job.equation(block, self._backend.sampler)
            found = job.task.answer(job, context, equation)
            if self._eager and any(name in self._names for name in CURRENTS):
                found |= _all_currents(job, equation, found)
            if job.problem.unbounded and job.estimate_error and "density" in found:
                found["warnings"] = found["warnings"] | window.outgrown(job, found["density"])
            if job.frame:
                found = unmapped(self._job, equation, found)
            if job.dtype != float and "density" in found:
                _refuse_out_of_range(block, found["density"])
        return found

    def _without_failures(self, block: Block, error: FpgpuError, chunk: Chunk) -> Block:
        reasons = error.reasons or dict.fromkeys(block.index.tolist(), str(error))
        status = Status.BAD_INPUT if isinstance(error, ProblemError) else Status.NOT_CONVERGED
        chunk.fail(reasons, status)
        return block.take(~np.isin(block.index, list(reasons)))


def _kept(found: Fields, chunk: Chunk) -> Fields:
    """The fields that the chunk holds, in its types. Currents may wait until they are asked for."""
    return {
        name: found[name].astype(values.dtype, copy=False)
        for name, values in chunk.fields.items()
        if name != "status" and (name in found or name not in CURRENTS)
    }


def _store(block: Block, wait: Callable[[], Fields], chunk: Chunk) -> None:
    rows = block.index - chunk.start
    contiguous = rows[-1] - rows[0] == len(rows) - 1
    for name, values in wait().items():
        chunk.fields[name][slice(rows[0], rows[-1] + 1) if contiguous else rows] = values


def _all_currents(job: Job, equation: Equation, found: Fields) -> Fields:
    """Refined members bring their currents. The others' follow from their density."""
    members = len(equation.block)
    refined = np.broadcast_to(np.asarray(found["refinement"] > 0), members)
    if refined.all():
        return {}
    density = np.broadcast_to(found["density"], (members, *found["density"].shape[1:]))
    derived = currents(equation, job.times, density, corrected=found.get("corrected"))
    if not refined.any():
        return derived
    return {name: np.where(refined, found[name].T, each.T).T for name, each in derived.items()}


def _refuse_out_of_range(block: Block, density: Array) -> None:
    peak = np.abs(density).reshape(len(density), -1).max(axis=1)
    block.refuse(
        (peak > _FLOAT32_RANGE) | ((peak < 1 / _FLOAT32_RANGE) & (peak > 0)),
        ProblemError,
        "In these units float32 cannot hold the density. Use dtype='float64', or other units.",
    )


def on_threads(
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
