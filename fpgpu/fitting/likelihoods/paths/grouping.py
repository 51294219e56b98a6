"""Which method takes each step of a series.

A short step that stays clear of the walls is solved in units of its own spread, and in a frame
that goes with the drift if that is strong. There the log density changes slowly with the start, so
a few starts stand for thousands. Outliers, and steps that could share no solve, are summed over
their own paths. Other steps are solved in x itself.
"""

import dataclasses
from collections.abc import Iterator
from functools import partial

import numpy as np

from fpgpu.arrays import Array
from fpgpu.fitting.likelihoods import support
from fpgpu.fitting.likelihoods.discretization import RowGroup
from fpgpu.fitting.likelihoods.interpolation import FEWEST_INTERVALS, spread
from fpgpu.fitting.likelihoods.members import Points, crossed, picked, size_of
from fpgpu.fitting.likelihoods.paths.bridges import Bridges
from fpgpu.fitting.likelihoods.paths.steps import (
    END,
    LOG_SPAN,
    PARTS,
    PROBES,
    Steps,
    absorbing_wall,
)
from fpgpu.fitting.likelihoods.paths.transitions import Transitions
from fpgpu.fitting.likelihoods.reference import (
    BEGIN,
    BEND,
    LENGTH,
    PACE,
    START,
    ComputationalDomain,
    cut,
    for_one_step,
)
from fpgpu.grid.stretching import Stretch
from fpgpu.quadrature.panels import Integrands

_BRIDGES_AT_ONCE = 2000  # Free: rows
_GENTLE = 1.5  # Free: the stiffness up to which a bridge takes fewer parts than cells would cost
_MOST_LOOKS = 100_000  # Free: times at which terms are looked at for pulses
_LEAP_SCALE = 3.0  # Free: in standard deviations, beyond which the cells for jumps widen,
_LEAP_CELLS = 8  # Free: with so many for each e-fold of the distance
_BAND = 4  # Free: spans within this factor are solved alike.
# Free: in standard deviations, the sizes of steps that are solved alike
SIZES = (4.5, 9.0, 18.0, 36.0)
_MARGIN = 2.5  # Free: in standard deviations, the room beyond the longest step
LOCAL_REACH = 12  # Free: in standard deviations, the widest support that gets a frame of its own
_CARRIED = 3  # Free: in standard deviations, the shift from which a frame follows the drift
_ROOM = 6  # Free: in standard deviations, the room around that frame's path
_CARRIED_REACH = 36  # Free: in standard deviations, the widest support around that path
_WIDEST_CELL = 0.35  # Free: in standard deviations
_CELL_TIMES_SIZE = 1.75  # Free: a density at z standard deviations needs cells of this over z.
_CELLS = (24, 1024)  # Free: the fewest and the most on the first level
_MOST_INTERVALS = 128  # Free: between the starts that are solved
_APART = 8  # Free: starts so many standard deviations apart need not share a domain.


class Grouping:
    """The steps in groups, on cells that suit points near the `anchors`."""

    def __init__(self, steps: Steps, anchors: Points) -> None:
        self._all = steps
        self._reference = steps.reference
        self._columns = steps.columns
        self._anchors = anchors
        self._middle = picked(anchors, np.array([size_of(anchors) // 2]))

    def __iter__(self) -> Iterator[RowGroup]:
        """Each row goes to the first of the methods that can take it."""
        columns = self._columns
        problem = self._reference.user
        spans = columns[LOG_SPAN]
        bands = np.floor((spans.max() - spans) / np.log(_BAND))
        with np.errstate(all="ignore"):
            units = self._all.spreads(self._middle, columns)[0]
            shifts = self._all.path(self._middle, columns, 1).moves[0, 0]
            sizes = np.nan_to_num(self._all.moves(columns) / units)
            misses = np.abs(self._all.moves(columns) - shifts) / units
        strong = np.abs(shifts) > _CARRIED * units
        walls = absorbing_wall(
            problem, self._all.varied, columns[BEGIN] + np.exp(spans), columns[END]
        )
        left = walls < 0

        def taken(groups: Iterator[RowGroup]) -> Iterator[RowGroup]:
            for group in groups:
                left[group.rows] = False
                yield group

        is_far = misses > SIZES[-1]
        is_costly = (misses > SIZES[1]) | problem.varies_in_time
        yield from taken(self._bridged(left & is_costly, is_far))
        for band in (bands == each for each in np.unique(bands)):
            for carried in (
                (True, False) if problem.is_stencil and not self._reference.frame else ()
            ):
                if len(rows := np.flatnonzero(band & left & (strong | (not carried)))):
                    yield from taken(self._local(rows, carried))
            if problem.jump_terms and (band & left).any():
                yield from taken(self._leaping(np.flatnonzero(band & left)))
        yield from taken(self._bridged(left & ~is_costly, is_far))
        left |= walls >= 0
        for band, wall in np.unique([bands[left], walls[left]], axis=1).T:
            rows = np.flatnonzero(left & (bands == band) & (walls == wall))
            yield from self._physical(rows, sizes, None if wall < 0 else int(wall))

    def _bridged(self, marks: Array, is_far: Array) -> Iterator[RowGroup]:
        """Those of the marked rows that a few parts resolve, or that nothing else could score."""
        if not (marks.any() and support.is_plain(self._reference)):
            return

        def bridges(rows: Array) -> Bridges:
            steps = picked(self._columns, rows)
            span = np.exp(steps[LOG_SPAN])
            return Bridges(
                self._reference, rows, steps[BEGIN], span, steps[START], steps[END], self._middle
            )

        with np.errstate(all="ignore"):
            is_smooth = self._is_smooth(picked(self._columns, marks))
        for far in (True, False) if is_smooth else (True,):
            chosen = np.flatnonzero(marks & (is_far == far))
            for first in range(0, len(chosen), _BRIDGES_AT_ONCE):
                tried = bridges(rows := chosen[first : first + _BRIDGES_AT_ONCE])
                with np.errstate(all="ignore"):
                    suits = tried.is_clear() & (far | (tried.stiffness() < _GENTLE))
                if suits.any():
                    yield tried if suits.all() else bridges(rows[suits])

    def _is_smooth(self, steps: Points) -> bool:
        """Whether no term has a feature that the samples of some steps could pass over."""
        terms = self._reference.user.terms
        if any(each.is_callable or each.table for each in terms):
            return False
        span = float(np.exp(steps[LOG_SPAN].max()))
        first = steps[BEGIN].min()
        last = steps[BEGIN].max() + span
        times = np.linspace(first, last, int(min((last - first) / span, _MOST_LOOKS)) + 2)
        places = np.unique(
            [steps[START], steps[END], *steps[START] + [[-self._all.gap], [self._all.gap]]]
        )
        places = np.clip(places, *self._reference.user.intervals[0])
        places = np.unique(np.quantile(places, np.linspace(0, 1, PROBES)))
        scope = self._reference.scope(self._middle)
        across = {
            "t": {"x": places[None, :: PROBES // 4]},
            "x": {"t": times[None, :: -(-len(times) // 3)]},
        }
        return not any(
            Integrands(terms, [name], scope | across[name], 2).suspects([edges])
            for name, edges in (("t", times), ("x", places))
        )

    def _leaping(self, band: Array) -> Iterator[RowGroup]:
        """With jumps by an amount, the rows whose own frames are clear of the walls."""
        problem = self._reference.user
        if self._reference.frame or any(each.is_reset for each in problem.jump_terms):
            return
        steps = picked(self._columns, band)
        longest = steps | {LOG_SPAN: np.full(len(band), steps[LOG_SPAN].max())}
        with np.errstate(all="ignore"):
            frames = self._all.frames(self._middle, False, steps)
            sizes = (frames[END] - steps[START]) / frames[LENGTH]
            units = self._all.spreads(self._middle, longest)[0]
            widest = float((units / frames[LENGTH]).max())
            below, above = (
                max(widest * each.max(), (side * sizes).max() + _ROOM)
                for side, each in zip((-1, 1), self._reaches(longest, np.inf), strict=True)
            )
        (lo, hi) = problem.intervals[0]
        is_clear = (steps[START] - below * units > lo) & (steps[START] + above * units < hi)
        if np.isfinite(below + above) and is_clear.any():
            # The cells widen beyond the noise, and the start lies on an edge of theirs.
            counts = np.ceil(_LEAP_CELLS * np.arcsinh(np.array([below, above]) / _LEAP_SCALE))
            below, above = _LEAP_SCALE * np.sinh(counts / _LEAP_CELLS)
            cells = int(counts.sum())
            domain = self._own_domain(Stretch(-below, above, 0.0, _LEAP_SCALE), cells, False)
            own = partial(self._all.frames, self._middle, False)
            yield Transitions(self._all, band[is_clear], domain, self._anchors, SIZES[0], own)

    def _own_domain(self, stretch: Stretch, cells: int, carried: bool) -> ComputationalDomain:
        clear = for_one_step(cut(self._reference.problem, np.nan, np.nan), True, carried)
        clear = clear.derived(intervals=((stretch.lo, stretch.hi),))
        return ComputationalDomain(self._reference, clear, stretch, cells)

    def _reaches(self, steps: Points, most: float) -> Iterator[Array]:
        """How far below and above its start each step's mass gets, in spreads."""
        starts, first = np.unique(steps[START], return_index=True)
        probes = picked(steps, first[np.searchsorted(starts, spread(starts, PROBES))])
        members = crossed(self._anchors, probes)
        span = float(np.exp(steps[LOG_SPAN].max()))
        for side in (-1, 1):
            ends = support.support_end(
                self._reference, members, members[START], members[BEGIN], span, side
            )
            far = np.abs(ends - members[START]).reshape(size_of(self._anchors), -1).max(axis=0)
            scaled = np.fmin(far / self._all.spreads(self._middle, probes)[0], most)
            yield np.interp(steps[START], probes[START], scaled)

    def _local(self, band: Array, carried: bool) -> Iterator[RowGroup]:
        """Those of the rows that can be solved in a frame of their own."""
        steps = picked(self._columns, band)
        (lo, hi) = self._reference.problem.intervals[0]
        longest = steps | {LOG_SPAN: np.full(len(band), steps[LOG_SPAN].max())}
        path = np.zeros((1, len(band)))
        with np.errstate(all="ignore"):
            frames = self._all.frames(self._middle, carried, steps)
            if carried:
                s = np.linspace(0, 1, PARTS + 1)[:, None]
                path = (frames[PACE] + frames[BEND] * s) * s
                way = self._all.path(self._anchors, steps, PARTS)
                aside = way.moves - path[1:, None]
                room = _ROOM * way.spreads
                reaches = [
                    (room + side * aside).max(axis=(0, 1)) / frames[LENGTH] for side in (-1, 1)
                ]
            else:
                reaches = list(self._reaches(longest, 2 * LOCAL_REACH))
            sizes = (frames[END] - steps[START] - path[-1]) / frames[LENGTH]
            units = self._all.spreads(self._middle, longest)[0]
        short = np.maximum(*reaches) < (_CARRIED_REACH if carried else LOCAL_REACH)
        short &= units > 0
        lows, highs = (steps[START] + each for each in (path.min(axis=0), path.max(axis=0)))
        if self._all.unrolls(
            self._anchors
        ):  # The computational domain need only be shorter than the ring.
            lows = highs = np.full(len(band), (lo + hi) / 2)
        classes = np.searchsorted(SIZES, np.abs(sizes))
        for rows in (np.flatnonzero(short & (classes == each)) for each in range(len(SIZES))):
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
                own = partial(self._all.frames, self._middle, carried)
                yield Transitions(self._all, band[rows], domain, self._anchors, size, own)

    def _physical(self, rows: Array, sizes: Array, wall: int | None) -> Iterator[RowGroup]:
        rows = rows[np.argsort(self._columns[START][rows])]
        units = np.nan_to_num(self._all.spreads(self._middle, picked(self._columns, rows))[0])
        gaps = np.diff(self._columns[START][rows]) > _APART * np.maximum(units[1:], units[:-1])
        cuts = np.flatnonzero(gaps & (gaps.sum() < _APART and not self._reference.frame)) + 1
        for near in np.split(rows, cuts):
            steps = picked(self._columns, near)
            span = np.exp(steps[LOG_SPAN])
            begin = steps[BEGIN]
            starts = self._reference.typical_places(self._middle, begin, steps[START])
            x = np.append(
                starts, self._reference.typical_places(self._middle, begin + span, steps[END])
            )
            members = crossed(self._anchors, {BEGIN: np.quantile(begin, np.linspace(0, 1, 9))})
            lows, highs = (np.full(size_of(members), each) for each in (x.min(), x.max()))
            lo, hi = support.covering(
                self._reference, members, lows, highs, members[BEGIN], span.max()
            )
            units = (
                self._all.spreads(self._middle, steps)
                / self._reference.mapped(self._middle, begin, steps[START])[1]
            )
            lengths = np.array([np.median(units), (hi - lo) / _APART, x.std() * (len(x) > PROBES)])
            unit = float(lengths[lengths > 0].min())
            scale = max(float(np.ptp(x)) / 2, 2 * unit)
            stretched = (
                hi - lo > _APART * scale and not self._reference.problem.all_walls[0].periodic
            )
            cells = int(np.clip(min(hi - lo, _APART * scale) / unit / _WIDEST_CELL, *_CELLS))
            domain = ComputationalDomain.of(
                self._reference,
                Stretch(lo, hi, float(np.median(x)), scale if stretched else None),
                cells,
                self._anchors,
            )
            domain = dataclasses.replace(domain, problem=for_one_step(domain.problem, scaled=False))
            intervals = float(np.clip(np.ptp(starts) / unit, FEWEST_INTERVALS, _MOST_INTERVALS))
            size = min(np.abs(sizes[near]).max(), SIZES[1])
            yield Transitions(self._all, near, domain, self._anchors, size, None, intervals, wall)
