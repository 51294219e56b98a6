"""What the reported cells cannot show of an integral: its tails, and jumps within a cell.

Arrays start with the axes (member, output). Errors are relative to ∫ |f| u.
"""

from functools import reduce

import numpy as np

from fpgpu.arrays import Array, at
from fpgpu.grid.axes import Axis, Grid
from fpgpu.grid.moments import marginal
from fpgpu.grid.tails import OUTER_SHARE, tail

_OUTERMOST = 0.03  # Free: a tail is followed if this share of the cells at an open end
_NOTABLE = 1e-3  # Free: holds this share of the accuracy.
_FEWEST_CELLS = 20  # Derived: the fits need cells of their own within the tail.
_SAME_SLOPE = 0.05  # Free: two fits that agree to this in their slope show a lasting law.
_STEEPER = 2.0  # Free: a jump is so many times steeper than both sides of it together.


def beyond_window(
    integrand: Array, grid: Grid, open_ends: list[int], goal: float
) -> tuple[Array, Array]:
    """What to add to the integral for its tails, and the error that they leave.

    An integrand that is zero on the whole window may lie wholly beyond it.
    """
    correction = error = np.zeros((1, 1))
    if not open_ends:
        return correction, error
    size = (np.abs(integrand) * grid.volumes).sum(axis=grid.cell_axes)
    for wall in open_ends:
        index, upper = divmod(wall, 2)
        axis = grid.axes[index]
        terms = marginal(integrand, grid, index)
        count = max(round(_OUTERMOST * axis.cells), 1)
        outermost = np.abs(terms[..., -count:] if upper else terms[..., :count]).sum(axis=-1)
        notable = outermost > _NOTABLE * goal * size
        if notable.any():
            added, left = _fitted_tail(terms, axis, upper)
            correction = correction + np.where(notable, added, 0)
            error = error + np.where(notable, left / size, 0)
    return correction, np.where(size == 0, np.inf, error)


def _fitted_tail(terms: Array, axis: Axis, upper: int) -> tuple[Array, Array]:
    """The correction by the better kind of fit. A second fit further in measures its error."""
    added = np.zeros(terms.shape[:-1])
    left = np.full(added.shape, np.inf)
    for as_power in (False, True) if axis.cells >= _FEWEST_CELLS else ():
        outer, inner = (tail(terms, axis, upper, as_power, OUTER_SHARE * k) for k in (1, 1.5))
        error = np.abs(outer.correction - inner.correction)
        lasts = np.abs(outer.slope - inner.slope) <= _SAME_SLOPE * np.abs(outer.slope)
        diverges = np.isinf(outer.correction) & outer.is_straight & inner.is_straight & lasts
        error = np.where(diverges, 0, error)
        better = error < left
        added = np.where(better, outer.correction, added)
        left = np.where(better, error, left)
    # A correction that is smaller than its error is better left out.
    sure = left < np.abs(added)
    return np.where(sure, added, 0), np.where(sure, left, left + np.abs(added))


def jump_error(samples: Array, density: Array, grid: Grid, centre_values: Array) -> Array:
    """The error from not knowing where in its cell the density jumps.

    Up to half of the jump times the cell is in the wrong place. If the density holds the cells'
    masses, that place is within the cell. If it holds `centre_values`, it may be anywhere.
    """
    if min(grid.shape) < _FEWEST_CELLS:
        return np.zeros((1, 1))
    error = np.zeros((1, 1))
    for position in grid.cell_axes:
        cells = grid.shape[position]
        shifts = [at(position, slice(first, cells - 4 + first)) for first in range(5)]
        far_below, below, _, above, far_above = (density[each] for each in shifts)
        sides = np.abs(below - far_below) + np.abs(far_above - above)
        jumps = np.maximum(np.abs(above - below) - _STEEPER * sides, 0)
        if not jumps.any():
            continue
        values = np.broadcast_to(samples, (*samples.shape[:2], *grid.shape))
        nearby = [values[each] for each in shifts[1:4]]
        spread = reduce(np.maximum, nearby) - reduce(np.minimum, nearby)
        masses = density * grid.volumes
        mean = (values * masses).sum(axis=grid.cell_axes, keepdims=True)
        mean = mean / masses.sum(axis=grid.cell_axes, keepdims=True)
        anywhere = centre_values[(..., *[None] * grid.ndim)] * np.abs(nearby[1] - mean)
        misplaced = jumps * grid.volumes[shifts[2]] / 2
        size = np.abs(values * masses).sum(axis=grid.cell_axes)
        error = error + (misplaced * (spread / 2 + anywhere)).sum(axis=grid.cell_axes) / size
    return error
