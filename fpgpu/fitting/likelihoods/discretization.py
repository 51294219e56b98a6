"""Log densities on cells, steps and nodes that stay fixed, and their measured error."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fpgpu import limits
from fpgpu.accuracy.estimate import correction, estimate
from fpgpu.accuracy.refine import refine
from fpgpu.arrays import Array
from fpgpu.fitting.likelihoods.interpolation import (
    FEWEST_INTERVALS,
    Interpolation,
    distinct_rows,
    interpolations,
)
from fpgpu.fitting.likelihoods.members import Points, picked, size_of

FLOOR = -690.0  # Derived: the least log density. Floats end soon below it.
DEEP_FLOOR = -1e12  # Free: the same for rows that are followed in their logarithms
_NEAR_FLOOR = 50  # Free: a row that is within this of its floor has met it.
_ROWS_FOR_AN_OUTLIER = 200  # Free
_FEWEST_WITH_OUTLIER = 4  # Free: rows
_TABLE_VALUES = 2**23  # Free: values that are held at once
_CORRECTION = 1.0  # Free: a larger correction of a log density shows that the grid is too coarse,
_CORRECTION_SHARE = 0.05  # Free: once this share of the value has been allowed for too.
_FACTOR = 4.0  # Derived: halving the cells and the steps shrinks an error of second order fourfold.
_CREDITED_FACTOR = 4.0  # Free: half of the eightfold that an extrapolated answer gains at the least
_WORTH_MENDING = 0.25  # Free: no error below this share of one that cannot be mended is refined.
_WORK_FOR_A_ROW = 100_000  # Free: cell updates that each row adds to the budget


def most_unscored(rows: int) -> int:
    """So many of all rows may be too far out to score, and still be outliers."""
    return max(rows // _ROWS_FOR_AN_OUTLIER, 1) * (rows > _FEWEST_WITH_OUTLIER)


def logarithm(values: Array) -> Array:
    """Of the size of `values`, for on long steps BDF2 gives far tails either sign."""
    return np.asarray(np.log(np.maximum(np.abs(values), np.exp(FLOOR))))


class RowGroup(ABC):
    """Some `rows` that share cells and steps. Their `columns` differ, and are interpolated.

    Each `level` halves the cells and the steps, and each `fineness` the spacing of the nodes.

    Attributes
    ----------
    places
        Where its rows stand among all those of a fit.
    renamed
        If it reads only some of a fit's parameters: their names, by those that it knows them by.
    averages
        Whether `fineness` also refines a rule that averages over some law.
    """

    floor = FLOOR
    renamed: dict[str, str] | None = None
    averages = False

    def __init__(
        self, rows: Array, columns: Points, intervals: dict[str, float] | None = None
    ) -> None:
        self.rows = self.places = rows
        self.columns = columns
        self.level = 0
        self.fineness = 0
        self._intervals = dict.fromkeys(columns, float(FEWEST_INTERVALS)) | (intervals or {})
        self._interpolations: dict[int, list[Interpolation]] = {}

    @abstractmethod
    def read(
        self, points: Points, interpolation: Interpolation, level: int, fineness: int
    ) -> Array:
        """The log densities of the interpolation's rows, as (point, row)."""

    @abstractmethod
    def costs(self, level: int) -> tuple[int, int]:
        """The cell updates of one member, and the values that are kept of it."""

    def interpolations(self, fineness: int) -> list[Interpolation]:
        """The members that stand for the rows."""
        if fineness not in self._interpolations:
            intervals = {name: each * 2**fineness for name, each in self._intervals.items()}
            self._interpolations[fineness] = interpolations(self.columns, len(self.rows), intervals)
        return self._interpolations[fineness]

    def forget_others(self) -> None:
        """Keep only what the present level and fineness need, as stencils are large."""
        self._interpolations = {self.fineness: self.interpolations(self.fineness)}
        for interpolation in self._interpolations[self.fineness]:
            for level in set(interpolation.readings) - {self.level, self.level + 1}:
                del interpolation.readings[level]

    def on_level(self, points: Points, level: int, fineness: int) -> Array:
        """The log densities on one grid. A point that cannot be solved has NaN."""
        same: Array | slice = slice(None)
        if self.renamed is not None:
            own = {name: points[each] for name, each in self.renamed.items()}
            distinct, same = distinct_rows(own, size_of(points))
            points = picked(own, distinct)
        logs = np.empty((size_of(points), len(self.rows)))
        for interpolation in self.interpolations(fineness):
            held = interpolation.size * self.members(fineness) * self.costs(level)[1]
            size = max(_TABLE_VALUES // held, 1)
            for first in range(0, len(logs), size):
                batch = slice(first, first + size)
                with np.errstate(all="ignore"):
                    logs[batch, interpolation.rows] = self.read(
                        picked(points, batch), interpolation, level, fineness
                    )
        return np.maximum(logs, self.floor)[same]

    def __call__(self, points: Points, finer: int = 0) -> Array:
        """The same from its present level and the next."""
        coarse, fine = (
            self.on_level(points, self.level + finer + k, self.fineness + finer) for k in (0, 1)
        )
        return _extrapolated(coarse, fine, self.floor)

    def members(self, fineness: int) -> int:
        """How many are solved for each node, to average over the parameters that vary."""
        return 1

    def affords(self, level: int, fineness: int) -> bool:
        """Whether one point on such a grid is within the budget."""
        work, held = self.costs(level)
        nodes = sum(each.size for each in self.interpolations(fineness)) * self.members(fineness)
        budget = limits.FIT_WORK + _WORK_FOR_A_ROW * len(self.rows)
        return work <= limits.FIT_WORK and work * nodes <= budget and held <= _TABLE_VALUES


def _extrapolated(coarse: Array, fine: Array, floor: float) -> Array:
    """Richardson's extrapolation of each row, for second order and a ratio of two."""
    most = _CORRECTION + _CORRECTION_SHARE * np.abs(fine)
    return np.asarray(
        np.maximum(fine + np.clip(correction(fine, coarse, _FACTOR), -most, most), floor)
    )


class Measured(NamedTuple):
    """Log densities as (point, row), and for each point the error of their sum."""

    logs: Array
    error: Array
    unrefined: Array  # Each point's sum at the present levels
    unscored: Array  # The rows that have met their floor


class Discretization:
    """All rows, in groups. It is smooth in the parameters, so differences give true slopes."""

    def __init__(self, row_groups: list[RowGroup]) -> None:
        self.groups = row_groups
        self._rows = sum(len(group.rows) for group in row_groups)

    def __call__(self, points: Points, finer: int = 0) -> Array:
        """The log densities, as (point, row)."""
        logs = np.empty((size_of(points), self._rows))
        for group in self.groups:
            logs[:, group.places] = group(points, finer)
        return logs

    def roughly(self, points: Points, finer: int = 0) -> Array:
        """The same on the finer of the two grids alone, which takes about half the time."""
        logs = np.empty((size_of(points), self._rows))
        for group in self.groups:
            logs[:, group.places] = group.on_level(
                points, group.level + finer + 1, group.fineness + finer
            )
        return logs

    def refine(self, points: Points, allowed: Callable[[Array], Array | float]) -> Measured:
        """Refine the worst group until the error is what is `allowed`, given the log-likelihoods.

        The answer is that of the next finer level, which measures this one.
        """
        probes = [_Probe(group, points) for group in self.groups]
        ((_, measured),) = refine(_Rung(probes, allowed, self._rows), size_of(points))
        for group in self.groups:
            group.forget_others()
        return measured


class _Rung:
    """All groups at their present levels. The points share those, so they go on together."""

    def __init__(
        self, probes: list["_Probe"], allowed: Callable[[Array], Array | float], rows: int
    ) -> None:
        self._probes = probes
        self._allowed = allowed
        changes = [each.changes() for each in probes]
        logs = np.empty((len(changes[0][0]), rows))
        unscored = np.empty(logs.shape, bool)
        for probe, (best, *others) in zip(probes, changes, strict=True):
            logs[:, probe.group.places] = best
            unscored[:, probe.group.places] = met = best < probe.group.floor + _NEAR_FLOOR
            for change in others:
                change[met] = 0
        error = sum(_error(np.hstack([each[kind] for each in changes])) for kind in (1, 2))
        unrefined = sum((best - a - b).sum(axis=1) for best, a, b in changes)
        self._measured = Measured(logs, np.asarray(error), np.asarray(unrefined), unscored)
        # The sum of a point with many impossible rows needs no digits.
        possible = unscored.sum(axis=1) <= most_unscored(rows)
        excess = np.nan_to_num(error / allowed(logs.sum(axis=1))) * possible
        # For the worst point, as (group, whether from the grid or from the nodes)
        errors = np.array(
            [[_error(each)[excess.argmax()] for each in pair] for _, *pair in changes]
        )
        self._mendable = errors * [[each.affords(1, 0), each.affords(0, 1)] for each in probes]
        self._goes_on = excess.max() > 1 and self._mendable.max() > _WORTH_MENDING * errors.max()

    def verdict(self) -> tuple[Array, Measured | None]:
        going = np.full(len(self._measured.logs), self._goes_on)
        return going, None if self._goes_on else self._measured

    def pieces(self, going: Array) -> list[Array]:
        return [np.flatnonzero(going)]

    def finer(self, rows: Array) -> "_Rung":
        index, kind = np.unravel_index(self._mendable.argmax(), self._mendable.shape)
        group = self._probes[index].group
        group.level += int(kind == 0)
        group.fineness += int(kind == 1)
        group.forget_others()
        return _Rung(self._probes, self._allowed, self._measured.logs.shape[1])


def _error(changes: Array) -> Array:
    """Rows' changes may cancel in the sum by chance, and still move the optimum."""
    gap = np.abs(changes.sum(axis=1)) + np.linalg.norm(changes, axis=1)
    return estimate([gap], expected=_CREDITED_FACTOR).error


class _Probe:
    """A group's answers at fixed points, of which none is computed twice."""

    def __init__(self, group: RowGroup, points: Points) -> None:
        self.group = group
        self._points = points
        self._known = dict[tuple[int, int], Array]()

    def _logs(self, level: int, fineness: int) -> Array:
        keys = [(each, fineness) for each in (level, level + 1)]
        for key in keys:
            if key not in self._known:
                self._known[key] = self.group.on_level(self._points, *key)
        coarse, fine = (self._known[key] for key in keys)
        return _extrapolated(coarse, fine, self.group.floor)

    def changes(self) -> tuple[Array, Array, Array]:
        """The best answer, and what a finer grid and finer nodes each added to it."""
        level = self.group.level
        fineness = self.group.fineness
        own = self._logs(level, fineness)
        exact = all(each.exact for each in self.group.interpolations(fineness))
        exact &= not self.group.averages
        by_grid = self._logs(level + 1, fineness) - own
        by_nodes = 0 * own if exact else self._logs(level, fineness + 1) - own
        return own + by_grid + by_nodes, by_grid, by_nodes

    def affords(self, levels: int, fineness: int) -> bool:
        """Whether the group could be measured after so much refining."""
        return self.group.affords(self.group.level + levels + 2, self.group.fineness + fineness)
