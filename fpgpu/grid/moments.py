"""The sums over a density that every result reports."""

from functools import lru_cache

import numpy as np

from fpgpu.arrays import Array, typed
from fpgpu.grid.axes import Axis, Grid
from fpgpu.quantities import declared as q
from fpgpu.quantities.quantity import Answer

WALL_STRIP = 0.02  # Free: the share of an axis that counts as next to a wall
TAIL_ERROR = 0.02  # Free: the relative error of a density at its `tail_floor`


@lru_cache(maxsize=8)
def wall_strips(axis: Axis) -> list[Array]:
    """The share of each cell that lies next to the lower wall, and to the upper."""
    return [
        np.abs(np.diff(np.minimum(distance, WALL_STRIP * axis.length))) / axis.widths
        for distance in (axis.edges - axis.edges[0], axis.edges[-1] - axis.edges)
    ]


def marginal(density: Array, grid: Grid, index: int) -> Array:
    """The mass in each cell of one axis."""
    if grid.ndim == 1:
        return typed(density * grid.volumes)
    for other in reversed(grid.others(index)):
        position = -1 - (other < index)  # The later axes are gone by now.
        density = np.vecdot(density.swapaxes(position, -1), grid.axes[other].widths)
    return typed(density * grid.axes[index].widths)


def _covariance(density: Array, grid: Grid, offsets: list[Array], pair: tuple[int, int]) -> Array:
    """∫ (x − mean)(y − mean) u, for a pair of axes."""
    for index in reversed(range(grid.ndim)):
        weights = grid.axes[index].widths
        if index in pair:
            weights = (offsets[index] * weights)[(..., *[None] * index, slice(None))]
        density = np.vecdot(density, weights)
    return density


def moments(density: Array, grid: Grid) -> Answer:
    """Moments, the mass beside each wall, and the least value. The first axis is the member."""
    means = []
    variances = []
    strips = []
    offsets = []
    for index, axis in enumerate(grid.axes):
        masses = marginal(density, grid, index)
        mass = masses.sum(axis=-1)
        with np.errstate(all="ignore"):  # With no mass left, the moments are NaN.
            places, spreads = axis.own_moments
            means.append(np.vecdot(masses, places) / mass)
            offsets.append(places - means[-1][..., None])
            variances.append(np.vecdot(masses, np.square(offsets[-1]) + spreads) / mass)
        strips += [np.vecdot(masses, strip) for strip in wall_strips(axis)]

    fields = {q.MASS: mass, q.WALL_MASS: np.stack(strips, axis=-1)}
    fields[q.LEAST_DENSITY] = density.reshape(len(density), -1).min(axis=1).astype(float)
    if grid.ndim == 1:
        return fields | {q.MEAN: means[0], q.VARIANCE: variances[0]}
    with np.errstate(all="ignore"):
        across = [_covariance(density, grid, offsets, pair) / mass for pair in q.pairs(grid.ndim)]
    fields[q.COVARIANCE] = np.stack(across, axis=-1) if across[1:] else across[0]
    return fields | {q.MEAN: np.stack(means, axis=-1), q.VARIANCE: np.stack(variances, axis=-1)}
