"""The likelihood of exit times: each wall's outflow, delayed, and mixed with lapses."""

from collections.abc import Collection, Iterator

import numpy as np

from fpgpu.arrays import Array
from fpgpu.errors import ProblemError
from fpgpu.fitting.data.observations import ExitTimes
from fpgpu.fitting.likelihoods import support
from fpgpu.fitting.likelihoods.base import Bounds, Likelihood, refuse_feeding
from fpgpu.fitting.likelihoods.discretization import FLOOR, RowGroup, logarithm
from fpgpu.fitting.likelihoods.graded_steps import GradedSteps
from fpgpu.fitting.likelihoods.interpolation import (
    Interpolation,
    applied,
    distinct_rows,
    exactly,
    product,
)
from fpgpu.fitting.likelihoods.members import Points, Solver, crossed, picked, size_of
from fpgpu.fitting.likelihoods.reference import ComputationalDomain, ReferenceProblem
from fpgpu.grid.axes import LOST
from fpgpu.grid.stretching import Stretch
from fpgpu.model.problem import Problem
from fpgpu.model.sweep import Block, match_name
from fpgpu.quantities import declared as q
from fpgpu.storage.fits import CURVE_POINTS, MOST_PANELS, Panel
from fpgpu.tasks.passage import without_returns

TIME = "the time"
OUTCOME = "the outcome"
UNDECIDED = 2  # The outcome after those of the two walls
OUTCOMES = 3
_CELLS = 32  # Free: on the first level
# Free: cells are equal in a domain of so many distances from the start to a wall.
_EQUAL_UP_TO = 12
_MOST_PROBES = 16  # Free: conditions that are looked at when the domain is chosen
_RISE = 20  # Free: before the first step ends, an outflow is taken to rise as exp(−this·step/t).
_LONG_FOR_SECONDS = 100  # Free: a longer median time suggests milliseconds.
_CUSHION = 0.05  # Free: of the lapses' density


def named_terms(data: ExitTimes) -> list[str]:
    """The names that the data gives its delay and its lapses."""
    return [each for each in (data.delay, data.lapse) if isinstance(each, str)]


class ExitLikelihood(Likelihood):
    """A trial's density is (1 − lapse)·outflow(time − delay) + lapse/(2·window)."""

    def __init__(
        self, problem: Problem, data: ExitTimes, varied: Collection[str], solver: Solver
    ) -> None:
        super().__init__(solver)
        problem = without_returns(problem)
        self.data = data
        refuse_feeding(problem, "A fit to exit times")
        if problem.initial is None or not problem.has_exit:
            raise ProblemError(
                "Exit times need a start and a wall to leave by. Give initial, such as "
                "fp.Point(0), and boundary='absorbing'."
            )
        known = [*problem.values, *named_terms(data)]
        self.conditions = {
            _condition(name, known, varied): each for name, each in data.conditions.items()
        }
        for name in set(named_terms(data)) - {*problem.values, *self.conditions, *varied}:
            raise ProblemError(
                f"{name!r} has no value. Make it free, or give it one in the problem's params."
            )
        undecided = np.isinf(data.times)
        times = np.where(undecided, data.window or 0, data.times)
        self.columns = self.conditions | {
            TIME: times,
            OUTCOME: np.where(undecided, UNDECIDED, data.wall),
        }
        self.horizon = float(times.max()) or 1.0
        if np.median(times) > _LONG_FOR_SECONDS:
            self.hint = (
                " If the times are in milliseconds and the model in seconds, divide them by 1000."
            )
        self.reference = ReferenceProblem(problem, [*varied, *self.conditions], self.horizon)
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

    def term(self, given: float | str, points: Points, rows: Array | slice) -> Array:
        """The delay or the lapse, as (point, row)."""
        if not isinstance(given, str):
            return np.full((1, 1), given)
        if given in self.conditions:
            return self.columns[given][None, rows]
        return np.reshape(self.reference.scope(points)[given], (-1, 1))

    def narrowed(self, bounds: Bounds) -> Bounds:
        delay = self.data.delay
        lapse = self.data.lapse
        decided = self.columns[OUTCOME] != UNDECIDED
        for name, top in ((delay, np.inf), (lapse, 1)):
            if name in bounds and not 0 <= bounds[str(name)][0] < bounds[str(name)][1] <= top:
                raise ProblemError(
                    f"The bounds of {name} reach outside [0, {top:g}]. Keep them within it."
                )
        if lapse:
            return bounds
        times = self.columns[TIME]
        least = (
            self.term(
                delay, {name: np.array(each[:1]) for name, each in bounds.items()}, slice(None)
            )[0]
            + 0 * times
        )
        self.refuse(
            decided & (times <= least),
            lambda row: (
                f"the time {times[row]:g} is not after the shortest delay, {least[row]:g}, so no "
                "parameters can produce it. Remove the row, allow a shorter delay, or allow for "
                "lapses."
            ),
        )
        if isinstance(delay, str) and delay in bounds and decided.any():
            return bounds | {delay: (bounds[delay][0], min(bounds[delay][1], times[decided].min()))}
        return bounds

    def row_groups(self, anchors: Points) -> Iterator[RowGroup]:
        conditions = {
            name: self.columns[name]
            for name in self.conditions
            if name in self.reference.user.values
        }
        first = distinct_rows(conditions, len(self))[0]
        extremes = [at for each in conditions.values() for at in (each.argmin(), each.argmax())]
        probes = np.unique([*first[:: -(-len(first) // _MOST_PROBES)], *extremes])
        members = crossed(anchors, picked(conditions, probes))
        domain = self._domain(members)
        delays = np.median(self.term(self.data.delay, anchors, slice(None)), axis=0)
        typical = max(np.median(self.columns[TIME] - delays), np.median(self.columns[TIME]) / 20)
        graded_steps = GradedSteps(typical or self.horizon, self.horizon, domain.probe(members))
        lapse = max(float(self.term(self.data.lapse, anchors, slice(None)).min()), 0)
        cushion = _CUSHION * lapse / (2 * (self.data.window or 1))
        yield _Trials(self, conditions, domain, graded_steps, cushion)

    def _domain(self, members: Points) -> ComputationalDomain:
        problem = self.reference.problem
        lows, highs = support.start_range(self.reference, members)
        lo, hi = support.covering(self.reference, members, lows, highs, np.zeros(1), self.horizon)
        exits = [
            end
            for end, wall in zip(problem.intervals[0], problem.all_walls, strict=True)
            if wall.leaks
        ]
        lo = min(lo, *exits)
        hi = max(hi, *exits)
        start = float(np.median(lows + highs)) / 2
        nearest = min(exits, key=lambda end: abs(end - start))
        gap = max(abs(nearest - start), float(np.median(highs - lows)) / 8) or (hi - lo) / 100
        stretch = Stretch(
            lo, hi, (start + nearest) / 2, gap if hi - lo > _EQUAL_UP_TO * gap else None
        )
        return ComputationalDomain.of(self.reference, stretch, _CELLS, members)

    def panels(self, point: Points) -> Iterator[Panel]:
        first, group = distinct_rows(self.conditions, len(self))
        groups = {"all trials": np.arange(len(self))}
        if self.conditions and len(first) <= MOST_PANELS:
            groups = {
                ", ".join(
                    f"{name} = {each[row]:g}" for name, each in self.conditions.items()
                ): np.flatnonzero(group == at)
                for at, row in enumerate(first)
            }
        times = self.columns[TIME]
        outcome = self.columns[OUTCOME]
        longest = float(np.quantile(times, 0.995)) or self.horizon
        signed = np.where(outcome == UNDECIDED, np.nan, np.where(outcome, times, -times))
        leaks = [
            wall.leaks or (outcome == at).any()
            for at, wall in enumerate(self.reference.user.all_walls)
        ]
        x = np.linspace(-longest * leaks[0], longest * leaks[1], 2 * CURVE_POINTS)
        label = "time (negative at the left wall)" if leaks[0] else "time"
        for title, rows in groups.items():
            ordered = rows[np.argsort(group[rows])]
            curve = self.curve(point, ordered, {TIME: np.abs(x)[None], OUTCOME: (x > 0)[None] * 1})
            yield Panel.of(title, label, signed[rows], x, curve)


def _condition(given: str, known: list[str], varied: Collection[str]) -> str:
    if (name := match_name(given, known, "condition")) in varied:
        raise ProblemError(
            f"{name!r} is a condition of the data, so it cannot also be free or swept. Keep one."
        )
    return name


class _Trials(RowGroup):
    """The `cushion` is added to the outflows while they are interpolated as logarithms.

    A tail that lapses hide is never refined, and may swing through zero, where its logarithm
    would put a cusp into the likelihood.
    """

    def __init__(
        self,
        likelihood: ExitLikelihood,
        conditions: Points,
        domain: ComputationalDomain,
        graded_steps: GradedSteps,
        cushion: float,
    ) -> None:
        self._cushion = cushion
        rows = np.argsort(likelihood.columns[TIME])  # Rising times are quicker to look up.
        super().__init__(rows, picked(conditions, rows))
        self._likelihood = likelihood
        self._domain = domain
        self._graded_steps = graded_steps

    def costs(self, level: int) -> tuple[int, int]:
        return (self._domain.cells << level) * self._graded_steps.steps(
            level
        ), OUTCOMES * self._graded_steps.steps(level)

    def _outcomes(self, points: Points, interpolation: Interpolation, level: int) -> Array:
        """The logarithms of both outflows and of the share that is undecided, after each step."""
        solver = self._likelihood.solver
        time_grid = self._graded_steps.time_grid(level)

        def compute(block: Block) -> Array:
            equation = self._domain.equation(block, level, solver.backend.sampler)
            trajectory = solver.evolve(equation, time_grid, densities=False)
            assert trajectory.moments is not None
            undecided = (
                np.asarray(trajectory.moments[q.MASS]) + np.asarray(trajectory.totals)[..., LOST]
            )
            mass = np.asarray(equation.start.mass)[:, None]
            outflows = np.moveaxis(np.asarray(trajectory.outflow), -1, 0) / mass + self._cushion
            return logarithm(np.hstack([*outflows, undecided / mass]))

        # Points that differ only in their delay or their lapses share a solve.
        used = {
            name: each
            for name, each in points.items()
            if name in self._domain.reference.user.values
        }
        first, same = distinct_rows(used, size_of(points))
        members = crossed(picked(used, first), interpolation.nodes)
        return solver.tables(
            members,
            len(first),
            self._domain.cells << level,
            time_grid.steps,
            self.costs(level)[1],
            compute,
        )[same]

    def read(self, points: Points, interpolation: Interpolation, level: int) -> Array:
        likelihood = self._likelihood
        data = self._likelihood.data
        steps = self._graded_steps.steps(level)
        tables = self._outcomes(points, interpolation, level)
        rows = self.rows[interpolation.rows]
        times, outcome = (likelihood.columns[name][rows] for name in (TIME, OUTCOME))
        outer = product(interpolation.stencil, exactly(outcome), OUTCOMES)
        decided = outcome != UNDECIDED
        delays = likelihood.term(data.delay, points, rows)
        logs = np.empty((len(tables), len(times)))
        _, first, same = np.unique(delays[:, 0], return_index=True, return_inverse=True)
        for at, point in enumerate(first):
            sharing = np.broadcast_to(same == at, len(tables))
            output_indices, share = self._graded_steps.stencil(times - delays[point], level)
            interpolated = applied(product(outer, output_indices, steps), tables[sharing])
            if self._cushion:
                interpolated = logarithm(np.exp(interpolated) - self._cushion * decided)
            early = np.where(decided, _RISE * (1 - 1 / share), 0)
            logs[sharing] = np.maximum(interpolated * np.where(decided, 1, share) + early, FLOOR)
        lapse = likelihood.term(data.lapse, points, rows)
        if data.window and data.lapse:
            logs = np.log((1 - lapse) * np.exp(logs) + lapse * decided / (2 * data.window))
        return np.where((delays >= 0) & (lapse >= 0) & (lapse <= 1), logs, np.nan)
