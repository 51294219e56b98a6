"""The ladder of the stencil. A rung has about twice the nodes of the last, where they are needed.

An answer is vouched for once three rungs have shown how quickly it converges. Members that would
need too much work are left to finite volumes.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from fpgpu.accuracy import comparison
from fpgpu.accuracy.estimate import estimate
from fpgpu.accuracy.high_order import report, smoothness
from fpgpu.accuracy.refine import refine
from fpgpu.accuracy.window import CRAMPED, confirmed, window_errors
from fpgpu.arrays import Array
from fpgpu.assembly.equation import Equation
from fpgpu.errors import FpgpuError
from fpgpu.grid.differences import FEWEST_NODES, RADIUS
from fpgpu.job.context import Context
from fpgpu.job.job import Declined, Job, Solved
from fpgpu.linalg.chains import can_factor
from fpgpu.quantities import declared as q
from fpgpu.quantities.quantity import CELLS, Answer, Part, tabulate, take
from fpgpu.stencil.equation import NodalEquation

_FIRST_NODES = 24**2  # Free: in all, unless an axis would have too few
_GROWTH = 2.25  # Measured: of their number, from rung to rung
_LEAST_POWER = 0.35  # Free: a smooth axis still grows by this power of the roughest one's ratio,
_LEAST_LAST = 0.4  # Free: and a last rung that is cut to the budget by this power of the usual.
_ORDER = 6.0  # Derived: of the stencil
_BELIEVED_ORDER = 3.5  # Free: at most, for an error of low order may hide below the others
_LEAST_ORDER = 0.5  # Free: and at least
_HIGH_ORDER = 2.5  # Free: from here on finite volumes would do no better.
_SAFETY = 0.8  # Free: an estimate must lie this far below the accuracy.
_RESOLVED = 0.1  # Free: below this error, the order that is seen will last.
_MOST_NODES = 1_200_000  # Free: whose matrix takes 250 MB,
_MOST_FACTORED = 42_000  # Measured: or whose factors take 600 MB.
_NODES_AT_ONCE = 2**20  # Free: over all members of a block
_MOST_FAILURES = 3  # Free: rungs on which the solve fails, for it may need more nodes


class Budget(NamedTuple):
    """Seconds on one core for a member, as its work suggests them.

    Past the `first`, it is asked whether the member `deserves` the `most`. If the stencil
    `insists`, it reports its best answer in any case.
    """

    first: float
    most: float
    deserves: Callable[[Equation], Array]
    insists: bool = False


def vouched(job: Job, context: Context, equation: Equation, budget: Budget) -> Iterator[Part]:
    """The answers of those members of a block for which the stencil vouches."""
    ndim = equation.grid.ndim
    counts = (max(round(_FIRST_NODES ** (1 / ndim)), FEWEST_NODES + 2),) * ndim
    try:
        if smoothness.roughness(NodalEquation.over(equation, counts)).jump and not budget.insists:
            return
    except FpgpuError:  # Finite volumes will say what is wrong.
        if not budget.insists:
            return
    first = _Rung(job, context, equation, budget, counts, None, np.arange(len(equation.block)))
    for rows, (kept, answer) in refine(first, len(equation.block)):
        if kept.size:
            yield rows[kept], answer


class _Rung:
    """`gaps` and `errors` are (member, quantity), once there are two rungs and three."""

    def __init__(
        self,
        job: Job,
        context: Context,
        plain: Equation,
        budget: Budget,
        counts: tuple[int, ...],
        before: "_Rung | None",
        rows: Array,
    ) -> None:
        self._job = job
        self._context = context
        self._plain = plain
        self._budget = budget
        self._counts = counts
        self._spent: float = before._spent if before else 0.0
        self._failures: int = before._failures if before else 0
        self._ratio = max(np.divide(counts, before._counts)) if before else 1.0
        self._deserving: Array | None = None
        if before and before._deserving is not None:
            self._deserving = before._deserving[rows]
        self._gaps: Array | None = None
        self._errors = np.full((len(rows), 1), np.inf)
        self._orders = np.full((2, len(rows)), _ORDER)  # As seen here, and on the rung before
        self._is_ruled_out = False
        self._heaped = np.inf
        earlier = before._solved.take(rows) if before and before._solved else None
        self._solved: Solved | None = self._solve(earlier)
        self._earlier = earlier
        if self._solved and earlier and before:
            self._compare(self._solved, earlier, before, rows)

    def _solve(self, earlier: Solved | None) -> Solved | None:
        equation = NodalEquation.over(self._plain, self._counts)
        job = self._job.aiming(most_seconds=self._budget.most)
        try:
            answer = job.task.solve(job, self._context, equation, earlier)
        except (Declined, FpgpuError) as error:
            self._failures += 1
            self._is_ruled_out = isinstance(error, Declined) and error.is_final
            if self._budget.insists and self._failures == _MOST_FAILURES:
                raise
            return None
        self._spent += equation.seconds
        return Solved(equation, answer)

    def _compare(self, solved: Solved, earlier: Solved, before: "_Rung", rows: Array) -> None:
        equation, answer = solved
        assert isinstance(equation, NodalEquation)
        self._judged = judged = q.judged(answer)
        coarse = report.on_nodes(earlier, equation.grid)
        distances = comparison.distances(judged, answer, coarse, equation.grid)
        self._gaps = gaps = tabulate(distances, len(rows))
        if before._gaps is None:
            return
        # A gap is this share of the coarser rung's error.
        shares = (1 - rung._ratio**-_BELIEVED_ORDER for rung in (self, before))
        seen = before._gaps[rows] / gaps * (next(shares) / next(shares))
        orders = np.nan_to_num(np.log(seen) / math.log(before._ratio), nan=_ORDER)
        is_function = np.array([CELLS in each.dims for each in judged])
        orders = np.where(is_function, np.minimum(orders, _ORDER), orders)  # Its gap cannot cancel.
        ratio = self._ratio
        found = estimate([gaps], [gaps * ratio**orders], [ratio**_ORDER], least=ratio**_LEAST_ORDER)
        believed = np.minimum(found.factor, ratio**_BELIEVED_ORDER)
        errors = found.error * (found.factor - 1) / (believed - 1)
        errors += tabulate([answer.get(each.error, 0.0) for each in judged], len(rows))
        unseen = smoothness.at_singular_walls(solved) * (not self._budget.insists or 0.0)
        self._heaped = float(np.min(np.nan_to_num(unseen)))
        # Mass that stays beside a singular wall as the nodes close in is infinite there.
        is_heap = self._heaped > max(_RESOLVED, before._heaped / self._ratio)
        unseen = np.nan_to_num(unseen, posinf=np.inf) + equation.missed
        if q.SETTLING in answer and q.SETTLING in coarse:
            damped = comparison.damped_away(self._job.request.times, answer, coarse)
            unseen = unseen + damped * (gaps[:, 0] < damped)
        self._is_ruled_out = bool(np.isinf(unseen).all() or is_heap)
        errors[:, 0] += unseen
        self._errors = np.nan_to_num(errors, nan=np.inf)
        members = np.arange(len(rows))
        leading = self._errors.argmax(axis=1)
        own = np.where(unseen > errors.max(axis=1) / 2, 1, orders[members, leading])
        self._orders = np.stack([own, before._orders[0, rows]])

    def verdict(self) -> tuple[Array, tuple[Array, Answer] | None]:
        """Of the members that do not go on, the result names those that are kept."""
        goal = self._job.target.goal
        error = self._errors.max(axis=1)
        done = error <= _SAFETY * goal
        answer = None
        if done.any() and self._solved:
            answer, error = self._reported(self._solved)
            done &= error <= goal
        going = ~done & self._may_go_on(error)
        # Where the budget ends, quick convergence is still better than finite volumes.
        best = (self._orders[0] >= _HIGH_ORDER) & (error < _RESOLVED) & self._is_deserving(~done)
        kept = done | (~going & (best | self._budget.insists) & (self._gaps is not None))
        if kept.any() and answer is None and self._solved:
            answer, error = self._reported(self._solved)
            kept &= done | (error < _RESOLVED) | self._budget.insists
        if going.all():
            return going, None
        rows = np.flatnonzero(kept)
        return going, (
            np.flatnonzero(kept[~going]),
            take(answer, rows) if answer and rows.size else {},
        )

    def _reported(self, solved: Solved) -> tuple[Answer, Array]:
        """With the errors that are only worth measuring on an answer that may be kept."""
        job = self._job
        equation = solved.equation
        assert isinstance(equation, NodalEquation) and self._earlier is not None
        errors = np.broadcast_to(self._errors, (len(self._errors), len(self._judged))).copy()
        extra = {}
        if equation.problem.unbounded:
            try:
                # As its own predecessor, a rung takes the same steps again.
                earlier = self._earlier
                rough = window_errors(job, self._context, earlier, earlier, self._judged)
                window = confirmed(rough, job, self._context, solved, solved, self._judged)
            except Declined:
                window = np.full(errors.shape, np.inf)
            errors += np.nan_to_num(window, nan=np.inf)
            extra[q.WINDOW_ERROR] = window.max(axis=1)
            self._is_ruled_out |= bool(
                (extra[q.WINDOW_ERROR] > CRAMPED * job.target.goal).all()
            ) and bool((extra[q.WINDOW_ERROR] > rough.max(axis=1) / 2).all())
        if any(smoothness.roughness(equation)):
            errors[:, 0] += 1
        answer, errors = report.reported(
            job, self._context, solved, self._earlier, self._judged, errors
        )
        return answer | extra, errors.max(axis=1)

    def _is_deserving(self, asked: Array) -> Array:
        """It is only found out once it matters."""
        if self._deserving is None and asked.any() and self._next_seconds() > self._budget.first:
            self._deserving = self._budget.deserves(self._plain)
        return np.zeros(1, bool) if self._deserving is None else self._deserving

    def _next_seconds(self, power: float = 1.0) -> float:
        """All that will be spent after one more rung, which grows by this power of the usual."""
        last = self._solved.equation.seconds if self._solved else 0.0
        counts = self._grown(power)
        ratios = np.divide(counts, self._counts)
        return float(self._spent + last * ratios.prod() * ratios.max())

    def _grown(self, power: float) -> tuple[int, ...]:
        sizes = smoothness.by_axis(self._solved) if self._solved else np.ones(len(self._counts))
        ratio = _GROWTH ** (power / len(sizes))
        ratios = np.maximum(ratio * (sizes / sizes.max()) ** (1 / _ORDER), ratio**_LEAST_POWER)
        return tuple(int(each) for each in np.ceil(np.round(ratios * self._counts, 6)))

    def _next_counts(self) -> tuple[int, ...] | None:
        """The most that the whole budget allows."""
        factors = not self._job.request.times.size and can_factor(self._counts, RADIUS)
        for power in np.linspace(1, _LEAST_LAST, 4).tolist():
            counts = self._grown(power)
            fits = math.prod(counts) <= (_MOST_FACTORED if factors else _MOST_NODES)
            if fits and self._next_seconds(power) <= self._budget.most:
                return counts
        return None

    def _may_go_on(self, error: Array) -> Array:
        budget = self._budget
        if self._is_ruled_out or self._failures >= _MOST_FAILURES or not self._next_counts():
            return np.zeros(len(error), bool)
        allowed = np.full(len(error), budget.first)
        allowed[:] = np.where(self._is_deserving(np.ones(1, bool)), budget.most, allowed)
        # At the order that is seen, the work grows as this power of the error that is removed.
        order = np.clip(self._orders.max(axis=0), _LEAST_ORDER, None)
        needed = self._spent * (error / self._job.target.goal) ** ((len(self._counts) + 1) / order)
        hopeless = (order < _HIGH_ORDER) & (error < _RESOLVED) & (needed > allowed)
        is_affordable = (self._next_seconds() <= allowed) | (allowed == budget.most)
        return np.asarray(is_affordable & ~(hopeless & (not budget.insists)))

    def pieces(self, going: Array) -> list[Array]:
        rows = np.flatnonzero(going)
        size = max(_NODES_AT_ONCE // math.prod(self._next_counts() or ()), 1)
        return [rows[first : first + size] for first in range(0, len(rows), size)]

    def finer(self, rows: Array) -> "_Rung":
        counts = self._next_counts()
        assert counts is not None
        plain = self._plain if len(rows) == len(self._errors) else self._plain.take(rows)
        return _Rung(self._job, self._context, plain, self._budget, counts, self, rows)
