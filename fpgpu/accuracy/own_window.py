"""Members that the sweep's window does not suit are solved again, in one of their own.

A window may cut a member off, or be so wide that no affordable level resolves it. The answer is
still reported on the sweep's cells.
"""

from collections.abc import Iterator

import numpy as np

from fpgpu.accuracy.domain import window_for
from fpgpu.accuracy.levels import refined
from fpgpu.arrays import Array
from fpgpu.assembly.equation import Equation
from fpgpu.grid.axes import Axis, Grid
from fpgpu.grid.stretching import Stretch
from fpgpu.job.context import Context
from fpgpu.job.job import Job
from fpgpu.quantities import declared as q
from fpgpu.quantities.flags import Flag, flagged
from fpgpu.quantities.quantity import Part, take

_MOST_WINDOWS = 6  # Free: that a member is tried in, after the first
_GROUPS = 8  # Free: into which the members that missed are split, each with its own pilots
_WIDENING = 4.0  # Free: the least factor by which an open end moves out
_NOTABLY_FINER = 3.0  # Derived: cells that are finer by less would not save a level.
_NOTABLY_WIDER = 0.25  # Free: an end must move out by this share of the window.


def in_suitable_windows(job: Job, context: Context, equation: Equation) -> Iterator[Part]:
    """The answers of a block on an infinite domain, as accurate as the job asks."""
    return _solved(job, context, equation, equation.grid, job.request.sweep.size, _MOST_WINDOWS)


def _solved(
    job: Job, context: Context, equation: Equation, grid: Grid, sharing: int, tries: int
) -> Iterator[Part]:
    """`grid` was chosen for so many members, who are `sharing` it."""
    for rows, answer in refined(job, context, equation, grid):
        missed = flagged(answer, Flag.OUT_OF_BUDGET, len(rows)) & (tries > 0)
        missed &= answer[q.IS_CRAMPED] | ~answer.get(q.STOPPED_EARLY, np.False_)
        if not missed.all():
            yield rows[~missed], take(answer, np.flatnonzero(~missed))
        cramped = missed & answer[q.IS_CRAMPED]
        for group in (*_groups(cramped), *_groups(missed & ~cramped)):
            own = equation.take(rows[group])
            better = _better(job, context.silent(), own, grid, sharing, bool(cramped[group[0]]))
            if better is None:
                yield rows[group], take(answer, group)
                continue
            for some, again in _solved(job, context.silent(), own, better, len(group), tries - 1):
                yield rows[group[some]], again


def _groups(marks: Array) -> list[Array]:
    return [each for each in np.array_split(np.flatnonzero(marks), _GROUPS) if each.size]


def _better(
    job: Job, context: Context, equation: Equation, grid: Grid, sharing: int, cramped: bool
) -> Grid | None:
    """A window that is wider if the last one was `cramped`, and else finer, if there is one."""
    if len(equation.block) < sharing:
        own = window_for(job, context, equation.block)
        if any(map(_is_wider if cramped else _is_finer, own.axes, grid.axes)):
            return own
    if not cramped:
        return None
    return Grid(tuple(map(_widened, grid.axes, job.request.problem.intervals)))


def _is_wider(new: Axis, old: Axis) -> bool:
    gain = max(old.edges[0] - new.edges[0], new.edges[-1] - old.edges[-1])
    return bool(gain > _NOTABLY_WIDER * old.length)


def _is_finer(new: Axis, old: Axis) -> bool:
    before = np.interp(new.centres, old.centres, old.widths)
    return bool(np.median(before / new.widths) > _NOTABLY_FINER)


def _widened(axis: Axis, ends: tuple[float, float]) -> Axis:
    """As many cells, which stretch further toward each infinite end."""
    if np.isfinite(ends).all():
        return axis
    lo, hi = axis.edges[[0, -1]]
    finite = [end for end in ends if np.isfinite(end)]
    centre = axis.stretch.centre if axis.stretch else (finite or [(lo + hi) / 2])[0]
    scale = (axis.stretch and axis.stretch.scale) or axis.length / 2
    factor = max(_WIDENING, np.sqrt(axis.length / scale))  # A heavy tail needs whole decades.
    lo, hi = np.where(np.isinf(ends), centre + factor * (np.array([lo, hi]) - centre), ends)
    stretch = Stretch(float(lo), float(hi), float(centre), scale)
    return Axis(stretch.edges(axis.cells), axis.walls, stretch)
