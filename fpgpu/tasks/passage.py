"""Exit probabilities and mean exit times."""

from collections.abc import Collection

import numpy as np

from fpgpu.arrays import beside
from fpgpu.assembly.equation import Equation
from fpgpu.assembly.terms import NO_TIME
from fpgpu.errors import ProblemError
from fpgpu.job.context import Context
from fpgpu.job.job import Job, Pilot, Solved, Task
from fpgpu.model.problem import Problem
from fpgpu.quantities import declared as q
from fpgpu.quantities.quantity import Answer, Quantity
from fpgpu.results.summaries import FirstPassage
from fpgpu.solvers.answers import effort, floor_unless_negligible, flows
from fpgpu.solvers.at_rest.escapes import attracting_walls, finite_end, wanders, with_open_end
from fpgpu.solvers.at_rest.stationary import stationary
from fpgpu.tasks.shared import SOLVING_OPTIONS, require_constant, require_linear, require_start

_NEVER = 1e-14  # Free: if a larger share of the mass never leaves, the mean time is infinite.


class FirstPassageTask(Task):
    """Where and how soon the start leaves.

    Feed the start in at unit rate and wait for a balance. Each cell then holds the mean time spent
    in it, and each wall's outflow is the probability of leaving there.
    """

    name = "first_passage"
    options = SOLVING_OPTIONS
    result = FirstPassage
    unconfined = (
        "The mean exit time is infinite: some mass wanders off toward infinity. For the "
        "chance of each exit, put an absorbing wall far out."
    )

    def pose(self, problem: Problem) -> Problem:
        require_linear(self.name, problem)
        require_constant(self.name, problem)
        require_start(self.name, problem)
        if not (problem.has_exit or problem.loss_term):
            raise ProblemError(
                "No wall absorbs, so there is no passage. Set boundary='absorbing', or give a "
                "region or a loss."
            )
        if problem.is_fed:
            raise ProblemError(
                "first_passage follows the start alone. Remove the source, and any wall that feeds."
            )
        return without_returns(problem)

    def check(self, job: Job, equation: Equation) -> None:
        equation.coefficients()
        equation.start  # noqa: B018  Evaluating it is the check.

    def quantities(self, job: Job) -> list[Quantity]:
        return [q.CYCLES, q.DIRECT, q.LOST, q.MEAN_TIME, q.PROBABILITY]

    def solve(
        self, job: Job, context: Context, equation: Equation, previous: Solved | None = None
    ) -> Answer:
        grid = equation.grid
        start, absorbed_at_once, mass = equation.start
        attracting = attracting_walls(equation)
        wandering = wanders(equation)
        if wandering.any():
            equation = with_open_end(equation)
        if attracting.any():  # Let that mass go, so that the other walls get their true odds.
            equation = equation.changed(opens_attracting_walls=True)
        trajectory = stationary(job, context, equation, start)
        odds = flows((trajectory.totals[:, 0] + absorbed_at_once) / mass[:, None])
        probability = odds[q.ABSORBED]
        time = trajectory.masses.sum(axis=grid.cell_axes, dtype=np.float64)[:, 0] / mass
        if attracting.any():
            time = np.where((probability * attracting).sum(axis=1) > _NEVER, np.inf, time)
            probability = probability * ~attracting
        if wandering.any():
            time = np.where(beside(wandering, time) & (time > 0), np.inf, time)
            is_end = np.isinf(equation.problem.intervals[0])
            probability = probability * np.pad(~is_end, (0, len(grid.regions)), constant_values=1)
        answer = effort(trajectory) | {
            q.PROBABILITY: probability,
            q.PROBABILITY.floor: floor_unless_negligible(job, grid, probability, 1.0),
            q.LOST: odds[q.LOST],
            q.MEAN_TIME: time,
            q.OCCUPATION: trajectory.masses[:, 0] / grid.volumes,
        }
        if equation.problem.loss_term:
            answer[q.LOST.floor] = floor_unless_negligible(job, grid, odds[q.LOST], 1.0)
        if equation.may_grow:
            answer[q.LOST.floor] = np.maximum(probability.sum(axis=1), 1)
        return answer

    def pilot(self, job: Job, context: Context, equation: Equation, quick: bool) -> Pilot:
        start = equation.start.masses
        if not (wandering := wanders(equation)).any():
            return Pilot(NO_TIME, stationary(job, context, equation, start).masses, job.target.goal)
        masses = np.asarray(stationary(job, context, with_open_end(equation), start).masses)
        # The chance of coming back may fall as slowly as 1/distance, so ask for a heavy tail.
        (axis,) = equation.grid.axes
        distances = np.abs(axis.centres - finite_end(equation))
        scale = np.maximum(np.asarray(start) @ distances, axis.widths.min())[:, None]
        heavy = axis.widths / (scale + distances) ** 2
        masses = np.where(wandering[:, None, None], heavy[:, None], masses)
        return Pilot(NO_TIME, masses, job.target.goal)


def without_returns(problem: Problem, ends: Collection[int] | None = None) -> Problem:
    """The first passage ends at a wall, also at any or one of these `ends` that would return it."""
    walls = [
        "absorbing" if wall.returns and (ends is None or at in ends) else wall
        for at, wall in enumerate(problem.all_walls)
    ]
    if tuple(walls) == problem.all_walls:
        return problem
    pairs = tuple(zip(walls[::2], walls[1::2], strict=True))
    return Problem(**{**problem.arguments, "boundary": pairs if pairs[1:] else pairs[0]})
