"""Walls that move or are swept, mapped onto fixed ones.

Between two walls, ξ runs from 0 to 1. Beside an infinite end, L = 1 and ξ starts at the wall.
"""

from functools import cached_property, partial

import numpy as np

from fpgpu.arrays import Array
from fpgpu.expressions.algebra import derivative, formula, merged, substitute
from fpgpu.expressions.tree import ONE, variable
from fpgpu.grid.axes import Axis, Grid
from fpgpu.mapping import wall_paths
from fpgpu.mapping.change import ChangeOfVariables
from fpgpu.mapping.frame import Frame
from fpgpu.model.coefficient import coefficient
from fpgpu.model.problem import Problem
from fpgpu.model.sweep import Block, Sweep

STOP = "the time at which the walls meet"  # The name of a value of each member


class MovingWalls(Frame):
    """The walls of `problem` up to the last of `times`.

    They stay within `span`, and may `meet`. `offsets` are the least and the greatest a.
    """

    def __init__(
        self,
        problem: Problem,
        times: Array,
        span: tuple[float, float],
        offsets: tuple[float, float],
        meet: bool,
    ) -> None:
        super().__init__(times, meet)
        self.problem = problem
        self.span = span
        self.offsets = offsets
        lower, upper = (end and end.node for end in problem.ends)
        self._offset = lower or upper or ONE
        self._length = upper - lower if lower and upper else ONE
        self.change = self._change()

    @classmethod
    def of(cls, problem: Problem, sweep: Sweep, times: Array) -> "MovingWalls | None":
        """None if the walls are the same at all times and for all members."""
        for end in problem.ends:
            if end and end.names & {"t", *sweep.values}:
                return cls(problem, times, *wall_paths.survey(problem, sweep, times))
        return None

    def prepared(self, block: Block) -> Block:
        """A block whose walls are checked, with the values that the mapped problem needs."""
        stops = wall_paths.checked_stops(self.problem, block, self.times)
        return block.extended({STOP: stops}) if self.meet else block

    @cached_property
    def wide(self) -> Problem:
        """The problem between fixed walls at the ends of the span, which its tables must cover."""
        return Problem(**{**self.problem.arguments, "domain": self.span})

    def _change(self) -> ChangeOfVariables:
        """The map. Once the walls have met, it stays as it was a moment before."""
        nodes = [self._offset, self._length]
        nodes += [derivative(each, "t") for each in nodes]
        if not self.meet:
            return ChangeOfVariables(*merged(nodes))
        times = {"t": variable("t"), "stop": variable(STOP)}
        stopped = {"t": formula("min(t, stop)", **times)}
        change = ChangeOfVariables(*merged([substitute(each, stopped) for each in nodes]))
        return change._replace(active=formula("t < stop", **times))

    def to_reference(self, edges: Array) -> Problem:
        """The problem in ξ. An array start has its values between `edges`."""
        wide = self.wide
        if isinstance(wide.start, np.ndarray):
            values = partial(_cell_values, edges, wide.start)
            wide = wide.derived(start=coefficient("initial", values, ["x"]))
        # The mapped terms grow without bound as walls close in, so steps follow the user's own.
        unstopped = {"x": self._offset + self._length * variable("x")}
        forcing = [each.changed(substitute(each.node, unstopped)) for each in wide.terms]
        for end in filter(None, self.problem.ends):
            forcing += [end.changed(end.node), end.changed(derivative(end.node, "t"))]
        lo, hi = self.problem.intervals[0]
        interval = (-np.inf, 0.0) if np.isinf(lo) else (0.0, np.inf if np.isinf(hi) else 1.0)
        return self.change.to_reference(wide).derived(
            intervals=(interval,), forcing_terms=[each for each in forcing if "t" in each.names]
        )

    def covering_grid(self, reference: Grid) -> Grid:
        """Cells in x that are graded as those in ξ are, and hold them at all times."""
        (axis,) = reference.axes
        lo, hi = self.span
        lo = self.offsets[0] + axis.edges[0] if np.isinf(lo) else lo
        hi = self.offsets[1] + axis.edges[-1] if np.isinf(hi) else hi
        edges = lo + (axis.edges - axis.edges[0]) * ((hi - lo) / axis.length)
        edges[-1] = hi
        return Grid((Axis(edges, axis.walls),))


def _cell_values(edges: Array, values: Array, x: Array) -> Array:
    return values[np.clip(np.searchsorted(edges, x) - 1, 0, len(values) - 1)]
