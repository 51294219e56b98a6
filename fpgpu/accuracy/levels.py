"""The ladder of grids. Level k has 3ᵏ times the cells, and a member climbs as far as it needs."""

import contextlib
import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from fpgpu import limits
from fpgpu.accuracy import comparison, report
from fpgpu.accuracy.comparison import Comparison, compare, with_other_errors
from fpgpu.accuracy.estimate import LEAST_FACTOR, estimate, with_cancelled
from fpgpu.accuracy.order import (
    FACTORS,
    FIRST_ORDER,
    SECOND_ORDER,
    believed_factors,
    expected_factors,
    has_whole_orders,
    romberg_factors,
    unseen_at_returns,
)
from fpgpu.accuracy.refine import refine
from fpgpu.accuracy.window import confirmed, is_cramped, window_errors
from fpgpu.arrays import Array
from fpgpu.assembly.equation import Equation
from fpgpu.errors import FpgpuError, UnsettledFlux
from fpgpu.grid.axes import Grid
from fpgpu.grid.contrast import allowed_ratio
from fpgpu.job.context import Context
from fpgpu.job.job import Job, Solved
from fpgpu.limits import LINE, SPACE
from fpgpu.quantities import declared as q
from fpgpu.quantities.flags import Flag, raise_flag
from fpgpu.quantities.quantity import CELLS, Answer, Part, Quantity, tabulate, take

_UPWIND = (2.5, 3.5)  # Free: a factor in this range shows an error of first order.
_AFTER_FIRST_ORDER = 2.0  # Free: the factor that is believed for what is left without that error
_NEGLIGIBLE = 0.1  # Free: an error below this share of the largest says nothing of the order.
_SAFETY = 0.9  # Free: an estimate must lie this far below the accuracy, as it has an error too.
# Free, by kind of grid: cells on each axis of the first level
_FEWEST_TO_REFINE = {LINE: 81, SPACE: 27}
# Free, by kind of grid: what the last level may gain with extrapolation, at first order
_LEAST_HOPE = {LINE: 30, SPACE: 3}
_MOST_HOPE = {LINE: 3000, SPACE: 270}  # Free: and at second order
_CHEAPER_THAN_FRAME = 1e7  # Measured: cell updates that take about as long as setting a frame up
_CHEAP_LEVEL = 1e6  # Free: cell updates
_FAR_OFF = 0.05  # Free: a refined level with this error needs two more at the least.
_FEWEST_BELOW = 9  # Free: cells on each axis for each mode, on the level below the coarse one
SMALL_PLANE = 100**2  # Free: up to so many cells, one more level in the plane is cheap.
_VALUES_AT_ONCE = 2**17  # Free: values of the density that are refined at once, at the least


def refined(
    job: Job, context: Context, equation: Equation, grid: Grid | None = None
) -> Iterator[Part]:
    """The answers of a block, as accurate as the job asks. The ladder may start on any `grid`."""
    grid = grid or equation.grid
    while min(grid.shape) < _FEWEST_TO_REFINE[grid.kind] and may_refine(job, grid):
        grid = grid.fine
    if _starts_below(job, grid):
        grid = grid.coarse
    # A smooth start errs more, but regularly. The first trickle into a wall magnifies either error.
    smooth = job.extrapolates or (job.request.times.size > 0 and equation.problem.has_exit)
    base = equation.changed(grid=grid, report_grid=equation.grid, smooth_start=smooth)
    first = Solved(base, job.task.solve(job, context, base))
    return refine(Level.first(job, context.silent(), first), len(equation.block))


def _starts_below(job: Job, grid: Grid) -> bool:
    """Whether a grid is too large to refine, and so is best the last level and not the first."""
    if grid.kind == LINE or 3**grid.ndim * grid.size <= limits.REFINED_CELLS[SPACE]:
        return False
    if grid.regions and q.DENSITY in job.task.quantities(job):  # It cannot be interpolated.
        return False
    is_nested = not any(cells % 3 for cells in grid.shape)
    fixes_steps = job.method.dt is not None
    return is_nested and not fixes_steps and min(grid.shape) >= 3 * _FEWEST_TO_REFINE[SPACE]


class Level:
    """The answer on one grid, and how it compares with those on the grids before.

    Attributes
    ----------
    judged
        The quantities whose errors are measured, in the order of the columns below.
    gaps
        For each column of Romberg's table, the distances from the level before, as (member,
        quantity).
    errors
        The errors of the answer as it was solved, of Romberg's, and of that without its term of
        first order. A first level has only the first.
    coarser
        The table of the level before. On a first level it is the coarse level's own answer.
    window
        The part of each of the `errors` that the window of an infinite domain causes.
    """

    def __init__(
        self,
        job: Job,
        context: Context,
        solved: Solved,
        judged: list[Quantity],
        coarser: list[Answer],
    ) -> None:
        self.job = job
        self.context = context
        self.solved = solved
        self.judged = judged
        self.coarser = coarser
        self.gaps: list[Array] = []
        self.errors: list[Array] = []
        self.window: Array | None = None

    @classmethod
    def first(cls, job: Job, context: Context, solved: Solved) -> "Level":
        """Compare an answer with that of the paper's coarse level."""
        below = solved.equation.coarsened()
        checking = job.for_checking()
        try:
            coarse = Solved(below, job.task.solve(checking, context, below, solved))
        except UnsettledFlux:
            # A check that fails must not cost the answer. The plain flux always settles, and
            # errs more, so it overstates the error.
            below = below.changed(corrected=False)
            coarse = Solved(below, job.task.solve(checking, context, below))
        level = cls(job, context, solved, q.judged(solved.answer), [coarse.answer])
        if below.problem.unbounded:
            window = window_errors(checking, context, coarse, solved, level.judged)
            level._confirm_window(window, job, None)
        compared = level._compare(coarse)
        expected = expected_factors(job.request.times, solved, coarse, level.judged)
        gaps = compared.gaps
        if CELLS not in level.judged[0].dims:  # A number's gap can cancel, unlike a function's.
            is_number = [CELLS not in each.dims for each in level.judged]
            earlier = level._gap_below(checking, coarse) * is_number
            gaps = with_cancelled(gaps, earlier, SECOND_ORDER)
        errors = estimate([gaps], expected=expected).error
        errors[:, 0] += compared.at_walls  # The gap there hardly shrinks, so it counts in full.
        level.gaps = [compared.gaps]
        level.errors = [with_other_errors(errors, compared)]
        return level

    def _gap_below(self, job: Job, coarse: Solved) -> Array:
        """The gaps between the coarse level and the one below, or zeros if there is none."""
        equation = coarse.equation.coarsened()
        if min(equation.grid.shape) >= _FEWEST_BELOW * job.request.modes:
            with contextlib.suppress(FpgpuError):
                answer = job.task.solve(job, self.context, equation, coarse)
                floors = self.solved.answer | {each: coarse.answer[each] for each in self.judged}
                gaps = comparison.distances(self.judged, floors, answer, equation.grid)
                return np.minimum(tabulate(gaps, len(equation.block)), 1)
        return np.zeros((1, 1))

    def _confirm_window(self, coarser: Array, job: Job, previous: Solved | None) -> None:
        """`job` and `previous` are those that this level was solved with."""
        answer = self.solved.answer
        self.window = confirmed(coarser, job, self.context, self.solved, previous, self.judged)
        answer[q.WINDOW_ERROR] = self.window.max(axis=1)
        answer[q.IS_CRAMPED] = is_cramped(self.window, coarser, job.target.goal)

    def _compare(self, coarse: Solved) -> Comparison:
        job = self.job
        shares_steps = job.method.dt is not None and job.target.accuracy is None
        backend = self.context.backend
        compared = compare(job, backend, self.judged, self.solved, coarse, shares_steps)
        if compared.tail_floor is not None:
            self.solved.answer[q.TAIL_FLOOR] = _highest_floor(
                compared.tail_floor, self.solved.answer
            )
        if self.window is None:
            return compared
        return compared._replace(known=compared.known + self.window)

    def finer(self, rows: Array) -> "Level":
        """Solve some of the members on the next grid."""
        job = self.job
        before = self.take(rows)
        if other := self._graded_grid or before._nearer_grid():
            equation = before.solved.equation.on(other, 0)
            again = Solved(equation, job.task.solve(job, self.context, equation))
            return Level.first(job, self.context, again)
        equation = before.solved.equation.refined()
        refining = job.for_refining()
        solved = Solved(equation, job.task.solve(refining, self.context, equation, before.solved))
        level = Level(job, self.context, solved, self.judged, before.table)
        if before.window is not None:
            level._confirm_window(before.window, refining, before.solved)
        compared = level._compare(before.solved)
        level.gaps = [compared.gaps]
        for ours, theirs in zip(level.table[1:], before.table[1:], strict=False):
            columns = comparison.distances(self.judged, ours, theirs, job.request.grid)
            level.gaps.append(tabulate(columns, len(rows)))
        factors = believed_factors(level._factors, equation, before.solved.equation.is_rough)
        follows = self.judged[0] is q.DENSITY
        cautious = factors is FACTORS and has_whole_orders(solved, job.request.times)
        plain, factor, romberg = estimate(
            level.gaps, before.gaps, factors, follows_first=follows, is_cautious=cautious
        )
        # Where drift rules, the first term is O(h). Two levels without it show what that leaves.
        upwind = (factor > _UPWIND[0]) & (factor < _UPWIND[1])
        upwind |= plain < _NEGLIGIBLE * plain.max(axis=1, keepdims=True)
        unknown = np.full(plain.shape, np.inf)
        is_number = CELLS not in self.judged[0].dims
        if is_number and len(before.gaps) == 1 and level._next_work < _CHEAP_LEVEL:
            romberg = None  # Its one gap may have cancelled, and a second costs little.
        left = plain
        if len(before.errors) > 1 and upwind.all(axis=1).any():
            pair = level._extrapolated(2), before._extrapolated(2)
            gaps = tabulate(comparison.distances(self.judged, *pair, job.request.grid), len(rows))
            left = np.minimum(plain, estimate([gaps], expected=_AFTER_FIRST_ORDER).error)
        errors = (plain, unknown if romberg is None else romberg, np.where(upwind, left, unknown))
        unseen = unseen_at_returns(equation)
        level.errors = [with_other_errors(each + unseen, compared) for each in errors]
        return level

    @cached_property
    def _factors(self) -> tuple[float, ...]:
        return romberg_factors(self.solved)

    @cached_property
    def _graded_grid(self) -> Grid | None:
        """More equal cells would help little at a singular wall, so it starts again on these."""
        return self.solved.equation.graded_grid() if len(self.errors) == 1 else None

    def _nearer_grid(self) -> Grid | None:
        """On a large plane, twice the cells on each axis if those should do, and next three times.

        That takes under half the work, but the ladder starts again there, with no extrapolation.
        """
        grid = self.solved.equation.grid
        reported = self.job.request.user_grid
        if grid.kind == LINE or self.job.method.dt or not may_refine(self.job, reported):
            return None
        if grid.size == 2**grid.ndim * reported.size:
            return grid.resized(3 / 2)
        if grid.size != reported.size or grid.size <= SMALL_PLANE or self.job.extrapolates:
            return None
        factors = np.clip(1 + self.gaps[0] / self.errors[0], LEAST_FACTOR, SECOND_ORDER)
        expected = np.nan_to_num(self.errors[0] / factors ** math.log(2, 3))
        return grid.resized(2) if expected.max() < _SAFETY * self.job.target.goal else None

    @cached_property
    def table(self) -> list[Answer]:
        """The answer on the reported grid, and then with ever more terms of the error removed."""
        return report.romberg_row(self.job, self.solved, self.coarser, self._factors)

    def take(self, rows: Array) -> "Level":
        """The same for some of the members."""
        if len(rows) == len(self.solved.equation.block):
            return self
        coarser = [take(each, rows) for each in self.coarser]
        part = Level(self.job, self.context, self.solved.take(rows), self.judged, coarser)
        part.window = None if self.window is None else self.window[rows]
        part.gaps = [each[rows] for each in self.gaps]
        part.errors = [each[rows] for each in self.errors]
        if "table" in vars(self):
            part.table = [take(each, rows) for each in self.table]
        return part

    def verdict(self) -> tuple[Array, Answer | None]:
        """Which members need the next level and may have it, and the answer of the others."""
        least = self.errors[0].max(axis=1)
        for errors in self.errors[1:]:
            least = np.minimum(least, errors.max(axis=1))
        going = self._goes_on(least)
        if going.all():
            return going, None
        answer, errors = self._best()
        error = errors.max(axis=1)
        if len(self.errors) > 1:  # The best that can be reported may be worse than the least.
            going = self._goes_on(error)
            if going.all():
                return going, None
        answer = report.with_errors(self.job, answer, self.judged, errors)
        missed = ~(error <= self.job.target.goal)
        if missed.any():
            raise_flag(answer, Flag.OUT_OF_BUDGET, missed)
            answer[q.STOPPED_EARLY] = self._stops_early(error)
        return going, take(answer, np.flatnonzero(~going)) if going.any() else answer

    def _goes_on(self, error: Array) -> Array:
        goal = self.job.target.goal
        grid = self.solved.equation.grid
        going: Array = ~(error <= _SAFETY * goal)
        if self.window is not None:  # More cells are no use where the window's error leads.
            going &= ~(self.solved.answer[q.IS_CRAMPED] & (2 * self.window.max(axis=1) >= error))
        if not going.any() or self._graded_grid:
            return going
        if self._is_last_but_one:  # The last level costs the most, and must have a chance.
            first_order = self.gaps[0].max(axis=1) < SECOND_ORDER / 2 * self.errors[0].max(axis=1)
            hope = np.where(first_order, _LEAST_HOPE[grid.kind], _MOST_HOPE[grid.kind])
            going &= np.minimum(error, self.gaps[0].max(axis=1)) < hope * goal
        return np.asarray(going & self.affordable() & ~self._stops_early(error))

    @property
    def _is_last_but_one(self) -> bool:
        grid = self.solved.equation.grid
        if grid.ndim > 1:  # Modes have no steps, and extrapolate so well that there is always hope.
            return grid.size > SMALL_PLANE and q.FREQUENCIES not in self.judged
        return 3 * self._next_work > limits.REFINED_WORK[LINE]

    @property
    def _next_work(self) -> float:
        """The most cell updates that a member would take on the next level."""
        equation, answer = self.solved
        grid = equation.grid
        return float(3**grid.ndim * grid.size * np.max(answer.get(q.NEXT_WORK, 1.0)))

    def _stops_early(self, error: Array) -> Array:
        """The members that are so far off that another frame should be tried first."""
        far_off = (error > _FAR_OFF) & (self.solved.equation.scheme.level > 0)
        job = self.job
        if not far_off.any() or self._next_work < _CHEAPER_THAN_FRAME:
            return np.zeros_like(far_off)
        return np.asarray(far_off & (job.target.is_trial or job.may_follow))

    def _best(self) -> tuple[Answer, Array]:
        """The most accurate answer on the reported grid, and its errors."""
        equation, answer = self.solved
        if equation.grid is self.job.request.grid:
            return answer, self.errors[0]
        best = report.carried(self.job, self.context, self.solved.masses, self.table[0])
        errors = self.errors[0]
        for kind, theirs in enumerate(self.errors[1:], 1):
            # Of two answers with the same estimate, the extrapolated one is the better.
            better = theirs.max(axis=1) <= errors.max(axis=1)
            if not better.any():
                continue
            other = report.carried(
                self.job, self.context, self.solved.masses, self._extrapolated(kind)
            )
            if q.CELL_MEANS in other:  # Centre values that miss the density say nothing of it.
                means = np.asarray(other[q.CELL_MEANS])
                better &= ~means.reshape(len(means), -1).any(axis=1)
            errors = np.where(better[:, None], theirs, errors)
            best = report.chosen(better, other, best)
        errors = errors.copy()
        errors[:, 0] = np.maximum(errors[:, 0], np.asarray(best.get(q.RESCALED, 0.0)))
        return best | {q.REFINEMENT: np.full(1, max(equation.scheme.level, 1), np.int8)}, errors

    def _extrapolated(self, kind: int) -> Answer:
        """The answer that `errors[kind]` belongs to."""
        table = self.table
        if kind == 2:
            return report.extrapolated(table[0], self.coarser[0], FIRST_ORDER)
        if self.job.measures_tails and len(table) > 2:
            floor = self.context.backend.contrast(
                table[-1][q.DENSITY],
                table[-2][q.DENSITY],
                self.job.request.grid.volumes,
                allowed_ratio(FIRST_ORDER),
            ).tail_floor
            assert floor is not None
            return table[-1] | {q.TAIL_FLOOR: _highest_floor(floor, table[-1])}
        return table[-1]

    def affordable(self) -> Array:
        """Which members may go on to the next finer grid."""
        equation, answer = self.solved
        grid = equation.grid
        members = len(equation.block)
        if (
            self.job.target.accuracy
            and grid.size > self.job.request.user_grid.size
            and self._nearer_grid()
        ):
            grid = grid.resized(1 / 2)
        if not may_refine(self.job, grid) or any((a.widths <= 0).any() for a in grid.fine.axes):
            return np.zeros(members, bool)
        work = grid.fine.size * np.asarray(answer.get(q.NEXT_WORK, 1.0))
        return np.broadcast_to(work <= limits.REFINED_WORK[grid.kind], members)

    def pieces(self, going: Array) -> list[Array]:
        """The rows that are `going`, few enough at a time for the next grid."""
        rows = np.flatnonzero(going)
        if self._graded_grid:
            return [rows]
        values = max(_VALUES_AT_ONCE, self.context.backend.capacity.block_cells)
        size = max(values // _finer_values(self.job, self.solved.equation.grid), 1)
        return [rows[first : first + size] for first in range(0, len(rows), size)]


def _highest_floor(floor: Array, answer: Answer) -> Array:
    """The tail floor that the cells cause, or the integrator's if that is higher."""
    return np.maximum(floor, answer[q.TIME_TAIL_FLOOR]) if q.TIME_TAIL_FLOOR in answer else floor


def _finer_values(job: Job, grid: Grid) -> int:
    return int(3**grid.ndim * grid.size * max(job.request.times.size, 1))


def may_refine(job: Job, grid: Grid) -> bool:
    """Whether the next finer grid is within the limits."""
    cells = 3**grid.ndim * grid.size
    if cells <= job.request.grid.size:  # The result is as large.
        return True
    within = cells <= min(limits.REFINED_CELLS[grid.kind], job.target.most_cells)
    return bool(within and _finer_values(job, grid) <= limits.REFINED_VALUES)
