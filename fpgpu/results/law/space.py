"""Densities on several axes as functions of position. Each is a row."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

from fpgpu.arrays import Array, along
from fpgpu.grid.axes import Axis, Grid
from fpgpu.grid.resampling import lagrange_weights, neighbourhoods

_POINTS = 8  # Free: on each axis. Two fewer measure the error.
_AT_ONCE = 2**15  # Free: draws
_ABOVE_NEIGHBOURS = 1.1  # Free: inside a cell, a density stays below this times its neighbours'.


def _stencil(axis: Axis, x: Array, count: int) -> tuple[Array, Array]:
    count = min(count, axis.cells)
    first = np.searchsorted(axis.centres, x) - count // 2
    indices, places = neighbourhoods(axis.centres, first, count, axis.length * axis.periodic)
    return indices, lagrange_weights(places, x)


def _interpolated(grid: Grid, values: Array, points: Sequence[Array], count: int) -> Array:
    """Those of the values and of their logarithm, as (form, row, point)."""
    stencils = [_stencil(axis, x, count) for axis, x in zip(grid.axes, points, strict=True)]

    def spread(each: Array, index: int) -> Array:
        return each.reshape(len(each), *[-1 if at == index else 1 for at in range(grid.ndim)])

    cells: list[Any] = [spread(indices, at) for at, (indices, _) in enumerate(stencils)]
    near = values[:, *cells]
    weights = reduce(np.multiply, (spread(each, at) for at, (_, each) in enumerate(stencils)))
    plain, logs = ((each * weights).sum(axis=grid.cell_axes) for each in (near, np.log(near)))
    return np.stack([plain, np.exp(logs)])


def pdf(grid: Grid, values: Array, points: Sequence[Array]) -> tuple[Array, Array]:
    """The densities at some points, and their errors relative to their peaks."""
    inside = np.ones(len(points[0]), bool)
    moved = []
    for axis, x in zip(grid.axes, points, strict=True):
        lo, hi = axis.edges[[0, -1]]
        x = lo + np.mod(x - lo, hi - lo) if axis.periodic else x
        inside &= ~((x < lo) | (x > hi))
        moved.append(np.clip(x, lo, hi))
    high, low = (_interpolated(grid, values, moved, count) for count in (_POINTS, _POINTS - 2))
    errors = np.abs(high - low)
    density = np.where(errors[1] < errors[0], high[1], high[0])
    flat = values.reshape(len(values), -1)
    floor = np.where(flat.min(axis=1, keepdims=True) < 0, -np.inf, 0)
    peak = np.abs(flat).max(axis=1, keepdims=True)
    return np.maximum(density, floor) * inside, np.fmin(*errors) * inside / peak


def sample(
    grid: Grid, values: Array, of_means: bool, count: int, random: np.random.Generator
) -> Array:
    """Draws from one density, as (draw, axis). They are made under a bound, and then thinned."""
    from scipy.ndimage import maximum_filter

    bound = values if of_means else _ABOVE_NEIGHBOURS * maximum_filter(values, 3, mode="wrap")
    below = np.cumsum(bound * grid.volumes)
    if not below[-1] > 0:
        return np.full((count, grid.ndim), np.nan)
    draws = np.empty((0, grid.ndim))
    while len(draws) < count:
        size = min(2 * (count - len(draws)), _AT_ONCE)
        cells = np.unravel_index(
            np.searchsorted(below, below[-1] * random.random(size)), grid.shape
        )
        points = [
            axis.edges[own] + axis.widths[own] * random.random(size)
            for axis, own in zip(grid.axes, cells, strict=True)
        ]
        kept = (
            of_means or random.random(size) * bound[cells] < pdf(grid, values[None], points)[0][0]
        )
        draws = np.vstack([draws, np.stack(points, axis=1)[np.broadcast_to(kept, size)]])
    return draws[:count]


def summed_across(values: Array, grid: Grid, index: int, weights: Sequence[Array]) -> Array:
    """The integral over all axes but one. Each has `weights` for its cells."""
    others = grid.others(index)
    for other in others:
        values = values * along(weights[other], grid.cell_axes[other])
    return np.asarray(values.sum(axis=tuple(grid.cell_axes[other] for other in others)))
