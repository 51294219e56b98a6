"""Fill a chunk of a result with the answers of its members."""

from collections.abc import Callable
from functools import partial

import numpy as np

from fpgpu import on_cpu
from fpgpu.backends.base import Backend
from fpgpu.errors import ConvergenceError, FpgpuError, ProblemError
from fpgpu.job.context import Context
from fpgpu.job.job import Job
from fpgpu.model.sweep import Block
from fpgpu.quantities import declared as q
from fpgpu.quantities.quantity import WALL, Answer
from fpgpu.results.solution import CURRENTS
from fpgpu.run.answers import Reported, answers
from fpgpu.run.runner import Runner
from fpgpu.run.sizes import block_size
from fpgpu.storage.header import Chunk, Header, Status
from fpgpu.tasks.averages import fill_with_averages


def solve_chunk(
    job: Job,
    backend: Backend,
    header: Header,
    members: range,
    tolerant: bool,
    eager: bool = True,
    report: Callable[[float], None] | None = None,
) -> Chunk:
    """The header's fields for some members.

    If it is `tolerant`, a member that fails gets a status, a reason and NaN. Unless it is `eager`,
    the currents of members that were not refined are left for later.
    """
    if not job.request.user_problem.spreads:
        return _of_fixed_values(job, backend, header, members, tolerant, eager, report)
    shown = report or (lambda _: None)

    def at_nodes(nodal: Job) -> Chunk:
        nodes = range(nodal.request.sweep.size)
        return _of_fixed_values(nodal, backend, header, nodes, True, True, lambda _: shown(0))

    chunk = header.empty_chunk(members.start, members.stop, header.variables)
    fill_with_averages(job, header, chunk, at_nodes, shown)
    if chunk.reasons and not tolerant:
        block = job.request.sweep.pick(np.array(sorted(chunk.reasons)))
        is_input = chunk.fields[q.STATUS.name][block.index[0] - chunk.start] == Status.BAD_INPUT
        kind = ProblemError if is_input else ConvergenceError
        raise block.error(np.ones(len(block), bool), kind, lambda a: chunk.reasons[block.index[a]])
    return chunk


def _of_fixed_values(
    job: Job,
    backend: Backend,
    header: Header,
    members: range,
    tolerant: bool,
    eager: bool,
    report: Callable[[float], None] | None,
) -> Chunk:
    chunk = header.empty_chunk(members.start, members.stop, header.variables)
    chunk.currents_wait = not eager and not chunk.fields.keys().isdisjoint(CURRENTS)
    is_on_card = q.ON_CPU.name in chunk.fields

    def work(block: Block, context: Context) -> list[Callable[[], None]]:
        parts = (_noting_cpu_work if is_on_card else answers)(job, context, block, eager)
        return [partial(_store, chunk, own, backend.fetch(_kept(a, chunk))) for own, a in parts]

    recovery = partial(_without_failures, chunk) if tolerant else None
    runner = Runner(backend, job.resources.threads, block_size(job, backend.capacity), recovery)
    runner.run(job.request.sweep.block, members.start, members.stop, work, report)
    return chunk


def _noting_cpu_work(job: Job, context: Context, block: Block, eager: bool) -> list[Reported]:
    with on_cpu.logged(len(block)) as log:
        parts = answers(job, context, block, eager)
    work = log.work | on_cpu.Work.CALLABLES * job.request.user_problem.has_callable
    return [(own, answer | {q.ON_CPU: np.array([work], np.int8)}) for own, answer in parts]


def check_members(job: Job, block: Block, context: Context) -> list[Callable[[], None]]:
    """Raise for bad coefficients or a bad start, as a solve would, but with no work done."""
    with np.errstate(all="ignore"):
        job.task.check(job, job.request.equation(block, context.backend.sampler))
    return []


def _without_failures(chunk: Chunk, block: Block, error: FpgpuError) -> list[Block]:
    reasons = error.reasons or dict.fromkeys(block.index.tolist(), str(error))
    chunk.fail(
        reasons, Status.BAD_INPUT if isinstance(error, ProblemError) else Status.NOT_CONVERGED
    )
    return [block.take(~np.isin(block.index, list(reasons)))]


def _kept(answer: Answer, chunk: Chunk) -> Answer:
    """What the chunk holds of an answer. Floats take their stored type before they travel."""
    fields = chunk.fields
    kept = {quantity: values for quantity, values in answer.items() if quantity.name in fields}
    for quantity, values in kept.items():
        if WALL in quantity.dims and (
            lacking := fields[quantity.name].shape[-1] - values.shape[-1]
        ):
            # It is only known beside the walls, and not beside the regions.
            kept[quantity] = np.pad(
                values, [(0, 0)] * (values.ndim - 1) + [(0, lacking)], constant_values=np.nan
            )
        if quantity.dtype is None:
            kept[quantity] = values.astype(fields[quantity.name].dtype, copy=False)
    return kept


def _store(chunk: Chunk, block: Block, wait: Callable[[], Answer]) -> None:
    rows = block.index - chunk.start
    place = slice(rows[0], rows[-1] + 1) if rows[-1] - rows[0] == rows.size - 1 else rows
    for quantity, values in wait().items():
        chunk.fields[quantity.name][place] = values
