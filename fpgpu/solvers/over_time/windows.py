"""The series in one window after another, where it does not converge over the whole run.

Strong drift makes its terms grow, and a draining density falls below its error. Both are mended by
shorter windows. Each window's envelope is carried through the later ones by the same series, for an
error that lies upstream may outlive the mass, or reach a wall before it.
"""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from fpgpu import limits
from fpgpu.arrays import Array
from fpgpu.assembly.equation import Equation
from fpgpu.backends.base import Integration
from fpgpu.job.context import Context
from fpgpu.job.job import Declined, Job
from fpgpu.limits import LINE
from fpgpu.quantities import declared as q
from fpgpu.quantities.quantity import Answer
from fpgpu.stepping.balance import sizes_of
from fpgpu.stepping.bdf import Trajectory
from fpgpu.stepping.envelope import Envelope, tail_floor
from fpgpu.stepping.series import BEST_PRECISION, WIDEST, Design, expansion

_MOST_WINDOWS = 5000  # Free: that are tried
_BRIEFEST = 1e-13  # Derived: of the time that has passed, which could not advance by less
_MOST_GROWTH = 4.0  # Free: from one window to the next,
_MOST_SHRINKING = 8.0  # Free: and from one that failed.
_CAUTION = 0.9  # Free: the share of its predicted length that a window gets
# Free: each of the first windows may use this share of the error, however short.
_EARLY_SHARE = 0.02
_LEAST_ALLOWED = 30 * BEST_PRECISION  # Free: the terms are larger than the density, even at best.
_DESIGN = Design(BEST_PRECISION, float(np.finfo(float).eps), WIDEST, steep=True)

Window = tuple[Trajectory, Envelope]


class Limits(NamedTuple):
    """What bounds the windows."""

    error: float  # Of all together, relative to the mass that is left
    first: float  # The length of the first one,
    longest: float  # and that of any


def march(
    job: Job,
    context: Context,
    equation: Equation,
    whole: Integration,
    times: Array,
    bounds: Limits,
    signed: Array,
) -> Window:
    """The outputs at `times`.

    Windows grow only after they succeed, so a wave that turns too quickly for some window has made
    a shorter one fail before.
    """
    coefficients = equation.coefficients()
    backend = context.backend
    volumes = whole.grid.volumes
    outputs = _Outputs(whole)
    most = np.abs(equation.start.mass)
    now = 0.0
    length = min(bounds.first, bounds.longest)
    done = solves = 0
    before: Window | None = None
    failed = np.ones(whole.members, bool)
    for _ in range(_MOST_WINDOWS):
        context.report_progress(whole.members * now / times[-1])
        end = min(now + length, float(times[-1]))
        inside = slice(*np.searchsorted(times, [now, end], side="right"))
        ahead = np.union1d(times[inside], end) - now
        series = expansion(ahead, _DESIGN)
        start = before[0].masses[:, -1] * volumes if before else whole.start
        part = dataclasses.replace(whole, start=start, output_count=ahead.size)
        window = backend.expand(part, coefficients, series, signed)
        solves += int(series.counts.sum())

        size = sizes_of(window[0], whole.grid, signed)
        least = job.target.least_mass * np.maximum(most, size.max(axis=1))[:, None]
        error = np.asarray((window[1].mass / np.maximum(size, least + 1e-300)).max(axis=1))
        share = max((end - now) / times[-1], _EARLY_SHARE / (1 + _EARLY_SHARE * done) ** 2) / 2
        allowed = max(share * bounds.error, _LEAST_ALLOWED)
        length = min((end - now) * _growth(float(error.max()), allowed), bounds.longest)
        if not (error <= allowed).all():
            failed = ~(error <= allowed)
        else:
            unfollowed = least / volumes.min() * (size < least)
            np.maximum(window[1].tail_floor, unfollowed, out=window[1].tail_floor)
            if before:
                part = dataclasses.replace(part, start=before[1].last)
                carried = backend.expand(part, coefficients, series, signed | True, supplied=False)
                window = _after(before, window, carried[0], volumes)
            elif end == times[-1]:
                return dataclasses.replace(window[0], cycles=np.array([solves])), window[1]
            outputs.add(inside, window)
            if end == times[-1]:
                return outputs.finished(window, solves, partial(backend.moments, grid=whole.grid))
            most = np.maximum(most, size.max(axis=1))
            before = window
            now = end
            done += 1
        if length <= _BRIEFEST * now or 2 * solves * whole.grid.size > limits.REFINED_WORK[LINE]:
            break
    raise Declined(equation.block.index[failed])


def _growth(error: float, allowed: float) -> float:
    """The next window's length over the last one's.

    The digits that a window loses grow with its length where mass drains, and with the root of its
    length where drift rules. The more cautious of the two is taken.
    """
    if not error < 1:
        return 1 / _MOST_SHRINKING
    room = math.log(allowed / BEST_PRECISION) / math.log(max(error / BEST_PRECISION, 2))
    return min(max(_CAUTION * min(room, room * room), 1 / _MOST_SHRINKING), _MOST_GROWTH)


def _after(before: Window, window: Window, carried: Trajectory, volumes: Array) -> Window:
    """A window with the totals and the errors of all before it. `carried` is their envelope."""
    trajectory, own = window
    assert carried.moments is not None
    trajectory.totals += before[0].totals[:, -1:]
    older, mean, variance = (np.nan_to_num(carried.moments[each]) for each in q.MOMENTS)
    older = np.abs(older)
    mass = own.mass + older
    share = np.nan_to_num(older / mass)
    gap = mean - own.mean
    sizes = np.abs(carried.masses)
    floor = tail_floor(trajectory.masses, 2 * sizes)
    return trajectory, Envelope(
        mass,
        own.mean + share * gap,
        own.variance + share * (variance - own.variance + (1 - share) * gap * gap),
        own.totals + np.abs(carried.totals) + before[1].totals[:, -1:],
        own.outflow + np.abs(carried.outflow),
        np.maximum(own.tail_floor, floor),
        own.last + sizes[:, -1] * volumes,
    )


class _Outputs:
    """The windows' outputs, side by side."""

    def __init__(self, whole: Integration) -> None:
        self._count = whole.output_count
        self._arrays: list[Array] = []

    def add(self, outputs: slice, window: Window) -> None:
        """Take the first outputs of a window. Its end need not be one."""
        trajectory, envelope = window
        if not (count := outputs.stop - outputs.start):
            return
        arrays = [trajectory.masses, trajectory.totals, trajectory.outflow, *envelope[:-1]]
        for each in arrays[len(self._arrays) :]:
            shape = (len(each), self._count, *each.shape[2:])
            self._arrays.append(np.zeros_like(each, each.dtype, "C", shape=shape))
        for target, each in zip(self._arrays, arrays, strict=True):
            target[:, outputs] = each[:, :count]

    def finished(self, last: Window, solves: int, moments: Callable[[Array], Answer]) -> Window:
        """All outputs. `moments` sums their densities."""
        masses, totals, outflow, *errors = self._arrays
        trajectory = dataclasses.replace(
            last[0], masses=masses, totals=totals, outflow=outflow, cycles=np.array([solves])
        )
        trajectory.moments = moments(masses)
        return trajectory, Envelope._make([*errors, last[1].last])
