"""Exit probabilities and mean exit times, for one block of members."""

import numpy as np

from fpgpu.arrays import Array
from fpgpu.assembly.equation import Equation
from fpgpu.errors import ProblemError
from fpgpu.grid.axes import Grid
from fpgpu.model.problem import Problem
from fpgpu.results.summaries import FirstPassage
from fpgpu.storage.header import Variable
from fpgpu.tasks import comparison
from fpgpu.tasks.base import Task
from fpgpu.tasks.context import Context
from fpgpu.tasks.fields import Fields
from fpgpu.tasks.integration import EFFORT, effort, flows, stationary
from fpgpu.tasks.job import SOLVING_OPTIONS, Job

_RAREST = 1e-280  # Smaller odds are lost to underflow.
_NEVER = 1e-14  # If a larger share of the mass never leaves, the mean time is infinite.


class FirstPassageTask(Task):
    """Where and how soon the start leaves."""

    name, options, result = "first_passage", SOLVING_OPTIONS, FirstPassage
    numbers = ("probability", "lost", "mean_time")

    def posed(self, problem: Problem) -> Problem:
        """The first passage ends at a wall, also at one that would send it back."""
        if not any(wall.returns for wall in problem.all_walls):
            return problem
        walls = tuple("absorbing" if wall.returns else wall for wall in problem.all_walls)
        return Problem(**{**problem.arguments, "boundary": walls})

    def check(self, problem: Problem, grid: Grid) -> None:
        self.require_linear(problem)
        super().check(problem, grid)
        self.require_start(problem)
        if not problem.has_exit:
            raise ProblemError("No wall absorbs, so there is no passage. Set boundary='absorbing'.")
        if problem.is_fed:
            raise ProblemError(
                "first_passage follows the start alone. Remove the source, and any wall that feeds."
            )

    def check_members(self, job: Job, equation: Equation) -> None:
        super().check_members(job, equation)
        equation.start  # noqa: B018  Evaluating it is the check.

    def variables(self, job: Job) -> dict[str, Variable]:
        numbers = dict.fromkeys(["lost", "mean_time"], Variable((), "float64"))
        return EFFORT | numbers | {"probability": Variable(("wall",), "float64")}

    def solve(self, job: Job, context: Context, equation: Equation) -> Fields:
        """The fields of a `FirstPassage`.

        Feed the start in at unit rate and wait for a balance. Each cell then holds the mean time
        spent in it, and each wall's outflow is the probability of leaving there.
        """
        grid = equation.grid
        start, absorbed_at_once, mass = equation.start
        equation, lures = _with_open_lures(equation)
        trajectory = stationary(job, context, equation, start)
        odds = flows((trajectory.totals[:, 0] + absorbed_at_once) / mass[:, None])
        time = trajectory.masses.sum(axis=grid.cell_axes, dtype=np.float64)[:, 0] / mass
        if lures.any():
            time = np.where((odds["absorbed"] * lures).sum(axis=1) > _NEVER, np.inf, time)
            odds["absorbed"] = odds["absorbed"] * ~lures
        return effort(trajectory) | {
            "probability": odds["absorbed"],
            "lost": odds["lost"],
            "mean_time": time,
            "occupation": trajectory.masses,
        }

    def distances(self, job: Job, fine: Fields, coarse: Fields) -> list[Array]:
        names = [name for name in self.numbers if name != "lost" or job.problem.loss_term]
        return [comparison.relative(fine[name], coarse[name], _RAREST) for name in names]

    def expected_gain(self, job: Job, coarse: Equation, fields: Fields) -> Array | float:
        return comparison.peclet_gain(
            coarse.coefficients(), coarse.grid, fields["occupation"] / coarse.grid.volumes
        )

    def occupation(self, job: Job, context: Context, equation: Equation) -> Array:
        return stationary(job, context, equation, equation.start.masses).masses

    def unconfined(self) -> str:
        return (
            "The mean exit time is infinite: some mass wanders off toward infinity. For the "
            "chance of each exit, put an absorbing wall far out."
        )


def _with_open_lures(equation: Equation) -> tuple[Equation, Array]:
    """Which walls, (member, wall), draw mass in for ever without its reaching them.

    The equation that is returned lets that mass go, so that the other walls get their true odds.
    A loss takes it instead, if there is one.
    """
    lures = np.zeros((len(equation.block), len(equation.grid.walls)), bool)
    if equation.grid.ndim == 1 and equation.problem.loss is None:
        for wall in equation.singular_walls:
            if equation.grid.walls[wall].leaks and (end := equation.boundary_class(wall)):
                lures[:, wall] = (end.attracting & ~end.reachable)[0]
    return equation.changed(opens_attracting_walls=True) if lures.any() else equation, lures
