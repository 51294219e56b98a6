"""The likelihood of a series: the density of each step, from a point at the value before it.

A short step that stays clear of the walls is solved in units of its own spread. In those the log
density changes slowly with the start, so a few starts stand for thousands. Other steps are solved
in x itself.
"""

import dataclasses
from collections.abc import Callable, Collection, Iterator
from functools import partial

import numpy as np

from fpgpu.arrays import Array
from fpgpu.discretization.stretching import Stretch
from fpgpu.fitting import reach
from fpgpu.fitting.data import Series
from fpgpu.fitting.lattice import FEWEST_INTERVALS, Lattice, applied, spread
from fpgpu.fitting.likelihood import Likelihood, inside, read_densities, refuse_feeding
from fpgpu.fitting.mesh import FLOOR, Part, logarithm
from fpgpu.fitting.posing import (
    BEGIN,
    LENGTH,
    OFFSET,
    SPAN,
    START,
    Posed,
    Window,
    cut,
    for_one_step,
)
from fpgpu.fitting.solver import Points, Solver, crossed, picked, size_of
from fpgpu.model.problem import Problem
from fpgpu.model.sweep import Block
from fpgpu.stepping.forcing import outruns
from fpgpu.stepping.plan import Plan
from fpgpu.storage.fits import CURVE_POINTS, Panel

END, LOG_SPAN = "the step's end", "the logarithm of the step's span"
_BAND = 4  # Spans within this factor are solved alike.
_PROBES, _SKETCHED_ROWS = 64, 2000
# In spreads: the sizes of steps that are solved alike, the room beyond them, and the most reach
_SIZES, _MARGIN, _LOCAL_REACH = (4.5, 9.0, 18.0, 36.0), 2.5, 12
# A density at z spreads needs cells of the second over z, and z² over the third in time steps.
_WIDEST_CELL, _CELL_TIMES_SIZE, _SIZE_SQUARED_PER_STEP = 0.35, 1.75, 2
_FEWEST_STEPS, _MOST_STEPS, _CELLS, _MOST_INTERVALS = 16, 1024, (24, 1024), 128
_APART = 8  # Spreads between starts that need not share a window
_SPAN_DIGITS = 9  # Even times differ by rounding.


class SeriesLikelihood(Likelihood):
    """See `Series`."""

    first_row = 1

    def __init__(
        self, problem: Problem, data: Series, varied: Collection[str], solver: Solver
    ) -> None:
        super().__init__(solver)
        refuse_feeding(problem, "A fit to a series")
        self.posed = Posed(problem.replace(initial=None), varied, float(data.t[-1]))
        x, spans = inside(self.posed, data.x), np.log(np.diff(data.t))
        spans = spans[0] + np.round(spans - spans[0], _SPAN_DIGITS)
        self.columns = {START: x[:-1], LOG_SPAN: spans, BEGIN: data.t[:-1], END: x[1:]}

    def spreads(self, points: Points, steps: Points) -> Array:
        """σ√span as (point, step), with σ at the start and in the middle of the time."""
        span = np.exp(steps[LOG_SPAN])
        scope = self.posed.scope(points) | {"x": steps[START], "t": steps.get(BEGIN, 0) + span / 2}
        return np.asarray(
            np.abs(self.posed.user.noises[0](scope, 2))
            * np.sqrt(span)
            * np.ones((size_of(points), 1))
        )

    def _some(self, count: int) -> Points:
        return picked(self.columns, np.s_[:: -(-len(self) // count)])

    def _moves(self, steps: Points) -> Array:
        moves, (lo, hi) = steps[END] - steps[START], self.posed.user.intervals[0]
        ring = self.posed.user.all_walls[0].periodic
        return np.asarray(moves - (hi - lo) * np.round(moves / (hi - lo)) if ring else moves)

    def cohorts(self, points: Points) -> Array:
        with np.errstate(all="ignore"):
            typical = np.median(self.spreads(points, self._some(_PROBES)), axis=1)
            return np.asarray(np.nan_to_num(np.round(np.log2(typical))))

    def sketch(self) -> Callable[[Points], Array]:
        steps = self._some(_SKETCHED_ROWS)
        span, moves = np.exp(steps[LOG_SPAN]), self._moves(steps)
        around = steps[START][:, None] + 1e-6 * (np.abs(moves).mean() or 1) * np.array([0, 1])

        def euler(points: Points) -> Array:
            """Each step as one of the Euler–Maruyama scheme."""
            scope = self.posed.scope(points) | {"t": np.repeat(steps[BEGIN] + span / 2, 2)[None]}
            _, diffusion, drift = (
                each[:, ::2]
                for each in reach.flux_terms(self.posed.user, scope, around.reshape(1, -1))
            )
            with np.errstate(all="ignore"):
                variance = 2 * diffusion * span
                logs = -((moves - drift * span) ** 2 / variance + np.log(2 * np.pi * variance)) / 2
            return np.asarray(
                np.where(np.isfinite(logs), logs, FLOOR) * np.ones((size_of(points), 1))
            )

        return euler

    def parts(self, anchors: Points) -> Iterator[Part]:
        spans, middle = self.columns[LOG_SPAN], picked(anchors, np.array([size_of(anchors) // 2]))
        bands = np.floor((spans.max() - spans) / np.log(_BAND))
        with np.errstate(all="ignore"):
            sizes = np.nan_to_num(self._moves(self.columns) / self.spreads(middle, self.columns)[0])
        for band in (np.flatnonzero(bands == each) for each in np.unique(bands)):
            left = np.ones(len(band), bool)
            for rows, part in (
                self._local(anchors, middle, band, sizes[band]) if not self.posed.frame else ()
            ):
                left[rows] = False
                yield part
            if left.any():
                yield from self._physical(anchors, middle, band[left], sizes)

    def _local(
        self, anchors: Points, middle: Points, band: Array, sizes: Array
    ) -> Iterator[tuple[Array, Part]]:
        steps, (lo, hi) = picked(self.columns, band), self.posed.problem.intervals[0]
        starts, first = np.unique(steps[START], return_index=True)
        longest = steps | {LOG_SPAN: np.full(len(band), steps[LOG_SPAN].max())}
        probes = picked(longest, first[np.searchsorted(starts, spread(starts, _PROBES))])
        members, span = crossed(anchors, probes), float(np.exp(steps[LOG_SPAN].max()))
        reaches = []
        with np.errstate(all="ignore"):
            for side in (-1, 1):
                ends = reach.reach(self.posed, members, members[START], members[BEGIN], span, side)
                far = np.abs(ends - members[START]).reshape(size_of(anchors), -1).max(axis=0)
                scaled = np.nan_to_num(
                    far / self.spreads(middle, probes)[0],
                    nan=_LOCAL_REACH * 2,
                    posinf=_LOCAL_REACH * 2,
                )
                reaches.append(np.interp(steps[START], probes[START], scaled))
        units = self.spreads(middle, longest)[0]
        short = (
            (np.maximum(*reaches) < _LOCAL_REACH)
            & (units > 0)
            & (self._moves(steps) == steps[END] - steps[START])
        )
        classes = np.searchsorted(_SIZES, np.abs(sizes))
        for rows in (np.flatnonzero(short & (classes == each)) for each in range(len(_SIZES))):
            if not len(rows):
                continue
            size = np.abs(sizes[rows]).max()
            width = min(_WIDEST_CELL, _CELL_TIMES_SIZE / max(size, 1))
            below, above = (
                int(np.ceil(max(each[rows].max(), (side * sizes[rows]).max() + _MARGIN) / width))
                for side, each in zip((-1, 1), reaches, strict=True)
            )
            starts, cell = steps[START][rows], width * units[rows]
            if len(rows := rows[(starts - below * cell > lo) & (starts + above * cell < hi)]):
                stretch = Stretch(-below * width, above * width)
                clear = for_one_step(cut(self.posed.problem, np.nan, np.nan), scaled=True)
                clear = clear.derived(intervals=((stretch.lo, stretch.hi),))
                window = Window(self.posed, clear, stretch, below + above)
                yield (
                    rows,
                    _Steps(self, band[rows], window, anchors, size, partial(self.spreads, middle)),
                )

    def _physical(
        self, anchors: Points, middle: Points, rows: Array, sizes: Array
    ) -> Iterator[Part]:
        rows = rows[np.argsort(self.columns[START][rows])]
        units = np.nan_to_num(self.spreads(middle, picked(self.columns, rows))[0])
        gaps = np.diff(self.columns[START][rows]) > _APART * np.maximum(units[1:], units[:-1])
        cuts = np.flatnonzero(gaps & (gaps.sum() < _APART and not self.posed.frame)) + 1
        for near in np.split(rows, cuts):
            steps = picked(self.columns, near)
            span, begin = np.exp(steps[LOG_SPAN]), steps[BEGIN]
            starts = self.posed.typical_places(middle, begin, steps[START])
            x = np.append(starts, self.posed.typical_places(middle, begin + span, steps[END]))
            members = crossed(anchors, {BEGIN: np.quantile(begin, np.linspace(0, 1, 9))})
            lows, highs = (np.full(size_of(members), each) for each in (x.min(), x.max()))
            lo, hi = reach.covering(self.posed, members, lows, highs, members[BEGIN], span.max())
            units = self.spreads(middle, steps) / self.posed.mapped(middle, begin, steps[START])[1]
            lengths = np.array([np.median(units), (hi - lo) / _APART, x.std() * (len(x) > _PROBES)])
            unit = float(lengths[lengths > 0].min())
            scale = max(float(np.ptp(x)) / 2, 2 * unit)
            stretched = hi - lo > _APART * scale and not self.posed.problem.all_walls[0].periodic
            cells = int(np.clip(min(hi - lo, _APART * scale) / unit / _WIDEST_CELL, *_CELLS))
            window = Window.of(
                self.posed,
                Stretch(lo, hi, float(np.median(x)), scale if stretched else None),
                cells,
                anchors,
            )
            window = dataclasses.replace(window, problem=for_one_step(window.problem, scaled=False))
            intervals = float(np.clip(np.ptp(starts) / unit, FEWEST_INTERVALS, _MOST_INTERVALS))
            yield _Steps(
                self,
                near,
                window,
                anchors,
                min(np.abs(sizes[near]).max(), _SIZES[1]),
                None,
                intervals,
            )

    def panels(self, point: Points) -> Iterator[Panel]:
        with np.errstate(all="ignore"):
            sizes = self._moves(self.columns) / self.spreads(point, self.columns)[0]
        rows = np.flatnonzero(np.isfinite(sizes))
        least, most = np.quantile(sizes[rows], [0.001, 0.999])
        z, (lo, hi) = (
            np.linspace(least - 0.5, most + 0.5, CURVE_POINTS),
            self.posed.user.intervals[0],
        )

        def stepped(steps: Points) -> Points:
            units = self.spreads(point, {name: each[:, 0] for name, each in steps.items()}).T
            ends = steps[START] + units * z
            if self.posed.user.all_walls[0].periodic:
                return {
                    END: lo + (ends - lo) % (hi - lo),
                    "factor": units * (np.abs(units * z) < (hi - lo) / 2),
                }
            within = ((ends > lo) & (ends < hi)) | bool(self.posed.frame)
            return {END: np.where(within, ends, steps[START]), "factor": units * within}

        curve = self.curve(point, rows[np.argsort(self.columns[START][rows])], stepped)
        yield Panel.of("steps", "step / (σ √Δt)", sizes[rows], z, curve)


class _Steps(Part):
    """With `spreads`, the window is in those units around each start."""

    def __init__(
        self,
        likelihood: SeriesLikelihood,
        rows: Array,
        window: Window,
        anchors: Points,
        size: float,
        spreads: Callable[[Points], Array] | None,
        intervals: float = FEWEST_INTERVALS,
    ) -> None:
        self._solver, self._window, self._spreads = likelihood.solver, window, spreads
        self._steps, timed = picked(likelihood.columns, rows), likelihood.posed.user.varies_in_time
        # A forcing may be too quick for any lattice over time, so each step is then a member.
        columns = {name: self._steps[name] for name in (START, LOG_SPAN, *[BEGIN] * timed)}
        super().__init__(
            rows, columns, dict.fromkeys(columns, np.inf) if timed else {START: intervals}
        )
        self._count = max(_FEWEST_STEPS, int(size**2 / _SIZE_SQUARED_PER_STEP))
        if timed:
            equation = window.probe(self._members(picked(anchors, slice(1)), columns))
            with np.errstate(all="ignore"):
                while self._count < _MOST_STEPS and outruns(equation, self._plan(0).step_ends())[0]:
                    self._count *= 2

    def _plan(self, level: int) -> Plan:
        return Plan.fixed(np.ones(1), 1 / (self._count << level))

    def costs(self, level: int) -> tuple[int, int]:
        return (self._window.cells * self._count) << 2 * level, self._window.cells << level

    def _members(self, points: Points, nodes: Points) -> Points:
        values = {
            BEGIN: nodes.get(BEGIN, 0 * nodes[START]),
            SPAN: np.exp(nodes[LOG_SPAN]),
            START: nodes[START],
        }
        if self._spreads:
            values |= {
                OFFSET: nodes[START],
                LENGTH: self._spreads(nodes)[0],
                START: 0 * nodes[START],
            }
        members = crossed(points, values)
        return members | {
            START: self._window.posed.mapped(
                members, members[BEGIN][:, None], members[START][:, None]
            )[0][:, 0]
        }

    def read(self, points: Points, lattice: Lattice, level: int) -> Array:
        window, solver = self._window, self._solver
        plan, posed = self._plan(level), window.posed
        widths, members = window.grid(level).volumes, self._members(points, lattice.nodes)

        def compute(block: Block) -> Array:
            masses = solver.evolve(
                window.equation(block, level, solver.backend.sampler), plan
            ).masses
            return logarithm(np.asarray(masses)[:, 0] / widths)

        tables = solver.tables(
            members, size_of(points), len(widths), plan.steps, len(widths), compute
        )
        steps = picked(self._steps, lattice.rows)
        later = steps[BEGIN] + np.exp(steps[LOG_SPAN])
        if self._spreads:
            units = self._spreads(steps)[0]
            moves = (steps[END] - steps[START]) / units
            logs = read_densities(window, level, points, tables, lattice, later, moves)
            return np.asarray(logs - np.log(units))
        # Beside an absorbing wall, what survives is in proportion to the start's distance too.
        at_nodes = np.maximum(window.wall_factor(members[START]), FLOOR).reshape(len(tables), -1)
        at_rows = window.wall_factor(posed.mapped(points, steps[BEGIN], steps[START])[0])
        logs = read_densities(window, level, points, tables, lattice, later, steps[END])
        return np.asarray(logs - applied(lattice.stencil, at_nodes) + at_rows)
