"""The density at rest."""

import numpy as np

from fpgpu.accuracy.order import SECOND_ORDER
from fpgpu.arrays import Array, at
from fpgpu.assembly.equation import Equation
from fpgpu.assembly.feedback import coefficients_given, unsampled
from fpgpu.assembly.terms import NO_TIME
from fpgpu.errors import ProblemError
from fpgpu.flux.chang_cooper import currents
from fpgpu.grid.axes import Grid
from fpgpu.grid.moments import marginal
from fpgpu.job.context import Context
from fpgpu.job.job import Job, Pilot, Solved, Task
from fpgpu.model.problem import Problem
from fpgpu.quantities import declared as q
from fpgpu.quantities.quantity import Answer, Quantity
from fpgpu.results.solution import Solution
from fpgpu.solvers.answers import with_moments
from fpgpu.solvers.at_rest.state import refuse_unbalanced, state_at_rest
from fpgpu.tasks.shared import SOLVING_OPTIONS, density_quantities, require_constant

_RIVAL_DEPTH = 30  # Free: a pilot keeps the wells that lie within this depth of the deepest,
_RIVAL_ERROR = 0.02  # Free: plus this share of the barriers between them,
_RIVAL_SHARE = 1e-5  # Free: by giving them this share of the accuracy as mass.
_HEAVY_WINDOW = 1e5  # Free: a domain of so many scales was opened for a heavy tail.
_STILL_GROWING = 0.02  # Free: a moment diverges if the outer tenth of its cells holds this share.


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
            _mark_infinite_moments(answer, grid)
        if not (
            grid.can_circulate or problem.is_fed
        ):  # With no flux, the scheme adds no diffusion.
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
        if equation.grid.ndim == 1 and not (problem.is_fed or problem.state_names):
            masses = masses + _rival_wells(equation) * job.target.goal * _RIVAL_SHARE
        return Pilot(NO_TIME, np.asarray(masses[:, None]), job.target.goal)


def _judges_current(job: Job) -> bool:
    """Only a linear equation that keeps its mass has one current all round a ring."""
    problem = job.request.problem
    return bool(job.target.accuracy) and not (problem.is_fed or problem.state_names)


def _rival_wells(equation: Equation) -> Array:
    """The bottoms of wells that may be as deep as the deepest, given the error of coarse cells."""
    terms = equation.coefficients()
    (axis,) = equation.grid.axes
    rises = np.nan_to_num(np.asarray(terms.velocity[0][0] * axis.spacing / terms.diffusion[0][0]))
    rises = np.clip(rises, -1e100, 1e100)
    rises[:, [0, -1]] = 1e-100, -1e-100
    marks = np.zeros((len(rises), axis.cells), bool)
    for row, each in zip(marks, rises, strict=True):
        peaks = np.flatnonzero((each[:-1] > 0) & (each[1:] <= 0))
        between = each[peaks[0] + 1 : peaks[-1] + 1]
        level, climbed = (
            np.append(0, np.cumsum(v))[peaks - peaks[0]] for v in (between, np.abs(between))
        )
        margin = _RIVAL_DEPTH + _RIVAL_ERROR * np.abs(climbed - climbed[level.argmax()])
        row[peaks] = level > level.max() - margin
    return marks


def _mark_infinite_moments(answer: Answer, grid: Grid) -> None:
    """In a domain for heavy tails, a moment that still grows in the outer cells is infinite."""
    for index, axis in enumerate(grid.axes):
        stretch = axis.stretch
        outer = max(axis.cells // 10, 1)
        if not (stretch and stretch.scale and axis.length > _HEAVY_WINDOW * stretch.scale):
            continue
        masses = marginal(answer[q.DENSITY], grid, index)
        offsets = axis.centres - stretch.centre
        column = (slice(None), index)[: grid.ndim]
        for quantity, power in ((q.MEAN, 1), (q.VARIANCE, 2)):
            terms = np.abs(masses * offsets**power)
            least = _STILL_GROWING * terms.sum(axis=1)
            below, above = (
                each.sum(axis=1) > least for each in (terms[:, :outer], terms[:, -outer:])
            )
            below = below & (offsets[0] < -_HEAVY_WINDOW / 2 * stretch.scale)
            above = above & (offsets[-1] > _HEAVY_WINDOW / 2 * stretch.scale)
            answer[quantity][column] += np.where(above, np.inf, 0) + np.where(
                below, (-1) ** power * np.inf, 0
            )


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
