"""The density over time."""

import numpy as np

from fpgpu.assembly.equation import Equation
from fpgpu.assembly.feedback import unsampled
from fpgpu.job.context import Context
from fpgpu.job.job import Job, Pilot, Solved, Task
from fpgpu.model.problem import Problem
from fpgpu.quantities import declared as q
from fpgpu.quantities.quantity import Answer, Quantity
from fpgpu.results.solution import Solution
from fpgpu.solvers.over_time.evolution import evolve
from fpgpu.solvers.over_time.growth import longest_step
from fpgpu.solvers.over_time.steps import take_steps
from fpgpu.stepping.time_grid import TimeGrid
from fpgpu.tasks.shared import SOLVING_OPTIONS, density_quantities, require_start

_PILOT_OUTPUTS = 16  # Free
# Free: the shares of the run at which a quick pilot looks, with one step to each
_QUICK_SHARES = np.array([1, 2, 4, 8, 12, 16]) / 16


class TransientTask(Task):
    """The density over time."""

    name = "solve"
    options = ("times", "dt", "tol", "max_dt", "scheme", *SOLVING_OPTIONS)
    result = Solution

    def pose(self, problem: Problem) -> Problem:
        if not problem.is_fed:
            require_start(self.name, problem)
        return problem

    def check(self, job: Job, equation: Equation) -> None:
        times = job.request.times
        if len(later := times[times > 0]):
            # The means will have changed by the end.
            equation.coefficients(later[[0, 0 if equation.problem.state_names else -1]])
        equation.start  # noqa: B018  Evaluating it is the check.

    def quantities(self, job: Job) -> list[Quantity]:
        return [*density_quantities(job), q.STEPS]

    def solve(
        self, job: Job, context: Context, equation: Equation, previous: Solved | None = None
    ) -> Answer:
        answer = evolve(job, context, equation, previous)
        if job.target.measured and "u" in equation.problem.state_names:
            missed = unsampled(equation, job.request.times[-1:])
            answer[q.UNSEEN_ERROR] = np.maximum(answer.get(q.UNSEEN_ERROR, 0.0), missed)
        return answer

    def pilot(self, job: Job, context: Context, equation: Equation, quick: bool) -> Pilot:
        times = job.request.times[job.request.times > 0]
        volumes = equation.grid.volumes
        if not times.size:
            return Pilot(np.zeros(1), equation.start.masses[:, None], job.target.goal)
        if quick:
            times = times[-1] * _QUICK_SHARES
            rough = job.asking(times=times).using(scheme="bdf1")
            answer = take_steps(rough, context, equation, TimeGrid.fixed(times, times[-1]))
            return Pilot(times, answer[q.DENSITY] * volumes, job.target.goal)
        if len(times) > _PILOT_OUTPUTS:
            times = times[np.linspace(0, len(times) - 1, _PILOT_OUTPUTS).astype(int)]
        if equation.problem.unbounded:  # The domain must hold the mass between the outputs too.
            times = np.union1d(times, np.linspace(0, times[-1], _PILOT_OUTPUTS + 1)[1:])
        job = job.asking(times=times)
        problem = equation.problem
        if problem.jump_terms and not (problem.varies_in_time or problem.state_names):
            # Their steps cost more. Long ones of first order can only spread the mass too far.
            steps = TimeGrid.fixed(times, longest_step(equation))
            answer = take_steps(job.using(scheme="bdf1"), context, equation, steps)
        else:
            answer = evolve(job, context, equation)
        left = answer[q.MASS] > job.target.least_mass * answer[q.MOST_MASS][:, None]
        return Pilot(times, (answer[q.DENSITY].T * left.T).T * volumes, job.target.goal)
