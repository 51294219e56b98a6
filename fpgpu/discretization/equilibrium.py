"""Steady states of a closed line or ring, in log space so that any σ works."""

from typing import Any

import numpy as np

from fpgpu.arrays import Array
from fpgpu.discretization.grid import Axis

_IN_RANGE = 150  # A product of four exponentials of this is still a float.


def _density(log_density: Array, widths: Array, xp: Any) -> Array:
    log_density -= log_density.max(axis=1, keepdims=True)
    density: Array = xp.exp(log_density)
    density /= (density * widths).sum(axis=1, keepdims=True)
    return density


def _running_sum(steps: Array, xp: Any) -> Array:
    """Zero in the middle cell: summing outward keeps large far values out of the wells."""
    middle = (steps.shape[1] + 1) // 2
    sums: Array = xp.zeros((steps.shape[0], steps.shape[1] + 1))
    sums[:, middle + 1 :] = xp.cumsum(steps[:, middle:], axis=1)
    sums[:, :middle] = -xp.cumsum(steps[:, :middle][:, ::-1], axis=1)[:, ::-1]
    return sums


def zero_flux(velocity: Array, diffusion: Array, axis: Axis, xp: Any = np) -> Array:
    """The density between reflecting walls: log u steps by the Péclet number at each face."""
    peclet = velocity * xp.asarray(axis.spacing) / diffusion
    return _density(_running_sum(peclet[:, 1:-1], xp), xp.asarray(axis.widths), xp)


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
    starts, ends = np.hstack([~wall, ~two_way]), np.hstack([~two_way, ~wall])
    leaves_down = np.hstack([wall, velocity < 0]) & starts
    leaves_up = np.hstack([velocity > 0, wall]) & ends

    cells = np.arange(axis.cells)
    first = np.maximum.accumulate(np.where(starts, cells, 0), axis=1)
    last = np.minimum.accumulate(np.where(ends, cells, axis.cells)[:, ::-1], axis=1)[:, ::-1]
    trapped = ~np.take_along_axis(leaves_down, first, 1) & ~np.take_along_axis(leaves_up, last, 1)

    inside = trapped[:, 1:] & trapped[:, :-1] & (diffusion > 0)
    steps = np.divide(velocity * spacing, diffusion, out=np.zeros(inside.shape), where=inside)
    log_density = np.where(trapped, _running_sum(steps, np), -np.inf)
    return _density(log_density, axis.widths, np), (trapped & starts).sum(axis=1)


def constant_flux(velocity: Array, diffusion: Array, axis: Axis) -> Array:
    """The density on a ring, where the same current crosses every face.

    With φ the running sum of Péclet numbers, u_i ∝ exp(φ_i) Σ_j exp(−φ_j)/forward_j over one
    turn from cell i. All terms are positive, so nothing cancels.
    """
    peclet, conductance = (
        values[:, 1:]
        for values in np.broadcast_arrays(
            velocity * axis.spacing / diffusion, diffusion / axis.spacing
        )
    )
    size = np.maximum(np.abs(peclet), 1e-300)
    faster = conductance * size / -np.expm1(-size)  # The larger of a face's two speeds
    potential, turn = _running_sum(peclet[:, :-1], np), peclet.sum(axis=1, keepdims=True)
    exponents = -potential - np.minimum(peclet, 0)
    if size.sum(axis=1).max() < _IN_RANGE and faster.max() < faster.min() * np.exp(_IN_RANGE):
        terms = np.exp(exponents) * (faster.min() / faster)
        ahead = np.cumsum(terms[:, ::-1], axis=1)[:, ::-1]
        ahead[:, 1:] += np.cumsum(terms[:, :-1], axis=1) * np.exp(-turn)
        density: Array = np.exp(potential) * ahead
        return density / (density @ axis.widths)[:, None]  # type: ignore[no-any-return]
    # The same in logarithms, which is five times slower
    terms = exponents - np.log(faster)
    ahead = np.logaddexp.accumulate(terms[:, ::-1], axis=1)[:, ::-1]
    behind = np.logaddexp.accumulate(terms[:, :-1], axis=1) - turn
    ahead[:, 1:] = np.logaddexp(ahead[:, 1:], behind)
    return _density(potential + ahead, axis.widths, np)
