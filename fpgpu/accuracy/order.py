"""The convergence factor to expect of a grid, before a third level has shown it.

Refining by three shrinks an error of second order ninefold, and one of first order threefold.
"""

import math
from typing import Any

import numpy as np

from fpgpu.accuracy.estimate import LEAST_FACTOR
from fpgpu.arrays import Array, along, at, gathered, typed
from fpgpu.assembly.equation import Equation
from fpgpu.assembly.feedback import coefficients_given
from fpgpu.assembly.terms import NO_TIME
from fpgpu.flux.coefficients import Coefficients
from fpgpu.grid.axes import Grid
from fpgpu.job.job import Solved
from fpgpu.model.starts import Gaussian, Point, Shape
from fpgpu.quantities import declared as q
from fpgpu.quantities.quantity import Quantity

SECOND_ORDER = 9.0  # Derived
FIRST_ORDER = 3.0  # Derived
UPWIND_PECLET = 2  # Derived: above this Péclet number of a cell, the plain flux is of first order.
_SLACK = 0.01  # Free: an order this close to 1 is that of a plain root, which is integrated well.
FACTORS = (9.0, 27.0, 81.0)  # Derived: of the error's terms in h² and τ², in τ³, and in h⁴ and τ⁴
_EVEN_FACTORS = (9.0, 81.0, 729.0)  # Derived: of those in h², h⁴ and h⁶, if the steps leave none
# Free: where a term was integrated, the second term is of low order.
_ROUGH_FACTORS = (9.0, 6.0, 81.0)
# Derived: a point or an edge inside a cell errs by h² times a factor that differs on each level.
_IRREGULAR_FACTORS = (9.0, 9.0, 81.0)
# Free: below this order, the error at a singular wall leads even on graded cells.
_SLOW_ORDER = 0.6
_ON_WALL = 0.01  # Free: a smaller share of the start on a wall is only its tail.
_LEAST_WIDTH = 0.1  # Free: the share of the domain that circulating mass is taken to fill
_SPACINGS = np.array([1, 1 / 3])[:, None, None]  # Of a grid and of the next finer one
_ROUGH_FACTOR = 5.0  # Free: between the two, where terms or a heap had to be integrated
_CORNER_FACTOR = 4.3  # Derived: a square corner that juts into the domain has the order 4/3.
_SINGULAR_FACTOR = 2.5  # Free: of exits and rates, which a singular wall slows below first order


def expected_factors(times: Array, fine: Solved, coarse: Solved, judged: list[Quantity]) -> Array:
    """For each member and each of the `judged` quantities, on the host."""
    equation = fine.equation
    if q.CONVERGENCE_FACTOR in fine.answer:
        factor = fine.answer[q.CONVERGENCE_FACTOR]
    else:
        factor = _by_peclet_numbers(times, coarse)
    factors = np.empty((len(equation.block), len(judged)), order="F")
    factors[:] = np.asarray(factor)[:, None]
    if equation.scheme.corrected:
        factors = np.maximum(factors, by_smoothness(fine, coarse))
    if equation.is_rough or equation.grid.is_graded:
        factors = np.minimum(factors, _ROUGH_FACTOR)
    if equation.grid.regions:
        factors = np.minimum(factors, _CORNER_FACTOR)
    if equation.has_rough_wall:  # The flux is singular where a wall's kind changes.
        factors = np.minimum(factors, FIRST_ORDER)
    if equation.problem.has_exit and (times.size or q.MEAN_TIME in judged):
        # A start within half a cell of a wall is shared with the wall, which is of first order.
        start = coarse.equation.start
        on_wall = np.asarray(start.totals.sum(axis=1) > _ON_WALL * start.mass)
        factors = np.where(on_wall[:, None], np.minimum(factors, FIRST_ORDER), factors)
    if equation.singular_walls and judged[0] is q.DENSITY:
        moments = 1 + len(q.MOMENTS)
        factors[:, 1:moments] = np.minimum(factors[:, 1:moments], _ROUGH_FACTOR)
        factors[:, moments:] = FIRST_ORDER
    elif equation.singular_walls:
        factors[:] = _SINGULAR_FACTOR
    if equation.singular_walls:
        factors = np.minimum(factors, max(3.0 ** order_at_walls(equation), LEAST_FACTOR))
    return factors


def romberg_factors(solved: Solved) -> tuple[float, ...]:
    """Those of the first three terms of the error.

    The half cell at an open wall adds a term in h³, as BDF2 adds one in τ³.
    """
    equation, answer = solved
    if equation.grid.regions or equation.has_rough_wall:  # Each level cuts its cells otherwise.
        return (_ROUGH_FACTOR,)
    if equation.singular_walls and (order := order_at_walls(equation)) < _SLOW_ORDER:
        return (3.0**order, 9.0**order, SECOND_ORDER)
    exact_in_time = q.TIME_TAIL_FLOOR in answer
    is_smooth = not (equation.grid.has_open_wall or equation.is_rough or equation.singular_walls)
    is_smooth &= not equation.problem.jump_terms
    return _EVEN_FACTORS if exact_in_time and is_smooth else FACTORS


def has_whole_orders(solved: Solved, times: Array) -> bool:
    """Whether the error is the plain flux's alone, so that its second term is in h³ or in h⁴."""
    equation, answer = solved
    exact_in_time = q.TIME_TAIL_FLOOR in answer or not times.size
    return exact_in_time and not (equation.singular_walls or equation.scheme.corrected)


def believed_factors(
    factors: tuple[float, ...], equation: Equation, was_rough: bool
) -> tuple[float, ...]:
    """Romberg's `factors`, or lower ones where the terms of the error are irregular."""
    if factors[0] < SECOND_ORDER:
        return factors
    if equation.is_rough or was_rough:
        return _ROUGH_FACTORS
    problem = equation.problem
    shapes = problem.start, problem.injection and problem.injection.shape
    parts = [part for each in shapes if isinstance(each, Shape) for part in each.parts()]
    has_points = not equation.scheme.smooth_start and any(isinstance(each, Point) for each in parts)
    has_points |= any(not isinstance(each.shape, Gaussian) for each in problem.jump_terms)
    return _IRREGULAR_FACTORS if has_points or any(each.has_edges for each in parts) else factors


def order_at_walls(equation: Equation) -> float:
    """The least order with which some member's flow into a singular wall converges."""
    order = 2.0
    for wall in equation.singular_walls:
        if equation.grid.walls[wall].leaks and (boundary := equation.boundary_class(wall)):
            slow = boundary.reachable & boundary.singular & (boundary.order < 1 - _SLACK)
            order = min(order, float(np.where(slow, boundary.order, order).min()))
    return order


def added_diffusion(advection: Array, diffusion: Array) -> Array:
    """What Chang–Cooper adds to D: (a/2)·coth(a/2D) − D, for a = |velocity|·spacing.

    That is O(h²) where diffusion rules, and O(h) where drift does.
    """
    half = advection / 2
    added = half / np.tanh(half / diffusion) - diffusion
    return np.where(half < 1e-3 * diffusion, half * half / (3 * diffusion), added)


def _by_peclet_numbers(times: Array, coarse: Solved) -> Array:
    """How much less diffusion the scheme adds on the next finer grid, where the mass lies."""
    equation, answer = coarse
    if times.size:
        outputs = slice(None) if times.size <= 3 else np.array([0, times.size // 2, -1])
        times = times[outputs]
        density = answer[q.DENSITY][:, outputs]
    else:
        times = np.zeros(1)
        density = answer[q.DENSITY if q.DENSITY in answer else q.OCCUPATION][:, None]
    return _peclet_factor(coefficients_given(equation, times, density), equation.grid, density)


def _peclet_factor(coefficients: Coefficients, grid: Grid, density: Array) -> Array:
    """`density` is (member, output, *cells). The coefficients are those at each output, or one."""
    masses = np.abs(density * grid.volumes).reshape(*density.shape[:2], -1)

    def mean(values: Array, position: int) -> Array:
        if values.shape[position] > 1:
            values = (values[at(position, slice(1, None))] + values[at(position, slice(-1))]) / 2
        if math.prod(values.shape[2:]) == 1:
            return typed(masses.sum(axis=2) * values.reshape(values.shape[:2]).T)
        if values.shape[2:] != grid.shape:
            values = np.broadcast_to(values, (*values.shape[:2], *grid.shape))
        values = values.swapaxes(0, 1)
        return typed(np.vecdot(masses, values.reshape(*values.shape[:2], -1)))

    added: Any = 0.0  # On this grid, and on the next finer one
    densities = math.prod(density.shape[:2])
    for index, (axis, position) in enumerate(zip(grid.axes, grid.cell_axes, strict=True)):
        speed = np.abs(coefficients.velocity[index])
        advection = mean(speed * along(axis.spacing, position), position)
        diffusion = mean(coefficients.diffusion[index], position)
        means = gathered(np.stack(np.broadcast_arrays(advection, diffusion)), densities)
        added = added + added_diffusion(means[0] * _SPACINGS, means[1])
    factors = np.fmin(np.asarray(added[0] / added[1]), SECOND_ORDER)  # With no drift that is 0/0.
    return typed(np.maximum(np.minimum.reduce(factors, axis=1), FIRST_ORDER))


def by_smoothness(fine: Solved, coarse: Solved) -> Array:
    """The factor of a scheme of second order, as (member, 1), from two levels' smoothness.

    Third differences shrink 27-fold in a smooth density, ninefold at a kink and threefold at a
    jump. The error shrinks by about that factor to the power 2/3.
    """
    held = [each for each in (q.DENSITY, q.OCCUPATION) if each in fine.answer]
    if not held:
        return np.full((1, 1), FIRST_ORDER)

    def roughness(solved: Solved) -> Array:
        grid = solved.equation.grid
        density = solved.answer[held[0]]
        sums = []
        for position in grid.cell_axes:
            values = density
            for _ in range(3):
                values = values[at(position, slice(1, None))] - values[at(position, slice(-1))]
            volumes = grid.volumes[at(position, slice(1, -2))]
            sums.append((np.abs(values) * volumes).sum(axis=grid.cell_axes))
        total = sum(sums[1:], sums[0])
        return np.asarray(total.reshape(len(density), -1).max(axis=1, keepdims=True))

    shrinkage = np.nan_to_num(roughness(coarse) / roughness(fine))
    return typed(np.minimum(shrinkage ** (2 / 3), SECOND_ORDER))


def unseen_at_returns(equation: Equation) -> Array:
    """The error at a point of return that levels share, as a column.

    Two cells share that point, which adds the variance h²/4 − ε² at ε from their face. Finer levels
    have the same face, so no gap shows the ε². It moves the mass ε²·flux/2D, and flux/D is about
    one over the distance to the wall and over the density's width.
    """
    unseen = np.zeros((1, 1))
    for index, wall in enumerate(equation.grid.walls):
        if wall.returns:
            axis = equation.grid.axes[index // 2]
            cell = np.asarray(equation.walls(NO_TIME)[index][index // 2])[0]
            cell = cell.reshape(len(cell), -1)
            place = np.interp(cell, np.arange(axis.cells), axis.centres)
            offset = (cell % 1 - 0.5) * np.interp(place, axis.centres, axis.widths)
            distance = np.abs(place - axis.edges[-(index % 2)])
            width = np.maximum(distance, _LEAST_WIDTH * axis.length)
            unseen = unseen + (offset**2 / (2 * distance * width)).mean(axis=1, keepdims=True)
    return unseen
