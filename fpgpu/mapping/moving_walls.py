"""Walls that move or are swept, mapped onto fixed ones.

Between two walls, ξ runs from 0 to 1. Beside an infinite end, L = 1 and ξ starts at the wall.
"""

from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from fpgpu.arrays import Array, spaced_evenly, typed
from fpgpu.errors import ProblemError
from fpgpu.expressions.algebra import derivative, formula, merged, substitute
from fpgpu.expressions.tree import ONE, Node, variable
from fpgpu.grid.axes import Axis, Grid
from fpgpu.mapping import wall_paths
from fpgpu.mapping.change import ChangeOfVariables
from fpgpu.mapping.frame import Frame
from fpgpu.model.coefficient import Coefficient, Scope
from fpgpu.model.problem import Problem
from fpgpu.model.sweep import Block, Sweep
from fpgpu.model.varying import at_extremes

STOP = "the time at which the walls meet"  # The name of a value of each member,
STOPPING_AXIS = "the axis on which they meet"  # and of another


class Track(NamedTuple):
    """The walls of one axis stay within `span`. `offsets` are the least and the greatest a."""

    span: tuple[float, float]
    offsets: tuple[float, float]


class MovingWalls(Frame):
    """The walls of `problem` up to the last of `times`, with the `tracks` of those that move."""

    def __init__(
        self, problem: Problem, times: Array, tracks: dict[int, Track], meet: bool
    ) -> None:
        super().__init__(times, meet)
        self.problem = problem
        self.tracks = tracks
        self.changes = list(map(self._change, tracks))

    @classmethod
    def of(cls, problem: Problem, sweep: Sweep, times: Array) -> "MovingWalls | None":
        """None if the walls are the same at all times and for all members."""
        tracks = {}
        meet = False
        if any(end and end.names & problem.spreads.keys() for end in problem.ends):
            members = sweep.block(0, sweep.size).values
            sweep = Sweep(at_extremes(problem.spreads, problem.fixed_scope, members), is_table=True)
        for wall, end in enumerate(problem.ends):
            if end and end.names & {"t", *sweep.values} and wall // 2 not in tracks:
                span, offsets, meets = wall_paths.survey(_along(problem, wall // 2), sweep, times)
                tracks[wall // 2] = Track(span, offsets)
                meet |= meets
        if problem.region_terms and any(end and "t" in end.names for end in problem.ends):
            raise ProblemError("Regions do not work between walls that move. Remove t from those.")
        return cls(problem, times, tracks, meet) if tracks else None

    def prepared(self, block: Block) -> Block:
        """A block whose walls are checked, with the values that the mapped problem needs."""
        lines = (_along(self.problem, axis) for axis in self.tracks)
        stops = [wall_paths.checked_stops(each, block, self.times) for each in lines]
        if not self.meet:
            return block
        table = np.array(np.broadcast_arrays(*stops))
        axes = np.array([*self.tracks])[table.argmin(axis=0)]
        return block.extended({STOP: table.min(axis=0), STOPPING_AXIS: axes})

    @cached_property
    def wide(self) -> Problem:
        """The problem between fixed walls at the ends of the spans, which its tables must cover."""
        spans = {axis: track.span for axis, track in self.tracks.items()}
        domain = [spans.get(*each) for each in enumerate(self.problem.intervals)]
        return Problem(**{**self.problem.arguments, "domain": domain if domain[1:] else domain[0]})

    def _place(self, axis: int) -> list[Node]:
        """a and L."""
        lower, upper = (end and end.node for end in self.problem.ends[2 * axis : 2 * axis + 2])
        return [lower or upper or ONE, upper - lower if lower and upper else ONE]

    def _change(self, axis: int) -> ChangeOfVariables:
        """The map. Once the walls have met, it stays as it was a moment before."""
        nodes = self._place(axis)
        nodes += [derivative(each, "t") for each in nodes]
        active = ONE
        if self.meet:
            times = {"t": variable("t"), "stop": variable(STOP)}
            nodes = [substitute(each, {"t": formula("min(t, stop)", **times)}) for each in nodes]
            active = formula("t < stop", **times)
        offset, length, speed, stretching = merged(nodes)
        return ChangeOfVariables(offset, length, speed, stretching, active=active, axis=axis)

    def to_reference(self, grid: Grid) -> Problem:
        """The problem in ξ. An array start has its values in the cells of the `grid`."""
        wide = self.wide
        if isinstance(wide.start, np.ndarray):
            values = partial(_cell_values, dict(zip(wide.axes, grid.axes, strict=True)), wide.start)
            start = Coefficient("initial", frozenset(wide.axes), values, {"callable": "initial"})
            wide = wide.derived(start=start)
        intervals = list(wide.intervals)
        unstopped = {}
        for axis in self.tracks:
            lo, hi = intervals[axis]
            far = np.inf if np.isinf(hi) else 1.0
            intervals[axis] = (-np.inf, 0.0) if np.isinf(lo) else (0.0, far)
            offset, length = self._place(axis)
            unstopped[wide.axes[axis]] = offset + length * variable(wide.axes[axis])
        # The mapped terms grow without bound as walls close in, so steps follow the user's own.
        forcing = [each.changed(substitute(each.node, unstopped)) for each in wide.terms]
        for end in filter(None, self.problem.ends):
            forcing += [end.changed(end.node), end.changed(derivative(end.node, "t"))]
        for change in self.changes:
            wide = change.to_reference(wide)
        forcing = [each for each in forcing if "t" in each.names]
        return wide.derived(intervals=tuple(intervals), forcing_terms=forcing)

    def reference_grid(self, grid: Grid, keeps_grading: bool) -> Grid:
        """Cells in ξ for some in x."""
        axes = list(grid.axes)
        for index, ((lo, hi), _) in self.tracks.items():
            axis = axes[index]
            edges = axis.edges - axis.edges[-1 if np.isinf(lo) else 0]
            if np.isfinite(hi - lo):
                edges = edges / axis.length if keeps_grading else spaced_evenly((0, 1), axis.cells)
            axes[index] = Axis(edges, axis.walls)
        return Grid(tuple(axes), grid.regions)

    def covering_grid(self, reference: Grid) -> Grid:
        """Cells in x that are graded as those in ξ are, and hold them at all times."""
        axes = list(reference.axes)
        for index, ((lo, hi), offsets) in self.tracks.items():
            axis = axes[index]
            lo = offsets[0] + axis.edges[0] if np.isinf(lo) else lo
            hi = offsets[1] + axis.edges[-1] if np.isinf(hi) else hi
            edges = lo + (axis.edges - axis.edges[0]) * ((hi - lo) / axis.length)
            edges[-1] = hi
            axes[index] = Axis(edges, axis.walls)
        return Grid(tuple(axes), reference.regions)


def _along(problem: Problem, axis: int) -> Problem:
    """With the ends of one axis alone."""
    if problem.dimensions == 1:
        return problem
    own = slice(axis, axis + 1)
    ends = problem.ends[2 * axis : 2 * axis + 2]
    return problem.derived(ends=ends, intervals=problem.intervals[own], walls=problem.walls[own])


def _cell_values(axes: dict[str, Axis], values: Array, scope: Scope) -> Array:
    cells = (np.searchsorted(axis.edges[1:-1], scope[name]) for name, axis in axes.items())
    return typed(values[*cells])
