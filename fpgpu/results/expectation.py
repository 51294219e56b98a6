"""∫ f u over the domain, from a density's values in its cells.

For a smooth f on the grid that was solved, that is the scheme's own sum, as for the moments.
Otherwise the density is interpolated, and f is integrated against it. Two orders of interpolation
measure the error of that.
"""

import itertools
from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from fpgpu.arrays import Array, along
from fpgpu.grid.axes import Axis, Grid
from fpgpu.grid.resampling import neighbourhoods
from fpgpu.limits import LINE, SPACE
from fpgpu.model.coefficient import Coefficient
from fpgpu.model.domain import AXES
from fpgpu.quadrature import cell_integrals
from fpgpu.quadrature.panels import Integrands
from fpgpu.results.beyond import beyond_window
from fpgpu.results.jumps import Jumps, across, jumps_in

# Free: cells that each polynomial goes through, on a line and in the plane. The check takes two
# fewer.
_POINTS = {LINE: 7, SPACE: 5}
# Free: the interpolated mass is scaled to the solver's, unless the user has since changed the
# density.
_MASS_CHANGED = 0.05
_NEAR_WALL = 1e-8  # Free: f is looked at this share of the way from a wall to the centre beside it.
_POLE_GROWTH = 100  # Free: it has a pole on the wall if it is so much larger there.
_MOST_MOMENTS = 2**25  # Free: of f, over all cells. With more, the polynomials are of lower degree.
_NONE = np.zeros((1, 1))


class Densities(NamedTuple):
    """Each array starts with the axes (member, output), which may broadcast."""

    values: Array
    mass: Array
    refined: Array  # They are more accurate than a plain sum over their cells.
    cell_means: Array  # They cannot be interpolated.
    tail_floor: Array  # Values below this are not accurate relative to their own size.


class Expectation(NamedTuple):
    """Shaped (member, output). The error is relative to ∫ |f| u, which `size` is over max |f|."""

    value: Array
    error: Array
    size: Array
    in_tail: Array  # The share of ∫ |f| u that comes from below the tail's floor
    beyond_window: Array = _NONE  # The error from the open ends


def expectation(
    term: Coefficient,
    scope: Mapping[str, Any],
    grid: Grid,
    densities: Densities,
    open_ends: list[int],
    goal: float,
) -> Expectation:
    """`scope` holds the parameters and t, with the axes (member, output).

    `open_ends` are the walls at which the domain goes on. `goal` is the accuracy.
    """
    integrands = Integrands([term], AXES[: grid.ndim], scope, 2)
    rows = np.arange(integrands.rows).reshape(*integrands.shape, *[1] * grid.ndim)
    centres = [along(axis.centres, at) for axis, at in zip(grid.axes, grid.cell_axes, strict=True)]
    samples = integrands.values(term, rows, centres)
    jumps = jumps_in(densities.values, grid)
    has_jump = np.zeros(densities.values.shape[:2], bool)
    for each in jumps:
        has_jump[each.where[:2]] = True
    even = densities._replace(cell_means=densities.cell_means | has_jump)
    found = _within_cells(integrands, term, samples, grid, even)
    if jumps:
        found = _with_jumps(found, jumps, integrands, term, grid, densities, samples)
    integrand = samples * densities.values
    correction, error = beyond_window(integrand, grid, open_ends, goal, densities.refined)
    return found._replace(value=found.value + correction, beyond_window=error)


def _with_jumps(
    found: Expectation,
    jumps: list[Jumps],
    integrands: Integrands,
    term: Coefficient,
    grid: Grid,
    densities: Densities,
    samples: Array,
) -> Expectation:
    """No polynomial follows a jump, so its cell is integrated apart, and has its own error."""
    masses = densities.values * grid.volumes
    rows = np.broadcast_to(np.arange(integrands.rows).reshape(integrands.shape), masses.shape[:2])
    missing = (densities.mass - masses.sum(axis=grid.cell_axes)) / len(jumps)
    missing = np.where(densities.refined & ~densities.cell_means, missing, np.nan)

    def values(members: Array, outputs: Array, points: Sequence[Array]) -> Array:
        return integrands.values(term, rows[members, outputs], points)

    pieces = (piece for each in jumps for piece in each.pieces())
    correction, error = np.sum([across(each, values, grid, missing) for each in pieces], axis=0)
    error = error / np.abs(samples * masses).sum(axis=grid.cell_axes)
    is_positive = ((samples >= 0) & (masses >= 0)).all(axis=grid.cell_axes) & (found.value >= 0)
    value = np.maximum(found.value + correction, np.where(is_positive, 0, -np.inf))
    return found._replace(value=value, error=np.where(correction != 0, error, found.error))


def _within_cells(
    integrands: Integrands, term: Coefficient, samples: Array, grid: Grid, densities: Densities
) -> Expectation:
    """`samples` are the term's values at the centres."""
    density = densities.values

    def total(weights: Array) -> Array:
        flat = (each.reshape(*each.shape[: -grid.ndim], -1) for each in (density, weights))
        return np.asarray(np.vecdot(*flat))

    def in_tail(weights: Array) -> Array:
        if not densities.tail_floor.any():
            return np.zeros((1, 1))
        floor = densities.tail_floor[(..., *[None] * grid.ndim)]
        weights = np.abs(weights)
        return np.asarray(total(weights * (density <= floor)) / total(weights))

    rough = cell_integrals.rough_cells(integrands, grid) is not None
    if not rough and not densities.refined.any():
        plain = samples * grid.volumes
        return Expectation(total(plain), np.zeros((1, 1)), np.ones((1, 1)), in_tail(plain))
    points = min(_POINTS[grid.kind], (min(grid.shape) - 1) // 2 * 2 + 1)
    # On several axes the moments cost much, and a smooth f·u can do with a rule for the product.
    by_moments = rough or grid.kind == LINE
    while by_moments and points > 3 and grid.size * points**grid.ndim > _MOST_MOMENTS:
        points -= 2
    moments = _moments(integrands, term, grid, points) if by_moments else samples
    plain = (
        moments.reshape(*moments.shape[: -grid.ndim], -1)[..., 0]
        if rough
        else samples * grid.volumes
    )
    flat = total(plain)
    scale = np.abs(total(np.abs(plain)))
    if grid.ndim == 1 and (poles := _wall_poles(integrands, term, grid.axes[0], samples)):
        return _with_wall_poles(samples * density * grid.volumes, poles, grid.axes[0])

    def interpolated(count: int) -> Array:
        unit = reduce(np.multiply.outer, [unit_weights(axis, count) for axis in grid.axes])
        own = total(unit)
        summed = total(grid.volumes)
        mass = np.where(np.abs(densities.mass / summed - 1) < _MASS_CHANGED, densities.mass, summed)
        factor = np.where(np.abs(mass / own - 1) < _MASS_CHANGED, mass / own, 1)
        weights = _weights(moments, grid, count) if by_moments else samples * unit
        return np.asarray(total(weights) * factor)

    high = interpolated(points)
    low = interpolated(max(points - 2, 1))
    # Interpolation must settle, and must not move the answer by as much as there is.
    settled = (np.abs(high - low) < np.abs(high - flat)) & (np.abs(high - flat) < scale / 2)
    better = settled & ~densities.cell_means & (rough | densities.refined)
    error = np.where(better, np.abs(high - low), np.abs(high - flat) * (rough | densities.refined))
    means = plain / grid.volumes
    least, most = (pick(means, grid.cell_axes) * densities.mass for pick in (np.min, np.max))
    # A probability stays between 0 and the mass.
    high = np.where((flat >= 0) & (least == 0), np.maximum(high, 0), high)
    high = np.where(np.abs(most - densities.mass) <= 1e-9 * most, np.minimum(high, most), high)
    size = scale / np.maximum(np.abs(least), np.abs(most))
    return Expectation(np.where(better, high, flat), error / scale, size, in_tail(plain))


def _moments(integrands: Integrands, term: Coefficient, grid: Grid, points: int) -> Array:
    """∫ f·ξ^p over each cell, as (member, output, *cells, *powers)."""
    powers = list(itertools.product(range(points), repeat=grid.ndim))
    moments = np.zeros((integrands.rows, grid.size, len(powers)))
    everywhere = np.ones((1 if integrands.shared else integrands.rows, *grid.shape), bool)
    for index, integrals in cell_integrals.cell_moments(integrands, term, grid, everywhere, powers):
        moments[index] = integrals
    return moments.reshape(*integrands.shape, *grid.shape, *[points] * grid.ndim)


def _polynomials(axis: Axis, points: int) -> tuple[Array, Array]:
    """Each cell's neighbours, and the matrix from their values to the coefficients of ξ^p."""
    first = np.arange(axis.cells) - points // 2
    indices, places = neighbourhoods(axis.centres, first, points, axis.length * axis.periodic)
    offsets = (places - axis.centres[:, None]) / axis.widths[:, None]
    return indices, np.linalg.inv(offsets[..., None] ** np.arange(points))


def _along_axis(moments: Array, axis: Axis, points: int) -> Array:
    """Weights of the cells' values, from moments whose last axes are (cell, power)."""
    indices, inverse = _polynomials(axis, points)
    shares = np.einsum("...ip,ipk->ik...", moments[..., :points], inverse)
    weights = np.zeros((axis.cells, *shares.shape[2:]))
    np.add.at(weights, indices, shares)
    return np.moveaxis(weights, 0, -1)


def _weights(moments: Array, grid: Grid, points: int) -> Array:
    """Each axis in turn gives up its powers, which come last."""
    for index in reversed(range(grid.ndim)):
        position = -1 - grid.ndim
        by_cell = _along_axis(np.moveaxis(moments, position, -2), grid.axes[index], points)
        moments = np.moveaxis(by_cell, -1, position + 1)
    return moments


def unit_weights(axis: Axis, points: int) -> Array:
    """The weights for f = 1."""
    powers = np.arange(points)
    moments = axis.widths[:, None] * (powers % 2 == 0) / ((powers + 1) * 2.0**powers)
    return _along_axis(moments, axis, points)


def _wall_poles(integrands: Integrands, term: Coefficient, axis: Axis, samples: Array) -> list[int]:
    """The ends, as 0 or -1, at which f grows like a negative power of the distance."""
    if axis.periodic or axis.cells < 6:
        return []
    near = axis.edges[[0, -1]] + _NEAR_WALL * (axis.centres[[0, -1]] - axis.edges[[0, -1]])
    values = np.abs(integrands.values(term, np.arange(integrands.rows)[:, None], [near]))
    beside = np.abs(samples[..., [0, -1]]).reshape(-1, 2)
    grows = np.asarray(((values > _POLE_GROWTH * beside) & (beside > 0)).all(axis=0))
    return [end for end in (0, -1) if grows[end]]


def _with_wall_poles(terms: Array, ends: list[int], axis: Axis) -> Expectation:
    """The scheme's sum, where f·u in a wall's cell is fitted by d^γ·e^(cd).

    That cell then holds 2^γ/(1 + γ) times its centre value, which is infinite for γ ≤ −1.
    """
    value = terms.sum(axis=-1)
    error = 0.0
    for end in ends:
        integrals = []
        for first in (0, 1):  # Fitting one cell further in measures the error.
            cells = np.arange(first, first + 3) * (1 + 2 * end) + end
            distance = np.abs(axis.centres[cells] - axis.edges[end])
            fit = np.linalg.inv(np.stack([np.log(distance), distance / distance[0], [1] * 3], 1))
            power = np.nan_to_num(np.log(np.abs(terms[..., cells] / axis.widths[cells])) @ fit[0])
            factor = np.where(
                power > -1, 2 ** np.minimum(power, 0) / (1 + np.minimum(power, 0)), np.inf
            )
            integrals.append(np.where(terms[..., end] != 0, terms[..., end] * (factor - 1), 0))
        value = value + integrals[0]
        error = error + np.abs(integrals[1] - integrals[0])
    error = error / np.abs(terms).sum(axis=-1)
    return Expectation(value, error, np.ones((1, 1)), np.zeros((1, 1)))
