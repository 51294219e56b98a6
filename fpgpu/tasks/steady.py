"""The density at rest."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fpgpu import checks
from fpgpu.accuracy.high_order.report import net_currents
from fpgpu.accuracy.landmarks import misses_noise, rival_wells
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
from fpgpu.solvers.at_rest.spectrum import is_plain_line
from fpgpu.solvers.at_rest.state import refuse_unbalanced, state_at_rest
from fpgpu.solvers.at_rest.stationary import drains
from fpgpu.solvers.at_rest.survivors import survivors
from fpgpu.stencil.equation import NodalEquation
from fpgpu.tasks.shared import SOLVING_OPTIONS, density_quantities, require_constant, require_linear

_RIVAL_SHARE = 1e-5  # Free: a pilot gives each rival well this share of the accuracy as mass.


class SteadyTask(Task):
    """The density at rest."""

    name = "steady_state"
    options = ("surviving", *SOLVING_OPTIONS)
    result = Solution
    unconfined = (
        "There is no steady state: the density does not decay toward infinity fast enough to "
        "have a finite mass. Follow a start with solve, or give the domain a wall."
    )

    def asked(self, problem: Problem, given: Mapping[str, Any]) -> Task:
        return SurvivingTask() if checks.flag("surviving", given.get("surviving", False)) else self

    def pose(self, problem: Problem) -> Problem:
        require_constant(self.name, problem)
        if problem.state_names and problem.initial is None and not problem.is_fed:
            raise ProblemError(
                "This equation depends on its density, so its steady state depends on the start. "
                "Give initial, such as fp.Gaussian(1, 0.2)."
            )
        if problem.state_names and problem.correlation_term:
            raise ProblemError(
                "At rest, a mean does not work with correlation. Follow it with solve."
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
        answer = self._state(job, context, equation, previous)
        answer |= with_moments(context, equation, answer[q.DENSITY])
        if problem.unbounded:
            answer |= with_heavy_tails(answer, grid)
        if problem.is_closed and is_plain_line(equation):
            # With no flux, no diffusion is added.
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
        masses = self._state(job, context, equation, None)[q.DENSITY] * equation.grid.volumes
        has_only_wells = problem.is_stencil and not (problem.is_fed or problem.state_names)
        if has_only_wells and not (quick or drains(equation).any()):
            masses = masses + rival_wells(equation) * job.target.goal * _RIVAL_SHARE
        return Pilot(NO_TIME, np.asarray(masses[:, None]), job.target.goal)

    def _state(
        self, job: Job, context: Context, equation: Equation, previous: Solved | None
    ) -> Answer:
        return state_at_rest(job, context, equation, previous)


class SurvivingTask(SteadyTask):
    """The density of the mass that has not yet left, once its shape has settled."""

    unconfined = (
        "Nothing confines the mass that is left, so its shape never settles. Give finite ends."
    )

    @property
    def settings(self) -> dict[str, Any]:
        return {"surviving": True}

    def pose(self, problem: Problem) -> Problem:
        require_linear("surviving=True", problem)
        if problem.is_fed:
            raise ProblemError(
                "surviving=True follows mass that nothing replaces. Leave it out, or remove the "
                "source and any wall that feeds."
            )
        return super().pose(problem)

    def check(self, job: Job, equation: Equation) -> None:
        equation.coefficients()

    def _state(
        self, job: Job, context: Context, equation: Equation, previous: Solved | None
    ) -> Answer:
        if equation.problem.is_closed:
            return super()._state(job, context, equation, previous)
        answer = survivors(job, context, equation)
        escape = answer[q.ABSORBED].sum(axis=1) + answer[q.LOST] - answer[q.ADDED]
        return answer | {q.UNSEEN_ERROR: misses_noise(equation, escape) * 1.0}


def _judges_current(job: Job) -> bool:
    """Only a linear equation that keeps its mass has one current all round a ring."""
    problem = job.request.problem
    keeps_mass = problem.is_closed or not isinstance(job.task, SurvivingTask)
    is_plain = keeps_mass and problem.is_stencil and not (problem.is_fed or problem.state_names)
    return bool(job.target.accuracy) and is_plain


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
    if isinstance(equation, NodalEquation):
        return floor | {q.NET_CURRENT: net_currents(equation, density)}
    nets = []
    for index, flux in enumerate(currents(terms, grid, density, closed_at_rest=True)):
        section = flux[at(grid.cell_axes[index], slice(1))] * grid.face_areas(index)
        nets.append(section.sum(axis=grid.cell_axes))
    return floor | {q.NET_CURRENT: np.stack(nets, axis=1)}
