"""The part of an expectation that depends on where in its cell the density jumps.

The values on both sides of a jump, and the mass in the three cells around it, tell where it lies
(Harten, Journal of Computational Physics 83, 1989). Arrays start with (member, output).
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from fpgpu.arrays import Array, at
from fpgpu.grid.axes import Grid

_STEEPER = 2.0  # Free: a jump is so many times steeper than both sides of it together.
_NOTABLE = 1e-6  # Free: a jump that moves less than this share of the mass is passed over.
_FEWEST_CELLS = 12  # Free: on fewer, any density looks like a jump.
_AT_ONCE = 256  # Free
_PARTS = (np.arange(1024) + 0.5) / 1024  # Free: where f is sampled in each of those cells


class Jumps(NamedTuple):
    """The cells with a jump along one axis."""

    axis: int
    where: tuple[Array, ...]  # Member, output and cell
    values: Array  # (jump, 7): of the density, from three cells below to three above

    def pieces(self) -> list["Jumps"]:
        """The same, for a few whole members at a time."""
        member = self.where[0]
        firsts = np.unique(np.searchsorted(member, member[::_AT_ONCE]))
        runs = map(slice, firsts, [*firsts[1:], len(member)])
        return [
            Jumps(self.axis, tuple(each[run] for each in self.where), self.values[run])
            for run in runs
        ]


def jumps_in(density: Array, grid: Grid) -> list[Jumps]:
    """Along each axis that has any."""
    found = []
    mass = (np.abs(density) * grid.volumes).sum(axis=grid.cell_axes, keepdims=True)
    for index, (position, cells) in enumerate(zip(grid.cell_axes, grid.shape, strict=True)):
        if cells < _FEWEST_CELLS:
            continue
        shifts = [at(position, slice(first, cells - 6 + first)) for first in range(7)]
        rows = [density[each] for each in shifts]
        far_below, below, _, above, far_above = rows[1:-1]
        sides = np.abs(below - far_below) + np.abs(far_above - above)
        excess = (np.abs(above - below) - _STEEPER * sides) * grid.volumes[shifts[3]]
        # A jump near a face shows in two cells, of which one is enough.
        largest = (excess > np.roll(excess, 1, position)) & (
            excess >= np.roll(excess, -1, position)
        )
        where = np.nonzero((excess > _NOTABLE * mass) & largest)
        if where[0].size:
            values = np.stack([each[where] for each in rows], axis=1).astype(float)
            shifted = tuple(each + 3 * (k == 2 + index) for k, each in enumerate(where))
            found.append(Jumps(index, shifted, values))
    return found


def across(
    jumps: Jumps, f: Callable[[Array, Array, Sequence[Array]], Array], grid: Grid, missing: Array
) -> tuple[Array, Array]:
    """What to add to the integral over even cells, and its error.

    `f` takes members, outputs and points. Where the density holds values at the centres, `missing`
    is the mass that their sum leaves out. That belongs to the jumps. Elsewhere it is NaN.
    """
    member, output, *cells = jumps.where
    axis = grid.axes[jumps.axis]
    around = cells[jumps.axis][:, None] + np.arange(-1, 2)
    area = grid.volumes[tuple(cells)] / axis.widths[cells[jumps.axis]]

    def summed(values: Array) -> Array:
        sums = np.zeros(missing.shape)
        np.add.at(sums, (member, output), values)
        return sums

    # Each side's line, and the values as they are, on thin parts of the three cells
    steps = (np.arange(2, 5)[:, None] + _PARTS - 0.5).ravel()
    v = jumps.values[:, :, None]
    below = v[:, 1] + (v[:, 1] - v[:, 0]) * (steps - 1)
    above = v[:, 5] + (v[:, 6] - v[:, 5]) * (steps - 5)
    even = np.repeat(jumps.values[:, 2:5], len(_PARTS), axis=1)
    volumes = np.repeat(axis.widths[around] * area[:, None] / len(_PARTS), len(_PARTS), axis=1)

    # The parts below the jump are those that make up the mass.
    gains = (below - above) * volumes
    height = np.abs(gains.sum(axis=1))
    share = height / summed(height)[member, output]
    owed = missing[member, output]
    wanted = ((even - above) * volumes).sum(axis=1) + np.nan_to_num(owed) * share
    is_below = np.clip(
        np.nan_to_num((wanted[:, None] - np.cumsum(gains, axis=1)) / gains) + 1, 0, 1
    )
    moved = (above - even) * volumes + is_below * gains

    points = [each.centres[own, None] for each, own in zip(grid.axes, cells, strict=True)]
    places = axis.edges[around, None] + axis.widths[around, None] * _PARTS
    points[jumps.axis] = places.reshape(len(member), -1)
    values = f(member[:, None], output[:, None], points)
    change = (moved * values).sum(axis=1)

    # The step is as uncertain as its sides are steep, and several jumps may have offset each other.
    slopes = np.abs(v[:, 1, 0] - v[:, 0, 0]) + np.abs(v[:, 6, 0] - v[:, 5, 0])
    error = np.abs(change) * np.minimum(slopes / np.abs(v[:, 5, 0] - v[:, 1, 0]), 1)
    error += ~np.isnan(owed) * (1 - share) * height / 12 * np.ptp(values, axis=1)
    return summed(change), summed(error)
