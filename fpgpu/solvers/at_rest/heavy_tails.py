"""The moments of a density that falls only as a power, which no window holds in full."""

import numpy as np

from fpgpu.arrays import Array, beside
from fpgpu.grid.axes import Axis, Grid
from fpgpu.grid.moments import marginal
from fpgpu.grid.tails import FEWEST_TO_FIT, power_bias, tail
from fpgpu.quantities import declared as q
from fpgpu.quantities.quantity import Answer, worst

_SLACK = 5e-3  # Free: a power this close to that at which a moment diverges is taken to be on it.


def with_heavy_tails(answer: Answer, grid: Grid) -> Answer:
    """The mean and the variance with their part beyond the window, which may be infinite."""
    if not any(axis.heavy_ends and axis.cells >= FEWEST_TO_FIT for axis in grid.axes):
        return {}
    like = answer[q.MEAN]
    members = len(like)
    means, variances = (
        np.array(np.asarray(answer[each])).reshape(members, -1) for each in q.MOMENTS[1:]
    )
    spreads = np.sqrt(np.abs(variances))
    doubts = np.zeros((2, members, grid.ndim))
    for index, axis in enumerate(grid.axes):
        if not axis.heavy_ends:
            continue
        assert axis.stretch is not None
        masses = np.asarray(marginal(answer[q.DENSITY], grid, index))
        shares = masses / masses.sum(axis=1, keepdims=True)
        offsets = axis.centres - axis.stretch.centre
        first, doubts[0, :, index] = _integral(shares * offsets, axis)
        second, doubts[1, :, index] = _integral(shares * offsets**2, axis)
        means[:, index] = axis.stretch.centre + first
        # Where the tail adds nothing, the variance about the mean has more digits.
        added = second - shares @ offsets**2 - (first**2 - (shares @ offsets) ** 2)
        variances[:, index] = np.where(np.isinf(second), np.inf, variances[:, index] + added)
        deviation = np.abs(shares * offsets).sum(axis=1)
        spreads[:, index] = np.where(np.isinf(second), deviation, np.sqrt(variances[:, index]))
    found = {
        q.MEAN: means.reshape(like.shape),
        q.VARIANCE: variances.reshape(like.shape),
        q.MEAN.floor: spreads.reshape(like.shape),
        q.MEAN.error: worst(doubts[0]),
        q.VARIANCE.error: worst(doubts[1]),
    }
    return {quantity: beside(values, like) for quantity, values in found.items()}


def _integral(terms: Array, axis: Axis) -> tuple[Array, Array]:
    """The sum with its tails, and where the cells are too wide to tell whether that is finite."""
    whole = terms.sum(axis=1)
    in_doubt = np.zeros(len(terms), bool)
    for upper in axis.heavy_ends:
        correction, slope, _ = tail(terms, axis, upper, as_power=True)
        bias = power_bias(axis, upper)
        diverges = slope > bias - _SLACK
        in_doubt |= ~diverges & (slope > -bias)
        infinity = np.copysign(np.inf, terms[:, -upper])
        whole = whole + np.where(
            slope > -_SLACK, infinity, np.nan_to_num(correction, posinf=0, neginf=0)
        )
    return whole, in_doubt
