"""Trials that share their cells and steps, and are read off each wall's outflow."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from fpgpu.arrays import Array
from fpgpu.fitting.data.delays import Formula
from fpgpu.fitting.likelihoods.discretization import DEEP_FLOOR, RowGroup, logarithm
from fpgpu.fitting.likelihoods.graded_steps import GradedSteps
from fpgpu.fitting.likelihoods.interpolation import (
    Interpolation,
    applied,
    distinct_rows,
    exactly,
    product,
)
from fpgpu.fitting.likelihoods.members import Keep, Points, Solver, crossed, picked, size_of
from fpgpu.fitting.likelihoods.reference import ComputationalDomain, ReferenceProblem
from fpgpu.grid.axes import LOST
from fpgpu.grid.resampling import Stencil
from fpgpu.model.sweep import Block
from fpgpu.quantities import declared as q

TIME = "the time"
OUTCOME = "the outcome"
UNDECIDED = 2  # The outcome after those of the two walls
OUTCOMES = 3
_RISE = 20  # Free: before the first step ends, an outflow is taken to rise as exp(−this·step/t).
_DELAY_NODES = 4  # Free: of Gauss's rule over a delay that varies,
_MORE_NODES = 1.5  # Free: and their growth with each fineness


class Design(NamedTuple):
    """The `columns` of all trials, and what turns an outflow into their densities."""

    reference: ReferenceProblem
    columns: Points
    delay: Formula
    lapse: Formula
    window: float | None
    solver: Solver

    def ends(self, term: Formula, points: Points, rows: Array | slice) -> tuple[Array, Array]:
        """The least and the greatest value of the delay or the lapse, as (point, row)."""
        own = {name: self.columns[name][None, rows] for name in term.names if name in self.columns}
        return term.ends(self.reference.scope(points) | own)


class Trials(RowGroup):
    """The `cushion` is added to the outflows while they are interpolated as logarithms.

    A tail that lapses hide is never refined, and may swing through zero, where its logarithm
    would put a cusp into the likelihood.
    """

    def __init__(
        self,
        design: Design,
        rows: Array,
        conditions: Points,
        domain: ComputationalDomain,
        steps: GradedSteps,
        cushion: float = 0.0,
    ) -> None:
        rows = rows[np.argsort(design.columns[TIME][rows])]  # Rising times are quicker to look up.
        super().__init__(rows, picked(conditions, rows))
        self.averages = design.delay.varies or bool(design.reference.user.spreads)
        self._design = design
        self._domain = domain
        self._steps = steps
        self._cushion = cushion
        self._keep: Keep = "moments" if UNDECIDED in design.columns[OUTCOME][rows] else "flows"

    def costs(self, level: int) -> tuple[int, int]:
        steps = self._steps.steps(level)
        return (self._domain.cells << level) * steps, OUTCOMES * steps

    def members(self, fineness: int) -> int:
        return len(self._design.reference.rule(fineness)[1])

    def _outcomes(
        self, points: Points, interpolation: Interpolation, level: int, fineness: int
    ) -> Array:
        """The logarithms of both outflows and of the share that is undecided, after each step."""
        solver = self._design.solver
        reference = self._design.reference
        time_grid = self._steps.time_grid(level)
        width = OUTCOMES * time_grid.steps

        def compute(block: Block) -> Array:
            equation = self._domain.equation(block, level, solver.backend.sampler)
            trajectory = solver.evolve(equation, time_grid, self._keep)
            outflows = np.moveaxis(np.asarray(trajectory.outflow), -1, 0)
            undecided = np.ones_like(outflows[0])
            if trajectory.moments:
                undecided = trajectory.moments[q.MASS] + np.asarray(trajectory.totals)[..., LOST]
            mass = np.asarray(equation.start.mass)[:, None]
            return np.hstack([*(outflows / mass + self._cushion), undecided / mass])

        # Points that differ only in their delay or their lapses share a solve.
        used = {name: each for name, each in points.items() if name in reference.user.values}
        first, same = distinct_rows(used, size_of(points))
        members = reference.at_nodes(crossed(picked(used, first), interpolation.nodes), fineness)
        cells = self._domain.cells << level
        tables = solver.tables(members, len(first), cells, time_grid.steps, width, compute)
        if reference.user.spreads:
            weights = reference.rule(fineness)[1]
            tables = weights @ np.abs(tables).reshape(-1, len(weights), width)
        return logarithm(tables.reshape(len(first), -1))[same]

    def read(
        self, points: Points, interpolation: Interpolation, level: int, fineness: int
    ) -> Array:
        design = self._design
        tables = self._outcomes(points, interpolation, level, fineness)
        rows = self.rows[interpolation.rows]
        times, outcome = (design.columns[name][rows] for name in (TIME, OUTCOME))
        outer = product(interpolation.stencil, exactly(outcome), OUTCOMES)
        decided = outcome != UNDECIDED
        least, most = design.ends(design.delay, points, rows)
        named = {name: points[name] for name in design.delay.names if name in points}
        first, same = distinct_rows(named, len(tables))
        lapse = design.ends(design.lapse, points, rows)[0]
        densities = np.empty((len(tables), len(times)))
        for at, point in enumerate(first):
            own = tables[same == at]
            latest = times - least[point % len(least)]
            if not design.delay.varies:
                densities[same == at] = self._at(own, outer, latest, decided, level)
                continue
            # Only the delays that leave the decision some time count.
            width = most[point % len(most)] - least[point % len(least)]
            share = np.where(decided & (width > 0), np.clip(latest / width, 0, 1), 1)
            densities[same == at] = share * sum(
                weight * self._at(own, outer, latest - node * share * width, decided, level)
                for node, weight in _gauss(round(_DELAY_NODES * _MORE_NODES**fineness))
            )
        if design.window and design.lapse.given:
            densities *= 1 - lapse
            densities += lapse * decided / (2 * design.window)
        is_sound = (least >= 0) & (most >= least) & (lapse >= 0) & (lapse <= 1)
        return np.where(is_sound, np.log(densities), np.nan)

    def _at(self, tables: Array, outer: Stencil, t: Array, decided: Array, level: int) -> Array:
        """The rows' densities, if their decisions took these times."""
        in_time, share = self._steps.stencil(t, level)
        densities = np.exp(applied(product(outer, in_time, self._steps.steps(level)), tables))
        if self._cushion:
            densities = np.abs(densities - self._cushion * decided)
        if len(early := np.flatnonzero(share < 1)):
            share = share[early]
            # A jump may reach a wall at once.
            rise = _RISE * (1 - 1 / share) if self._design.reference.user.is_stencil else 0.0
            own = densities[:, early]
            risen = own * np.where(share > 0, np.exp(rise), 0)
            densities[:, early] = np.where(decided[early], risen, own**share)
        return np.asarray(densities)


@cache
def _gauss(count: int) -> list[tuple[float, float]]:
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return list(zip((nodes + 1) / 2, weights / 2, strict=True))


class LateTrials(Trials):
    """Long after the `bulk` of the trials only the slowest mode is left, and it decays evenly.

    Each level also follows the density for longer, so their gaps show whether that is so.
    """

    floor = DEEP_FLOOR

    def __init__(
        self,
        design: Design,
        rows: Array,
        conditions: Points,
        domain: ComputationalDomain,
        steps_to: Callable[[float], GradedSteps],
        bulk: float,
    ) -> None:
        super().__init__(design, rows, conditions, domain, steps_to(bulk))
        self.averages = False
        self._steps_to = steps_to
        self._bulk = bulk
        self._keep = "moments"

    def read(
        self, points: Points, interpolation: Interpolation, level: int, fineness: int
    ) -> Array:
        from scipy.special import exprel

        design = self._design
        horizon = self._bulk * (1 + level)
        self._steps = self._steps_to(horizon)
        tables = self._outcomes(points, interpolation, level, fineness)
        last = tables.reshape(len(tables), -1, OUTCOMES, self._steps.steps(level))[..., -1]
        rates = np.exp(last[..., :UNDECIDED] - last[..., UNDECIDED:]).sum(axis=-1)
        rows = self.rows[interpolation.rows]
        outer = product(interpolation.stencil, exactly(design.columns[OUTCOME][rows]), OUTCOMES)
        least, most = design.ends(design.delay, points, rows)
        rate = applied(interpolation.stencil, rates)
        logs = applied(outer, last.reshape(len(last), -1))
        logs -= rate * (design.columns[TIME][rows] - least - horizon)
        return np.asarray(logs + np.log(exprel(rate * (most - least))))
