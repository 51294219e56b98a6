"""One solve among those on ever finer grids, with its error and Romberg's extrapolation.

Level k has 3ᵏ times the cells, and as many times the steps. If the error shrinks g-fold from one
level to the next, two answers that lie d apart leave the finer with the error d/(g − 1), and
(g·fine − coarse)/(g − 1) removes it. A gain is believed only as far as a third level bears it out.
"""

import dataclasses
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fpgpu import limits
from fpgpu.arrays import Array, typed
from fpgpu.assembly.currents import currents
from fpgpu.assembly.equation import Equation
from fpgpu.grid.axes import Grid
from fpgpu.grid.resampling import interpolate
from fpgpu.tasks import comparison
from fpgpu.tasks.comparison import FIRST_ORDER, SECOND_ORDER, l1_norm, worst
from fpgpu.tasks.context import Context
from fpgpu.tasks.fields import Fields, take
from fpgpu.tasks.job import Job

# The gains of the error's terms in h² and τ², in τ³, and in the fourth powers
_GAINS = (9.0, 27.0, 81.0)
# A gain in this range shows that the first term rules. The second then rules the first
# extrapolation, and half of its gain is believed until that is seen too.
_REGULAR, _CAUTION = (6.0, 13.0), 0.5
_UPWIND, _NEGLIGIBLE = (2.5, 3.5), 0.1
# The least gain that is believed, whatever the levels show
LEAST_GAIN = 1.25
# The gains expected of a rough coefficient, and of numbers that depend on a singular wall
_ROUGH_GAIN, _SINGULAR_GAIN = 5.0, 2.5
# A density is extrapolated in its logarithm, except where two levels differ by this factor.
_FAR_APART = 7.0
# Values of the density, over members and outputs, that are refined at once, or a block's worth
_VALUES_AT_ONCE = 2**17
_FACE_AXES = {"current": 0, "current_x": 0, "current_y": 1}


@dataclass(frozen=True)
class Level:
    """The fields on one grid, and how they compare with those on the grids before.

    `gaps[j]` is the distance between column j of this level's and the last level's `table`, as
    (member, quantity). The first quantity is the density, if there is one. `errors[k]` are those of
    `answer(k)`.
    """

    job: Job
    equation: Equation
    fields: Fields
    gaps: list[Array]
    errors: list[Array]
    coarser: list[Fields]  # The table of the level before, or the coarse level's own fields

    @classmethod
    def first(cls, job: Job, context: Context, equation: Equation, fields: Fields) -> "Level":
        """Compare the fields on the equation's grid with those of the paper's coarse level."""
        task, below = job.task, equation.coarsened()
        coarse = task.solve(job.for_checking(), context.silent(), below)
        gaps, near_walls = _compare(job, equation, fields, below.grid, coarse)
        gain = np.reshape(task.expected_gain(job, below, coarse), (-1, 1)) + 0 * gaps
        if equation.scheme.corrected:
            gain = np.maximum(gain, _smoothness(fields, equation.grid, coarse, below.grid))
        if equation.is_rough:
            gain = np.minimum(gain, _ROUGH_GAIN)
        if equation.singular_walls:
            gain[:, "density" in fields :] = FIRST_ORDER if "density" in fields else _SINGULAR_GAIN
        errors = gaps / (gain - 1)
        if near_walls is not None:
            errors[:, 0] += near_walls
        errors = _with_other_errors(job, equation, fields, gaps, errors)
        return cls(job, equation, fields, [gaps], [errors], [coarse])

    @property
    def is_regular(self) -> Array:
        """On a first level, the members so smooth that their error is surely of second order."""
        if "density" not in self.fields or not self.coarser:
            return np.zeros(1, bool)
        grid, gaps, errors = self.equation.grid, self.gaps[0][:, 0], self.errors[0][:, 0]
        smooth = _smoothness(self.fields, grid, self.coarser[0], grid.coarse)
        return typed((gaps > _REGULAR[0] * errors) & (np.reshape(smooth, -1) > _REGULAR[0]))

    def finer(self, context: Context) -> "Level":
        """Solve on the next finer grid."""
        job, equation = self.job, self.equation.refined()
        fields = job.task.solve(job.for_refining(), context.silent(), equation)
        gaps = [_compare(job, equation, fields, self.equation.grid, self.fields)[0]]
        level = Level(job, equation, fields, [], [], self.table)
        for ours, theirs in zip(level.table[1:], self.table[1:], strict=False):
            gaps.append(_stacked(_reported_gaps(job, ours, theirs), len(equation.block)))

        shown = [np.nan_to_num(a / b) for a, b in zip(self.gaps, gaps, strict=False)]
        plain = gaps[0] / (np.clip(shown[0], LEAST_GAIN, SECOND_ORDER) - 1)
        extrapolated = plain + gaps[0] / (SECOND_ORDER - 1)
        if len(gaps) > 1:
            gain = FIRST_ORDER if equation.is_rough else _CAUTION * _GAINS[1]
            error = gaps[1] / (gain - 1)
            if len(shown) > 1:
                error = gaps[1] / (np.clip(shown[1], LEAST_GAIN, _GAINS[1]) - 1)
                third = np.minimum(error, gaps[2] / (_GAINS[2] - 1))
                error = np.where(
                    (shown[1] > _CAUTION * _GAINS[1]) & (not equation.is_rough), third, error
                )
            regular = (shown[0] > _REGULAR[0]) & (shown[0] < _REGULAR[1])
            if "density" in fields:  # A moment's first term may cancel, but it follows the density.
                regular |= regular[:, :1] & (plain <= plain[:, :1])
            extrapolated = np.where(regular, error, extrapolated)
        # Where drift rules, the first term is O(h). Removing it leaves less, by an unknown amount.
        upwind = (shown[0] > _UPWIND[0]) & (shown[0] < _UPWIND[1])
        upwind |= plain < _NEGLIGIBLE * plain.max(axis=1, keepdims=True)
        level.gaps.extend(gaps)
        for each in (
            plain,
            extrapolated,
            np.where(upwind, plain * (1 - _NEGLIGIBLE / 100), np.inf),
        ):
            level.errors.append(_with_other_errors(job, equation, fields, gaps[0], each))
        return level

    def affordable(self) -> Array:
        """Which members may go on to the next finer grid."""
        job, grid, members = self.job, self.equation.grid, len(self.equation.block)
        if not may_refine(job, grid) or any((axis.widths <= 0).any() for axis in grid.fine.axes):
            return np.zeros(members, bool)
        work = job.task.work(job, grid.fine, self.fields)
        return np.broadcast_to(np.less_equal(work, limits.REFINED_WORK[grid.ndim]), members)

    def pieces(self, context: Context, chosen: Array) -> list[Array]:
        """The rows that are `chosen`, few enough at a time for the next finer grid."""
        values = max(_VALUES_AT_ONCE, context.backend.capacity.block_cells)
        rows, size = (
            np.flatnonzero(chosen),
            max(values // _finer_values(self.job, self.equation.grid), 1),
        )
        return [rows[first : first + size] for first in range(0, len(rows), size)]

    def answer(self, kind: int) -> Fields:
        """On the reported grid: 0 as solved, 1 by Romberg, 2 without its error of first order."""
        if kind == 2:
            return _extrapolated(self.job, self.table[0], self.coarser[0], FIRST_ORDER)
        if kind == 1 and self.job.measures_tails and len(self.table) > 2:
            *_, before, last = (each["density"] for each in self.table)
            return self.table[-1] | {"tail_floor": comparison.tail_floor(last, before, FIRST_ORDER)}
        return self.table[-kind]

    def take(self, rows: Array) -> "Level":
        """The same for some of the members."""
        if len(rows) == len(self.equation.block):
            return self
        part = dataclasses.replace(
            self,
            equation=self.equation.take(rows),
            fields=take(self.fields, rows),
            gaps=[each[rows] for each in self.gaps],
            errors=[each[rows] for each in self.errors],
            coarser=[take(each, rows) for each in self.coarser],
        )
        if "table" in vars(self):
            vars(part)["table"] = [take(each, rows) for each in self.table]
        return part

    @cached_property
    def table(self) -> list[Fields]:
        """The fields on the reported grid, and then with ever more terms of the error removed."""
        job, grid = self.job, self.equation.grid
        fields = self._with_currents(self.equation, self.fields)
        row, coarser = [_resampled(job, fields, grid, job.grid)], self.coarser
        if self.equation.scheme.level == 0:
            if any(cells % 3 for cells in grid.shape):
                return row
            # The coarse level is interpolated as a difference, which is small and smooth.
            coarse = self._with_currents(self.equation.coarsened(), coarser[0])
            shared = _resampled(job, fields, grid, grid.coarse)
            change = {name: coarse[name] - shared[name] for name in _on_cells(coarse)}
            change = _resampled(job, change, grid.coarse, job.grid)
            coarser = [coarse | {name: row[0][name] + change[name] for name in change}]
        for gain, before in zip(_GAINS, coarser, strict=False):
            row.append(_extrapolated(job, row[-1], before, gain))
        return row

    def _with_currents(self, equation: Equation, fields: Fields) -> Fields:
        if "density" not in fields or self.job.keep != "all":
            return fields
        density = fields["density"]
        density = np.broadcast_to(density, (len(equation.block), *density.shape[1:]))
        return fields | currents(equation, self.job.times, density)


def _smoothness(fine: Fields, grid: Grid, coarse: Fields, coarser: Grid) -> Array | float:
    """The gain to expect of the corrected flux, which is of second order where u is smooth."""
    if "density" in fine:
        return comparison.smooth_gain(fine["density"], grid, coarse["density"], coarser)
    if "occupation" in fine:
        densities = fine["occupation"] / grid.volumes, coarse["occupation"] / coarser.volumes
        return comparison.smooth_gain(densities[0], grid, densities[1], coarser)
    return FIRST_ORDER


def _finer_values(job: Job, grid: Grid) -> int:
    return int(3**grid.ndim * grid.size * max(len(job.times), 1))


def may_refine(job: Job, grid: Grid) -> bool:
    """Whether the next finer grid is within the limits."""
    cells = 3**grid.ndim * grid.size
    return bool(
        cells <= limits.REFINED_CELLS[grid.ndim]
        and _finer_values(job, grid) <= limits.REFINED_VALUES
    )


def _on_cells(fields: Fields) -> list[str]:
    return [name for name in ("density", *_FACE_AXES) if name in fields]


def _resampled(job: Job, fields: Fields, source: Grid, target: Grid) -> Fields:
    moved = {
        name: interpolate(fields[name], source, target, _FACE_AXES.get(name))
        for name in _on_cells(fields)
    }
    if "least_density" in fields and source is not target:
        floor = np.where(fields["least_density"] < 0, -np.inf, 0)
        moved["density"] = np.maximum(moved["density"].T, floor).T
    return fields | moved


def _extrapolated(job: Job, fine: Fields, coarse: Fields, gain: float) -> Fields:
    found = dict(fine)
    for name in (*(each for each in job.task.numbers if each in fine), *_on_cells(fine)):
        linear = fine[name] + (fine[name] - coarse[name]) / (gain - 1)
        if name == "density":
            ratio = fine[name] / coarse[name]
            close = (ratio > 1 / _FAR_APART) & (ratio < _FAR_APART)
            positive = fine[name] * np.where(close, ratio, 1) ** (1 / (gain - 1))
            found[name] = np.where(fine["least_density"] < 0, linear.T, positive.T).T
        elif name == "mean" or name == "covariance" or name in _FACE_AXES:
            found[name] = linear
        else:  # A mass, a probability, a time or a rate must keep its sign.
            found[name] = np.where(linear * fine[name] > 0, linear, fine[name])
    return found


def _stacked(columns: list[Array], members: int) -> Array:
    return np.stack([np.broadcast_to(each, members) for each in columns], axis=1)


def _compare(
    job: Job, equation: Equation, fields: Fields, coarser: Grid, coarse: Fields
) -> tuple[Array, Array | None]:
    """The distances from the coarser solve, and the part of the density's at singular walls.

    The `fields` gain their "tail_floor".
    """
    columns, near_walls = job.task.distances(job, fields, coarse), None
    if "density" in fields:
        ours = comparison.on_coarser(fields["density"], equation.grid, coarser)
        change = ours - coarse["density"]
        columns = [worst(l1_norm(change, coarser) / fields["size"]), *columns]
        if walls := equation.singular_walls:
            near_walls = worst(comparison.beside_walls(change, coarser, walls) / fields["size"])
        if job.measures_tails:
            fields["tail_floor"] = comparison.tail_floor(ours, coarse["density"], SECOND_ORDER)
    return _stacked(columns, len(equation.block)), near_walls


def _reported_gaps(job: Job, fine: Fields, coarse: Fields) -> list[Array]:
    columns = job.task.distances(job, fine, coarse)
    if "density" not in fine:
        return columns
    return [worst(l1_norm(fine["density"] - coarse["density"], job.grid) / fine["size"]), *columns]


def _with_other_errors(
    job: Job, equation: Equation, fields: Fields, gaps: Array, errors: Array
) -> Array:
    """Add the error that step control left, and what the comparison was blind to."""
    unseen = job.task.unseen_error(job, equation)
    if "time_error" in fields:
        errors[:, 0] += fields["time_error"]
    if np.any(unseen):
        errors[:, 0] += np.where(gaps[:, 0] < unseen, unseen, 0)
    return errors
