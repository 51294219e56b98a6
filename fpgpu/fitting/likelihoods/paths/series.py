"""The likelihood of a series: the density of each step, from a point at the value before it.

A short step that stays clear of the walls is solved in units of its own spread, and in a frame
that goes with the drift if that is strong. There the log density changes slowly with the start, so
a few starts stand for thousands. Outliers, and steps that could share no solve, are summed over
their own paths. Other steps are solved in x itself.
"""

import dataclasses
from collections.abc import Callable, Collection, Iterator
from functools import partial

import numpy as np

from fpgpu.arrays import Array
from fpgpu.errors import ProblemError
from fpgpu.fitting.data.observations import Series
from fpgpu.fitting.data.sets import DataSets
from fpgpu.fitting.draws.checks import refuse_feeding
from fpgpu.fitting.likelihoods import support
from fpgpu.fitting.likelihoods.base import OBSERVATION, Likelihood, inside, on_singular_walls
from fpgpu.fitting.likelihoods.discretization import FLOOR, RowGroup
from fpgpu.fitting.likelihoods.interpolation import FEWEST_INTERVALS, spread
from fpgpu.fitting.likelihoods.members import Points, Solver, crossed, picked, size_of
from fpgpu.fitting.likelihoods.paths.bridges import Bridges
from fpgpu.fitting.likelihoods.paths.linearisation import LinearisedPath, linearised_path
from fpgpu.fitting.likelihoods.paths.mixture import MixedPaths
from fpgpu.fitting.likelihoods.paths.transitions import END, LOG_SPAN, Transitions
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
from fpgpu.grid.stretching import Stretch
from fpgpu.model.problem import Problem
from fpgpu.quadrature.panels import Integrands
from fpgpu.storage.fits import CURVE_POINTS, Panel

_PATH = "the step's path"
_BRIDGES_AT_ONCE = 2000  # Free: rows
_GENTLE = 1.5  # Free: the stiffness up to which a bridge takes fewer parts than cells would cost
_MOST_LOOKS = 100_000  # Free: times at which terms are looked at for pulses
_LEAP_SCALE = 3.0  # Free: in standard deviations, beyond which the cells for jumps widen,
_LEAP_CELLS = 8  # Free: with so many for each e-fold of the distance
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
    """Of all the `Series` among the sets of data."""

    def __init__(
        self, problem: Problem, sets: DataSets, varied: Collection[str], solver: Solver
    ) -> None:
        super().__init__(sets, solver)
        refuse_feeding(problem, "A fit to a series")
        paths = {at: each for at, each in enumerate(sets.sets) if isinstance(each, Series)}
        t = np.concatenate([each.t for each in paths.values()])
        x = np.concatenate([each.x for each in paths.values()])
        path = np.repeat(list(paths), [len(each) for each in paths.values()])
        observations = np.concatenate([np.arange(*sets.firsts[at : at + 2]) for at in paths])
        self.reference = ReferenceProblem(problem.replace(initial=None), varied, float(t.max()))
        self._varied = {*varied, *problem.spreads}
        x = inside(self.reference, sets, observations, x)
        self.cautions = on_singular_walls(self.reference, sets, observations, x)
        ends = np.flatnonzero(path[1:] == path[:-1]) + 1
        is_gone = self._absorbing_wall(t, x) >= 0
        fault = "the path goes on from an absorbing wall. End it there, or let the wall reflect."
        sets.refuse(observations[ends], is_gone[ends - 1] & ~is_gone[ends], fault)
        if not len(ends := ends[~is_gone[ends - 1]]):  # To stay there is certain.
            raise ProblemError(
                "The series never leaves its absorbing wall. There is no step to fit."
            )
        spans = np.log(t[ends] - t[ends - 1])
        self.columns = {
            START: x[ends - 1],
            LOG_SPAN: spans[0] + np.round(spans - spans[0], _SPAN_DIGITS),
            BEGIN: t[ends - 1],
            END: x[ends],
            OBSERVATION: observations[ends],
            _PATH: path[ends],
        }
        self._gap = _GAP * float(np.abs(x[ends] - x[ends - 1]).mean() or 1)

    def _absorbing_wall(self, t: Array, x: Array) -> Array:
        """The one that each value lies on, or −1. It cannot be one that the fit moves."""
        problem = self.reference.user
        walls = np.full(len(x), -1)
        for at, (wall, end) in enumerate(zip(problem.all_walls, problem.ends, strict=True)):
            if end and wall.vanishes and not wall.returns and end.names.isdisjoint(self._varied):
                place = end({**problem.fixed_scope, "t": t}, 1)
                walls[np.abs(x - place) <= _SAME * np.abs(place)] = at
        return walls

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
        if not self.reference.user.spreads:
            return self._row_groups(anchors)
        groups = list(self._row_groups(self.reference.at_extremes(anchors)))
        return iter([MixedPaths(self.reference, groups, self.columns[_PATH])])

    def _row_groups(self, anchors: Points) -> Iterator[RowGroup]:
        """Each row goes to the first of the methods that can take it."""
        columns = self.columns
        problem = self.reference.user
        spans = columns[LOG_SPAN]
        middle = picked(anchors, np.array([size_of(anchors) // 2]))
        bands = np.floor((spans.max() - spans) / np.log(_BAND))
        with np.errstate(all="ignore"):
            units = self.spreads(middle, columns)[0]
            shifts = self._path(middle, columns, 1).moves[0, 0]
            sizes = np.nan_to_num(self._moves(columns) / units)
            misses = np.abs(self._moves(columns) - shifts) / units
        strong = np.abs(shifts) > _CARRIED * units
        walls = self._absorbing_wall(columns[BEGIN] + np.exp(spans), columns[END])
        left = walls < 0

        def taken(groups: Iterator[RowGroup]) -> Iterator[RowGroup]:
            for group in groups:
                left[group.rows] = False
                yield group

        is_far = misses > _SIZES[-1]
        is_costly = (misses > _SIZES[1]) | problem.varies_in_time
        yield from taken(self._bridged(middle, left & is_costly, is_far))
        for band in (bands == each for each in np.unique(bands)):
            for carried in (True, False) if problem.is_stencil and not self.reference.frame else ():
                if len(rows := np.flatnonzero(band & left & (strong | (not carried)))):
                    yield from taken(self._local(anchors, middle, rows, carried))
            if problem.jump_terms and (band & left).any():
                yield from taken(self._leaping(anchors, middle, np.flatnonzero(band & left)))
        yield from taken(self._bridged(middle, left & ~is_costly, is_far))
        left |= walls >= 0
        for band, wall in np.unique([bands[left], walls[left]], axis=1).T:
            rows = np.flatnonzero(left & (bands == band) & (walls == wall))
            yield from self._physical(anchors, middle, rows, sizes, None if wall < 0 else int(wall))

    def _bridged(self, middle: Points, marks: Array, is_far: Array) -> Iterator[RowGroup]:
        """Those of the marked rows that a few parts resolve, or that nothing else could score."""
        if not (marks.any() and support.is_plain(self.reference)):
            return

        def bridges(rows: Array) -> Bridges:
            steps = picked(self.columns, rows)
            span = np.exp(steps[LOG_SPAN])
            return Bridges(
                self.reference, rows, steps[BEGIN], span, steps[START], steps[END], middle
            )

        with np.errstate(all="ignore"):
            is_smooth = self._is_smooth(middle, picked(self.columns, marks))
        for far in (True, False) if is_smooth else (True,):
            chosen = np.flatnonzero(marks & (is_far == far))
            for first in range(0, len(chosen), _BRIDGES_AT_ONCE):
                tried = bridges(rows := chosen[first : first + _BRIDGES_AT_ONCE])
                with np.errstate(all="ignore"):
                    suits = tried.is_clear() & (far | (tried.stiffness() < _GENTLE))
                if suits.any():
                    yield tried if suits.all() else bridges(rows[suits])

    def _is_smooth(self, middle: Points, steps: Points) -> bool:
        """Whether no term has a feature that the samples of some steps could pass over."""
        terms = self.reference.user.terms
        if any(each.is_callable or each.table for each in terms):
            return False
        span = float(np.exp(steps[LOG_SPAN].max()))
        first = steps[BEGIN].min()
        last = steps[BEGIN].max() + span
        times = np.linspace(first, last, int(min((last - first) / span, _MOST_LOOKS)) + 2)
        places = np.unique([steps[START], steps[END], *steps[START] + [[-self._gap], [self._gap]]])
        places = np.clip(places, *self.reference.user.intervals[0])
        places = np.unique(np.quantile(places, np.linspace(0, 1, _PROBES)))
        scope = self.reference.scope(middle)
        across = {
            "t": {"x": places[None, :: _PROBES // 4]},
            "x": {"t": times[None, :: -(-len(times) // 3)]},
        }
        return not any(
            Integrands(terms, [name], scope | across[name], 2).suspects([edges])
            for name, edges in (("t", times), ("x", places))
        )

    def _leaping(self, anchors: Points, middle: Points, band: Array) -> Iterator[RowGroup]:
        """With jumps by an amount, the rows whose own frames are clear of the walls."""
        problem = self.reference.user
        if self.reference.frame or any(each.is_reset for each in problem.jump_terms):
            return
        steps = picked(self.columns, band)
        longest = steps | {LOG_SPAN: np.full(len(band), steps[LOG_SPAN].max())}
        with np.errstate(all="ignore"):
            frames = self._frames(middle, False, steps)
            sizes = (frames[END] - steps[START]) / frames[LENGTH]
            units = self.spreads(middle, longest)[0]
            widest = float((units / frames[LENGTH]).max())
            below, above = (
                max(widest * each.max(), (side * sizes).max() + _ROOM)
                for side, each in zip(
                    (-1, 1), self._reaches(anchors, middle, longest, np.inf), strict=True
                )
            )
        (lo, hi) = problem.intervals[0]
        is_clear = (steps[START] - below * units > lo) & (steps[START] + above * units < hi)
        if np.isfinite(below + above) and is_clear.any():
            # The cells widen beyond the noise, and the start lies on an edge of theirs.
            counts = np.ceil(_LEAP_CELLS * np.arcsinh(np.array([below, above]) / _LEAP_SCALE))
            below, above = _LEAP_SCALE * np.sinh(counts / _LEAP_CELLS)
            cells = int(counts.sum())
            domain = self._own_domain(Stretch(-below, above, 0.0, _LEAP_SCALE), cells, False)
            own = partial(self._frames, middle, False)
            yield Transitions(self, band[is_clear], domain, anchors, _SIZES[0], own)

    def _own_domain(self, stretch: Stretch, cells: int, carried: bool) -> ComputationalDomain:
        clear = for_one_step(cut(self.reference.problem, np.nan, np.nan), True, carried)
        clear = clear.derived(intervals=((stretch.lo, stretch.hi),))
        return ComputationalDomain(self.reference, clear, stretch, cells)

    def _reaches(
        self, anchors: Points, middle: Points, steps: Points, most: float
    ) -> Iterator[Array]:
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
            scaled = np.fmin(far / self.spreads(middle, probes)[0], most)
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
                reaches = list(self._reaches(anchors, middle, longest, 2 * _LOCAL_REACH))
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
                domain = self._own_domain(stretch, below + above, carried)
                own = partial(self._frames, middle, carried)
                yield Transitions(self, band[rows], domain, anchors, size, own)

    def _physical(
        self, anchors: Points, middle: Points, rows: Array, sizes: Array, wall: int | None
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
            yield Transitions(self, near, domain, anchors, size, None, intervals, wall)

    def _guide(self, point: Points, steps: Points) -> tuple[Array, Array]:
        """Roughly where each step should end, and within what spread."""
        shift, width = (each[-1, 0] for each in self._path(point, steps, _ROUGH_PARTS))
        return steps[START] + shift, width

    def panels(self, point: Points, most: int) -> Iterator[Panel]:
        centres, widths = self._guide(point, self.columns)
        with np.errstate(all="ignore"):
            sizes = self._wrapped(self.columns[END] - centres) / widths
        rows = np.flatnonzero(np.isfinite(sizes))
        (lo, hi) = self.reference.user.intervals[0]
        low, high = np.clip(np.quantile(sizes[rows], [0.001, 0.999]), -_SIZES[2], _SIZES[2])
        z = np.linspace(low - 0.5, high + 0.5, CURVE_POINTS)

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
