"""Steps of high order as an integrator. Each member slows down until its carried error is small."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from fpgpu import limits
from fpgpu.accuracy.refine import refine
from fpgpu.arrays import Array
from fpgpu.assembly.currents import currents
from fpgpu.assembly.equation import Equation
from fpgpu.assembly.feedback import Feedback
from fpgpu.assembly.programs.coupling import Coupling
from fpgpu.assembly.terms import NO_TIME
from fpgpu.backends.base import Integration
from fpgpu.errors import ConvergenceError, ProblemError
from fpgpu.job.context import Context
from fpgpu.job.job import DOUBLE, Declined, Job, Solved
from fpgpu.limits import LINE
from fpgpu.quantities import declared as q
from fpgpu.quantities.quantity import Answer, merged, take
from fpgpu.solvers.over_time.bounds import bounded, excess
from fpgpu.solvers.over_time.checkpoints import Recorded
from fpgpu.solvers.over_time.steps import fits_float32
from fpgpu.stepping.multistep import HIGHEST_ORDER, FormulaBatch
from fpgpu.stepping.operators import Operators, coupled_operators, scanned
from fpgpu.stepping.pacing import FIRST_PACE, Pacing, Plan

_SCOUTS = 5  # Free: members that choose the pace on the coarse level,
_SCOUTED_FROM = 8  # Free: if a block has more than these.
_SCOUTS_SHARE = 0.7  # Free: of tol, for the scouts, as the other members and cells may need more
_MARGIN = 1.5  # Measured: the carried error lags by a few steps, and may fall short by this.
_AIM = 0.6  # Free: the share of its allowed error that the next try aims at
_SLOWING = (0.3, 0.9)  # Free: the range of its pace, over the last one
_USUAL_TOL = 1e-4  # Free: the first pace suits this tol, and another changes it as order five does.
# Free: the first pace of an equation that holds its density, over the usual one
_COUPLED_PACE = 0.4
_ORDER_WITH_MEANS = 4  # Measured: these took the fewest steps on the tests' problems,
_ORDER_WITH_U = 3  # Measured: with means and with u,
_SHORT_STEPS_TOL = 2e-6  # Measured: unless tol is below this.
_SLOWEST = 1 / 200  # Free: at this share of the first pace, high order does not pay.
_WATCHED_OUTPUTS = 4  # Free: at which a blow-up is looked for. It does not undo itself.
_MOST_STEPS = 2**18  # Free: their formulas take 40 MB.
_STEP_COST = 4  # Free: in the cell updates of `limits.REFINED_WORK`
_FLOAT32_TOL = 5e-5  # Free: below this, rounding would drown the differences that give the error.


class Multistep:
    """For an equation on a line. Terms that hold the density must have a `Coupling`."""

    def accepts(self, job: Job, equation: Equation) -> bool:
        if (
            job.method.scheme == "auto"
            and equation.problem.state_names
            and not Coupling.of(equation)
        ):
            raise Declined(equation.block.index)  # All levels must take the same kind of steps.
        return job.method.scheme == "auto"

    def run(
        self, job: Job, context: Context, equation: Equation, previous: Solved | None
    ) -> Answer:
        members = len(equation.block)
        recorded: Recorded
        if previous:
            pacing, recorded = previous.answer[q.PACING][0]
            pace = float(previous.answer[q.PACE].min())
        else:
            recorded = Recorded.of(equation, job.request.times)
            pacing = Pacing(
                equation, recorded.rising, job.method.max_dt, job.target.tol, _order(job, equation)
            )
            pace = _first_pace(job) * (_COUPLED_PACE if equation.problem.state_names else 1)
        if members > _SCOUTED_FROM and not previous:
            scouts = equation.take(np.linspace(0, members - 1, _SCOUTS).astype(int)).coarsened()
            careful = job.aiming(tol=_SCOUTS_SHARE * job.target.tol)
            first = _Run(careful, context.silent(), scouts, recorded, pacing, pace)
            pace = min(float(answer[q.PACE][0]) for _, answer in refine(first, _SCOUTS))
        parts = refine(_Run(job, context, equation, recorded, pacing, pace), members)
        answer = merged(list(parts), members)
        answer[q.PACING] = np.empty(1, object)
        answer[q.PACING][0] = (pacing, recorded)
        return recorded.settled(equation, answer)


def _order(job: Job, equation: Equation) -> int:
    """An extrapolated density is stable only on short steps, and the more so at a high order."""
    names = equation.problem.state_names
    if not names or job.target.tol < _SHORT_STEPS_TOL:
        return HIGHEST_ORDER
    return _ORDER_WITH_U if "u" in names else _ORDER_WITH_MEANS


def _first_scale(equation: Equation) -> float:
    """The time in which the start changes, if the terms hold u.

    A linear equation forgets how its quick modes died. Through u they move the slow ones.
    """
    if "u" not in equation.problem.state_names:
        return np.inf
    masses = equation.start.masses
    flux = currents(equation, NO_TIME, masses[:, None] / equation.grid.volumes)[q.CURRENT][:, 0]
    rates = np.abs(np.diff(np.asarray(flux))).sum(axis=1) / np.abs(masses).sum(axis=1)
    rate = float(np.fmax.reduce(np.asarray(rates), initial=0.0))
    return 1 / rate if 0 < rate < np.inf else np.inf


def _first_pace(job: Job) -> float:
    return FIRST_PACE * float(min(job.target.tol / _USUAL_TOL, 1) ** (1 / HIGHEST_ORDER))


class _Run:
    """One pass at one pace."""

    def __init__(
        self,
        job: Job,
        context: Context,
        equation: Equation,
        recorded: Recorded,
        pacing: Pacing,
        pace: float,
    ) -> None:
        self._job = job
        self._context = context
        self._equation = equation
        self._recorded = recorded
        self._pacing = pacing
        self._pace = pace
        most_steps = limits.REFINED_WORK[LINE] / (_STEP_COST * equation.grid.size)
        plan = pacing.plan(pace, _first_scale(equation), min(most_steps, _MOST_STEPS))
        if plan is None:
            raise Declined(equation.block.index)
        self._excess = np.full(len(equation.block), np.inf)
        try:
            self._answer = self._solved(plan)
        except ProblemError:
            if not equation.problem.state_names:
                raise
            self._answer = {}  # The density has overshot what a term allows. BDF2 would say so.
            return
        self._answer[q.PACE] = np.array([pace])
        self._excess = np.nan_to_num(excess(job, self._answer, 1.0, last_try=False), nan=np.inf)

    def _solved(self, plan: Plan) -> Answer:
        job = self._job
        equation = self._equation
        context = self._context
        members = len(equation.block)
        steps = len(plan.times)
        dtype = job.method.dtype
        coupling = Coupling.of(equation) if equation.problem.state_names else None
        if dtype != DOUBLE and not (
            coupling is None
            and job.target.tol >= _FLOAT32_TOL
            and self._pace >= FIRST_PACE / 4
            and fits_float32(equation, plan.times, 1 / plan.formulas.shift)
        ):
            dtype = DOUBLE
        start = equation.start.masses
        count = self._recorded.times.size
        integration = Integration(equation.grid, start, members, count, job.method.cycle, dtype)
        signed = np.zeros(members, bool) | np.asarray(start.min(axis=1) < 0)

        def batches() -> Iterator[FormulaBatch]:
            nonlocal signed
            batch_steps = partial(context.backend.batch_steps, integration)
            if coupling:
                operators = coupled_operators(equation, coupling, batch_steps, plan.times)
            else:
                operators = Operators(scanned(equation, plan), batch_steps).at(plan.times)
            for some, coefficients in operators:
                times = plan.times[some]
                context.report_progress(members * some.start / steps)
                if equation.problem.is_fed:
                    signed = signed | (
                        equation.first_negative(times, coefficients.source) < times.size
                    )
                yield FormulaBatch(plan.formulas.part(some), times, coefficients, signed, coupling)

        found = context.backend.multistep(integration, steps, batches())
        answer = bounded(job, context, equation, *self._recorded.reordered(*found), signed)
        for each in q.judged(answer):
            answer[each.error] = _MARGIN * answer[each.error]
        return answer

    def verdict(self) -> tuple[Array, Answer | None]:
        going = self._excess > 1
        if going.any() and self._pace < _SLOWEST * _first_pace(self._job):
            if self._answer:
                going = ~(excess(self._job, self._answer, 1.0, last_try=True) <= 1)
            if going.any():
                raise Declined(self._equation.block.index[going])
        equation = self._equation
        if "u" in equation.problem.state_names and equation.scheme.level >= 0 and not going.all():
            self._decline_blow_ups(~going)
        if not going.any():
            return going, self._answer
        return going, None if going.all() else take(self._answer, np.flatnonzero(~going))

    def _decline_blow_ups(self, done: Array) -> None:
        """BDF2 watches for a blow-up in all its steps, and says what has happened."""
        equation = self._equation.take(np.flatnonzero(done))
        times = self._recorded.times
        density = take(self._answer, np.flatnonzero(done))[q.DENSITY]
        try:
            for output in np.unique(np.linspace(0, times.size - 1, _WATCHED_OUTPUTS).astype(int)):
                masses = np.asarray(density[:, output]) * equation.grid.volumes
                Feedback(equation).refuse_blow_up(times[output, None], masses)
        except ConvergenceError as error:
            raise Declined(np.array(list(error.reasons))) from None

    def pieces(self, going: Array) -> list[Array]:
        return [np.flatnonzero(going)]

    def finer(self, rows: Array) -> "_Run":
        equation = self._equation
        equation = equation if len(rows) == len(equation.block) else equation.take(rows)
        slowing = (_AIM / float(self._excess[rows].max())) ** (1 / self._pacing.order)
        pace = self._pace * min(max(slowing, _SLOWING[0]), _SLOWING[1])
        return _Run(self._job, self._context, equation, self._recorded, self._pacing, pace)
