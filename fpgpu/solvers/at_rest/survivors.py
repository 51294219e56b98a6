"""The quasi-stationary density: the shape that is kept by the mass which has not yet left."""

import numpy as np

from fpgpu.arrays import Array, along, total
from fpgpu.assembly.equation import Equation
from fpgpu.assembly.terms import NO_TIME
from fpgpu.errors import ProblemError
from fpgpu.grid.axes import ADDED, LOST
from fpgpu.job.context import Context
from fpgpu.job.job import Job
from fpgpu.quantities import declared as q
from fpgpu.quantities.quantity import Answer
from fpgpu.solvers.answers import effort, floor_unless_negligible, flows, open_flows
from fpgpu.solvers.at_rest.null_vector import null_vector
from fpgpu.solvers.at_rest.spectrum import lifted, slowest
from fpgpu.solvers.at_rest.stationary import LEAST_SHIFT, drains, stationary

_BALANCED = 1e-2  # Free: a net loss is followed to this share of all that is lost and made.


def surviving_masses(job: Job, context: Context, equation: Equation) -> Array:
    """The slowest mode, with mass 1. For a member that keeps its mass that is its steady state."""
    grid = equation.grid
    masses = np.empty((len(equation.block), *grid.shape))
    is_open = drains(equation)
    if not is_open.all():
        closed = null_vector(job, context, equation.take(~is_open))
        masses[~is_open] = np.asarray(closed[q.DENSITY]) * grid.volumes
    if is_open.any():
        draining = lifted(equation.take(is_open))[0]
        rates, spaces = slowest(job, context, draining, 1, vectors=True)
        equation.seconds += draining.seconds
        reason = "The rate of escape is too small for floating point to resolve. Use more noise."
        draining.block.refuse(~(rates.real > 0), ProblemError, reason)
        masses[is_open] = np.abs([each[0].right[0].reshape(grid.shape) for each in spaces])
    return np.asarray(masses / total(masses))


def survivors(job: Job, context: Context, equation: Equation) -> Answer:
    """The density and the rates of its flows, from one more step of inverse iteration."""
    grid = equation.grid
    masses = surviving_masses(job, context, equation)
    sinking, lift = lifted(equation)
    shift = LEAST_SHIFT * (not drains(equation).all())
    trajectory = stationary(job, context, sinking, masses, shift)
    equation.is_rough |= sinking.is_rough
    masses = np.asarray(trajectory.masses[:, 0])
    mass = masses.sum(axis=grid.cell_axes)
    rates = np.asarray(trajectory.totals[:, 0]) / mass[:, None]
    masses = masses / along(mass, -masses.ndim)
    rates[:, ADDED] = rates[:, :LOST] @ [float(wall.returns) for wall in grid.exits]
    traffic = rates[:, :LOST].sum(axis=1)
    if (loss := equation.loss(NO_TIME)) is not None:
        rates[:, LOST] = (np.asarray(loss[0]) * masses).sum(axis=grid.cell_axes)
        traffic = traffic + (np.abs(np.asarray(loss[0])) * masses).sum(axis=grid.cell_axes)
    answer = effort(trajectory) | flows(rates) | {q.DENSITY: masses / grid.volumes}
    answer[q.OUTFLOW] = answer[q.ABSORBED]
    for each in open_flows(equation):
        answer[each.floor] = floor_unless_negligible(job, grid, answer[each].T, traffic).T
    if lift.any():
        answer[q.LOST.floor] = _BALANCED * traffic
    return answer
