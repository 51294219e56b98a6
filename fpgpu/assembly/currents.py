"""The currents that follow from a density and its equation."""

import numpy as np

from fpgpu.arrays import Array, at, beside
from fpgpu.assembly.equation import Equation
from fpgpu.assembly.feedback import coefficients_given
from fpgpu.flux import chang_cooper
from fpgpu.quantities import declared as q
from fpgpu.quantities.quantity import Answer

_JUST_AFTER_START = 1e-14  # Free: as a share of the run. Terms may be singular at t = 0 itself.


def currents(equation: Equation, times: Array, density: Array, stride: int = 1) -> Answer:
    """The flux through every `stride`-th face, for densities as (member, [time,] *cells)."""
    grid = equation.grid
    density = np.broadcast_to(density, (len(equation.block), *density.shape[1:]))
    if times.size:
        when = np.maximum(times, _JUST_AFTER_START * equation.scheme.horizon)
    else:
        when = np.zeros(1)
        density = density[:, None]
    coefficients = coefficients_given(equation, when, density).map(
        lambda values: beside(values, density).swapaxes(0, 1)
    )
    closed_at_rest = not times.size and equation.problem.is_stencil and equation.problem.is_closed
    fluxes = chang_cooper.currents(coefficients, grid, density, closed_at_rest, stride)
    pairs = zip(q.currents(grid.ndim), fluxes, strict=True)
    return {quantity: flux if times.size else flux[:, 0] for quantity, flux in pairs}


def outflow_at_start(equation: Equation, density: Array) -> Array:
    """The rate at which each wall takes mass just after t = 0."""
    grid = equation.grid
    rates = np.zeros((1, 1, len(grid.exits)))
    if not equation.problem.has_exit:
        return rates
    when = np.array([_JUST_AFTER_START * equation.scheme.horizon])
    terms = coefficients_given(equation, when, density)
    pairs = zip(*chang_cooper.wall_rates(terms.map(np.asarray), grid), strict=True)
    masses = density[:, 0] * grid.volumes
    for wall, (exits, feed) in enumerate(pairs):
        if exits is not None:
            net = exits[0] * masses[at(*grid.beside(wall)[1:])] - (0 if feed is None else feed[0])
            rates = rates + net.reshape(len(net), 1, -1).sum(axis=2, keepdims=True) * (
                np.arange(rates.shape[2]) == wall
            )
    others = [*enumerate(terms.cuts.exits, len(grid.walls))] if terms.cuts else []
    for jumps in terms.jumps:
        others += [(a, jumps.rates * b) for a, b in enumerate(jumps.past) if b is not None]
    for wall, leaving in others:
        if leaving is not None:
            taken = (leaving[0] * masses).sum(axis=grid.cell_axes)
            rates = rates + taken[:, None, None] * (np.arange(rates.shape[2]) == wall)
    return rates
