"""The density over time, for one block of members."""

import dataclasses
from functools import partial

import numpy as np

from fpgpu.arrays import Array
from fpgpu.discretization.equation import DiscreteEquation
from fpgpu.discretization.grid import Grid
from fpgpu.model.options import EXACT, SCHEME_ORDERS
from fpgpu.model.problem import Problem
from fpgpu.results.solution import Solution
from fpgpu.stepping.bdf import Trajectory
from fpgpu.stepping.control import Controlled, integrate_to_tolerance
from fpgpu.stepping.plan import Plan
from fpgpu.storage.header import Variable
from fpgpu.tasks import accuracy, estimate
from fpgpu.tasks.accuracy import Flag
from fpgpu.tasks.context import Context
from fpgpu.tasks.integration import density_variables, effort, flows, integrate
from fpgpu.tasks.job import SOLVING_OPTIONS, Fields, Job, Task


class TransientTask(Task):
    """The density over time."""

    name, result = "solve", Solution
    options = ("times", "dt", "tol", "max_dt", "scheme", "estimate_error", *SOLVING_OPTIONS)

    def check(self, problem: Problem, grid: Grid) -> None:
        if problem.source is None:
            self.require_start(problem)

    def check_members(self, job: Job, equation: DiscreteEquation) -> None:
        if len(later := job.times[job.times > 0]):
            equation.coefficients(later[[0, -1]])
        equation.start  # noqa: B018  Evaluating it is the check.

    def variables(self, job: Job) -> dict[str, Variable]:
        return density_variables(job) | {"steps": Variable((), "int64")}

    def solve(self, job: Job, context: Context, equation: DiscreteEquation) -> Fields:
        """The fields of a `Solution` over time."""
        grid, plan = equation.grid, _fixed_plan(job)
        if plan is None:
            trajectory, steps, mass_error, time_error = _controlled(job, context, equation)
        else:
            trajectory, mass_error = integrate(
                job, context, equation, plan, len(job.times), share=1.0
            )
            steps, time_error = np.array([plan.steps]), np.zeros(1)
        fields = {"steps": steps, "mass_error": mass_error}

        # The start is the user's own, so only later outputs are judged.
        later = slice(int(job.times[0] == 0), None)
        masses, times = trajectory.masses[:, later], job.times[later]
        size = _size(equation, trajectory)
        flags = (trajectory.repaired > accuracy.REAL_REPAIR * size[:, 0]) * int(Flag.LONG_STEP)
        if len(times):
            flags |= _smeared(equation, masses, times) * int(Flag.STRONG_DRIFT)
        if job.estimate_error:
            fields["error_estimate"] = (
                _error(job, context, equation, plan, masses, size) + time_error
            )
        density = np.divide(trajectory.masses, grid.volumes, out=trajectory.masses)
        if len(times):
            flags |= accuracy.unresolved(context.backend, density[:, later], grid, size)
        flags |= (mass_error > accuracy.REAL_DRIFT) * int(Flag.MASS_DRIFT)
        fields |= effort(trajectory) | flows(trajectory.totals)
        return (
            fields
            | context.backend.moments(density, grid)
            | {"density": density, "warnings": flags}
        )


def _controlled(job: Job, context: Context, equation: DiscreteEquation) -> Controlled:
    run, order = partial(integrate, job, context), SCHEME_ORDERS[job.scheme]
    return integrate_to_tolerance(
        run, equation, job.times, order, job.tol, job.max_dt, context.reach
    )


def _fixed_plan(job: Job) -> Plan | None:
    if job.dt is None and job.times[-1] > 0:
        return None
    return Plan.fixed(job.times, min(job.dt or np.inf, job.max_dt or np.inf))


def _size(equation: DiscreteEquation, trajectory: Trajectory) -> Array:
    """The mass that errors are measured against, as a column."""
    if equation.problem.source is None:
        return equation.start_mass[:, None]
    sizes = np.abs(trajectory.masses).sum(axis=equation.grid.cell_axes).max(axis=1)
    return np.asarray(np.maximum(sizes, equation.start_mass) + 1e-300)[:, None]


def _smeared(equation: DiscreteEquation, masses: Array, times: Array) -> Array:
    """Whether numerical diffusion shaped an output, there or on the way from the start."""
    grid, start = equation.grid, equation.start[0][:, None]
    terms = accuracy.transport(equation.coefficients(times), grid)
    at_outputs = accuracy.smeared(terms, masses)
    at_first = [(advection[:1], diffusion[:1]) for advection, diffusion in terms]
    on_the_way = accuracy.smeared(at_first, start)
    if on_the_way.any():
        # Once the drift has had time to cross the domain a few times, the start is forgotten.
        pace = sum(
            accuracy.weighted(advection, start) * axis.cells / axis.length**2
            for (advection, _), axis in zip(at_first, grid.axes, strict=True)
        )
        on_the_way = on_the_way & (pace * times[0] < 3 * np.abs(equation.start_mass)[:, None])
    return np.asarray((at_outputs | on_the_way).any(axis=1))


def _error(
    job: Job,
    context: Context,
    equation: DiscreteEquation,
    plan: Plan | None,
    masses: Array,
    size: Array,
) -> Array:
    """The error from the grid and, if the user chose the steps, from those too."""
    outputs = masses.shape[1]
    if not outputs:
        return np.zeros(1)
    if min(job.grid.shape) < estimate.FEWEST_CELLS:
        return np.full(1, np.nan)
    job, coarse = dataclasses.replace(job, cycle=EXACT), equation.coarsened()

    def solved(steps: Plan | None) -> Array:
        if steps is None:
            return _controlled(job, context, coarse)[0].masses[:, -outputs:]
        return integrate(job, context, coarse, steps, len(job.times))[0].masses[:, -outputs:]

    same_steps = solved(plan)
    error = estimate.space_error(
        masses, same_steps, job.grid, equation.coefficients(job.times[-outputs:])
    )
    if plan is not None:
        # Longer steps are cheaper, where the spans have enough of them to be thinned evenly.
        counts = plan.counts // 2 if plan.counts.min() >= 16 else plan.counts * 2
        growth = (plan.steps / counts.sum()) ** SCHEME_ORDERS[job.scheme]
        error += (solved(dataclasses.replace(plan, counts=counts)) - same_steps) / (growth - 1)
    return estimate.worst(error, size)
