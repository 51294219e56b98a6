"""Exit probabilities and mean exit times, for one block of members."""

import numpy as np

from fpgpu.discretization.equation import DiscreteEquation
from fpgpu.discretization.grid import Grid
from fpgpu.errors import ProblemError
from fpgpu.model.problem import Problem
from fpgpu.results.summaries import FirstPassage
from fpgpu.storage.header import Variable
from fpgpu.tasks import accuracy
from fpgpu.tasks.context import Context
from fpgpu.tasks.integration import EFFORT, effort, flows, stationary
from fpgpu.tasks.job import SOLVING_OPTIONS, Fields, Job, Task


class FirstPassageTask(Task):
    """Where and how soon the start leaves."""

    name, options, result = "first_passage", SOLVING_OPTIONS, FirstPassage

    def check(self, problem: Problem, grid: Grid) -> None:
        super().check(problem, grid)
        self.require_start(problem)
        if not problem.has_exit:
            raise ProblemError("No wall absorbs, so there is no passage. Set boundary='absorbing'.")
        if problem.source is not None:
            raise ProblemError("first_passage follows the start alone. Remove the source.")

    def check_members(self, job: Job, equation: DiscreteEquation) -> None:
        super().check_members(job, equation)
        equation.start  # noqa: B018  Evaluating it is the check.

    def variables(self, job: Job) -> dict[str, Variable]:
        numbers = dict.fromkeys(["lost", "mean_time"], Variable((), "float64"))
        return EFFORT | numbers | {"probability": Variable(("wall",), "float64")}

    def solve(self, job: Job, context: Context, equation: DiscreteEquation) -> Fields:
        """The fields of a `FirstPassage`.

        Feed the start in at unit rate and wait for a balance. Each cell then holds the mean time
        spent in it, and each wall's outflow is the probability of leaving there.
        """
        grid = equation.grid
        start, absorbed_at_once = equation.start
        mass = equation.start_mass
        trajectory = stationary(job, context, equation, start)
        odds = flows((trajectory.totals[:, 0] + absorbed_at_once) / mass[:, None])
        time = trajectory.masses.sum(axis=grid.cell_axes, dtype=np.float64)
        density = trajectory.masses / grid.volumes
        return effort(trajectory) | {
            "probability": odds["absorbed"],
            "lost": odds["lost"],
            "mean_time": time[:, 0] / mass,
            "warnings": accuracy.unresolved(context.backend, density, grid, time + 1e-30),
        }
