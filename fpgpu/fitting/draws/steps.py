"""The law of one step of a path, from any start within a patch of the domain."""

import dataclasses

import numpy as np

from fpgpu.arrays import Array
from fpgpu.errors import ProblemError
from fpgpu.fitting.draws.checks import ACCURACY
from fpgpu.fitting.likelihoods import support
from fpgpu.fitting.likelihoods.interpolation import POINTS, cubic
from fpgpu.fitting.likelihoods.members import Solver
from fpgpu.fitting.likelihoods.reference import (
    BEGIN,
    SPAN,
    START,
    ComputationalDomain,
    ReferenceProblem,
    for_one_step,
)
from fpgpu.grid.stretching import Stretch
from fpgpu.model.sweep import Block
from fpgpu.stepping.breakpoints import misses_pulse
from fpgpu.stepping.time_grid import TimeGrid

_STARTS = np.arange(-16, 17) / 4  # Free: of a patch, in spreads of the step
_NOISE_RATIO = 3.0  # Free: by which the noise may change within a patch
_WIDEST_CELL = 0.3  # Free: in spreads, on the first level
_CELLS = (24, 1024)  # Free: the fewest and the most on that level
_STRETCHED = 8  # Free: the cells widen in a domain of more than so many times its core.
_STEPS = (12, 1024)  # Free: the fewest and the most on that level
_MOST_WORK = 2 * 10**7  # Free: cell updates for one start
_CREDITED = 7  # Derived: an extrapolated answer gains eightfold on each level, at the least.
_FINER = 4  # Free: points in each cell, between which the chance is taken as linear


class StepLaw:
    """From one start `x`, or from a patch of `starts` around it that later steps may use too.

    Attributes
    ----------
    error
        The measured error of its chances.
    is_gentle
        Whether the drift moves less than the noise does.
    """

    starts: Array
    _below: Array

    def __init__(
        self,
        reference: ReferenceProblem,
        solver: Solver,
        x: float,
        begin: float,
        span: float,
        is_shared: bool,
    ) -> None:
        self._reference = reference
        self._solver = solver
        self._times = {BEGIN: np.array([begin]), SPAN: np.array([span])}
        place = reference.mapped({}, np.array([begin]), np.array([x]))[0].item()
        with np.errstate(all="ignore"):
            unit = self._place_starts(place, begin, span, is_shared)
            self._solve(self._domain(unit, begin, span))
        if len(self.starts) > 2 * POINTS:  # Half the starts show how well they interpolate.
            indices, weights = cubic(self.starts[::2], self.starts[1:-1:2])
            between = np.einsum("ik,ikj->ij", weights, self._below[::2][indices])
            if np.abs(between - self._below[1:-1:2]).max() > 16 * _CREDITED * ACCURACY:
                self._below = self._below[self.starts == place]
                self.starts = np.array([place])

    def _place_starts(self, x: float, begin: float, span: float, is_shared: bool) -> float:
        """Returns the step's spread, or failing that its shift."""
        from scipy.special import exprel

        problem = self._reference.problem
        scope = self._reference.scope({}) | {"t": begin + span / 2}
        (lo, hi) = problem.intervals[0]

        def noise(places: Array) -> Array:
            return np.asarray(np.abs(problem.noises[0](scope | {"x": places}, 1)) + 0 * places)

        unit = float(noise(np.array([x]))[0] * np.sqrt(span))
        gap = 1e-4 * (unit or 1e-3 * (1 + abs(x)))
        near = np.clip(x + gap * np.array([-1, 1]), lo, hi)
        shift = abs(support.flux_terms(problem, scope, near[None])[2].item()) * span
        self.is_gentle = shift < unit
        self.starts = np.array([x])
        if is_shared and unit:
            slope = np.diff(noise(near)) / np.diff(near) * np.sqrt(span)
            starts = x + unit * _STARTS * exprel(slope * _STARTS)
            change = np.abs(np.log(noise(starts) * np.sqrt(span) / unit))
            starts = starts[(starts > lo) & (starts < hi) & (change < np.log(_NOISE_RATIO))]
            if len(starts) > 2 * POINTS and x in starts:
                self.starts = starts
        return unit or shift or gap

    def _domain(self, unit: float, begin: float, span: float) -> ComputationalDomain:
        reference = self._reference
        ends = self.starts[:1], self.starts[-1:]
        lo, hi = support.covering(reference, {}, *ends, np.array([begin]), span)
        unit = min(unit, (hi - lo) / _STRETCHED)
        core = float(np.ptp(self.starts)) / 2 + 2 * unit
        is_wide = hi - lo > _STRETCHED * core and not reference.problem.all_walls[0].periodic
        stretch = Stretch(lo, hi, float(self.starts.mean()), core if is_wide else None)
        cells = int(
            np.clip((_STRETCHED * core if is_wide else hi - lo) / unit / _WIDEST_CELL, *_CELLS)
        )
        domain = ComputationalDomain.of(reference, stretch, cells, {})
        step = for_one_step(domain.problem, scaled=False)
        # With the times as fixed values, all starts share one operator.
        fixed = dict(step.values) | {name: each[0] for name, each in self._times.items()}
        return dataclasses.replace(domain, problem=step.derived(values=fixed))

    def _solve(self, domain: ComputationalDomain) -> None:
        """Refine until two extrapolated answers agree."""
        from scipy.interpolate import PchipInterpolator

        steps = _STEPS[0]
        while domain.problem.varies_in_time and steps < _STEPS[1]:
            ends = np.arange(1, steps + 1) / steps
            if not misses_pulse(domain.probe(self._times | {START: self.starts[:1]}), ends)[0]:
                break
            steps *= 2
        level = 1
        coarse, fine = (self._chances(domain, steps, each) for each in (0, 1))
        best = fine[:, ::2] + (fine[:, ::2] - coarse) / 3
        while True:
            level += 1
            coarse = fine
            fine = self._chances(domain, steps, level)
            before = best
            best = fine[:, ::2] + (fine[:, ::2] - coarse) / 3
            self.error = float(np.abs(best[:, ::2] - before).max()) / _CREDITED
            if not self.error > ACCURACY or (domain.cells * steps) << 2 * level > _MOST_WORK:
                break
        edges = domain.grid(level - 1).axes[0].edges
        self._x = np.interp(
            np.arange(0, len(edges) - 1 + 1e-9, 1 / _FINER), range(len(edges)), edges
        )
        self._below = PchipInterpolator(edges, np.maximum.accumulate(best, axis=1), axis=1)(self._x)

    def _chances(self, domain: ComputationalDomain, steps: int, level: int) -> Array:
        """Of ending below each edge, or on the lower wall. What is left ends on the upper one."""
        solver = self._solver
        time_grid = TimeGrid.fixed(np.ones(1), 1 / (steps << level))
        cells = domain.cells << level

        def compute(block: Block) -> Array:
            equation = domain.equation(block, level, solver.backend.sampler)
            trajectory = solver.evolve(equation, time_grid)
            left = trajectory.totals[:, 0, :1] + equation.start.totals[:, :1]
            left = left * (not domain.problem.all_walls[0].returns)
            return np.cumsum(np.hstack([left, trajectory.masses[:, 0]]), axis=1)

        members = {START: self.starts}
        table = solver.tables(members, len(self.starts), cells, time_grid.steps, cells + 1, compute)
        if np.isnan(table).any():
            raise ProblemError(f"A step of the path cannot be solved. {solver.reason}")
        return table

    def covers(self, x: float) -> bool:
        """Whether it serves for another start."""
        return bool(self.starts[0] <= x <= self.starts[-1])

    def end(self, x: float, level: float) -> tuple[float, bool]:
        """Where a step ends whose chance is this `level`, and whether it was absorbed."""
        below = self._below[0]
        if len(self.starts) > 1:
            (indices,), (weights,) = cubic(self.starts, np.array([x]))
            below = np.maximum.accumulate(weights @ self._below[indices])
        reference = self._reference
        user = reference.user
        later = self._times[BEGIN] + self._times[SPAN]
        for at, (wall, place) in enumerate(zip(user.all_walls, user.ends, strict=True)):
            is_beyond = level > below[-1] if at else level < below[0]
            is_reached = self._x[-at] == reference.problem.intervals[0][at]
            if is_beyond and is_reached and place and wall.leaks and not wall.returns:
                return place({**user.fixed_scope, "t": later}, 1).item(), True
        # Rounding must not put it on a wall, or past one.
        inner = np.interp(np.clip(level, below[0] + 1e-12, below[-1] - 1e-12), below, self._x)
        offset, length = reference.mapped({}, later, np.zeros(1))
        return float((inner - offset.item()) * length.item()), False
