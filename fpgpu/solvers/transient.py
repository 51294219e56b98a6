"""The density over time, for one block of members."""

import dataclasses

import numpy as np

from fpgpu.arrays import Array
from fpgpu.model.options import EXACT, SCHEME_ORDERS
from fpgpu.scheme.bdf import Trajectory
from fpgpu.scheme.grid import ADDED, LOST
from fpgpu.solvers import accuracy, estimate
from fpgpu.solvers.accuracy import Doubt
from fpgpu.solvers.adaptive import follow_to_tolerance
from fpgpu.solvers.context import Context
from fpgpu.solvers.job import Job
from fpgpu.solvers.marching import follow
from fpgpu.solvers.sampling import Sampler
from fpgpu.solvers.steps import Plan


def solve_block(job: Job, context: Context, sampler: Sampler) -> dict[str, Array]:
    """The fields of a `Solution` over time."""
    grid, plan = sampler.grid, _fixed_plan(job)
    if plan is None:
        trajectory, fields = follow_to_tolerance(job, context, sampler)
    else:
        trajectory, mass_error = follow(job, context, sampler, plan, len(job.times), share=1.0)
        fields = {"steps": np.array([plan.steps]), "mass_error": mass_error}
    time_error = fields.pop("time_error", 0.0)

    # The start is the user's own, so only later outputs are judged.
    later = slice(int(job.times[0] == 0), None)
    masses, times = trajectory.masses[:, later], job.times[later]
    size = _size(sampler, trajectory)
    doubts = (trajectory.repaired > accuracy.REAL_REPAIR * size[:, 0]) * int(Doubt.LONG_STEP)
    if len(times):
        doubts |= _smeared(sampler, masses, times) * int(Doubt.STRONG_DRIFT)
    if job.estimate_error:
        fields["error_estimate"] = _error(job, context, sampler, plan, masses, size) + time_error
    density = np.divide(trajectory.masses, grid.volumes, out=trajectory.masses)
    if len(times):
        doubts |= accuracy.unresolved(context.backend, density[:, later], grid, size)
    return fields | books(trajectory) | {"density": density, "warnings": doubts}


def books(trajectory: Trajectory) -> dict[str, Array]:
    """The fields that every march yields."""
    return {
        "absorbed": trajectory.tallies[..., :LOST],
        "lost": trajectory.tallies[..., LOST],
        "added": trajectory.tallies[..., ADDED],
        "cycles": trajectory.cycles,
        "direct": np.array([trajectory.direct]),
    }


def _fixed_plan(job: Job) -> Plan | None:
    if job.dt is None and job.times[-1] > 0:
        return None
    return Plan.fixed(job.times, min(job.dt or np.inf, job.max_dt or np.inf))


def _size(sampler: Sampler, trajectory: Trajectory) -> Array:
    """The mass that errors are measured against, as a column."""
    if sampler.problem.source is None:
        return sampler.start_mass[:, None]
    sizes = np.abs(trajectory.masses).sum(axis=sampler.grid.cell_axes).max(axis=1)
    return np.asarray(np.maximum(sizes, sampler.start_mass) + 1e-300)[:, None]


def _smeared(sampler: Sampler, masses: Array, times: Array) -> Array:
    """Whether numerical diffusion shaped an output, there or on the way from the start."""
    grid, start = sampler.grid, sampler.start[0][:, None]
    terms = accuracy.transport(sampler.coefficients(times), grid)
    at_outputs = accuracy.smeared(terms, masses)
    at_first = [(advection[:1], diffusion[:1]) for advection, diffusion in terms]
    on_the_way = accuracy.smeared(at_first, start)
    if on_the_way.any():
        # Once the drift has had time to cross the domain a few times, the start is forgotten.
        pace = sum(
            accuracy.weighted(advection, start) * axis.cells / axis.length**2
            for (advection, _), axis in zip(at_first, grid.axes, strict=True)
        )
        on_the_way = on_the_way & (pace * times[0] < 3 * np.abs(sampler.start_mass)[:, None])
    return np.asarray((at_outputs | on_the_way).any(axis=1))


def _error(
    job: Job, context: Context, sampler: Sampler, plan: Plan | None, masses: Array, size: Array
) -> Array:
    """The error from the grid and, if the user chose the steps, from those too."""
    outputs = masses.shape[1]
    if not outputs:
        return np.zeros(1)
    if min(job.grid.shape) < estimate.FEWEST_CELLS:
        return np.full(1, np.nan)
    job, coarse = dataclasses.replace(job, cycle=EXACT), sampler.coarsened()

    def solved(steps: Plan | None) -> Array:
        if steps is None:
            return follow_to_tolerance(job, context, coarse)[0].masses[:, -outputs:]
        return follow(job, context, coarse, steps, len(job.times))[0].masses[:, -outputs:]

    same_steps = solved(plan)
    error = estimate.space_error(
        masses, same_steps, job.grid, sampler.coefficients(job.times[-outputs:])
    )
    if plan is not None:
        # Longer steps are cheaper, where the spans have enough of them to be thinned evenly.
        counts = plan.counts // 2 if plan.counts.min() >= 16 else plan.counts * 2
        growth = (plan.steps / counts.sum()) ** SCHEME_ORDERS[job.scheme]
        error += (solved(dataclasses.replace(plan, counts=counts)) - same_steps) / (growth - 1)
    return estimate.worst(error, size)
