"""The likelihood of a series: the density of each step, from a point at the value before it.

A short step that stays clear of the walls is solved in units of its own spread, and in a frame
that goes with the drift if that is strong. There the log density changes slowly with the start, so
a few starts stand for thousands. Other steps are solved in x itself.
"""

import dataclasses
from collections.abc import Callable, Collection, Iterator
from functools import partial

import numpy as np

from fpgpu.arrays import Array
from fpgpu.fitting.data.observations import Series
from fpgpu.fitting.likelihoods import support
from fpgpu.fitting.likelihoods.base import Likelihood, inside, refuse_feeding
from fpgpu.fitting.likelihoods.discretization import FLOOR, RowGroup
from fpgpu.fitting.likelihoods.interpolation import FEWEST_INTERVALS, spread
from fpgpu.fitting.likelihoods.linearisation import LinearisedPath, linearised_path
from fpgpu.fitting.likelihoods.members import Points, Solver, crossed, picked, size_of
from fpgpu.fitting.likelihoods.reference import (
    BEGIN,
    BEND,
    LENGTH,
    PACE,
    START,
    ComputationalDomain,
    ReferenceProblem,
    cut,
    for_one_step,
)
from fpgpu.fitting.likelihoods.transitions import END, LOG_SPAN, Transitions
from fpgpu.grid.stretching import Stretch
from fpgpu.model.problem import Problem
from fpgpu.storage.fits import CURVE_POINTS, Panel

_BAND = 4  # Free: spans within this factor are solved alike.
_PROBES = 64  # Free: steps that stand for all when the domain is chosen
_SKETCHED_ROWS = 2000  # Free: rows in the Gaussian approximation
_ROUGH_PARTS = 2  # Free: into which a linearised path is cut for a guess,
_PARTS = 12  # Free: and for a frame
# Free: in standard deviations, the sizes of steps that are solved alike
_SIZES = (4.5, 9.0, 18.0, 36.0)
_MARGIN = 2.5  # Free: in standard deviations, the room beyond the longest step
_LOCAL_REACH = 12  # Free: in standard deviations, the widest support that gets a frame of its own
_CARRIED = 3  # Free: in standard deviations, the shift from which a frame follows the drift
_ROOM = 6  # Free: in standard deviations, the room around that frame's path
_CARRIED_REACH = 36  # Free: in standard deviations, the widest support around that path
_WIDEST_CELL = 0.35  # Free: in standard deviations
_CELL_TIMES_SIZE = 1.75  # Free: a density at z standard deviations needs cells of this over z.
_CELLS = (24, 1024)  # Free: the fewest and the most on the first level
_MOST_INTERVALS = 128  # Free: between the starts that are solved
_APART = 8  # Free: starts so many standard deviations apart need not share a domain.
_SPAN_DIGITS = 9  # Free: even times differ by rounding.
_SAME = 1e-9  # Free: terms that agree to this share repeat.
_GAP = 1e-3  # Free: of the mean move, for slopes


class SeriesLikelihood(Likelihood):
    """See `Series`."""

    first_row = 1

    def __init__(
        self, problem: Problem, data: Series, varied: Collection[str], solver: Solver
    ) -> None:
        super().__init__(solver)
        refuse_feeding(problem, "A fit to a series")
        self.reference = ReferenceProblem(problem.replace(initial=None), varied, float(data.t[-1]))
        x = inside(self.reference, data.x)
        spans = np.log(np.diff(data.t))
        spans = spans[0] + np.round(spans - spans[0], _SPAN_DIGITS)
        self.columns = {START: x[:-1], LOG_SPAN: spans, BEGIN: data.t[:-1], END: x[1:]}
        self._gap = _GAP * float(np.abs(np.diff(x)).mean() or 1)

    def spreads(self, points: Points, steps: Points) -> Array:
        """σ√span as (point, step), with σ at the start and in the middle of the time."""
        span = np.exp(steps[LOG_SPAN])
        scope = self.reference.scope(points) | {
            "x": steps[START],
            "t": steps.get(BEGIN, 0) + span / 2,
        }
        return np.asarray(
            np.abs(self.reference.user.noises[0](scope, 2))
            * np.sqrt(span)
            * np.ones((size_of(points), 1))
        )

    def _some(self, count: int) -> Points:
        return picked(self.columns, np.s_[:: -(-len(self) // count)])

    def _wrapped(self, moves: Array) -> Array:
        (lo, hi) = self.reference.user.intervals[0]
        ring = self.reference.user.all_walls[0].periodic
        return np.asarray(moves - (hi - lo) * np.round(moves / (hi - lo)) if ring else moves)

    def _moves(self, steps: Points) -> Array:
        return self._wrapped(steps[END] - steps[START])

    def _path(self, points: Points, steps: Points, parts: int) -> LinearisedPath:
        span = np.exp(steps[LOG_SPAN])
        return linearised_path(
            self.reference, points, steps[START], steps[BEGIN], span, parts, self._gap
        )

    def _frames(self, point: Points, carried: bool, steps: Points) -> Points:
        """See `Transitions`. On a ring, a step ends on the turn that is nearest to its path."""
        path = self._path(point, steps, _PARTS).parabola() if carried else ()
        frames = {LENGTH: self.spreads(point, steps)[0]} | dict(
            zip((PACE, BEND), path, strict=False)
        )
        if END in steps:
            centre = steps[START] + sum(path)
            frames[END] = centre + self._wrapped(steps[END] - centre)
        return frames

    def _unrolls(self, anchors: Points) -> bool:
        """Whether the domain is a ring whose terms repeat beyond it, so that it has no seam."""
        problem = self.reference.user
        (lo, hi) = self.reference.user.intervals[0]
        if not problem.all_walls[0].periodic or problem.loss_term:
            return False
        x = np.linspace(lo, hi, _PROBES)[None]
        scope = self.reference.scope(anchors) | {
            "t": np.resize(self._some(_PROBES)[BEGIN], _PROBES)
        }
        below, within, above = (
            support.flux_terms(problem, scope, x + turns * (hi - lo))[1:] for turns in (-1, 0, 1)
        )
        return all(
            np.allclose(each, own, atol=_SAME * np.abs(own).max())
            for other in (below, above)
            for each, own in zip(other, within, strict=True)
        )

    def groups(self, points: Points) -> Array:
        steps = self._some(_PROBES)
        with np.errstate(all="ignore"):
            units = self.spreads(points, steps)
            shifts = self._path(points, steps, _ROUGH_PARTS).moves[-1] / units / _LOCAL_REACH
            marks = np.log2(np.median(units, axis=1)), shifts.min(axis=1), shifts.max(axis=1)
        return np.unique(np.nan_to_num(np.round(marks)), axis=1, return_inverse=True)[1].ravel()

    def gaussian_approximation(self) -> Callable[[Points], Array]:
        steps = self._some(_SKETCHED_ROWS)

        def gaussian(points: Points) -> Array:
            shift, width = (each[-1] for each in self._path(points, steps, _ROUGH_PARTS))
            with np.errstate(all="ignore"):
                z = self._wrapped(steps[END] - steps[START] - shift) / width
                logs = -(z**2 + np.log(2 * np.pi * width**2)) / 2
            return np.asarray(np.where(np.isfinite(logs), logs, FLOOR))

        return gaussian

    def row_groups(self, anchors: Points) -> Iterator[RowGroup]:
        spans = self.columns[LOG_SPAN]
        middle = picked(anchors, np.array([size_of(anchors) // 2]))
        bands = np.floor((spans.max() - spans) / np.log(_BAND))
        with np.errstate(all="ignore"):
            units = self.spreads(middle, self.columns)[0]
            sizes = np.nan_to_num(self._moves(self.columns) / units)
            strong = np.abs(self._path(middle, self.columns, 1).moves[0, 0]) > _CARRIED * units
        left = np.ones(len(self), bool)
        for band in (bands == each for each in np.unique(bands)):
            for carried in (True, False) if not self.reference.frame else ():
                rows = np.flatnonzero(band & left & (strong | (not carried)))
                for part in self._local(anchors, middle, rows, carried) if len(rows) else ():
                    left[part.rows] = False
                    yield part
            if (band & left).any():
                yield from self._physical(anchors, middle, np.flatnonzero(band & left), sizes)

    def _reaches(self, anchors: Points, middle: Points, steps: Points) -> Iterator[Array]:
        """How far below and above its start each step's mass gets, in spreads."""
        starts, first = np.unique(steps[START], return_index=True)
        probes = picked(steps, first[np.searchsorted(starts, spread(starts, _PROBES))])
        members = crossed(anchors, probes)
        span = float(np.exp(steps[LOG_SPAN].max()))
        for side in (-1, 1):
            ends = support.support_end(
                self.reference, members, members[START], members[BEGIN], span, side
            )
            far = np.abs(ends - members[START]).reshape(size_of(anchors), -1).max(axis=0)
            scaled = np.fmin(far / self.spreads(middle, probes)[0], 2 * _LOCAL_REACH)
            yield np.interp(steps[START], probes[START], scaled)

    def _local(
        self, anchors: Points, middle: Points, band: Array, carried: bool
    ) -> Iterator[RowGroup]:
        """Those of the rows that can be solved in a frame of their own."""
        steps = picked(self.columns, band)
        (lo, hi) = self.reference.problem.intervals[0]
        longest = steps | {LOG_SPAN: np.full(len(band), steps[LOG_SPAN].max())}
        path = np.zeros((1, len(band)))
        with np.errstate(all="ignore"):
            frames = self._frames(middle, carried, steps)
            if carried:
                s = np.linspace(0, 1, _PARTS + 1)[:, None]
                path = (frames[PACE] + frames[BEND] * s) * s
                way = self._path(anchors, steps, _PARTS)
                aside = way.moves - path[1:, None]
                room = _ROOM * way.spreads
                reaches = [
                    (room + side * aside).max(axis=(0, 1)) / frames[LENGTH] for side in (-1, 1)
                ]
            else:
                reaches = list(self._reaches(anchors, middle, longest))
            sizes = (frames[END] - steps[START] - path[-1]) / frames[LENGTH]
            units = self.spreads(middle, longest)[0]
        short = np.maximum(*reaches) < (_CARRIED_REACH if carried else _LOCAL_REACH)
        short &= units > 0
        lows, highs = (steps[START] + each for each in (path.min(axis=0), path.max(axis=0)))
        if self._unrolls(anchors):  # The computational domain need only be shorter than the ring.
            lows = highs = np.full(len(band), (lo + hi) / 2)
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
            cell = width * units[rows]
            rows = rows[(lows[rows] - below * cell > lo) & (highs[rows] + above * cell < hi)]
            if len(rows):
                stretch = Stretch(-below * width, above * width)
                clear = for_one_step(cut(self.reference.problem, np.nan, np.nan), True, carried)
                clear = clear.derived(intervals=((stretch.lo, stretch.hi),))
                domain = ComputationalDomain(self.reference, clear, stretch, below + above)
                own = partial(self._frames, middle, carried)
                yield Transitions(self, band[rows], domain, anchors, size, own)

    def _physical(
        self, anchors: Points, middle: Points, rows: Array, sizes: Array
    ) -> Iterator[RowGroup]:
        rows = rows[np.argsort(self.columns[START][rows])]
        units = np.nan_to_num(self.spreads(middle, picked(self.columns, rows))[0])
        gaps = np.diff(self.columns[START][rows]) > _APART * np.maximum(units[1:], units[:-1])
        cuts = np.flatnonzero(gaps & (gaps.sum() < _APART and not self.reference.frame)) + 1
        for near in np.split(rows, cuts):
            steps = picked(self.columns, near)
            span = np.exp(steps[LOG_SPAN])
            begin = steps[BEGIN]
            starts = self.reference.typical_places(middle, begin, steps[START])
            x = np.append(starts, self.reference.typical_places(middle, begin + span, steps[END]))
            members = crossed(anchors, {BEGIN: np.quantile(begin, np.linspace(0, 1, 9))})
            lows, highs = (np.full(size_of(members), each) for each in (x.min(), x.max()))
            lo, hi = support.covering(
                self.reference, members, lows, highs, members[BEGIN], span.max()
            )
            units = (
                self.spreads(middle, steps) / self.reference.mapped(middle, begin, steps[START])[1]
            )
            lengths = np.array([np.median(units), (hi - lo) / _APART, x.std() * (len(x) > _PROBES)])
            unit = float(lengths[lengths > 0].min())
            scale = max(float(np.ptp(x)) / 2, 2 * unit)
            stretched = (
                hi - lo > _APART * scale and not self.reference.problem.all_walls[0].periodic
            )
            cells = int(np.clip(min(hi - lo, _APART * scale) / unit / _WIDEST_CELL, *_CELLS))
            domain = ComputationalDomain.of(
                self.reference,
                Stretch(lo, hi, float(np.median(x)), scale if stretched else None),
                cells,
                anchors,
            )
            domain = dataclasses.replace(domain, problem=for_one_step(domain.problem, scaled=False))
            intervals = float(np.clip(np.ptp(starts) / unit, FEWEST_INTERVALS, _MOST_INTERVALS))
            size = min(np.abs(sizes[near]).max(), _SIZES[1])
            yield Transitions(self, near, domain, anchors, size, None, intervals)

    def _guide(self, point: Points, steps: Points) -> tuple[Array, Array]:
        """Roughly where each step should end, and within what spread."""
        shift, width = (each[-1, 0] for each in self._path(point, steps, _ROUGH_PARTS))
        return steps[START] + shift, width

    def panels(self, point: Points) -> Iterator[Panel]:
        centres, widths = self._guide(point, self.columns)
        with np.errstate(all="ignore"):
            sizes = self._wrapped(self.columns[END] - centres) / widths
        rows = np.flatnonzero(np.isfinite(sizes))
        (lo, hi) = self.reference.user.intervals[0]
        least, most = np.quantile(sizes[rows], [0.001, 0.999])
        z = np.linspace(least - 0.5, most + 0.5, CURVE_POINTS)

        def stepped(steps: Points) -> Points:
            firsts = {name: each[:, 0] for name, each in steps.items()}
            centre, unit = (each[:, None] for each in self._guide(point, firsts))
            ends = centre + unit * z
            if self.reference.user.all_walls[0].periodic:
                ends = lo + (ends - lo) % (hi - lo)
                within = np.abs(unit * z) < (hi - lo) / 2
            else:
                within = ((ends > lo) & (ends < hi)) | bool(self.reference.frame)
            return {END: np.where(within, ends, steps[START]), "factor": unit * within}

        curve = self.curve(point, rows[np.argsort(self.columns[START][rows])], stepped)
        yield Panel.of("steps", "(step − drift) / spread", sizes[rows], z, curve)
