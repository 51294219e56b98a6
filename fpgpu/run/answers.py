"""All that is reported of one block: its answers, with their start, currents and flags."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import TypeAlias

import numpy as np

from fpgpu.accuracy import fixed_grid
from fpgpu.accuracy.flux import with_chosen_flux
from fpgpu.accuracy.high_order.choice import with_stencil
from fpgpu.accuracy.levels import may_refine, refined
from fpgpu.accuracy.own_window import in_suitable_windows
from fpgpu.arrays import Array
from fpgpu.assembly.currents import currents, outflow_at_start
from fpgpu.assembly.equation import Equation
from fpgpu.assembly.start import discrete_start
from fpgpu.errors import ProblemError
from fpgpu.job.context import Context
from fpgpu.job.job import DOUBLE, Job
from fpgpu.mapping.answers import from_reference
from fpgpu.model.sweep import Block
from fpgpu.quantities import declared as q
from fpgpu.quantities.flags import Flag, flagged, raise_flag
from fpgpu.quantities.quantity import TIME, Answer, Part, take
from fpgpu.run.following import followed
from fpgpu.solvers.answers import flows, with_moments
from fpgpu.solvers.over_time.fallback import with_fallback

_FLOAT32_RANGE = 1e33  # Derived: a density's peak must leave float32 room for its tails.
# Free: after so many members in a row, frames are taken not to suit the problem.
_MOST_FAILURES = 4
_RESAMPLING_SHARE = 0.1  # Free: of the accuracy. A smaller error is not why a member missed.

Reported: TypeAlias = tuple[Block, Answer]


def answers(job: Job, context: Context, block: Block, eager: bool) -> list[Reported]:
    """Some of the members at a time, with their answer.

    Unless it is `eager`, the currents of members that were not refined are left for later.
    """
    reported = []
    for part in _on_fixed_cells(job, context, block, eager):
        if job.request.mapping and job.target.accuracy:
            reported += _well_resampled(job, context.silent(), part)
        elif q.WARNINGS in part[1] and job.may_follow:
            reported += _followed_if_missed(job, context.silent(), part, eager)
        else:
            reported.append(part)
    return reported


def _without(part: Reported, marks: Array) -> list[Reported]:
    block, answer = part
    rows = np.flatnonzero(~marks)
    return [(block.take(rows), take(answer, rows))] if rows.size else []


def _well_resampled(job: Job, context: Context, part: Reported) -> list[Reported]:
    """Members that lose too much on their way out of a frame get more cells to leave it from."""
    block, answer = part
    grid = job.request.grid
    coarse = flagged(answer, Flag.OUT_OF_BUDGET, len(block))
    coarse = coarse & (answer.get(q.RESAMPLING_ERROR, 0.0) > _RESAMPLING_SHARE * job.target.goal)
    if not coarse.any() or not may_refine(job, grid.fine):
        return [part]
    again = answers(job.asking(grid=grid.fine), context, block.take(coarse), eager=True)
    return _without(part, coarse) + again


def _followed_if_missed(job: Job, context: Context, part: Reported, eager: bool) -> list[Reported]:
    """Members that missed try a frame. If that fails, any that stopped for it go on refining."""
    block, answer = part
    missed = flagged(answer, Flag.OUT_OF_BUDGET, len(block))
    reported = []
    is_followed = np.zeros(len(block), bool)
    failures = 0
    for row in np.flatnonzero(missed):
        member = block.take(np.array([row]))
        better = followed(_of_one, job, context, member)
        failures = 0 if better else failures + 1
        if better:
            reported.append((member, better))
            is_followed[row] = True
        elif failures == _MOST_FAILURES:
            break
    again = missed & ~is_followed & answer.get(q.STOPPED_EARLY, False)
    if again.any():
        reported += answers(job.aiming(may_follow=False), context, block.take(again), eager)
    return reported + _without(part, is_followed | again)


def _of_one(job: Job, context: Context, member: Block) -> Answer:
    return answers(job, context, member, eager=True)[0][1]


def _on_fixed_cells(job: Job, context: Context, block: Block, eager: bool) -> list[Reported]:
    request = job.request
    equation = request.equation(block, context.backend.sampler)
    # The start is the user's own, so only later outputs are solved and judged.
    has_start = job.task.is_forward and request.times.size > 0 and request.times[0] == 0
    later = job.asking(times=request.times[1:]) if has_start else job
    if has_start and request.times.size == 1:
        parts: list[Part] = [(np.arange(len(block)), {})]
    else:
        by_cells = partial(with_chosen_flux, partial(with_fallback, _measure(job)))
        parts = with_stencil(by_cells, later, context, equation)
    reported = []
    for rows, answer in parts:
        own = equation if len(rows) == len(block) else equation.take(rows)
        if q.CORRECTED in answer:
            own = own.changed(corrected=bool(answer[q.CORRECTED][0]))
        if has_start:
            answer = _with_start(job, context, own, answer)
        if q.DENSITY in answer:
            answer = _finished(job, own, answer, eager)
        reported.append((own.block, answer))
    return reported


def _measure(job: Job) -> Callable[[Job, Context, Equation], Iterable[Part]]:
    """The way in which the job's answers get their errors."""
    if not job.target.measured:
        return fixed_grid.unchecked
    if job.target.accuracy is None:
        return fixed_grid.checked
    return in_suitable_windows if job.request.problem.unbounded else refined


def _with_start(job: Job, context: Context, equation: Equation, later: Answer) -> Answer:
    """The answer at t = 0 too. The start is reported as the means over the cells."""
    masses, totals, _ = discrete_start(equation, keep_mean=False)
    first = with_moments(context, equation, masses[:, None] / equation.grid.volumes)
    first |= flows(totals[:, None])
    first[q.OUTFLOW] = outflow_at_start(equation, first[q.DENSITY])
    first[q.CELL_MEANS] = np.ones((1, 1), bool)
    first[q.TAIL_FLOOR] = np.zeros((1, 1))
    if not later:
        return first
    if q.currents(equation.grid.ndim)[0] in later:
        first |= currents(equation, job.request.times[:1], first[q.DENSITY])
    answer = dict(later)
    answer[q.LEAST_DENSITY] = np.minimum(first[q.LEAST_DENSITY], later[q.LEAST_DENSITY])
    members = len(equation.block)
    for quantity, values in first.items():
        if TIME in quantity.dims:
            zeros = np.zeros(
                (1, job.request.times.size - 1, *[1] * (values.ndim - 2)), values.dtype
            )
            pair = values, later.get(quantity, zeros)
            whole = [np.broadcast_to(a, (members, a.shape[1], *values.shape[2:])) for a in pair]
            answer[quantity] = np.concatenate(whole, axis=1)
    return answer


def _finished(job: Job, equation: Equation, answer: Answer, eager: bool) -> Answer:
    request = job.request
    if eager and request.keep == "all" and q.currents(equation.grid.ndim)[0] not in answer:
        answer = answer | currents(equation, request.times, answer[q.DENSITY])
    if equation.grid.regions:  # A cut cell has no value at its centre.
        answer = answer | {q.CELL_MEANS: np.ones(answer[q.MASS].shape, bool)}
    if request.keep == "moments":
        answer = {quantity: each for quantity, each in answer.items() if quantity is not q.DENSITY}
    if mapping := request.mapping:
        goal = job.target.goal
        warns = job.target.measured
        answer = from_reference(mapping, equation, answer, request.user_grid, goal, warns)
        if q.ERRORS in answer and q.RESAMPLING_ERROR in answer:
            answer = _with_resampling_error(job, answer)
    if job.method.dtype != DOUBLE and q.DENSITY in answer:
        _refuse_out_of_range(equation.block, answer[q.DENSITY])
    return answer


def _with_resampling_error(job: Job, answer: Answer) -> Answer:
    error = answer[q.ERROR_ESTIMATE] + answer[q.RESAMPLING_ERROR]
    table = answer[q.ERRORS].copy()
    table[:, job.judged.index(q.DENSITY)] = error
    answer = answer | {q.ERROR_ESTIMATE: error, q.ERRORS: table}
    if job.target.accuracy:
        raise_flag(answer, Flag.OUT_OF_BUDGET, error > job.target.accuracy)
    else:
        is_cause = 2 * answer[q.RESAMPLING_ERROR] > error
        raise_flag(answer, Flag.COARSE_GRID, (error > fixed_grid.WARN_ABOVE) & is_cause)
    return answer


def _refuse_out_of_range(block: Block, density: Array) -> None:
    peak = np.abs(density).reshape(len(density), -1).max(axis=1)
    block.refuse(
        (peak > _FLOAT32_RANGE) | ((peak < 1 / _FLOAT32_RANGE) & (peak > 0)),
        ProblemError,
        "In these units float32 cannot hold the density. Use dtype='float64', or other units.",
    )
