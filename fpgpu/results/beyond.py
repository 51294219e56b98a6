"""The part of an expectation that lies beyond the window of an infinite domain.

Arrays start with the axes (member, output). Errors are relative to ∫ |f| u.
"""

import numpy as np

from fpgpu.arrays import Array
from fpgpu.grid.axes import Axis, Grid
from fpgpu.grid.moments import marginal
from fpgpu.grid.tails import FEWEST_TO_FIT, OUTER_SHARE, power_bias, tail

_OUTERMOST = 0.03  # Free: a tail is followed if this share of the cells at an open end
_NOTABLE = 1e-3  # Free: holds this share of the accuracy.
_SURE = 0.3  # Free: the largest error of a correction that is made, as a share of it
_EXTRAPOLATED = 1e-4  # Free: the share of the error in a power that is left after refining
_SAME_SLOPE = 0.05  # Free: two fits that agree to this in their slope show a lasting law.


def beyond_window(
    integrand: Array, grid: Grid, open_ends: list[int], goal: float, refined: Array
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
            added, left = _fitted_tail(terms, axis, upper, refined)
            correction = correction + np.where(notable, added, 0)
            error = error + np.where(
                notable, left / (size + np.nan_to_num(np.abs(added), posinf=0)), 0
            )
    return correction, np.where(size == 0, np.inf, error)


def _fitted_tail(terms: Array, axis: Axis, upper: int, refined: Array) -> tuple[Array, Array]:
    """The correction by the better kind of fit. A second fit further in measures its error."""
    added = np.zeros(terms.shape[:-1])
    left = np.full(added.shape, np.inf)
    for as_power in (False, True) if axis.cells >= FEWEST_TO_FIT else ():
        outer, inner = (tail(terms, axis, upper, as_power, OUTER_SHARE * k) for k in (1, 1.5))
        error = np.abs(outer.correction - inner.correction)
        if as_power:  # Both fits share the error of the power itself.
            bias = power_bias(axis, upper) * np.where(refined, _EXTRAPOLATED, 1.0)
            error = error + np.abs(outer.correction) * bias / np.abs(outer.slope)
        lasts = np.abs(outer.slope - inner.slope) <= _SAME_SLOPE * np.abs(outer.slope)
        diverges = np.isinf(outer.correction) & outer.is_straight & inner.is_straight & lasts
        error = np.where(diverges, 0, error)
        better = error < left
        added = np.where(better, outer.correction, added)
        left = np.where(better, error, left)
    # A correction that is not much larger than its error is better left out.
    sure = left < _SURE * np.abs(added)
    return np.where(sure, added, 0), np.where(sure | np.isinf(added), left, left + np.abs(added))
