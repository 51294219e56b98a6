"""Time steps that are short at first, where a density rises by many orders of magnitude."""

import itertools

import numpy as np

from fpgpu.arrays import Array
from fpgpu.assembly.equation import Equation
from fpgpu.fitting.likelihoods.interpolation import POINTS, evenly_cubic
from fpgpu.grid.resampling import Stencil, lagrange_weights
from fpgpu.stepping.breakpoints import breakpoints, misses_pulse
from fpgpu.stepping.time_grid import TimeGrid

_TICK = 0.01  # Free: the step in u on the first level
_FEWEST_STEPS = 48  # Free: on the first level
_GROWTH_STEP = 0.4  # Free: the longest step, in times in which mass grows e-fold,
_MOST_FOR_GROWTH = 2000  # Free: unless that takes more steps than these
_SCALE = 4  # Free: τ, in typical times
_SAME = 1e-7  # Free: times within this share of the last u are one.


class GradedSteps:
    """Equal steps in u, where t = τ sinh²u: t grows as u² at first, and geometrically after τ.

    Steps also end on each jump and pulse of the `equation`, and each level halves them.
    """

    def __init__(self, typical: float, horizon: float, equation: Equation) -> None:
        self._scale = _SCALE * typical
        end = float(self._reading(np.array(horizon)))
        with np.errstate(all="ignore"):  # The last step is about 2·end·horizon/count long.
            turns = np.nan_to_num(equation.growth.max()) * horizon * 2 * max(end, 1)
        count = max(end / _TICK, _FEWEST_STEPS, min(turns / _GROWTH_STEP, _MOST_FOR_GROWTH))
        ticks = np.linspace(0, end, int(count) + 1)
        jumps = np.empty(0)
        step = ticks[1]
        self._is_even = True
        with np.errstate(all="ignore"):
            if equation.problem.varies_in_time and any(
                misses_pulse(equation, self._time(ticks[1:]))
            ):
                self._is_even = False
                nodes, jumps = breakpoints(equation, np.array([horizon]))
                jumps = jumps[(jumps > 0) & (jumps < horizon * (1 - _SAME))]
                jumps = jumps[np.diff(self._reading(jumps), prepend=0) > _SAME * end]
                ticks = _ticks(
                    np.concatenate([[0], self._reading(jumps), [end]]), self._reading(nodes), step
                )
        self._ticks = ticks
        self._jumps = jumps
        # The tick on which each smooth stretch of time begins, and the last tick
        self._breaks = np.concatenate(
            [[0], np.searchsorted(ticks, self._reading(jumps)), [len(ticks) - 1]]
        )

    def _reading(self, t: Array) -> Array:
        return np.asarray(np.arcsinh(np.sqrt(t / self._scale)))

    def _time(self, u: Array) -> Array:
        return np.asarray(self._scale * np.sinh(u) ** 2)

    def steps(self, level: int) -> int:
        """How many there are."""
        return (len(self._ticks) - 1) << level

    def _ends(self, level: int) -> Array:
        places = np.arange(1, self.steps(level) + 1) / 2**level
        return np.asarray(np.interp(places, np.arange(len(self._ticks)), self._ticks))

    def time_grid(self, level: int) -> TimeGrid:
        """The steps, each of which is recorded."""
        ends = self._time(self._ends(level))
        output_indices = np.arange(self.steps(level))
        after = self._breaks[1:-1] << level
        ends[after - 1] = self._jumps  # Rounding must not carry a step past its jump.
        return TimeGrid(
            ends, np.ones(len(ends), np.int64), output_indices, np.isin(output_indices, after)
        )

    def stencil(self, t: Array, level: int) -> tuple[Stencil, Array]:
        """Interpolation over the outputs, never across a jump.

        Times before the first step ends read that step, and get their share of it too.
        """
        ends = self._ends(level)
        breaks = self._breaks << level
        u = self._reading(np.maximum(t, 0))
        share = np.minimum(u / ends[0], 1) ** 2
        u = np.maximum(u, ends[0])
        if self._is_even:
            return evenly_cubic(u / ends[0] - 1, len(ends)), share
        stretch = np.searchsorted(self._jumps, t)
        first = np.clip(
            np.searchsorted(ends, u) - POINTS // 2, breaks[stretch], breaks[stretch + 1] - POINTS
        )
        output_indices = first[:, None] + np.arange(POINTS)
        return Stencil(output_indices, lagrange_weights(ends[output_indices], u)), share


def _ticks(breaks: Array, nodes: Array, step: float) -> Array:
    """Ticks on all `breaks` and `nodes`, at most `step` apart, and enough to interpolate."""
    ticks = [breaks[:1]]
    slack = _SAME * breaks[-1]
    for lo, hi in itertools.pairwise(breaks):
        marks = np.concatenate([[lo], nodes[(nodes > lo + slack) & (nodes < hi - slack)], [hi]])
        counts = np.ceil(np.diff(marks) / min(step, (hi - lo) / POINTS)).astype(int)
        ticks += [
            np.linspace(a, b, count + 1)[1:]
            for a, b, count in zip(marks, marks[1:], counts, strict=False)
        ]
    return np.concatenate(ticks)
