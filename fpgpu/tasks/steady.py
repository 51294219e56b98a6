"""The density at rest."""

import numpy as np

from fpgpu.accuracy.landmarks import rival_wells
from fpgpu.accuracy.order import SECOND_ORDER
from fpgpu.arrays import at
from fpgpu.assembly.equation import Equation
from fpgpu.assembly.feedback import coefficients_given, unsampled
from fpgpu.assembly.terms import NO_TIME
from fpgpu.errors import ProblemError
from fpgpu.flux.chang_cooper import currents
from fpgpu.grid.moments import marginal
from fpgpu.job.context import Context
from fpgpu.job.job import Job, Pilot, Solved, Task
from fpgpu.model.problem import Problem
from fpgpu.quantities import declared as q
from fpgpu.quantities.quantity import Answer, Quantity
from fpgpu.results.solution import Solution
from fpgpu.solvers.answers import with_moments
from fpgpu.solvers.at_rest.heavy_tails import with_heavy_tails
from fpgpu.solvers.at_rest.state import refuse_unbalanced, state_at_rest
from fpgpu.tasks.shared import SOLVING_OPTIONS, density_quantities, require_constant

_RIVAL_SHARE = 1e-5  # Free: a pilot gives each rival well this share of the accuracy as mass.


class SteadyTask(Task):
    """The density at rest."""

    name = "steady_state"
    options = SOLVING_OPTIONS
    result = Solution
    unconfined = (
        "There is no steady state: the density does not decay toward infinity fast enough to "
        "have a finite mass. Follow a start with solve, or give the domain a wall."
    )

    def pose(self, problem: Problem) -> Problem:
        require_constant(self.name, problem)
        if problem.state_names and problem.initial is None and not problem.is_fed:
            raise ProblemError(
                "This equation depends on its density, so its steady state depends on the start. "
                "Give initial, such as fp.Gaussian(1, 0.2)."
            )
        return problem

    def reads_start(self, problem: Problem) -> bool:
        return bool(problem.state_names)

    def check(self, job: Job, equation: Equation) -> None:
        refuse_unbalanced(equation)

    def quantities(self, job: Job) -> list[Quantity]:
        has_ring = any(wall.periodic for wall in job.request.grid.walls)
        return density_quantities(job) + [q.NET_CURRENT] * (has_ring and _judges_current(job))

    def solve(
        self, job: Job, context: Context, equation: Equation, previous: Solved | None = None
    ) -> Answer:
        problem = equation.problem
        grid = equation.grid
        answer = state_at_rest(job, context, equation, previous)
        answer |= with_moments(context, equation, answer[q.DENSITY])
        if problem.unbounded:
            answer |= with_heavy_tails(answer, grid)
        if not (grid.can_circulate or problem.is_fed):  # With no flux, no diffusion is added.
            answer[q.CONVERGENCE_FACTOR] = np.array([SECOND_ORDER])
        if job.target.measured and "u" in problem.state_names:
            answer[q.UNSEEN_ERROR] = unsampled(equation, NO_TIME)
        if q.NET_CURRENT in self.quantities(job):
            answer |= _net_currents(equation, answer)
        else:
            answer.pop(q.NET_CURRENT, None)
        return answer

    def pilot(self, job: Job, context: Context, equation: Equation, quick: bool) -> Pilot:
        problem = equation.problem
        masses = state_at_rest(job, context, equation)[q.DENSITY] * equation.grid.volumes
        if not (quick or problem.is_fed or problem.state_names):
            masses = masses + rival_wells(equation) * job.target.goal * _RIVAL_SHARE
        return Pilot(NO_TIME, np.asarray(masses[:, None]), job.target.goal)


def _judges_current(job: Job) -> bool:
    """Only a linear equation that keeps its mass has one current all round a ring."""
    problem = job.request.problem
    return bool(job.target.accuracy) and not (problem.is_fed or problem.state_names)


def _net_currents(equation: Equation, answer: Answer) -> Answer:
    """The flux around each axis. Its scale is what noise alone carries over its barrier."""
    grid = equation.grid
    density = answer[q.DENSITY]
    terms = coefficients_given(equation, NO_TIME, density[:, None]).at_step(0)
    scales = []
    for index, axis in enumerate(grid.axes):
        resistance = (axis.widths**2 / marginal(density, grid, index)).sum(axis=-1)
        scales.append(terms.diffusion[index].mean(axis=grid.cell_axes) / resistance)
    floor = {q.NET_CURRENT.floor: np.stack(scales, axis=1)}
    if q.NET_CURRENT in answer:
        return floor
    nets = []
    for index, flux in enumerate(currents(terms, grid, density, closed_at_rest=True)):
        section = flux[at(grid.cell_axes[index], slice(1))] * grid.face_areas(index)
        nets.append(section.sum(axis=grid.cell_axes))
    return floor | {q.NET_CURRENT: np.stack(nets, axis=1)}
