"""The places where mass may dwell though a coarse solve shows none: wells, hilltops and refuges.

A window must hold them, and a level must resolve the noise there.
"""

from typing import Any

import numpy as np

from fpgpu.accuracy.order import UPWIND_PECLET
from fpgpu.arrays import Array, along, at, beside, typed
from fpgpu.assembly.equation import Equation
from fpgpu.assembly.faces import drift_at
from fpgpu.assembly.terms import NO_TIME, Terms
from fpgpu.errors import FpgpuError

_RIVAL_DEPTH = 30  # Free: a pilot keeps the wells that lie within this depth of the deepest,
_RIVAL_ERROR = 0.02  # Free: plus this share of the barriers between them.
_MOST_LANDMARKS = 32  # Free: more cells than these belong to a lattice, which has no end.
_STEEPEST = 1e100  # Derived: a sum of such rises cannot overflow.
_NEAR_RATE = 2  # Free: a cell that empties at under so many times a rate disturbs it.


def _rises(equation: Equation) -> Array:
    """How much log u rises across each face of a line at rest, as (member, face)."""
    terms = equation.coefficients()
    (axis,) = equation.grid.axes
    rises = np.asarray(terms.velocity[0][0] * axis.spacing / terms.diffusion[0][0])
    return typed(np.clip(np.nan_to_num(rises), -_STEEPEST, _STEEPEST))


def rival_wells(equation: Equation) -> Array:
    """The bottoms of wells that may be as deep as the deepest, given the error of coarse cells.

    In the plane there may be no potential to tell their depth, so all count.
    """
    if equation.grid.ndim > 1:
        return resting_points(equation)
    rises = _rises(equation)
    rises[:, [0, -1]] = 1 / _STEEPEST, -1 / _STEEPEST
    marks = np.zeros((len(rises), equation.grid.size), bool)
    for row, each in zip(marks, rises, strict=True):
        peaks = np.flatnonzero((each[:-1] > 0) & (each[1:] <= 0))
        between = each[peaks[0] + 1 : peaks[-1] + 1]
        level, climbed = (
            np.append(0, np.cumsum(v))[peaks - peaks[0]] for v in (between, np.abs(between))
        )
        margin = _RIVAL_DEPTH + _RIVAL_ERROR * np.abs(climbed - climbed[level.argmax()])
        row[peaks] = level > level.max() - margin
    return marks


def resting_points(terms: Terms) -> Array:
    """The cells, (member, *cells), beside which the drift vanishes along every axis."""
    grid = terms.grid
    marks = np.ones((1, *grid.shape), bool)
    for index, ends in enumerate(terms.problem.intervals):
        try:
            values = drift_at(terms.problem, index, terms.scope(NO_TIME))[0]
        except FpgpuError:
            return ~marks
        least = most = np.broadcast_to(values, (len(values), *grid.shape))
        for position, cells in zip(grid.cell_axes, grid.shape, strict=True):
            following = at(position, np.minimum(np.arange(cells) + 1, cells - 1))
            least = np.minimum(least, least[following])
            most = np.maximum(most, most[following])
        # Walls may hold mass along an axis with no drift.
        marks = marks & (least <= 0) & (most >= 0) & ((least < most) | np.isfinite(ends).all())
    cells_across = 1
    for position, ends in zip(grid.cell_axes, terms.problem.intervals, strict=True):
        cells_across *= grid.shape[position] if np.isfinite(ends).all() else 1
    return _unless_lattice(marks, cells_across)


def _unless_lattice(marks: Array, cells_across: int = 1) -> Array:
    count = marks.sum(axis=tuple(range(1, marks.ndim)), keepdims=True)
    return np.asarray(marks & (count <= _MOST_LANDMARKS * cells_across))


def homes_of_modes(equation: Equation) -> Array:
    """Masses, (member, *cells), around each place that can have a slow mode of its own.

    Those are the zeros of the drift, and the minima of the loss. A mode falls off from there as
    exp(−∫ (|f|/D + √(loss/D)) dx), at the least as its square does in the symmetric form.
    """
    if equation.grid.ndim > 1:
        return resting_points(equation) * 1.0
    (axis,) = equation.grid.axes
    terms = equation.coefficients()
    rises = np.broadcast_to(_rises(equation), (len(equation.block), axis.cells + 1))
    marks = _unless_lattice((rises[:, :-1] != 0) & (rises[:, :-1] * rises[:, 1:] <= 0))
    marks[:, [0, -1]] = False
    falls = np.abs(rises[:, 1:-1])
    if terms.loss is not None:
        loss = np.broadcast_to(np.asarray(terms.loss[0]), marks.shape)
        slopes = np.diff(loss)
        marks[:, 1:-1] |= _unless_lattice((slopes[:, :-1] < 0) & (slopes[:, 1:] >= 0))
        diffusion = np.broadcast_to(np.asarray(terms.diffusion[0][0]), rises.shape)[:, 1:-1]
        higher = np.maximum(loss[:, 1:], loss[:, :-1]) + equation.growth[:, None]
        falls = falls + np.nan_to_num(np.sqrt(higher / diffusion)) * axis.spacing[1:-1]
    depth = np.where(marks, 0.0, np.inf).T.copy()
    for cell in range(1, axis.cells):
        np.minimum(depth[cell], depth[cell - 1] + falls[:, cell - 1], out=depth[cell])
    for cell in range(axis.cells - 2, -1, -1):
        np.minimum(depth[cell], depth[cell + 1] + falls[:, cell], out=depth[cell])
    return np.asarray(np.exp(-depth.T))


def misses_noise(equation: Equation, quickest: Array) -> Array:
    """The members with an upwind cell that empties no faster than the modes that were asked for.

    Such a cell has a mode of its own, which is not the equation's. Near a zero of the drift that
    mode is the same on every grid, so the levels agree on it. `quickest` is each one's last rate.
    """
    grid = equation.grid
    terms = equation.coefficients().at_step(0).map(lambda values: beside(values, quickest))
    emptying: Any = 0.0
    upwind: Any = False
    for index, position in enumerate(grid.cell_axes):
        speed = np.maximum(*_both_faces(np.abs(terms.velocity[index]), position))
        diffusion = np.maximum(*_both_faces(terms.diffusion[index], position))
        widths = along(grid.axes[index].widths, position)
        emptying = emptying + speed / widths
        # An axis with no noise of its own gets it through the other.
        has_noise = (diffusion > 0) | (grid.ndim == 1)
        upwind = upwind | ((speed * widths > UPWIND_PECLET * diffusion) & has_noise)
    slow = emptying <= _NEAR_RATE * along(quickest, -1 - grid.ndim)
    return typed((upwind & slow).any(axis=grid.cell_axes))


def _both_faces(values: Array, position: int) -> tuple[Array, Array]:
    if values.shape[position] == 1:
        return values, values
    return values[at(position, slice(-1))], values[at(position, slice(1, None))]
