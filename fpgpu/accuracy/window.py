"""The error of the window: the finite part of an infinite domain that is solved.

All levels share the window, so their agreement says nothing of it. Instead a level is solved once
more, on its own cells with further ones beyond each open end.
"""

import math

import numpy as np

from fpgpu.accuracy.comparison import distances
from fpgpu.arrays import Array, at
from fpgpu.errors import FpgpuError
from fpgpu.grid.axes import Axis, Grid
from fpgpu.grid.nodes import Nodes
from fpgpu.job.context import Context
from fpgpu.job.job import Job, Solved
from fpgpu.quantities import declared as q
from fpgpu.quantities.quantity import Quantity, tabulate

CRAMPED = 0.5  # Free: a window is too small if it causes this share of the error that is allowed.
_NOTABLE = 0.05  # Free: from this share on, its error is measured again on each level.
# Free: the cells added at an open end, as a share of all. Where terms fail that far out, fewer are.
_EXTRA_CELLS = (1 / 4, 1 / 16)
_LAST_WIDTH = 4.0  # Free: they widen by this factor at least,
_FURTHER = 1.0  # Free: and end so many reaches further out, unless a tail is heavy.
_LASTING = 0.6  # Free: an error lasts if a level keeps this share of it.
_SHORTFALL = 1.5  # Free: the wider window has an error too, if tails fall only as a power.


def window_errors(
    job: Job, context: Context, solved: Solved, previous: Solved | None, judged: list[Quantity]
) -> Array:
    """As (member, quantity). `job` and `previous` must be those that it was `solved` with.

    They are NaN where the further cells are too wide to tell.
    """
    equation, answer = solved
    grid = equation.grid
    members = len(equation.block)
    open_ends = np.isinf(equation.problem.intervals)
    for share in _EXTRA_CELLS:
        pairs = zip(grid.axes, open_ends, strict=True)
        axes, firsts = zip(*(_extended(axis, ends, share) for axis, ends in pairs), strict=True)
        wider = equation.on(Grid(axes), equation.scheme.level)
        if not job.task.is_forward:  # It adds cells of its own.
            wider = equation.changed(margin=1 + share)
        try:
            other = job.task.solve(job, context, wider, previous)
        except FpgpuError:
            continue
        if q.DENSITY in other:
            for position, cells, first in zip(grid.cell_axes, grid.shape, firsts, strict=True):
                other[q.DENSITY] = other[q.DENSITY][at(position, slice(first, first + cells))]
        gaps = distances(judged, answer, other, grid)
        table = tabulate([*gaps, other.get(q.UNSEEN_ERROR, 0.0)], members)
        return np.where(table[:, -1:] < 1, _SHORTFALL * table[:, :-1], np.nan)
    return np.zeros((members, len(judged)))  # The problem ends where its terms do.


def confirmed(
    errors: Array,
    job: Job,
    context: Context,
    solved: Solved,
    previous: Solved | None,
    judged: list[Quantity],
) -> Array:
    """A coarser level's `errors`, or where those matter this level's own.

    Wide cells spread the mass, so a coarse level may reach the ends when the answer does not.
    """
    rows = np.flatnonzero(~(errors.max(axis=1) <= _NOTABLE * job.target.goal))
    if rows.size:
        errors = errors.copy()
        before = previous and previous.take(rows)
        errors[rows] = window_errors(job, context, solved.take(rows), before, judged)
    return errors


def is_cramped(errors: Array, before: Array, goal: float) -> Array:
    """The members whose window is too small, from its errors on two levels.

    An error that shrinks with the cells is that of the further cells, and not of the window.
    """
    now = errors.max(axis=1)
    return np.asarray((now > CRAMPED * goal) & (now > _LASTING * before.max(axis=1)))


def _extended(axis: Axis, open_ends: Array, share: float) -> tuple[Axis, int]:
    """The same cells with more at the open ends, and how many come before them."""
    if isinstance(axis, Nodes):
        return axis.extended(open_ends, share)
    count = math.ceil(share * axis.cells)
    reach = axis.length / max(open_ends.sum(), 1)
    added = []
    for upper, (last, before) in enumerate((axis.widths[:2], axis.widths[:-3:-1])):
        growth = max(last / before, _LAST_WIDTH ** (1 / count))
        beyond = np.cumsum(last * growth ** np.arange(1, count + 1))
        needed = (
            count if upper in axis.heavy_ends else np.searchsorted(beyond, _FURTHER * reach) + 1
        )
        added.append(beyond[: needed * open_ends[upper]])
    edges = np.concatenate([axis.edges[0] - added[0][::-1], axis.edges, axis.edges[-1] + added[1]])
    return Axis(edges, axis.walls, axis.stretch), len(added[0])
