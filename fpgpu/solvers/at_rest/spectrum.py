"""The slowest modes of a block of equations."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from fpgpu import on_cpu
from fpgpu.arrays import Array
from fpgpu.assembly.equation import Equation
from fpgpu.backends.base import Backend
from fpgpu.expressions.tree import variable
from fpgpu.flux.coefficients import Coefficients
from fpgpu.flux.correlation import frozen_at
from fpgpu.flux.generator import Generator
from fpgpu.flux.linearisation import response_matrix
from fpgpu.grid.axes import Axis, Grid
from fpgpu.job.context import Context
from fpgpu.job.job import Job
from fpgpu.linalg.chains import Chain, can_factor
from fpgpu.linalg.eigenspaces import Space, eigenspaces
from fpgpu.linalg.kernels import build_generator
from fpgpu.linalg.modes import centre_and_spread, slowest_modes, smooth_starts, without_rounding
from fpgpu.linalg.tridiagonal.twisted import line_vectors, twin_vectors
from fpgpu.model.walls import Reflecting
from fpgpu.quantities import declared as q
from fpgpu.solvers.at_rest.null_vector import null_vector
from fpgpu.solvers.at_rest.stationary import drains, generator_of, stationary
from fpgpu.solvers.explicit import modes as by_matrix
from fpgpu.solvers.failures import naming_trapped

# Derived: from there on, graded cells are narrower than their distance from the wall.
_INNERMOST = 1 / 27
_LIFT = "the loss that outweighs all growth"  # The name of a value of each member
_TWINS = 1e-8  # Derived: rounding mixes the vectors of rates this close by about as much.
_SAME_RATE = 1e-5  # Free: rates closer than this share, or than the accuracy, count as repeated.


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


def lifted(equation: Equation) -> tuple[Equation, Array]:
    """The equation with so much more loss that nothing grows, and that loss as a column.

    It has the same modes, and each rate is higher by just that.
    """
    lift = 2 * equation.growth
    if not lift.any():
        return equation, lift[:, None]
    loss = equation.problem.loss_term
    assert loss is not None
    problem = equation.problem.derived(loss_term=loss.changed(loss.node + variable(_LIFT)))
    block = equation.block.extended({_LIFT: np.broadcast_to(lift, len(equation.block))})
    return equation.changed(problem, block=block), lift[:, None]


def is_plain_line(equation: Equation) -> bool:
    """Whether mass only moves between neighbours on a line, so that all rates are real."""
    return equation.problem.is_stencil and not equation.grid.can_circulate


class Found(NamedTuple):
    """The slowest rates, as (member, mode), and each member's spaces if those were asked for."""

    rates: Array
    spaces: list[list[Space]]


def slowest(job: Job, context: Context, equation: Equation, count: int, vectors: bool) -> Found:
    """For an equation in which nothing grows. A rate that cannot be resolved is NaN."""
    members = len(equation.block)
    if not is_plain_line(equation):
        found = []
        for row in range(members):
            context.report_progress(row)
            member = equation.take(np.array([row]))
            found.append(_of_one(job, context, member, count, vectors))
            equation.seconds += member.seconds / members
        return Found(np.array([each[0] for each in found]), [each[1] for each in found])
    generator = generator_of(equation, context.backend)
    closed = ~drains(equation)
    connected = (generator.down[0][:, 1:] * generator.up[0][:, :-1]).all(axis=1)
    if (closed & ~connected).any():
        null_vector(job, context, equation.take(closed))  # It refuses separate regions.
    # A closed line's lowest rate is the zero of its steady state.
    further = vectors and count + 1 < equation.grid.size  # It shows if the last is repeated.
    rates = context.backend.line_rates(generator, closed[:, None] + np.arange(count + further))
    if not vectors:
        return Found(rates, [])
    on_cpu.note(on_cpu.Work.MODES)
    rates = np.asarray(rates)
    return Found(rates[:, :count], _on_plain_line(generator.map(np.asarray), rates, count))


def _on_plain_line(generator: Generator, rates: Array, count: int) -> list[list[Space]]:
    """Twin wells behind a high barrier have rates that are the same to rounding."""
    rights, lefts = line_vectors(generator, rates[:, :count])
    is_apart = ~(np.diff(rates) <= _TWINS * rates[:, 1:])
    found = []
    for row, (right, left) in enumerate(zip(rights, lefts, strict=True)):
        spaces = []
        for twins in np.split(np.arange(rates.shape[1]), np.flatnonzero(is_apart[row]) + 1):
            if (modes := twins[twins < count]).size and len(twins) > 1:
                spaces.append(Space(modes, *twin_vectors(generator.member(row), rates[row, twins])))
            elif modes.size:
                spaces.append(Space(modes, right[modes], left[modes]))
        found.append(spaces)
    return found


def _of_one(
    job: Job, context: Context, member: Equation, count: int, vectors: bool
) -> tuple[Array, list[Space]]:
    grid = member.grid
    job = job.solved_directly() if can_factor(grid.shape) else job
    if is_open := drains(member)[0]:
        masses = np.asarray(stationary(job, context, member, grid.volumes[None]).masses[:, 0])
        masses = masses / masses.sum()
    else:
        masses = np.asarray(null_vector(job, context, member)[q.DENSITY]) * grid.volumes
    coefficients = member.coefficients().at_step(0).map(np.asarray)
    shift = _pace(coefficients, grid, np.abs(masses))
    same = max(job.target.goal, _SAME_RATE)
    if by_matrix.takes(member):
        return by_matrix.slowest(context, member, masses, is_open, count, shift, same, vectors)
    logs = np.log(np.abs(masses) / grid.volumes + np.finfo(float).tiny)
    kernels = Backend().kernels(np.dtype(float), grid)
    generator = build_generator(kernels, grid, frozen_at(coefficients, grid, logs), (1,))
    response = response_matrix(coefficients, grid, logs) if coefficients.follows_density else None
    with naming_trapped(member.block):
        rates = without_rounding(slowest_modes(generator, grid, masses, count, shift, response))
    if not (vectors and (rates.real > 0).all()):
        return rates, []
    starts = smooth_starts(grid, masses, count)
    steady = None if is_open else masses.ravel()
    inverse_at = partial(Chain.of(generator).inverse, response=response)
    return rates, list(eigenspaces(inverse_at, rates, starts, steady, same))


def _pace(coefficients: Coefficients, grid: Grid, masses: Array) -> float:
    """About the frequency at which mass goes round, or the rate at which it spreads."""
    lower_faces = (slice(1), *map(slice, grid.shape))
    pace = 0.0
    for index in range(grid.ndim):
        spread = centre_and_spread(masses, grid, index)[1]
        speed = np.abs(coefficients.velocity[index][lower_faces])
        diffusion = coefficients.diffusion[index][lower_faces]
        pace += float((masses[0] * (speed / spread + diffusion / spread**2)).sum()) / 2
    return pace + sum(float((masses * each.rates).sum()) for each in coefficients.jumps)
