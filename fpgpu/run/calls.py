"""One call, from its arguments to a result in memory."""

from functools import partial
from typing import Any

from fpgpu.accuracy.domain import with_chosen_cells
from fpgpu.backends.base import Backend
from fpgpu.job.context import Context
from fpgpu.job.job import Job
from fpgpu.job.progress import Progress, ProgressLike
from fpgpu.model.problem import Problem
from fpgpu.model.sweep import SweepLike
from fpgpu.results.flags import WarningLog
from fpgpu.results.solution import CURRENTS
from fpgpu.run.arguments import make_job
from fpgpu.run.catalogue import header_for
from fpgpu.run.choice import Outgrown, backend_for
from fpgpu.run.chunks import check_members, solve_chunk
from fpgpu.run.memory import check_direct_solve, check_memory
from fpgpu.run.runner import Runner
from fpgpu.run.sizes import block_size, host_bytes
from fpgpu.storage.header import Chunk, Header
from fpgpu.tasks import TASKS

_CHECKED_BLOCKS = 8  # Free: input is checked for so many blocks at once.


def run(
    task: str, problem: Problem, sweep: SweepLike, options: dict[str, Any], progress: ProgressLike
) -> tuple[Header, Chunk]:
    """The fields of a task's result, with its warning."""
    return run_job(make_job(TASKS[task], problem, sweep, options), progress)


def run_job(job: Job, progress: ProgressLike) -> tuple[Header, Chunk]:
    """The same for a job."""
    check_direct_solve(job)
    try:
        header, chunk = _solved(job, backend_for(job, stopgap=True), progress)
    except Outgrown:
        header, chunk = _solved(job, backend_for(job, stopgap=False), progress)
    log = WarningLog(header)
    log.add(0, chunk.fields)
    log.warn()
    return header, chunk


def _solved(job: Job, backend: Backend, progress: ProgressLike = None) -> tuple[Header, Chunk]:
    request = job.request
    # Currents wait until they are asked for. But a callable might have changed by then, and
    # the reported density cannot give those between moving walls.
    eager = bool(request.mapping or request.problem.spreads) or request.user_problem.has_callable
    header = header_for(job, backend.name)
    members = request.sweep.size
    capacity = backend.capacity
    size = block_size(job, capacity)
    held = header.member_bytes([name for name in header.variables if eager or name not in CURRENTS])
    check_memory(
        members * held + host_bytes(job, capacity, min(size, members), held),
        "Ask for fewer members, times or cells, or write it to disk with fp.run_batch.",
    )
    job = with_chosen_cells(job, Context(backend))
    if job.request is not request:
        header = header_for(job, backend.name)
    if members > size and request.times.size:  # Bad input should not wait behind a long run.
        checker = Runner(backend, 1, _CHECKED_BLOCKS * size)
        checker.run(request.sweep.block, 0, members, partial(check_members, job))
    with Progress(progress, members) as shown:
        return header, solve_chunk(
            job, backend, header, range(members), False, eager, shown.advance
        )
