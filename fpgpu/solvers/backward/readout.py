"""A level's values at the reported starts, with their derivatives and their floors."""

import math
from collections.abc import Sequence
from functools import reduce

import numpy as np

from fpgpu.arrays import Array, along, at
from fpgpu.grid.axes import Axis, Grid
from fpgpu.grid.derivatives import derivatives, weights
from fpgpu.limits import LINE, SPACE
from fpgpu.quantities import declared as q
from fpgpu.quantities.quantity import Answer

# Free: the value, the slope and the curvature are followed to these shares of their size nearby.
_SHARES = (1e-2, 0.1, 0.1)
_E_FOLDS = 12  # Free: nearby is within this part of the reported window, on average.
_FINE_CELLS = 800  # Free: from so many cells on, derivatives pass over some.
_LEVEL = 0.3  # Free: a derivative is none below this share of the value over the window's length,
_WINDOW_PARTS = {LINE: 1, SPACE: 3}  # Free, by kind of grid: or over this part of it.
_FEW_STARTS = 500  # Free
_BESIDE_WALL = 3  # Free: cells, in which a value that vanishes there has few digits of its own
_ON_WALL = 1e-9  # Free: of the domain, by which a start may miss a wall through rounding


class Readout:
    """Reads arrays shaped (member, horizon, *cells).

    Parameters
    ----------
    grid, reported
        The level's cells, and the user's.
    starts
        For each axis, the places to read at.
    follows_tails
        Whether errors count relative to numbers that are far below those nearby.
    frames
        For each axis, the offset and the length of the walls' frame at t = 0, as columns.
    is_plain
        Whether only the value is wanted, which rounding does not harm however narrow the cells.
    """

    def __init__(
        self,
        grid: Grid,
        reported: Grid,
        starts: Sequence[Array],
        follows_tails: bool,
        frames: Sequence[tuple[Array | float, Array | float]],
        is_plain: bool = False,
    ) -> None:
        self._grid = grid
        self._reported = reported
        self.starts = starts
        self._follows_tails = follows_tails
        # In the plane a value has whole lines of zeros, and a level costs far more.
        self._shares = np.power(_SHARES, follows_tails / grid.ndim)
        self._lengths = [along(np.ravel(length), -2 - grid.ndim) for _, length in frames]
        pairs = zip(starts, frames, strict=True)
        places = [np.atleast_2d((each - offset) / length) for each, (offset, length) in pairs]
        self.strides = [1 if is_plain else _stride(axis) for axis in grid.axes]
        self._weights = list(map(weights, grid.axes, places, self.strides))
        self._outside = np.zeros(1, bool)
        for axis, own, position in zip(grid.axes, places, grid.cell_axes, strict=True):
            slack = _ON_WALL * axis.widths.max()
            beyond = (own < axis.edges[0] - slack) | (own > axis.edges[-1] + slack)
            shape = [len(own), 1, *[1] * grid.ndim]
            shape[position] = -1
            self._outside = self._outside | beyond.reshape(shape)

    def nearest(self, values: Array) -> Array:
        """Those of the cell that each start lies in."""
        for found, position in zip(self._weights, self._grid.cell_axes, strict=True):
            middle = found.cells[:, :, found.cells.shape[2] // 2]
            shape = [len(middle), *[1] * (values.ndim - 1)]
            shape[position] = -1
            values = np.take_along_axis(values, middle.reshape(shape), position)
        return values

    def read(self, values: Array, is_relative: bool) -> list[Array]:
        """The value, and for each axis its two derivatives. A start outside the walls has NaN."""
        by_order: list[list[Array]] = [[values], [], []]
        for found, position in zip(self._weights, self._grid.cell_axes, strict=True):

            def read(each: Array, may_be_steep: bool = False) -> Array:
                lines = each.swapaxes(position, -1)  # noqa: B023
                return derivatives(lines, found, may_be_steep).swapaxes(position, -1)  # noqa: B023

            own = read(by_order[0][0], is_relative)
            higher = [[*(read(each)[0] for each in by_order[k]), own[k]] for k in (1, 2)]
            by_order = [[own[0]], *higher]
        missing = np.where(self._outside, np.nan, 1.0)
        parts = [
            [each * (missing / length**k) for each, length in zip(own, self._lengths, strict=False)]
            for k, own in enumerate(by_order)
        ]
        return [parts[0][0], np.stack(parts[1], axis=-1), np.stack(parts[2], axis=-1)]

    def answer(self, read: list[Array], is_relative: bool) -> Answer:
        """What was read, with its floors. A value that `is_relative` has none."""
        value, *others = read
        nearby = self._nearby(value)
        floor = self._least(value) if is_relative else self._shares[0] * nearby
        answer = {q.VALUE: value, q.VALUE.floor: floor}
        lengths = np.array([axis.length for axis in self._reported.axes])
        lengths /= _WINDOW_PARTS[self._grid.kind]
        for order, values in enumerate(others, 1):
            # A derivative along one axis may vanish, and is then judged by those along the others.
            sizes = np.fmax.reduce(np.abs(values) * lengths**order, axis=-1)
            own = self._nearby(sizes)[..., None] / lengths**order
            floor = np.maximum(
                self._shares[order] * own, _LEVEL * nearby[..., None] / lengths**order
            )
            quantity = q.DERIVATIVES[order]
            last = (..., 0) if self._grid.ndim == 1 else (...,)
            answer |= {quantity: values[last], quantity.floor: floor[last]}
        return answer

    def _least(self, value: Array) -> Array:
        """None, unless the cells are fixed. Those beside a wall then go by their neighbours."""
        if self._follows_tails:
            return np.zeros((1,) * value.ndim)
        for position, starts in zip(self._grid.cell_axes, self.starts, strict=True):
            inner = np.clip(np.arange(len(starts)), _BESIDE_WALL, len(starts) - 1 - _BESIDE_WALL)
            value = np.fmax(value, value[at(position, inner % len(starts))])
        return value

    def _nearby(self, values: Array) -> Array:
        """The largest size around each start, where one further off counts exponentially less."""
        lines = zip(self._reported.axes, self.starts, self._grid.cell_axes, strict=True)
        return reduce(_spread_along, lines, np.abs(values))


def _stride(axis: Axis) -> int:
    """Differences over very narrow cells are mostly rounding.

    The polynomial's order is so high that its points need only close in as the root of the width.
    """
    return max(round(math.sqrt(axis.cells / _FINE_CELLS)), 1)


def _spread_along(sizes: Array, line: tuple[Axis, Array, int]) -> Array:
    (axis, starts, position) = line
    if (size := len(starts) // _FEW_STARTS) > 1 and np.isfinite(sizes).all():
        # Blocks of starts share one size, which changes little between them.
        firsts = np.arange(0, len(starts), size)
        blocks = _spread_along(
            np.maximum.reduceat(sizes, firsts, position), (axis, starts[firsts], position)
        )
        return np.asarray(np.repeat(blocks, size, position)[at(position, slice(len(starts)))])
    rise = along(np.exp(_E_FOLDS * (starts - axis.edges[0]) / axis.length), position)
    backwards = at(position, np.s_[::-1])
    from_below = np.fmax.accumulate(sizes * rise, position) / rise
    from_above = np.fmax.accumulate((sizes / rise)[backwards], position)[backwards] * rise
    return np.asarray(np.fmax(from_below, from_above))
