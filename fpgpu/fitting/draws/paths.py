"""Paths, step by step. Steps of like spans share the laws that have been solved for them."""

import bisect
from collections import Counter

import numpy as np

from fpgpu import backends
from fpgpu.arrays import Array
from fpgpu.errors import ProblemError
from fpgpu.fitting.draws.checks import check_problem, refuse_feeding, warn_if_rough
from fpgpu.fitting.draws.samples import samples, with_values
from fpgpu.fitting.draws.steps import StepLaw
from fpgpu.fitting.likelihoods.interpolation import distinct_rows
from fpgpu.fitting.likelihoods.members import Points, Solver
from fpgpu.fitting.likelihoods.reference import ReferenceProblem
from fpgpu.model.problem import Problem
from fpgpu.model.starts import Gaussian, Point, Uniform
from fpgpu.model.varying import Spread
from fpgpu.run.api import solve

_SPAN_DIGITS = 9  # Free: even times differ by rounding.
_FEWEST_TO_SHARE = 8  # Free: steps of one span
# Derived: a span that is drawn from the two beside it, at this ratio, moves a chance by 1e-4.
_SPAN_RATIO = 2 ** (1 / 8)
_START_CELLS = 6561  # Free: on which any other start is drawn
_MOST_KEPT = 2000  # Free: laws of one span


def _one_member(problem: Problem, random: np.random.Generator) -> Problem:
    """With the values that one path keeps."""
    check_problem(problem, "Drawing")
    refuse_feeding(problem, "A draw of a path")
    if problem.loss_term:
        raise ProblemError("A path that a loss ends has no last value to draw. Leave the loss out.")
    laws = problem.spreads.items()
    scope = problem.fixed_scope
    return with_values(problem, {a: float(b.drawn(scope, random, 1)[0]) for a, b in laws})


def path_from_start(problem: Problem, t: Array, random: np.random.Generator) -> Array:
    """The values at the times `t`, up to the one at which it has been absorbed."""
    problem = _one_member(problem, random)
    if problem.start is None:
        return path_from(problem, t, float(samples(problem, 1, None, {}, random)[0]), {}, random)
    if t[0] < 0:
        raise ProblemError("t begins before the start, which is at 0. Give later times.")
    first = _start(problem, random)
    if t[0] == 0:
        return path_from(problem, t, first, {}, random)
    x = path_from(problem, np.append(0, t), first, {}, random)[1:]
    return x if len(x) > 1 else np.repeat(x, 2)  # It stays on its wall.


def _start(problem: Problem, random: np.random.Generator) -> float:
    start = problem.start
    (lo, hi) = problem.intervals[0]
    if isinstance(start, Point):
        return float(problem.start_arguments[0][0](problem.fixed_scope, 0))
    if isinstance(start, Gaussian | Uniform):
        tries = Spread(start, problem.start_arguments[0]).drawn(problem.fixed_scope, random, 1000)
        tries = lo + (tries - lo) % (hi - lo) if problem.all_walls[0].periodic else tries
        if (inside := tries[(tries >= lo) & (tries <= hi)]).size:
            return float(inside[0])
    return float(solve(problem, [0], cells=_START_CELLS).sample(1, random).item())


def path_from(
    problem: Problem, t: Array, first: float, values: Points, random: np.random.Generator
) -> Array:
    """The same from a `first` value. A step takes the `values` of the row that it leads to."""
    firsts, combination = distinct_rows(values, len(t))
    spans = np.diff(t)
    seed = random.integers(2**63)  # What varies is drawn alike for all those values.
    steppers = []
    for at, row in enumerate(firsts):
        own = with_values(problem, {name: float(each[row]) for name, each in values.items()})
        own = _one_member(own, np.random.default_rng(seed))
        steppers.append(_Stepper(own, spans[combination[1:] == at], float(t[-1])))
    x = [first]
    for step, (level, choice) in enumerate(random.random((len(spans), 2)).tolist()):
        stepper = steppers[combination[step + 1]]
        end, is_absorbed = stepper.step(x[-1], t[step], spans[step], level, choice)
        x.append(end)
        if is_absorbed:
            break
    warn_if_rough(max(each.error for each in steppers))
    return np.array(x)


def _rounded(span: Array | float) -> Array:
    return np.asarray(np.exp(np.round(np.log(span), _SPAN_DIGITS)))


class _Stepper:
    """Takes the steps of one problem, which will have these `spans`."""

    def __init__(self, problem: Problem, spans: Array, horizon: float) -> None:
        self._reference = ReferenceProblem(problem.replace(initial=None), (), horizon)
        self._solver = Solver(backends.on_cpu(), 1).suited(problem)
        self._counts = Counter(_rounded(spans).tolist())
        self._by_rank = Counter(np.floor(np.log(spans) / np.log(_SPAN_RATIO)).tolist())
        self._laws: dict[float, list[StepLaw]] = {}
        self.error = 0.0

    def step(
        self, x: float, begin: float, span: float, level: float, choice: float
    ) -> tuple[float, bool]:
        """As `StepLaw.end`. The `choice` decides between two spans that stand for a rare one."""
        law = None
        if not self._reference.user.varies_in_time:
            rank = float(np.floor(np.log(span) / np.log(_SPAN_RATIO)))
            if self._counts[rounded := float(_rounded(span))] >= _FEWEST_TO_SHARE:
                law = self._shared(x, rounded)
            elif self._by_rank[rank] >= _FEWEST_TO_SHARE:
                is_longer = choice < (span / _SPAN_RATIO**rank - 1) / (_SPAN_RATIO - 1)
                law = self._shared(x, _SPAN_RATIO ** (rank + is_longer))
                law = law if law.is_gentle else None
        law = law or StepLaw(self._reference, self._solver, x, begin, span, False)
        self.error = max(self.error, law.error)
        return law.end(x, level)

    def _shared(self, x: float, span: float) -> StepLaw:
        laws = self._laws.setdefault(span, [])
        place = bisect.bisect(laws, x, key=lambda law: law.starts[0])
        for law in laws[max(place - 3, 0) : place]:
            if law.covers(x):
                return law
        law = StepLaw(self._reference, self._solver, x, 0.0, span, True)
        if len(laws) == _MOST_KEPT:
            laws.clear()
        if len(law.starts) > 1:
            bisect.insort(laws, law, key=lambda each: each.starts[0])
        return law
