"""The paper's BDF steps as integrators: given by the user, shared by the levels, or halved."""

import dataclasses

import numpy as np

from fpgpu import limits
from fpgpu.accuracy.comparison import distances
from fpgpu.accuracy.estimate import estimate
from fpgpu.accuracy.order import FIRST_ORDER
from fpgpu.assembly.equation import Equation
from fpgpu.job.context import Context
from fpgpu.job.job import DOUBLE, Job, Solved
from fpgpu.quantities import declared as q
from fpgpu.quantities.quantity import Answer, Part, at_outputs, merged
from fpgpu.solvers.over_time.checkpoints import checkpoints, with_settling, without_outputs
from fpgpu.solvers.over_time.halving import by_halving
from fpgpu.solvers.over_time.steps import take_steps
from fpgpu.stepping.breakpoints import misses_pulse
from fpgpu.stepping.time_grid import TimeGrid

_LAYOUT_TOL = 1e-2  # Free: shared steps are laid out to this tolerance on the coarse level,
_LAYOUT_SHARE = 5 / 16  # Free: which takes this share of them, to balance their error and its own.
_FEWEST_THINNED = 2  # Free: the steps that a span must keep on the coarse level
_EARLIEST_CHECKPOINT = 6  # Derived: in steps. The coarse level then has two before it.
_MOST_SCANNED = 2**16  # Free: more steps than these are short enough to compare with longer ones.
_LARGEST_DISTANCE = 2.0  # Derived: between two densities of mass 1, in the L1 norm


def _step_ratio(job: Job) -> int:
    """How many times more steps each level takes, so that their error too shrinks ninefold."""
    return 9 if job.method.order == 1 else 3


class GivenSteps:
    """Steps of the user's `dt`, on a grid that is fixed. The coarse level takes fewer of them."""

    def accepts(self, job: Job, equation: Equation) -> bool:
        return job.method.dt is not None and job.target.accuracy is None

    def run(
        self, job: Job, context: Context, equation: Equation, previous: Solved | None
    ) -> Answer:
        times = job.request.times
        dt = min(job.method.dt or np.inf, job.method.max_dt or np.inf)
        kept = job.request.checked_outputs
        with_density = times if kept is None else times[kept]
        wanted = checkpoints(equation, times[-1]) if job.target.measured else times[:0]
        wanted = wanted[wanted >= _EARLIEST_CHECKPOINT * dt]
        hidden = without_outputs(wanted, with_density)
        if kept is not None:
            kept = np.concatenate([kept, times.size + np.arange(hidden.size)])
        if previous is None:
            time_grid = dataclasses.replace(TimeGrid.fixed(times, dt), checkpoints=hidden)
            answer = take_steps(job, context, equation, time_grid, kept=kept)
            if job.target.measured and equation.problem.varies_in_time:
                answer |= _unseen_in_time(equation, time_grid)
        else:
            given = previous.answer[q.TIME_GRID][0].ending_at(times)
            answer = _thinned(
                job, context, equation, dataclasses.replace(given, checkpoints=hidden)
            )
        recorded = np.concatenate([with_density, hidden])
        return with_settling(equation, answer, wanted, recorded, hidden.size)


def _unseen_in_time(equation: Equation, time_grid: TimeGrid) -> Answer:
    """Longer steps would pass over the same pulse, so comparing with them cannot show it."""
    if time_grid.steps > _MOST_SCANNED:
        return {}
    misses, jumps = misses_pulse(equation, time_grid.step_ends())
    answer = {q.UNSEEN_ERROR: np.array([_LARGEST_DISTANCE])} if misses else {}
    return answer | ({q.CONVERGENCE_FACTOR: np.array([FIRST_ORDER])} if jumps else {})


def _thinned(job: Job, context: Context, equation: Equation, given: TimeGrid) -> Answer:
    """The coarse level's answer, with fewer steps in each span that has enough.

    The other spans keep their steps. Those share their error with the fine level, so it is measured
    here, by halving them.
    """
    fewer = np.round(given.counts / _step_ratio(job))
    short = (fewer < _FEWEST_THINNED) | (given.lengths * equation.growth.max() >= fewer)
    time_grid = given.with_counts(np.where(short, given.counts, fewer))
    answer = take_steps(job, context, equation, time_grid)
    if not short.any():
        return answer
    spans = int(np.flatnonzero(short)[-1]) + 1
    halved = time_grid.with_counts(time_grid.counts * (1 + short)).first_spans(spans)
    finer = take_steps(job.asking(times=halved.ends), context, equation, halved)
    early = at_outputs(answer, slice(spans))
    judged = q.judged(answer)
    factor = 2.0**job.method.order
    for each, gap in zip(judged, distances(judged, early, finer, equation.grid), strict=True):
        answer[each.error] = gap + estimate([gap], expected=factor).error
    return answer


class SharedSteps:
    """The same spans on every level, each time with more steps, so that both errors extrapolate."""

    def accepts(self, job: Job, equation: Equation) -> bool:
        return job.extrapolates

    def run(
        self, job: Job, context: Context, equation: Equation, previous: Solved | None
    ) -> Answer:
        job = job.using(dtype=DOUBLE)
        members = len(equation.block)
        if previous is None:
            time_grids = _laid_out(job, context.silent(), equation)
            ratio = float(_step_ratio(job))
        else:
            time_grids = list(previous.answer[q.TIME_GRID])
            ratio = _step_ratio(job) ** float(
                equation.scheme.level - previous.equation.scheme.level
            )
        labels = np.broadcast_to([id(each) for each in time_grids], members)
        parts: list[Part] = []
        for first in np.unique(labels, return_index=True)[1].tolist():
            rows = np.flatnonzero(labels == labels[first])
            own = equation if len(rows) == members else equation.take(rows)
            time_grid = time_grids[first].with_counts(np.round(time_grids[first].counts * ratio))
            parts.append((rows, self._on_level(job, context, own, time_grid)))
        return merged(parts, members)

    def _on_level(self, job: Job, context: Context, equation: Equation, steps: TimeGrid) -> Answer:
        grid = equation.grid
        budget = limits.REFINED_WORK[grid.kind]
        first = (
            3 ** (-equation.scheme.level * grid.ndim) * _step_ratio(job) ** -equation.scheme.level
        )
        next_work = 3**grid.ndim * _step_ratio(job) * grid.size * steps.steps * first
        if grid.ndim > 1 and job.method.dt is None and next_work > budget:
            # With no finer level to extrapolate from, the steps must be good on this one.
            answer = by_halving(job.aiming(most_steps=budget / grid.size), context, equation)
        else:
            answer = take_steps(job, context, equation, steps, repair=False)
            answer[q.NEXT_WORK] = answer[q.NEXT_WORK] * _step_ratio(job)
            answer |= {each.error: np.zeros(1) for each in q.judged(answer)}
            wanted = checkpoints(equation, job.request.times[-1])
            hidden = steps.output_count - job.request.times.size
            answer = with_settling(equation, answer, wanted, steps.recorded_times, hidden)
        answer[q.TIME_GRID] = np.empty(1, object)
        answer[q.TIME_GRID][0] = steps
        return answer


def _laid_out(job: Job, context: Context, equation: Equation) -> list[TimeGrid]:
    """Each member's steps on the coarse level. Members that share them share the object."""
    method = job.method
    longest = min(method.dt or np.inf, method.max_dt or np.inf) * _step_ratio(job) * _LAYOUT_SHARE
    layout = job.for_reference().aiming(tol=_LAYOUT_TOL)
    layout = layout.using(max_dt=2 * longest if np.isfinite(longest) else None)
    taken = by_halving(layout, context, equation.coarsened(), graded=False)[q.TIME_GRID]
    fewer = {each: each.with_counts(np.ceil(each.counts * _LAYOUT_SHARE)) for each in set(taken)}
    return [fewer[each] for each in taken]


class HalvedSteps:
    """Steps that are halved on each level until they meet `tol`. They take any equation."""

    def accepts(self, job: Job, equation: Equation) -> bool:
        return True

    def run(
        self, job: Job, context: Context, equation: Equation, previous: Solved | None
    ) -> Answer:
        return by_halving(job, context, equation)
