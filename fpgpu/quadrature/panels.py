"""Find the cells in which terms are rough, and cut those into panels on which they are smooth.

An expression is judged on intervals, a table at its points, and a callable by samples. A row is
one setting of all variables but those that are integrated over: a time, a member, a line of cells.
"""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np

from fpgpu.arrays import Array
from fpgpu.expressions import intervals
from fpgpu.expressions.intervals import Verdict
from fpgpu.limits import LINE, SPACE, kind_of
from fpgpu.model.coefficient import Coefficient
from fpgpu.model.tables.table import Table

# Free: how far an exponential's argument may vary on a cell that keeps its sample,
CELL_VARIATION = 2.5
_PANEL_VARIATION = 0.25  # Free: and on a panel
# Free: by kind of grid, the samples of a callable along a cell,
_CELL_SAMPLES = {LINE: 17, SPACE: 7}
_PANEL_SAMPLES = {LINE: 9, SPACE: 5}  # Free: and along a panel
_PEAK_PART = 8  # Free: a peak fills more cells than a line across them has, over this.
_TAIL_SLACK = 1e3  # Free: its tails are negligible so much sooner than a term on a line is.
_MOST_SAMPLES = 64  # Free: in all of one
_LARGEST_BEND = 1e-2  # Free: with few samples, a jump of this share must still show.
_NEGLIGIBLE = 1e-9  # Free: variation below this share of a term's usual size is not followed.
# Free: a table is rough in a cell if a cubic misses one of its points by this share of its size.
_TABLE_MISFIT = 1e-4
_FINE_TABLE = 243  # Derived: on a grid with fewer points along each axis, usual cells miss none.
# Free: samples and integrals differ by O(h²) times the slope where they meet. So integrals go on
# for this many cells around a steep feature, to where it is flat.
_MARGIN = 12
_DEEPEST_LEVEL = 3  # Free: from here on the margin and the variation stay as they are, in cells.
# Free: where rows differ, about so many values are looked at before all rows are,
_SCREEN_VALUES = 2**16
_FEWEST_PROBES = 3  # Free: in at least so many rows.
_THINNEST = 1e-11  # Free: a panel is not cut below this share of its cell,
_FLOAT_SPACINGS = 64  # Free: nor below so many spacings of floats.
_CELLS_AT_ONCE = 2**12  # Free: rough cells that are cut up together,
_MOST_CELLS_AT_ONCE = 2**15  # Free: and on several axes the most of one row
# Free: by kind of grid, the most rough panels that may then be cut again
_MOST_PANELS = {LINE: 2**17, SPACE: 2**14}


class Panels(NamedTuple):
    """Boxes, each within one cell of one row. `lo` and `hi` are shaped (axis, panel)."""

    row: Array
    cell: Array
    lo: Array
    hi: Array
    needed: Array  # False if it was cut only in the search for a jump, and may rejoin the next
    singular: Array  # It is as thin as can be, and may still hold a pole.

    def take(self, index: Array) -> "Panels":
        """Some of the panels."""
        return Panels(*(each[..., index] for each in self))


class Integrands:
    """Terms as functions of the coordinates `along`, in rows.

    `scope` holds their other variables, as numbers or as arrays with `ndim` axes.
    """

    def __init__(
        self,
        terms: Sequence[Coefficient],
        along: Sequence[str],
        scope: Mapping[str, Any],
        ndim: int,
    ) -> None:
        self.along = along
        self._usual: dict[str, float] = {}  # Each callable's size over the first cells seen
        self._terms = [term for term in terms if not term.names.isdisjoint(along)]
        self._nodes = [node for term in self._terms for node in term.watched(tuple(along))]
        self._sampled = [term for term in self._terms if term.is_callable or _is_fine_grid(term)]
        self._tables = [a.table for a in self._terms if a.table and len(a.table.points) == 1]
        self.may_be_rough = bool(self._nodes or self._sampled or self._tables)

        names = frozenset().union(*(term.names for term in terms)) - set(along)
        self._scope = {name: scope[name] for name in names}
        self.shape = np.broadcast_shapes((1,) * ndim, *map(np.shape, self._scope.values()))
        self.rows = math.prod(self.shape)
        deciding = intervals.deciding_names(self._nodes).union(*(t.names for t in self._sampled))
        # Whether one set of panels serves all rows
        self.shared = all(np.size(self._scope[name]) == 1 for name in deciding - set(along))

    def scope(self, rows: Array) -> dict[str, Any]:
        """The other variables, shaped like `rows`."""
        return {name: each[rows] if each.ndim else each for name, each in self._columns.items()}

    @cached_property
    def _columns(self) -> dict[str, Any]:
        return {
            name: np.broadcast_to(each, self.shape).ravel()
            if np.size(each) > 1
            else np.ravel(each)[0]
            for name, each in self._scope.items()
        }

    def values(self, term: Coefficient, rows: Array, points: Sequence[Array]) -> Array:
        """A term at some points of some rows. All the arrays broadcast together."""
        shape = np.broadcast_shapes(rows.shape, *(each.shape for each in points))
        scope = self.scope(rows) | dict(zip(self.along, points, strict=True))
        return np.broadcast_to(term(scope, len(shape)), shape)

    def suspects(self, edges: Sequence[Array], variation: float = CELL_VARIATION) -> Verdict | None:
        """The verdict on each cell, as (row, *cells) with one row if they share it, or None."""
        if not self.may_be_rough:
            return None
        shape = tuple(len(each) - 1 for each in edges)
        lo, hi = (np.ix_(*(each[ends] for each in edges)) for ends in (np.s_[:-1], np.s_[1:]))

        def judge(rows: Array, saturate: bool = True) -> Verdict:
            column = rows.reshape(-1, *[1] * len(shape))
            judged = self._judge(
                column, lo, hi, variation, _CELL_SAMPLES[kind_of(len(shape))], saturate
            )
            for table in self._tables:
                judged = judged.merged(Verdict(steep=_misfit(table, edges[0])))
            return Verdict(*(np.broadcast_to(each, (len(rows), *shape)) for each in judged))

        everyone = np.arange(1 if self.shared else self.rows)
        cost = math.prod(shape) * (_CELL_SAMPLES[LINE] if self._sampled else 1)
        size = max(_SCREEN_VALUES // cost, _FEWEST_PROBES)
        if len(everyone) > size and not intervals.can_jump(self._nodes):
            probes = np.linspace(0, self.rows - 1, size).astype(int)
            if not judge(probes, saturate=False).rough.any():
                return None
        parts = [judge(everyone[first : first + size]) for first in range(0, len(everyone), size)]
        verdict = Verdict(*map(np.concatenate, zip(*parts, strict=True)))
        return verdict if verdict.rough.any() else None

    def panels(self, edges: Sequence[Array], chosen: Array) -> Iterator[Panels]:
        """The `chosen` cells, (row, *cells), as smooth panels in order, some rows at a time."""
        row, *places = np.nonzero(chosen)
        cell = np.ravel_multi_index(places, chosen.shape[1:])
        lo, hi = (
            np.stack([each[place + end] for each, place in zip(edges, places, strict=True)])
            for end in (0, 1)
        )
        cells = Panels(row, cell, lo, hi, np.ones(len(row), bool), np.zeros(len(row), bool))
        firsts = np.unique(np.searchsorted(row, row[::_CELLS_AT_ONCE]))
        if len(edges) > 1:
            firsts = np.union1d(firsts, np.arange(0, len(row), _MOST_CELLS_AT_ONCE))
        widths = reduce(np.maximum, np.meshgrid(*map(np.diff, edges), indexing="ij")).ravel()
        for first, beyond in itertools.pairwise([*firsts, len(row)]):
            smooth = self._subdivide(cells.take(np.arange(first, beyond)), edges, widths)
            yield smooth.take(np.lexsort((smooth.lo[0], smooth.cell, smooth.row)))

    def _subdivide(self, active: Panels, edges: Sequence[Array], widths: Array) -> Panels:
        ndim = len(edges)
        done = []
        for table in self._tables:
            active = _cut_at(active, table.x)
        extents = [np.diff(each).max() for each in edges]
        thinnest = _THINNEST * np.array(extents)[:, None] / max(extents)
        while len(active.row):
            verdict = self._judge_panels(active, active.lo, active.hi)
            least = np.maximum(
                thinnest * widths[active.cell], _FLOAT_SPACINGS * np.spacing(np.abs(active.hi))
            )
            room = active.hi - active.lo > least
            # A lone jump is found in fewer rounds by cutting finely.
            smoothly = verdict.steep | verdict.pole
            parts = np.where(smoothly, 4, 16)[None] if ndim == 1 else self._halvings(active)
            parts = np.where(room, parts, 1)
            thin = (parts == 1).all(axis=0)
            cut = verdict.rough & ~thin & (verdict.rough.sum() <= _MOST_PANELS[kind_of(ndim)])
            ended = active._replace(
                needed=active.needed | verdict.rough, singular=verdict.pole & thin
            )
            done.append(ended.take(~cut))
            active = active._replace(needed=smoothly).take(cut)
            parts = parts[:, cut]
            for axis in range(ndim):
                active, origin = cut_evenly(active, axis, parts[axis])
                parts = parts[:, origin]
        return Panels(*(np.concatenate(each, axis=-1) for each in zip(*done, strict=True)))

    def _halvings(self, panels: Panels) -> Array:
        """Parts along each of several axes. A feature along one axis is only cut across."""
        middle = (panels.lo + panels.hi) / 2
        across = []
        for axis in np.eye(len(middle), dtype=bool)[:, :, None]:
            ends = (np.where(axis, end, middle) for end in (panels.lo, panels.hi))
            across.append(self._judge_panels(panels, *ends).rough)
        return 1 + (np.array(across) | ~np.any(across, axis=0))  # type: ignore[no-any-return]

    def _judge_panels(self, panels: Panels, lo: Any, hi: Any) -> Verdict:
        verdict = self._judge(
            panels.row, lo, hi, _PANEL_VARIATION, _PANEL_SAMPLES[kind_of(len(lo))]
        )
        return Verdict(*(np.broadcast_to(each, panels.row.shape) for each in verdict))

    def _judge(
        self, rows: Array, lo: Any, hi: Any, variation: float, samples: int, saturate: bool = True
    ) -> Verdict:
        box = dict(zip(self.along, zip(lo, hi, strict=True), strict=True))
        verdict = intervals.survey(self._nodes, self.scope(rows), box, variation, saturate)
        for term in self._sampled:
            verdict = verdict.merged(
                Verdict(pole=self._bends(term, rows, lo, hi, variation, samples))
            )
        return verdict

    def _bends(
        self, term: Coefficient, rows: Array, lo: Any, hi: Any, variation: float, samples: int
    ) -> Array:
        """Where fourth differences exceed those of an exponential with this `variation`."""
        ndim = len(lo)
        line = np.linspace(_THINNEST, 1 - _THINNEST, samples)
        shares: Any = np.ix_(*[line] * ndim)
        inner = along = tuple(range(-ndim, 0))
        if samples**ndim > _MOST_SAMPLES:  # Only the lines through the middle
            shares = np.where(np.eye(ndim, dtype=bool)[..., None], line, 0.5)
            inner = (-2, -1)
            along = (-1,)
        outer = (..., *[None] * len(inner))
        points = [a[outer] + (b - a)[outer] * s for a, b, s in zip(lo, hi, shares, strict=True)]
        values = self.values(term, rows[outer], points)
        with np.errstate(all="ignore"):
            size = np.abs(values).max(axis=inner)
            usual = self._usual.setdefault(term.what, _usual(size) if ndim == 1 else _bulk(size))
            bend = reduce(np.maximum, (np.abs(np.diff(values, 4, k)).max(inner) for k in along))
            limit = min((variation / (samples - 1)) ** 4, _LARGEST_BEND)
            return np.asarray(bend > limit * size + _NEGLIGIBLE * usual)


def _is_fine_grid(term: Coefficient) -> bool:
    """Whether it is a table on several axes that may hold a feature between the samples."""
    return bool(term.table and len(term.names) > 1 and max(term.table.values.shape) > _FINE_TABLE)


def _usual(sizes: Array) -> float:
    """A size that a pole in a few cells does not spoil."""
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    return float(np.quantile(sizes, 0.9)) if sizes.size else 0.0


def _bulk(sizes: Array) -> float:
    """The same on several axes, where a peak fills few cells and its tails cost much to follow."""
    finite = sizes[np.isfinite(sizes)]
    few = max(math.isqrt(finite.size) // _PEAK_PART, 1)
    largest = np.partition(finite, -few)[-few] if finite.size else 0.0
    return max(_usual(sizes), _TAIL_SLACK * float(largest))


def _misfit(table: Table, edges: Array) -> Array:
    """The cells in which the cubic through four even samples misses one of the table's points."""
    inside = (table.x > edges[0]) & (table.x < edges[-1])
    cell = np.searchsorted(edges, table.x[inside]) - 1
    width = np.diff(edges)[cell]
    place = 3 * (table.x[inside] - edges[cell]) / width
    cubic = np.zeros_like(place)
    for k in range(4):
        lagrange = math.prod((place - j) / (k - j) for j in range(4) if j != k)
        cubic = cubic + lagrange * table(edges[cell] + k * width / 3)
    missed = np.abs(cubic - table.values[inside]) > _TABLE_MISFIT * _usual(np.abs(table.values))
    return np.bincount(cell[missed], minlength=len(edges) - 1) > 0


def _repeated(panels: Panels, parts: Array) -> tuple[Panels, Array, Array]:
    """Each panel several times over, with the index of its original and of the copy."""
    origin = np.repeat(np.arange(len(parts)), parts)
    return panels.take(origin), origin, np.arange(len(origin)) - (np.cumsum(parts) - parts)[origin]


def cut_evenly(panels: Panels, axis: int, parts: Array) -> tuple[Panels, Array]:
    """Each panel in so many equal `parts` along one axis, and the index of each one's original."""
    cut, origin, copy = _repeated(panels, parts)
    lo = cut.lo[axis].copy()
    hi = cut.hi[axis].copy()
    count = parts[origin]
    cut.lo[axis] = lo + (hi - lo) * (copy / count)
    cut.hi[axis] = np.where(copy + 1 < count, lo + (hi - lo) * ((copy + 1) / count), hi)
    return cut, origin


def _cut_at(panels: Panels, points: Array) -> Panels:
    first = np.searchsorted(points, panels.lo[0], "right")
    inside = np.searchsorted(points, panels.hi[0]) - first
    cut, origin, copy = _repeated(panels, inside + 1)
    nearest = np.minimum(first[origin] + copy, len(points) - 1)
    cut.lo[0] = np.where(copy > 0, points[first[origin] + copy - 1], cut.lo[0])
    cut.hi[0] = np.where(copy < inside[origin], points[nearest], cut.hi[0])
    return cut


def run_starts(*keys: Array) -> Array:
    """Where a new run of equal keys begins."""
    changes = reduce(np.logical_or, (each[1:] != each[:-1] for each in keys))
    return np.flatnonzero(np.append(True, changes))


def widened(cells: Array, level: int, ndim: int = 1, ring: bool = False) -> Array:
    """Marked cells, and all within the margin of them along the last `ndim` axes."""
    if not cells.any():
        return cells
    from scipy.ndimage import maximum_filter

    size = 2 * round(_MARGIN * _zoom(level)) + 1
    axes = tuple(range(-ndim, 0))
    mode = "wrap" if ring else "constant"
    return np.asarray(maximum_filter(cells, size, mode=mode, axes=axes))


def _zoom(level: int) -> float:
    return float(3.0 ** min(level, _DEEPEST_LEVEL))


def cell_variation(level: int) -> float:
    """The variation on a refined grid, so that all levels integrate over the same stretch.

    Otherwise a coarse grid could be the more exact, and comparing with it would show too little.
    """
    return CELL_VARIATION / _zoom(level)


def batches(integrands: Integrands, panels: Panels, points: int) -> Iterator[tuple[Array, Array]]:
    """Rows to evaluate panels in: a column of them if all share the panels, or each one's own.

    Also yields the rows as an index, to pair with one for the panels' cells.
    """
    if not integrands.shared:
        yield panels.row[None], panels.row
        return
    size = max(2**19 // (len(panels.row) * points), 1)
    for first in range(0, integrands.rows, size):
        rows = np.arange(first, min(first + size, integrands.rows))[:, None]
        yield rows, rows
