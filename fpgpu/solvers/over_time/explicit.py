"""The series in the operator itself as an integrator, on several axes."""

import math
from typing import NamedTuple

import numpy as np

from fpgpu import limits
from fpgpu.assembly.equation import PROBES, Equation
from fpgpu.grid.moments import TAIL_ERROR
from fpgpu.job.context import Context
from fpgpu.job.job import Declined, Job, Solved
from fpgpu.linalg.explicit.propagator import BEST_PRECISION, Diverged
from fpgpu.quantities import declared as q
from fpgpu.quantities.quantity import Answer, worst
from fpgpu.solvers.answers import over_time
from fpgpu.solvers.explicit.marching import March, Marched, TooCostly
from fpgpu.solvers.explicit.systems import passes_of, system_of
from fpgpu.solvers.over_time.checkpoints import Recorded
from fpgpu.stencil.equation import NodalEquation
from fpgpu.stepping.balance import balance, credit_walls
from fpgpu.stepping.bdf import Trajectory
from fpgpu.stepping.layout import coarsest_time_grid
from fpgpu.stepping.time_grid import TimeGrid

_PRECISION = 1e-6  # Free: as a share of tol. Twice the digits cost 40% more passes, or fewer.
_STEP_SECONDS = 2e-8  # Measured: for each cell, an implicit step of `limits.REFINED_WORK`
_USUAL_STEPS = 400  # Free: plain cells take implicit steps if the series costs more than so many,
_STEPS_IN_TURN = 10  # Free: and so many for each time that the drift could go round.
_LONGER_STEPS = 4  # Free: steps of order four start so many times as long as those of BDF2.
_NEGLIGIBLE = 0.02  # Free: steps with an error below this share of tol need not shrink.
_LEAST_SECONDS = 0.5  # Free: any series may take so long.


class Explicit:
    """On nodes for any equation. On plain cells for a constant one with a linear flux."""

    def accepts(self, job: Job, equation: Equation) -> bool:
        if isinstance(equation, NodalEquation):
            return True
        if equation.grid.ndim == 1 or job.method.scheme != "auto":
            return False
        problem = equation.problem
        follows = equation.scheme.corrected or problem.correlation_term or problem.state_names
        if follows or problem.varies_in_time or problem.jump_terms:
            raise Declined(equation.block.index)  # All levels must take the same kind of steps.
        return True

    def run(
        self, job: Job, context: Context, equation: Equation, previous: Solved | None
    ) -> Answer:
        recorded = Recorded.of(equation, job.request.times)
        if previous and q.PACING in previous.answer:
            recorded = previous.answer[q.PACING][0]
        # A flow is followed down to a tiny share of the mass.
        precision = _PRECISION * job.target.tol if equation.problem.is_closed else BEST_PRECISION
        march = March(
            passes_of(context, equation),
            precision,
            most_seconds(job, equation),
            context.report_progress,
            job.target.least_mass,
        )
        answer: Answer = {q.PACING: np.empty(1, object), q.TIME_GRID: np.empty(1, object)}
        answer[q.PACING][0] = recorded
        start = np.asarray(equation.start.masses)
        try:
            if equation.problem.varies_in_time:
                assert isinstance(equation, NodalEquation)
                run, answer[q.TIME_GRID][0] = _in_steps(job, march, equation, recorded, previous)
            else:
                run = march.constant(system_of(context, equation), start, recorded.rising)
                order = np.argsort(np.argsort(recorded.times))
                run = Marched._make(each[:, order] for each in run) if recorded.hidden else run
        except (Diverged, TooCostly) as error:
            raise Declined(equation.block.index, isinstance(error, TooCostly)) from None
        answer |= _answer(job, context, equation, run)
        answer[q.STEPS] = answer[q.CYCLES] = np.array([march.passes])
        answer[q.NEXT_WORK] = np.array([3 * march.seconds / (_STEP_SECONDS * equation.grid.size)])
        equation.seconds += march.seconds
        return recorded.settled(equation, answer)


class _Steps(NamedTuple):
    """The first rung's steps with their error over `tol`, and how a later rung splits each."""

    first: TimeGrid
    error: float
    refinement: float = 1.0
    parts: int = 1

    def for_nodes(self, ratio: float) -> "_Steps":
        """For nodes that are so many times as close. Steps differ, so gaps show their error."""
        if ratio == 1:
            return self
        refinement = self.refinement * ratio
        if self.error * refinement**2 < _NEGLIGIBLE:
            return self._replace(refinement=refinement, parts=1 + (self.parts == 1))
        parts = max(math.ceil(refinement), self.parts + 1)
        return self._replace(refinement=refinement, parts=parts)


def _in_steps(
    job: Job, march: March, equation: NodalEquation, recorded: Recorded, previous: Solved | None
) -> tuple[Marched, _Steps]:
    """The first rung halves its steps until they meet `tol`."""
    start = np.asarray(equation.start.masses)
    if previous is None:
        first = coarsest_time_grid(equation.plain, job.request.times, recorded.times, None, False)
        first = first.with_counts(np.ceil(first.counts / _LONGER_STEPS))
        run, first = march.varying(equation.system, start, first, job.target.tol)
        sizes = np.abs(run.values).sum(axis=equation.grid.cell_axes)
        return run, _Steps(first, float(np.max(run.errors / sizes)) / job.target.tol)
    steps = previous.answer[q.TIME_GRID][0].for_nodes(equation.finer_than(previous.equation))
    split = steps.first.with_counts(steps.parts * steps.first.counts)
    return march.in_steps(equation.system, start, split), steps


def most_seconds(job: Job, equation: Equation) -> float:
    """What a series may take, before other steps are the better choice."""
    if isinstance(equation, NodalEquation):
        return job.target.most_seconds
    turns = equation.turnover_rate() * job.request.times[-1]
    steps = min(_USUAL_STEPS + _STEPS_IN_TURN * turns, limits.STEPS)
    return float(max(_STEP_SECONDS * equation.grid.size * steps, _LEAST_SECONDS))


def _answer(job: Job, context: Context, equation: Equation, run: Marched) -> Answer:
    grid = equation.grid
    members = len(equation.block)
    none = np.zeros(members, bool)
    totals = run.totals + np.asarray(equation.start.totals)[:, None]
    trajectory = Trajectory(run.values, totals, run.rates[..., :-2], 0 * none, none, none, none)
    signed = none.copy()
    on_cells = not isinstance(equation, NodalEquation)
    if equation.problem.is_fed:
        times = PROBES * equation.scheme.horizon
        plain = equation.plain
        signed |= np.asarray(plain.start.masses.min(axis=grid.cell_axes) < 0)
        signed |= plain.first_negative(times, plain.source(times)) < len(times)
    # On nodes the sign is restored later, for the moments are better without that.
    mass_error = balance(equation, trajectory, signed, None, clip=on_cells)
    credit_walls(grid, trajectory.totals, trajectory.outflow)
    answer = over_time(job, context, equation, trajectory, mass_error)
    share = run.errors / answer[q.SIZE]
    peaks = np.abs(answer[q.DENSITY]).max(axis=grid.cell_axes)
    answer[q.TIME_TAIL_FLOOR] = share * peaks / TAIL_ERROR
    return answer | {each.error: worst(share) for each in q.judged(answer)}
