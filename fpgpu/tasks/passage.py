"""Exit probabilities and mean exit times."""

import numpy as np

from fpgpu.arrays import Array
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
        if not problem.has_exit:
            raise ProblemError("No wall absorbs, so there is no passage. Set boundary='absorbing'.")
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
        attracting = _attracting_walls(equation)
        if attracting.any():  # Let that mass go, so that the other walls get their true odds.
            equation = equation.changed(opens_attracting_walls=True)
        trajectory = stationary(job, context, equation, start)
        odds = flows((trajectory.totals[:, 0] + absorbed_at_once) / mass[:, None])
        probability = odds[q.ABSORBED]
        time = trajectory.masses.sum(axis=grid.cell_axes, dtype=np.float64)[:, 0] / mass
        if attracting.any():
            time = np.where((probability * attracting).sum(axis=1) > _NEVER, np.inf, time)
            probability = probability * ~attracting
        answer = effort(trajectory) | {
            q.PROBABILITY: probability,
            q.PROBABILITY.floor: floor_unless_negligible(job, grid, probability, 1.0),
            q.LOST: odds[q.LOST],
            q.MEAN_TIME: time,
            q.OCCUPATION: trajectory.masses[:, 0] / grid.volumes,
        }
        if equation.problem.loss_term:
            answer[q.LOST.floor] = floor_unless_negligible(job, grid, odds[q.LOST], 1.0)
        return answer

    def pilot(self, job: Job, context: Context, equation: Equation, quick: bool) -> Pilot:
        masses = stationary(job, context, equation, equation.start.masses).masses
        return Pilot(NO_TIME, masses, job.target.goal)


def without_returns(problem: Problem) -> Problem:
    """The first passage ends at a wall, also at one that would send it back."""
    if not any(wall.returns for wall in problem.all_walls):
        return problem
    walls = tuple("absorbing" if wall.returns else wall for wall in problem.all_walls)
    return Problem(**{**problem.arguments, "boundary": walls})


def _attracting_walls(equation: Equation) -> Array:
    """Which walls, (member, wall), draw mass in for ever without its reaching them.

    A loss takes that mass instead, if there is one.
    """
    attracting = np.zeros((len(equation.block), len(equation.grid.walls)), bool)
    for wall in equation.singular_walls if equation.problem.loss is None else ():
        if equation.grid.walls[wall].leaks and (boundary := equation.boundary_class(wall)):
            along_wall = (boundary.attracting & ~boundary.reachable)[0]
            attracting[:, wall] = along_wall.reshape(len(along_wall), -1).all(axis=1)
    return attracting
