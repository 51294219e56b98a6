"""Exit probabilities and mean exit times."""

import numpy as np

from fpgpu.arrays import Array, beside
from fpgpu.assembly.equation import Equation
from fpgpu.assembly.terms import HOST, NO_TIME
from fpgpu.errors import FpgpuError, ProblemError
from fpgpu.grid.axes import Axis, Grid
from fpgpu.job.context import Context
from fpgpu.job.job import Job, Pilot, Solved, Task
from fpgpu.model.problem import Problem
from fpgpu.model.walls import Absorbing
from fpgpu.quantities import declared as q
from fpgpu.quantities.quantity import Answer, Quantity
from fpgpu.results.summaries import FirstPassage
from fpgpu.solvers.answers import effort, floor_unless_negligible, flows
from fpgpu.solvers.at_rest.stationary import stationary
from fpgpu.tasks.shared import SOLVING_OPTIONS, require_constant, require_linear, require_start

_NEVER = 1e-14  # Free: if a larger share of the mass never leaves, the mean time is infinite.
_FAR = np.geomspace(1e3, 1e9, 1025)  # Free: in windows, where the terms show how they go on
_SLACK = 2e-3  # Free: a power this close to that at which the time diverges is taken to be on it.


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
        wanders = _wanders(equation)
        if wanders.any():
            equation = _with_open_end(equation)
        if attracting.any():  # Let that mass go, so that the other walls get their true odds.
            equation = equation.changed(opens_attracting_walls=True)
        trajectory = stationary(job, context, equation, start)
        odds = flows((trajectory.totals[:, 0] + absorbed_at_once) / mass[:, None])
        probability = odds[q.ABSORBED]
        time = trajectory.masses.sum(axis=grid.cell_axes, dtype=np.float64)[:, 0] / mass
        if attracting.any():
            time = np.where((probability * attracting).sum(axis=1) > _NEVER, np.inf, time)
            probability = probability * ~attracting
        if wanders.any():
            time = np.where(beside(wanders, time) & (time > 0), np.inf, time)
            probability = probability * np.isfinite(equation.problem.intervals[0])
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
        start = equation.start.masses
        if not (wanders := _wanders(equation)).any():
            return Pilot(NO_TIME, stationary(job, context, equation, start).masses, job.target.goal)
        masses = np.asarray(stationary(job, context, _with_open_end(equation), start).masses)
        # The chance of coming back may fall as slowly as 1/distance, so ask for a heavy tail.
        (axis,) = equation.grid.axes
        distances = np.abs(axis.centres - _finite_end(equation))
        scale = np.maximum(np.asarray(start) @ distances, axis.widths.min())[:, None]
        heavy = axis.widths / (scale + distances) ** 2
        masses = np.where(wanders[:, None, None], heavy[:, None], masses)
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


def _finite_end(equation: Equation) -> float:
    return next(end for end in equation.problem.intervals[0] if np.isfinite(end))


def _wanders(equation: Equation) -> Array:
    """The members on a half line that take for ever, on average, to come back from far out.

    That is so if the density at rest would fall no faster than 1/distance.
    """
    problem = equation.problem
    nowhere = np.zeros(len(equation.block), bool)
    if not problem.unbounded or problem.dimensions > 1 or problem.loss_term:
        return nowhere
    (axis,) = equation.grid.axes
    outward = 1 if np.isinf(problem.intervals[0][1]) else -1
    far = Axis((_finite_end(equation) + outward * axis.length * _FAR)[::outward], axis.walls)
    probe = equation.changed(grid=Grid((far,)), sampler=HOST, integrates_faces=False)
    try:
        velocity, diffusion = probe.faces(0)
    except FpgpuError:  # Terms that grow so quickly leave no doubt, and a pilot will say so.
        return nowhere
    rise = outward * (velocity * far.spacing / diffusion)[0, :, 1:-1].sum(axis=1)
    return np.asarray(nowhere | (rise / np.log(_FAR[-1] / _FAR[0]) > -1 - _SLACK))


def _with_open_end(equation: Equation) -> Equation:
    """The same with a window that lets go of whatever reaches its far end."""
    (axis,) = equation.grid.axes
    lower, upper = (
        Absorbing() if np.isinf(end) else wall
        for end, wall in zip(equation.problem.intervals[0], axis.walls, strict=True)
    )
    grid = Grid((Axis(axis.edges, (lower, upper), axis.stretch),))
    return equation.on(grid, equation.scheme.level)
