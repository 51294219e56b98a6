"""The likelihood of exit times: each wall's outflow, delayed, and mixed with lapses."""

import itertools
from collections.abc import Collection, Iterator
from functools import partial

import numpy as np

from fpgpu.arrays import Array
from fpgpu.errors import ProblemError
from fpgpu.fitting.data.delays import check_names
from fpgpu.fitting.data.observations import IN_MILLISECONDS, ExitTimes
from fpgpu.fitting.data.sets import DataSets
from fpgpu.fitting.draws.checks import check_exits
from fpgpu.fitting.likelihoods.base import OBSERVATION, Bounds, Likelihood
from fpgpu.fitting.likelihoods.discretization import RowGroup
from fpgpu.fitting.likelihoods.exit_domain import exit_domain, probes_of
from fpgpu.fitting.likelihoods.graded_steps import GradedSteps
from fpgpu.fitting.likelihoods.interpolation import distinct_rows
from fpgpu.fitting.likelihoods.members import Points, Solver, crossed
from fpgpu.fitting.likelihoods.reference import ReferenceProblem
from fpgpu.fitting.likelihoods.trials import OUTCOME, TIME, UNDECIDED, Design, LateTrials, Trials
from fpgpu.model.problem import Problem
from fpgpu.model.sweep import match_name
from fpgpu.storage.fits import CURVE_POINTS, Panel
from fpgpu.tasks.passage import without_returns

_LONG_FOR_SECONDS = 100  # Free: a longer median time suggests milliseconds,
_LONGEST_DELAY = 5  # Free: and whole numbers beside a delay of at most this leave no doubt.
_CUSHION = 0.05  # Free: of the lapses' density
_MOST_CORNERS = 6  # Free: of so many parameters of a delay, all corners of the bounds are tried.
_RANGES = 4  # Free: pictures of a condition with many values
_BULK = 0.95  # Free: a trial is late if it takes much longer than this share of them,
_LATE = 8  # Free: by this factor.


def named_terms(data: ExitTimes) -> list[str]:
    """The names that the data's delay and lapses hold."""
    return [*data._delay.names, *data._lapse.names]


class ExitLikelihood(Likelihood):
    """A trial's density is (1 − lapse)·outflow(time − delay) + lapse/(2·window)."""

    def __init__(
        self, problem: Problem, sets: DataSets, index: int, varied: Collection[str], solver: Solver
    ) -> None:
        super().__init__(sets, solver)
        problem = without_returns(problem)
        data = sets.sets[index]
        assert isinstance(data, ExitTimes)
        self._data = data
        check_exits(problem, "A fit to exit times")
        known = [*problem.settable, *named_terms(data)]
        conditions = {
            _condition(name, known, varied): each for name, each in data.conditions.items()
        }
        self._conditions = list(conditions)
        check_names(named_terms(data), problem, [*conditions, *varied])
        undecided = np.isinf(data.times)
        times = np.where(undecided, data.window or 0, data.times)
        self.columns = conditions | {
            TIME: times,
            OUTCOME: np.where(undecided, UNDECIDED, data.wall),
            OBSERVATION: sets.firsts[index] + np.arange(len(data)),
        }
        if np.median(times) > _LONG_FOR_SECONDS:
            self.hint = f" {IN_MILLISECONDS}"
        horizon = float(times.max()) or 1.0
        self.reference = ReferenceProblem(problem, [*varied, *conditions], horizon)
        if not data.lapse:
            closed = ~np.array([wall.leaks for wall in problem.all_walls])
            self.refuse(
                closed[data.wall] & ~undecided,
                lambda row: (
                    f"the trial ends at wall {data.wall[row]}, which takes no mass, so no "
                    "parameters can produce it. Check the walls: 0 is the left one and 1 the "
                    "right."
                ),
            )

    def _design(self, columns: Points) -> Design:
        data = self._data
        return Design(self.reference, columns, data._delay, data._lapse, data.window, self.solver)

    def narrowed(self, bounds: Bounds) -> Bounds:
        data = self._data
        delay = data._delay.name or ""
        for name, top in ((delay, np.inf), (data._lapse.name or "", 1)):
            if name in bounds and not 0 <= bounds[name][0] < bounds[name][1] <= top:
                raise ProblemError(
                    f"The bounds of {name} reach outside [0, {top:g}]. Keep them within it."
                )
        times = self.columns[TIME]
        decided = self.columns[OUTCOME] != UNDECIDED
        free = [name for name in data._delay.names if name in bounds]
        corners = np.array([*itertools.product(*(bounds[name] for name in free[:_MOST_CORNERS]))])
        points = {name: corners[:, at % corners.shape[1]] for at, name in enumerate(free)}
        least, most = self._design(self.columns).ends(data._delay, points, slice(None))
        if self.hint and 0 < most.max() <= _LONGEST_DELAY and not (times % 1).any():
            self.refuse(times > 0, f"the time is {times[0]:g}.{self.hint}")
        if data.lapse or (free and not delay):
            return bounds
        least = least.min(axis=0) + 0 * times
        self.refuse(
            decided & (times <= least),
            lambda row: (
                f"the time {times[row]:g} is not after the shortest delay, {least[row]:g}, so no "
                "parameters can produce it. Remove the row, allow a shorter delay, or allow for "
                "lapses."
            ),
        )
        if delay in bounds and decided.any():
            return bounds | {delay: (bounds[delay][0], min(bounds[delay][1], times[decided].min()))}
        return bounds

    def row_groups(self, anchors: Points) -> Iterator[RowGroup]:
        user = self.reference.user
        conditions = {name: self.columns[name] for name in self._conditions if name in user.values}
        members = self.reference.at_extremes(crossed(anchors, probes_of(conditions, len(self))))
        design = self._design(self.columns)
        times = self.columns[TIME]
        bulk = float(np.quantile(times, _BULK, method="lower"))
        is_late = times > _LATE * (bulk or np.inf)
        domain = exit_domain(self.reference, members, float(times.max()) or 1.0)
        is_whole = (domain.stretch.lo, domain.stretch.hi) == self.reference.problem.intervals[0]
        is_late &= is_whole and not (user.varies_in_time or user.spreads or user.loss_term)
        is_late &= not design.lapse.given
        horizon = float(times[~is_late].max()) or 1.0
        delays = np.median(sum(design.ends(design.delay, anchors, slice(None))) / 2, axis=0)
        typical = max(np.median(times - delays), np.median(times) / 20) or horizon
        steps = partial(GradedSteps, typical, equation=domain.probe(members))
        lapse = max(float(design.ends(design.lapse, anchors, slice(None))[0].min()), 0)
        cushion = _CUSHION * lapse / (2 * (design.window or 1))
        yield Trials(design, np.flatnonzero(~is_late), conditions, domain, steps(horizon), cushion)
        if is_late.any():
            yield LateTrials(design, np.flatnonzero(is_late), conditions, domain, steps, bulk)

    def _by_condition(self, most: int) -> dict[str, Array]:
        """The rows of each picture. A condition with too many values is cut into ranges."""
        conditions = {name: self.columns[name] for name in self._conditions}
        first, group = distinct_rows(conditions, len(self))
        if not conditions or most == 1:
            return {"all trials": np.argsort(group)}
        if len(first) <= most:
            titles = (
                ", ".join(f"{k} = {v[row]:g}" for k, v in conditions.items()) for row in first
            )
            return {title: np.flatnonzero(group == at) for at, title in enumerate(titles)}
        name, values = min(conditions.items(), key=lambda pair: len(np.unique(pair[1])) < 2)
        parts = np.array_split(np.argsort(values), min(most, _RANGES))
        return {f"{name} from {values[a[0]]:.3g} to {values[a[-1]]:.3g}": a for a in parts}

    def panels(self, point: Points, most: int) -> Iterator[Panel]:
        times = self.columns[TIME]
        outcome = self.columns[OUTCOME]
        longest = float(np.quantile(times, 0.995)) or self.reference.horizon
        signed = np.where(outcome == UNDECIDED, np.nan, np.where(outcome, times, -times))
        leaks = [
            wall.leaks or (outcome == at).any()
            for at, wall in enumerate(self.reference.user.all_walls)
        ]
        x = np.linspace(-longest * leaks[0], longest * leaks[1], 2 * CURVE_POINTS)
        label = "time (negative at the left wall)" if leaks[0] else "time"
        for title, rows in self._by_condition(most).items():
            curve = self.curve(point, rows, {TIME: np.abs(x)[None], OUTCOME: (x > 0)[None] * 1})
            yield Panel.of(title, label, signed[rows], x, curve)


def _condition(given: str, known: list[str], varied: Collection[str]) -> str:
    if (name := match_name(given, known, "condition")) in varied:
        raise ProblemError(
            f"{name!r} is a condition of the data, so it cannot also be free or swept. Keep one."
        )
    return name
