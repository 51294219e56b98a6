"""Automatic BDF steps: halve a graded time grid until two runs agree at every output.

Comparing whole runs measures the error that the user gets, where a step-by-step controller only
bounds each step's share. It also keeps the fused loops busy on long spans of equal steps.
"""

import numpy as np

from fpgpu import limits
from fpgpu.accuracy.estimate import estimate
from fpgpu.accuracy.refine import refine
from fpgpu.arrays import Array, typed
from fpgpu.assembly.equation import Equation
from fpgpu.errors import ConvergenceError, FpgpuError, Restless
from fpgpu.job.context import Context
from fpgpu.job.job import DOUBLE, Job
from fpgpu.quantities import declared as q
from fpgpu.quantities.quantity import Answer, merged, take, worst
from fpgpu.solvers.over_time.checkpoints import Recorded
from fpgpu.solvers.over_time.steps import take_steps
from fpgpu.stepping.layout import coarsest_time_grid
from fpgpu.stepping.time_grid import TimeGrid

_SAFETY = 0.6  # Free: two runs accepted at this share of tol lie within tol of each other.
_MOST_OVERRUN = 2  # Free: no run is made if the coarsest has so many times the steps allowed.
_NEARLY_AGREE = 1e-3  # Free: runs this close have stalled on rounding
_NO_CLOSER = 0.9  # Free: if their distance shrinks by less than this,
_MOST_STALLS = 3  # Free: so many times.
_LAGGING = 0.75  # Free: a factor below this share of that in theory shows a lower order.
_SMALL_NUMBER_SLACK = 10  # Free: a number may err by so many times tol, relative to its own size.
_MOST_FEEDBACK_STEPS = 2**16  # Free: in one run of a density-dependent problem
_RETRIES = 3  # Free: how often its coarsest steps are cut fourfold, if a run fails


def by_halving(job: Job, context: Context, equation: Equation, graded: bool = True) -> Answer:
    """The answer to the job's `tol`, with the steps' error in each quantity."""
    times = job.request.times
    recorded = Recorded.of(equation, times)
    base = coarsest_time_grid(equation, times, recorded.times, job.method.max_dt, graded)
    # Steps that are too long for a feedback are unstable. A fault that outlasts them is real.
    for retries in range(_RETRIES if equation.problem.state_names else 0, -1, -1):
        try:
            answer = _refined(job, context, equation, base)
            break
        except FpgpuError as error:
            if isinstance(error, Restless) or not retries:
                raise
            base = base.with_counts(4 * base.counts)
    return recorded.settled(equation, answer)


def _refined(job: Job, context: Context, equation: Equation, base: TimeGrid) -> Answer:
    if base.steps > _MOST_OVERRUN * job.target.most_steps:
        raise ConvergenceError("The terms change too quickly for the steps that are allowed.")
    members = len(equation.block)
    parts = []
    for part in refine(_Run(job, context.silent(), equation, base, base), members):
        parts.append(part)
        context.report_progress(sum(len(rows) for rows, _ in parts))
    return merged(parts, members)


class _Run:
    """One pass through a time grid, and how it compares with the pass `before` it."""

    def __init__(
        self,
        job: Job,
        context: Context,
        equation: Equation,
        base: TimeGrid,
        time_grid: TimeGrid,
        before: "tuple[Answer, list[Array], Array] | None" = None,
    ) -> None:
        self._job = job
        self._context = context
        self._equation = equation
        self._base = base
        self._time_grid = time_grid
        self._answer = take_steps(job, context, equation, time_grid)
        members = len(equation.block)
        self._gaps: list[Array] = []
        self._stalls = np.zeros(members, int)
        self._unsettled = np.ones((members, time_grid.output_count), bool)
        if before:
            self._compare(*before)

    def _compare(self, coarser: Answer, earlier: list[Array], stalls: Array) -> None:
        job = self._job
        answer = self._answer
        equation = self._equation
        outputs = job.request.times.size
        steps = self._time_grid.steps
        distances = {}
        for each in q.judged(answer):
            values = np.fmax(each.distance(answer, coarser, equation.grid.volumes), 0.0)
            distances[each] = values.max(axis=2) if values.ndim > 2 else values
        gap = _share_of_all_mass(answer, coarser, distances[q.DENSITY])
        if 2 * steps * equation.grid.size <= limits.REFINED_WORK[equation.grid.kind]:
            # Each number is also followed relative to itself, as far as that can be afforded.
            for each in distances if job.target.accuracy else [q.DENSITY]:
                own = distances[each][:, :outputs] / _SMALL_NUMBER_SLACK
                gap[:, :outputs] = np.maximum(gap[:, :outputs], own)
        gap = np.asarray(gap)
        in_theory = 2.0**job.method.order
        error, factor, _ = estimate([gap], earlier, [in_theory])
        self._unsettled = (error > _SAFETY * job.target.tol) & (2 * steps <= job.target.most_steps)
        if earlier and (equation.scheme.corrected or equation.problem.correlation_term):
            # Such rates are not smooth in a density that is narrower than a cell. What that leaves
            # is small, hardly falls with the steps, and is reported as it is.
            self._unsettled &= ~((factor < _LAGGING * in_theory) & (gap < _NEARLY_AGREE / 2))
        if earlier:
            widest = gap.max(axis=1)
            stalled = (widest < _NEARLY_AGREE) & (widest > _NO_CLOSER * earlier[0].max(axis=1))
            self._stalls = stalls + stalled
        self._gaps = [gap]
        if not self._unsettled.any(axis=1).all():
            for each, values in distances.items():
                answer[each.error] = worst(estimate([values], expected=factor).error[:, :outputs])

    def verdict(self) -> tuple[Array, Answer | None]:
        going = np.asarray(self._unsettled.any(axis=1))
        if going.all():
            return going, None
        return going, take(self._answer, np.flatnonzero(~going)) if going.any() else self._answer

    def pieces(self, going: Array) -> list[Array]:
        return [np.flatnonzero(going)]

    def finer(self, rows: Array) -> "_Run":
        base = self._base
        whole = len(rows) == len(self._stalls)
        equation = self._equation if whole else self._equation.take(rows)
        # Outputs past the horizon have settled. Their steps shrink only as far as needed to
        # keep the grid graded, which is why a long run costs little more than a short one.
        horizon = base.recorded_times[self._unsettled.any(axis=0)].max()
        early = base.ends <= horizon
        halvings = self._time_grid.counts // base.counts * (1 + early)
        tapered = halvings[early][-1] * np.minimum(horizon / base.ends, 1)
        time_grid = base.with_counts(base.counts * np.maximum(halvings, tapered.astype(np.int64)))
        if self._stalls[rows].any() and self._job.method.dtype != DOUBLE:  # Rounding may be why.
            return _Run(
                self._job.using(dtype=DOUBLE), self._context, equation, base, self._time_grid
            )
        _refuse_more_steps(self._job, equation, time_grid.steps, self._stalls[rows])
        answer = self._answer if whole else take(self._answer, rows)
        before = answer, [each[rows] for each in self._gaps], self._stalls[rows]
        return _Run(self._job, self._context, equation, base, time_grid, before)


def _share_of_all_mass(answer: Answer, coarser: Answer, of_what_is_left: Array) -> Array:
    """The L1 distance in the cells and in what has left them, over all the mass in play."""
    moved = of_what_is_left * answer[q.SIZE]
    mass = answer[q.SIZE]
    if q.ABSORBED in answer:
        moved = moved + np.abs(answer[q.ABSORBED] - coarser[q.ABSORBED]).sum(axis=2)
        moved = moved + np.abs(answer[q.LOST] - coarser[q.LOST])
        mass = mass + np.abs(answer[q.ABSORBED]).sum(axis=2) + np.abs(answer[q.LOST])
    return typed(moved / mass.max(axis=1, keepdims=True))


def _refuse_more_steps(job: Job, equation: Equation, steps: int, stalls: Array) -> None:
    equation.block.refuse(
        (stalls >= _MOST_STALLS) | (steps > limits.STEPS),
        ConvergenceError,
        f"The time error is still above tol = {job.target.tol:g} with {steps // 2:,} steps, and "
        "more do not help. Raise tol, use scheme='bdf2', or give dt.",
    )
    if equation.problem.state_names and steps > _MOST_FEEDBACK_STEPS:
        raise equation.block.error(
            np.ones(1, bool),
            Restless,
            f"The density blows up, or changes too quickly for {steps // 2:,} steps to follow. Ask "
            "for earlier times, raise tol, or give dt.",
        )
