"""The slowest decay rates of a block of equations."""

import math

import numpy as np

from fpgpu.arrays import Array
from fpgpu.assembly.equation import Equation
from fpgpu.backends.base import Backend
from fpgpu.flux.coefficients import Coefficients
from fpgpu.flux.correlation import frozen_at
from fpgpu.flux.linearisation import response_matrix
from fpgpu.grid.axes import Axis, Grid
from fpgpu.job.context import Context
from fpgpu.job.job import Job
from fpgpu.linalg.kernels import build_generator
from fpgpu.linalg.modes import centre_and_spread, slowest_modes
from fpgpu.model.walls import Reflecting
from fpgpu.quantities import declared as q
from fpgpu.solvers.at_rest.null_vector import null_vector
from fpgpu.solvers.at_rest.stationary import drains, generator_of, stationary
from fpgpu.solvers.failures import naming_trapped

# Derived: from there on, graded cells are narrower than their distance from the wall.
_INNERMOST = 1 / 27


def without_natural_walls(equation: Equation) -> tuple[Array, Equation]:
    """The members that have a natural boundary, and the equation without the cells on it.

    Such a cell empties at a rate that no grid changes. That mode belongs to a start that is flat
    down to the wall, and no start inside has it. The cells that go span 1e-7 of the domain.
    """
    natural = np.zeros(len(equation.block), bool)
    axes = list(equation.grid.axes)
    for wall in equation.singular_walls if equation.grid.is_graded else ():
        boundary = equation.boundary_class(wall)
        if boundary is None or not boundary.natural.any():
            continue
        natural |= boundary.natural[0].reshape(len(boundary.natural[0]), -1).all(axis=1)
        index, upper = divmod(wall, 2)
        axis = axes[index]
        count = math.ceil(_INNERMOST * equation.grid.shape[index])
        if upper:
            axes[index] = Axis(axis.edges[:-count], (axis.walls[0], Reflecting()), axis.stretch)
        else:
            axes[index] = Axis(axis.edges[count:], (Reflecting(), axis.walls[1]), axis.stretch)
    if not natural.any():
        return natural, equation
    return natural, equation.on(Grid(tuple(axes)), equation.scheme.level)


def decay_rates(job: Job, context: Context, equation: Equation, count: int) -> Array:
    """The `count` slowest of each member, or NaN for those that cannot be resolved."""
    if equation.grid.can_circulate:
        rates = np.empty((len(equation.block), count))
        for row in range(len(rates)):
            context.report_progress(row)
            rates[row] = _of_one(job, context, equation.take(np.array([row])), count)
        return rates
    generator = generator_of(equation, context.backend)
    closed = ~drains(equation)
    connected = (generator.down[0][:, 1:] * generator.up[0][:, :-1]).all(axis=1)
    if (closed & ~connected).any():
        null_vector(job, context, equation.take(closed))  # It refuses separate regions.
    # A closed line's lowest rate is the zero of its steady state.
    return context.backend.line_rates(generator, closed[:, None] + np.arange(count))


def _of_one(job: Job, context: Context, member: Equation, count: int) -> Array:
    grid = member.grid
    job = job.solved_directly()
    if drains(member)[0]:
        masses = np.asarray(stationary(job, context, member, grid.volumes[None]).masses[:, 0])
        masses = masses / masses.sum()
    else:
        masses = np.asarray(null_vector(job, context, member)[q.DENSITY]) * grid.volumes
    coefficients = member.coefficients().at_step(0).map(np.asarray)
    logs = np.log(np.abs(masses) / grid.volumes + np.finfo(float).tiny)
    kernels = Backend().kernels(np.dtype(float), grid)
    generator = build_generator(kernels, grid, frozen_at(coefficients, grid, logs), (1,))
    response = response_matrix(coefficients, grid, logs) if coefficients.follows_density else None
    shift = _pace(coefficients, grid, masses)
    with naming_trapped(member.block):
        return slowest_modes(generator, grid, masses, count, shift, response)


def _pace(coefficients: Coefficients, grid: Grid, masses: Array) -> float:
    """About the frequency at which mass goes round, or the rate at which it spreads."""
    lower_faces = (slice(1), *map(slice, grid.shape))
    pace = 0.0
    for index in range(grid.ndim):
        spread = centre_and_spread(masses, grid, index)[1]
        speed = np.abs(coefficients.velocity[index][lower_faces])
        diffusion = coefficients.diffusion[index][lower_faces]
        pace += float((masses[0] * (speed / spread + diffusion / spread**2)).sum()) / 2
    return pace
