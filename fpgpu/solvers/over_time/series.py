"""The series as an integrator: in one window of time if that will do, and else in many."""

from typing import Any

import numpy as np

from fpgpu.accuracy.refine import refine
from fpgpu.arrays import Array
from fpgpu.assembly.equation import Equation
from fpgpu.assembly.terms import NO_TIME
from fpgpu.backends.base import Integration
from fpgpu.job.context import Context
from fpgpu.job.job import DOUBLE, STEPS_SHARE, Declined, Job, Solved
from fpgpu.limits import LINE
from fpgpu.quantities import declared as q
from fpgpu.quantities.quantity import Answer, merged, take
from fpgpu.solvers.answers import trickle_share
from fpgpu.solvers.over_time.bounds import bounded, excess
from fpgpu.solvers.over_time.checkpoints import RATIO, Recorded
from fpgpu.solvers.over_time.growth import longest_window
from fpgpu.solvers.over_time.steps import fits_float32
from fpgpu.solvers.over_time.windows import Limits, march
from fpgpu.stepping.series import BEST_PRECISION, WIDEST, Design, expansion

_PRECISION = 1e-2  # Free: of the first try, as a share of tol. A digit costs under three solves.
_TAILS_PRECISION = 1e-10  # Free: for the tails' sake it is the accuracy squared, down to this.
_ACCEPTED = 0.25  # Free: the share of tol that the envelope may use, for it is not a strict bound
_WINDOW_COST = 4  # Free: in steps, a term in a window. Its envelope has one too, and both are kept.
_SAFE_WINDOW = 20  # Free: in coherence times
_FLOAT32_PRECISION = 1e-6  # Derived: a few epsilons. A finer series is summed in float64.
# Free: for each further try, the share of tol that its windows may use, and the longest of them
# as a share of the run. Shorter ones suit a trickle.
_MARCHES = ((_ACCEPTED, 1.0), (1e-4, 1 / 4), (0.0, 1 / 32))


class Series:
    """For a linear equation on a line that does not vary in time."""

    def accepts(self, job: Job, equation: Equation) -> bool:
        return job.sums_series

    def run(
        self, job: Job, context: Context, equation: Equation, previous: Solved | None
    ) -> Answer:
        if (
            job.target.accuracy
            and (share := job.target.accuracy * STEPS_SHARE[LINE]) < job.target.tol
        ):
            job = job.aiming(
                tol=share
            )  # Steps could not verify so small a tol, but the series can.
        recorded = Recorded.of(equation, job.request.times, _safe_window(equation))
        members = len(equation.block)
        count = int(previous.answer[q.TRIES].min()) if previous else 0
        count = max(count, int(job.request.times[-1] > longest_window(equation)))
        first = _Try(job, context, equation, recorded, count)
        return recorded.settled(equation, merged(list(refine(first, members)), members))


class _Try:
    """The first try is one window. Each later one marches, with ever shorter windows."""

    def __init__(
        self, job: Job, context: Context, equation: Equation, recorded: Recorded, count: int
    ) -> None:
        self._job = job
        self._context = context
        self._equation = equation
        self._recorded = recorded
        times = recorded.rising
        self._count = count
        signed = _signed(equation)
        members = len(equation.block)
        start = equation.start.masses
        if count:
            whole = Integration(equation.grid, start, members, times.size, job.method.cycle, DOUBLE)
            share, longest = _MARCHES[count - 1]
            longest = min(longest * times[-1], longest_window(equation))
            bounds = Limits(share * job.target.tol, _safe_window(equation), longest)
            found = march(job, context, equation, whole, times, bounds, signed)
        else:
            precision = _precision(job, equation)
            dtype = _float_type(job, equation, precision)
            whole = Integration(equation.grid, start, members, times.size, job.method.cycle, dtype)
            widest = RATIO if equation.can_circulate else WIDEST
            series = expansion(times, Design(precision, float(np.finfo(dtype).eps), widest))
            found = context.backend.expand(whole, equation.coefficients(), series, signed)
        self._answer = bounded(job, context, equation, *recorded.reordered(*found), signed)
        if count:
            self._answer[q.NEXT_WORK] *= _WINDOW_COST
        self._answer[q.TRIES] = np.array([count])

    def verdict(self) -> tuple[Array, Answer | None]:
        last_try = self._count == len(_MARCHES)
        going = ~(excess(self._job, self._answer, _ACCEPTED, last_try) <= 1)
        if not going.any():
            return going, self._answer
        if last_try:
            raise Declined(self._equation.block.index[going])
        return going, None if going.all() else take(self._answer, np.flatnonzero(~going))

    def pieces(self, going: Array) -> list[Array]:
        return [np.flatnonzero(going)]

    def finer(self, rows: Array) -> "_Try":
        equation = self._equation
        equation = equation if len(rows) == len(equation.block) else equation.take(rows)
        return _Try(self._job, self._context, equation, self._recorded, self._count + 1)


def _safe_window(equation: Equation) -> float:
    """A time over which no wave can hide from the envelope.

    A wave that turns very often in a window is wiped out, and so is its part of the envelope. In a
    shorter window it makes the terms grow. So the series must succeed for a row of ever longer
    times, from this one on: as checkpoints, or as windows.
    """
    return _SAFE_WINDOW * equation.coherence_time()


def _precision(job: Job, equation: Equation) -> float:
    """A flow is followed far below its last total, and the series must be as much finer.

    Whoever asks for more digits may be after a far tail, so those too come into reach.
    """
    problem = equation.problem
    share = _PRECISION
    if problem.has_exit or problem.loss_term is not None:
        share *= trickle_share(job.target.goal)
    for_tails = max(job.target.goal**2, _TAILS_PRECISION)
    return max(min(share * job.target.tol, for_tails), BEST_PRECISION)


def _float_type(job: Job, equation: Equation, precision: float) -> np.dtype[Any]:
    times = job.request.times
    if job.method.dtype == DOUBLE or precision < _FLOAT32_PRECISION:
        return DOUBLE
    return job.method.dtype if fits_float32(equation, times, times[[0, -1]]) else DOUBLE


def _signed(equation: Equation) -> Array:
    """The members whose density may rightly be negative."""
    signed = np.zeros(len(equation.block), bool)
    if equation.problem.is_fed:
        signed |= np.asarray(equation.start.masses.min(axis=1) < 0)
        signed |= equation.first_negative(NO_TIME, equation.source(NO_TIME)) == 0
    return signed
