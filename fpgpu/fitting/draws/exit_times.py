"""Exit times, by inverting the chance of having left by each time.

That chance is solved for as in a fit, where a few members stand for the values of all trials.
"""

from functools import cache

import numpy as np

from fpgpu import backends, limits
from fpgpu.arrays import Array
from fpgpu.errors import ProblemError
from fpgpu.fitting.draws.checks import ACCURACY, warn_if_rough
from fpgpu.fitting.likelihoods import support
from fpgpu.fitting.likelihoods.exit_domain import exit_domain, probes_of
from fpgpu.fitting.likelihoods.graded_steps import GradedSteps
from fpgpu.fitting.likelihoods.interpolation import (
    FEWEST_INTERVALS,
    Interpolation,
    applied,
    interpolations,
    product,
)
from fpgpu.fitting.likelihoods.members import Points, Solver, picked, size_of
from fpgpu.fitting.likelihoods.reference import ReferenceProblem
from fpgpu.grid.resampling import Stencil
from fpgpu.model.problem import Problem
from fpgpu.model.sweep import Block

_FIRST_END = 16.0  # Free: of the first stage, in times that the start takes to reach a wall
_STAGE = 64.0  # Free: by which each further stage is longer
_MOST_STAGES = 9  # Free
_PROBED_TIMES = 64  # Free: at which each member's chances are compared between levels
_PROBED_ENDS = 4  # Free: trials at each end of a value's range that are compared too
_BRACKET = 1e-3  # Free: the share of its time around an exit in which its wall is decided
_FALSE_POSITIONS = 4  # Free
_LOST = 2  # Derived: the outcome after those of the two walls
_OUTCOMES = 3  # Derived
_MOST_WORK = 50 * limits.FIT_WORK  # Free: cell updates on one level
_ROWS_AT_ONCE = 2**14  # Free
_CREDITED = 4  # Free: half of the eightfold that an extrapolated answer gains at the least
_RAREST = 1e-4  # Free: a rarer outcome needs no more digits than this one.


def exits(problem: Problem, values: Points, horizon: float, levels: Array) -> tuple[Array, Array]:
    """The times, or ∞, and the walls. A trial's first level decides the one, its second the other.

    Each stage takes the trials that have outlasted the one before.
    """
    rows = np.arange(levels.shape[1])
    times = np.full(len(rows), np.inf)
    wall = np.zeros(len(rows), np.int64)
    typical = _typical_time(problem, probes_of(values, len(rows)))
    end = 0.0
    error = 0.0
    for stage in range(_MOST_STAGES):
        if not len(rows) or end >= horizon:
            break
        end = min(typical * _FIRST_END * _STAGE**stage, horizon)
        law = _ExitLaw(problem, picked(values, rows), len(rows), min(typical, end), end)
        error = max(error, law.refine())
        found, outcome = law.inverted(*levels[:, rows])
        times[rows] = np.where(outcome == _LOST, np.inf, found)
        wall[rows] = outcome == 1
        rows = rows[np.isinf(found)]
    warn_if_rough(error)
    return times, wall


def _typical_time(problem: Problem, members: Points) -> float:
    """A guess from the terms halfway to the nearest wall."""
    scope = ReferenceProblem(problem, (), 0.0).scope(members) | {"t": 0.0}
    start = np.mean(support.start_range(problem, scope, size_of(members)), axis=0)[:, None]
    guesses = []
    with np.errstate(all="ignore"):
        for wall, end in zip(problem.all_walls, problem.ends, strict=True):
            if wall.leaks and end:
                way = start + (end(scope, 2) - start) * np.array([0.49, 0.51])
                _, diffusion, drift = support.flux_terms(problem, scope, way)
                distance = 50 * np.diff(way)
                guesses.append(distance**2 / (2 * diffusion + np.maximum(drift * distance, 0)))
        guess = np.median(np.fmin.reduce(np.broadcast_arrays(*guesses)))
    return float(guess if 0 < guess < np.inf else 1.0)


class _ExitLaw:
    """The chance of each outcome by any time up to an `end`, for `count` trials."""

    def __init__(
        self, problem: Problem, values: Points, count: int, typical: float, end: float
    ) -> None:
        reference = ReferenceProblem(problem, values, end)
        probes = probes_of(values, count)
        self._values = values
        self._count = count
        self._end = end
        self._solver = Solver(backends.on_cpu(), None).suited(problem)
        self._domain = exit_domain(reference, probes, end)
        self._steps = GradedSteps(typical, end, self._domain.probe(probes))
        self._level = 0
        self._fineness = 0
        self._lattices = cache(self._interpolations)
        self._tables = cache(self._solved)

    def _interpolations(self, fineness: int) -> list[Interpolation]:
        intervals = dict.fromkeys(self._values, 2 * FEWEST_INTERVALS << fineness)
        return interpolations(self._values, self._count, intervals)

    def _solved(self, level: int, fineness: int, part: int) -> Array:
        """The chances as (outcome, node, step)."""
        solver = self._solver
        time_grid = self._steps.time_grid(level)
        nodes = self._lattices(fineness)[part].nodes

        def compute(block: Block) -> Array:
            equation = self._domain.equation(block, level, solver.backend.sampler)
            totals = np.asarray(solver.evolve(equation, time_grid, "flows").totals)
            totals = totals + equation.start.totals[:, None]
            return np.asarray(
                totals[..., :_OUTCOMES].reshape(len(block), -1) / equation.start.mass[:, None]
            )

        cells = self._domain.cells << level
        width = _OUTCOMES * time_grid.steps
        table = solver.tables(nodes, size_of(nodes), cells, time_grid.steps, width, compute)
        if np.isnan(table).any():
            raise ProblemError(f"The trials cannot be drawn. {solver.reason}")
        table = np.moveaxis(table.reshape(size_of(nodes), -1, _OUTCOMES), -1, 0)
        if (table[_LOST] < -ACCURACY).any():
            raise ProblemError(
                "Mass grows, so it is no chance to draw from. Keep the loss above 0."
            )
        return table

    def _extrapolated(self, level: int, fineness: int, part: int) -> Array:
        """On the steps of the `level`, by Richardson's rule."""
        fine = self._tables(level + 1, fineness, part)[..., 1::2]
        return np.asarray(fine + (fine - self._tables(level, fineness, part)) / 3)

    def _read(self, table: Array, stencil: Stencil, t: Array, level: int) -> Array:
        """As (outcome, row)."""
        in_time, share = self._steps.stencil(t, level)
        both = product(stencil, in_time, self._steps.steps(level))
        return np.asarray(applied(both, table.reshape(len(table), -1)) * share)

    def _probed(self, level: int, fineness: int) -> Array:
        """The chances of some trials, each at its own times, as (outcome, trial and time)."""
        rows = np.arange(self._count)[:: -(-self._count // _PROBED_TIMES)]
        for each in self._values.values():  # Nodes lie furthest apart near the ends.
            rows = np.union1d(rows, np.roll(np.argsort(each), _PROBED_ENDS)[: 2 * _PROBED_ENDS])
        ends = self._steps.time_grid(0).step_ends()
        t = (ends[1:] + ends[:-1])[:: -(-len(ends) // _PROBED_TIMES)] / 2
        chances = np.empty((_OUTCOMES, len(rows), len(t)))
        for part, lattice in enumerate(self._lattices(fineness)):
            _, places, own = np.intersect1d(rows, lattice.rows, True, return_indices=True)
            if len(places):
                stencil = Stencil(*(np.repeat(each[own], len(t), 0) for each in lattice.stencil))
                table = self._extrapolated(level, fineness, part)
                read = self._read(table, stencil, np.tile(t, len(own)), level)
                chances[:, places] = read.reshape(_OUTCOMES, len(own), -1)
        return chances

    def refine(self) -> float:
        """Returns the error of a chance p, in units of 2√(p(1 − p)), as its count's spread is."""
        while True:
            own = self._probed(self._level, self._fineness)
            gone = np.clip(own.sum(axis=0), _RAREST, 1 - _RAREST)
            by_grid, by_nodes = (
                float((np.abs(each - own) / np.sqrt(4 * gone * (1 - gone))).max()) / _CREDITED
                for each in (
                    self._probed(self._level + 1, self._fineness),
                    self._probed(self._level, self._fineness + 1),
                )
            )
            nodes = sum(each.size for each in self._lattices(self._fineness + 1))
            work = nodes * self._domain.cells * self._steps.steps(0) << 2 * (self._level + 3)
            is_done = by_grid + by_nodes <= ACCURACY or work > _MOST_WORK
            self._level += is_done or by_grid > by_nodes
            self._fineness += by_nodes > (ACCURACY if is_done else _CREDITED * by_grid) / _CREDITED
            if is_done:
                return by_grid + by_nodes

    def inverted(self, levels: Array, choices: Array) -> tuple[Array, Array]:
        """The times at which the chances reach the `levels`, or ∞, and the outcomes there."""
        times = np.empty(self._count)
        outcome = np.empty(self._count, np.int64)
        for part, lattice in enumerate(self._lattices(self._fineness)):
            table = self._extrapolated(self._level, self._fineness, part)
            gone = table.sum(axis=0)
            for first in range(0, len(lattice.rows), _ROWS_AT_ONCE):
                batch = slice(first, first + _ROWS_AT_ONCE)
                rows = lattice.rows[batch]
                stencil = Stencil(*(each[batch] for each in lattice.stencil))
                t = self._times(gone, stencil, levels[rows])
                times[rows] = t
                t = np.minimum(t, self._end)
                before, after = (
                    self._read(table, stencil, np.minimum(t * each, self._end), self._level)
                    for each in (1 - _BRACKET, 1 + _BRACKET)
                )
                bounds = np.cumsum(np.maximum(after - before, 0), axis=0)
                bounds = np.where(bounds[-1] > 0, bounds, np.cumsum(np.maximum(after, 0), axis=0))
                outcome[rows] = (bounds[:-1] < choices[rows] * bounds[-1]).sum(axis=0)
        return times, outcome

    def _times(self, gone: Array, stencil: Stencil, levels: Array) -> Array:
        """Bisect for the step, and then go on by false position within it."""
        ends = np.append(0, self._steps.time_grid(self._level).step_ends())
        gone = np.pad(gone, ((0, 0), (1, 0)))

        def missed(step: Array) -> Array:
            values = gone[stencil.indices, step[:, None]] * stencil.weights
            return np.asarray(values.sum(axis=1) - levels)

        early = np.zeros(len(levels), np.int64)
        late = np.full(len(levels), len(ends) - 1)
        is_within = missed(late) > 0
        for _ in range(len(ends).bit_length()):
            middle = (early + late) // 2
            is_short = missed(middle) <= 0
            early = np.where(is_short, middle, early)
            late = np.where(is_short, late, middle)
        times = ends[np.stack([early, late])]
        misses = np.stack([missed(early), missed(late)])
        for left in reversed(range(_FALSE_POSITIONS)):
            with np.errstate(all="ignore"):
                share = np.nan_to_num(misses[0] / (misses[0] - misses[1])).clip(0, 1)
            t = times[0] + share * (times[1] - times[0])
            if left:
                miss = self._read(gone[None, :, 1:], stencil, t, self._level)[0] - levels
                side = (miss > 0).astype(int), np.arange(len(t))
                times[side] = t
                misses[side] = miss
        return np.where(is_within, t, np.inf)
