"""Steady states of a closed line or ring, in log space so that any σ works."""

import numpy as np

from fpgpu.arrays import Array, typed
from fpgpu.grid.axes import Axis

IN_RANGE = 150  # Derived: a product of four exponentials of this is still a float.


def _density(log_density: Array, widths: Array) -> Array:
    log_density -= log_density.max(axis=1, keepdims=True)
    density = np.exp(log_density)
    density /= np.vecdot(density, widths)[:, None]
    return typed(density)


def _running_sum(steps: Array) -> Array:
    """Zero in the middle cell: summing outward keeps large far values out of the wells."""
    middle = (steps.shape[1] + 1) // 2
    sums = np.zeros_like(steps, shape=(steps.shape[0], steps.shape[1] + 1))
    sums[:, middle + 1 :] = np.cumsum(steps[:, middle:], axis=1)
    sums[:, :middle] = -np.cumsum(steps[:, :middle][:, ::-1], axis=1)[:, ::-1]
    return sums


def zero_flux(velocity: Array, diffusion: Array, axis: Axis) -> Array:
    """The density between reflecting walls: log u steps by the Péclet number at each face."""
    peclet = velocity * axis.spacing / diffusion
    return _density(_running_sum(peclet[:, 1:-1]), axis.widths)


def zero_flux_with_gaps(velocity: Array, diffusion: Array, axis: Axis) -> tuple[Array, Array]:
    """The same where some faces have no noise, and the number of traps of each member.

    Mass crosses such a face one way or not at all. It ends in the stretches that nothing
    leaves, and the density is the steady state only if there is exactly one.
    """
    velocity, diffusion, spacing = (
        values[:, 1:-1] for values in np.broadcast_arrays(velocity, diffusion, axis.spacing[None])
    )
    two_way = diffusion > 0
    # A stable fixed point that lies exactly on a face belongs to both cells.
    two_way[:, 1:-1] |= (velocity[:, 1:-1] == 0) & (velocity[:, :-2] > 0) & (velocity[:, 2:] < 0)
    wall = np.zeros((len(velocity), 1), bool)
    starts = np.hstack([~wall, ~two_way])
    ends = np.hstack([~two_way, ~wall])
    leaves_down = np.hstack([wall, velocity < 0]) & starts
    leaves_up = np.hstack([velocity > 0, wall]) & ends

    cells = np.arange(axis.cells)
    first = np.maximum.accumulate(np.where(starts, cells, 0), axis=1)
    last = np.minimum.accumulate(np.where(ends, cells, axis.cells)[:, ::-1], axis=1)[:, ::-1]
    trapped = ~np.take_along_axis(leaves_down, first, 1) & ~np.take_along_axis(leaves_up, last, 1)

    inside = trapped[:, 1:] & trapped[:, :-1] & (diffusion > 0)
    steps = np.divide(velocity * spacing, diffusion, out=np.zeros(inside.shape), where=inside)
    log_density = np.where(trapped, _running_sum(steps), -np.inf)
    return _density(log_density, axis.widths), (trapped & starts).sum(axis=1)


def constant_flux(velocity: Array, diffusion: Array, axis: Axis) -> tuple[Array, Array]:
    """The density on a ring, and the current that crosses every face.

    With φ the running sum of Péclet numbers, u_i ∝ exp(φ_i) Σ_j exp(−φ_j)/forward_j over one
    turn from cell i. All terms are positive, so nothing cancels. In the same measure the current
    is 1 − exp(−φ) after a whole turn.
    """
    peclet, conductance = (
        values[:, 1:]
        for values in np.broadcast_arrays(
            velocity * axis.spacing / diffusion, diffusion / axis.spacing
        )
    )
    size = np.maximum(np.abs(peclet), 1e-300)
    faster = conductance * size / -np.expm1(-size)  # The larger of a face's two speeds
    potential = _running_sum(peclet[:, :-1])
    turn = peclet.sum(axis=1, keepdims=True)
    exponents = -potential - np.minimum(peclet, 0)
    if size.sum(axis=1).max() < IN_RANGE and faster.max() < faster.min() * np.exp(IN_RANGE):
        terms = np.exp(exponents) * (faster.min() / faster)
        ahead = np.cumsum(terms[:, ::-1], axis=1)[:, ::-1]
        ahead[:, 1:] += np.cumsum(terms[:, :-1], axis=1) * np.exp(-turn)
        density = np.exp(potential) * ahead
        mass = np.vecdot(density, axis.widths)
        return density / mass[:, None], -np.expm1(-turn[:, 0]) * faster.min() / mass
    # The same in logarithms, which is five times slower
    terms = exponents - np.log(faster)
    ahead = np.logaddexp.accumulate(terms[:, ::-1], axis=1)[:, ::-1]
    behind = np.logaddexp.accumulate(terms[:, :-1], axis=1) - turn
    ahead[:, 1:] = np.logaddexp(ahead[:, 1:], behind)
    levels = potential + ahead
    turn = turn[:, 0]
    peak = levels.max(axis=1)
    density = _density(levels, axis.widths)
    current = -np.expm1(-np.abs(turn)) * np.exp(np.maximum(-turn, 0) - peak) * density.max(axis=1)
    return density, np.where(turn < 0, -current, current)
