"""Some steps of a series that share their cells, each from a point at the value before it."""

from collections.abc import Callable

import numpy as np

from fpgpu.arrays import Array
from fpgpu.fitting.likelihoods.base import read_densities
from fpgpu.fitting.likelihoods.discretization import FLOOR, RowGroup, logarithm
from fpgpu.fitting.likelihoods.interpolation import FEWEST_INTERVALS, Interpolation, applied
from fpgpu.fitting.likelihoods.members import Points, crossed, picked, size_of
from fpgpu.fitting.likelihoods.paths.steps import END, LOG_SPAN, Steps
from fpgpu.fitting.likelihoods.reference import (
    BEGIN,
    BEND,
    LENGTH,
    OFFSET,
    PACE,
    SPAN,
    START,
    ComputationalDomain,
)
from fpgpu.model.sweep import Block
from fpgpu.stepping.breakpoints import misses_pulse
from fpgpu.stepping.time_grid import TimeGrid

# Free: a density at z standard deviations needs z² over this in time steps.
_SIZE_SQUARED_PER_STEP = 2
_FEWEST_STEPS = 16  # Free: on the first level
_GROWTH_STEP = 0.25  # Free: the longest step, in times in which mass grows e-fold
_MOST_STEPS = 1024  # Free: on the first level, however brief a pulse is


class Transitions(RowGroup):
    """`frames` gives steps their LENGTH, PACE and BEND. Without it the domain is in x.

    `size` is the longest move, in spreads. With a `wall`, the steps end by being absorbed there.
    """

    def __init__(
        self,
        steps: Steps,
        rows: Array,
        domain: ComputationalDomain,
        anchors: Points,
        size: float,
        frames: Callable[[Points], Points] | None,
        intervals: float = FEWEST_INTERVALS,
        wall: int | None = None,
    ) -> None:
        self._solver = steps.solver
        self._domain = domain
        self._frames = frames
        self._wall = wall
        self._steps = picked(steps.columns, rows)
        timed = steps.reference.user.varies_in_time
        # A forcing may be too quick for any interpolation over time, so each step is then a member.
        columns = {name: self._steps[name] for name in (START, LOG_SPAN, *[BEGIN] * timed)}
        if frames and not any("x" in each.names for each in steps.reference.user.terms):
            columns[START] = np.full(len(rows), columns[START][0])  # All starts are alike.
        super().__init__(
            rows, columns, dict.fromkeys(columns, np.inf) if timed else {START: intervals}
        )
        self._steps |= frames(self._steps) if frames else {}
        self._count = max(_FEWEST_STEPS, int(size**2 / _SIZE_SQUARED_PER_STEP))
        if timed or domain.problem.loss_term:
            equation = domain.probe(self._members(picked(anchors, slice(1)), columns))
            with np.errstate(all="ignore"):
                while self._count < _MOST_STEPS and (
                    equation.growth.max() > _GROWTH_STEP * self._count
                    or (timed and misses_pulse(equation, self._plan(0).step_ends())[0])
                ):
                    self._count *= 2

    def _plan(self, level: int) -> TimeGrid:
        return TimeGrid.fixed(np.ones(1), 1 / (self._count << level))

    def costs(self, level: int) -> tuple[int, int]:
        return (self._domain.cells * self._count) << 2 * level, self._domain.cells << level

    def _members(self, points: Points, nodes: Points) -> Points:
        nodes = {BEGIN: 0 * nodes[START]} | nodes
        values = {BEGIN: nodes[BEGIN], SPAN: np.exp(nodes[LOG_SPAN]), START: nodes[START]}
        if self._frames:
            values |= self._frames(nodes) | {OFFSET: nodes[START], START: 0 * nodes[START]}
        members = crossed(points, values)
        begin, start = (members[name][:, None] for name in (BEGIN, START))
        return members | {START: self._domain.reference.mapped(members, begin, start)[0][:, 0]}

    def read(
        self, points: Points, interpolation: Interpolation, level: int, fineness: int
    ) -> Array:
        domain = self._domain
        solver = self._solver
        time_grid = self._plan(level)
        widths = domain.grid(level).volumes
        members = self._members(points, interpolation.nodes)

        def compute(block: Block) -> Array:
            equation = domain.equation(block, level, solver.backend.sampler)
            trajectory = solver.evolve(equation, time_grid)
            if self._wall is None:
                return logarithm(np.asarray(trajectory.masses)[:, 0] / widths)
            totals = np.asarray(trajectory.totals)[:, 0] + np.asarray(equation.start.totals)
            return logarithm(totals[:, self._wall, None])

        held = len(widths) if self._wall is None else 1
        tables = solver.tables(
            members, size_of(points), len(widths), time_grid.steps, held, compute
        )
        if self._wall is not None:
            return applied(interpolation.stencil, tables)
        steps = picked(self._steps, interpolation.rows)
        later = steps[BEGIN] + np.exp(steps[LOG_SPAN])
        if self._frames:
            moves = steps[END] - steps[START] - steps.get(PACE, 0) - steps.get(BEND, 0)
            z = moves / steps[LENGTH]
            logs = read_densities(domain, level, points, tables, interpolation, later, z)
            return np.asarray(logs - np.log(steps[LENGTH]))
        # Beside an absorbing wall, what survives is in proportion to the start's distance too.
        at_nodes = np.maximum(domain.wall_factor(members[START]), FLOOR).reshape(len(tables), -1)
        at_rows = domain.wall_factor(domain.reference.mapped(points, steps[BEGIN], steps[START])[0])
        logs = read_densities(domain, level, points, tables, interpolation, later, steps[END])
        return np.asarray(logs - applied(interpolation.stencil, at_nodes) + at_rows)
