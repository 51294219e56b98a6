"""The backward equation: the mean of a payoff, for every start."""

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np

from fpgpu.accuracy.levels import may_refine
from fpgpu.arrays import Array, along, spaced_evenly
from fpgpu.assembly.equation import Equation
from fpgpu.assembly.start import start_arguments
from fpgpu.assembly.terms import HOST, NO_TIME, Terms
from fpgpu.errors import ProblemError
from fpgpu.expressions.algebra import substitute
from fpgpu.grid.axes import Axis, Grid
from fpgpu.job.context import Context
from fpgpu.job.job import Job, Solved, Task
from fpgpu.limits import SPACE
from fpgpu.mapping.moving_walls import MovingWalls
from fpgpu.model.coefficient import Coefficient
from fpgpu.model.problem import Problem
from fpgpu.model.starts import Distribution
from fpgpu.model.sweep import Block
from fpgpu.quantities import declared as q
from fpgpu.quantities.quantity import Answer, Quantity
from fpgpu.results.values import Values
from fpgpu.solvers.backward import answers, on_nodes, window
from fpgpu.solvers.backward.edges import CutReadout
from fpgpu.solvers.backward.payoffs import Payoffs
from fpgpu.solvers.backward.readout import Readout
from fpgpu.solvers.backward.system import System
from fpgpu.solvers.backward.until_exit import until_exit
from fpgpu.stencil.equation import NodalEquation
from fpgpu.tasks.passage import without_returns
from fpgpu.tasks.shared import SHARED_OPTIONS, frames_at_start, require_constant, require_linear

_NUDGE = 1e-3  # Free: the share of a cell over which the payoff's own derivatives are taken
_NEEDS_STENCIL = (
    "With correlated noises, backward needs the stencil of high order. Let the walls absorb or "
    "reflect, leave out dt, max_dt, scheme and flux, and give accuracy with any cells or edges."
)


class Wanted(NamedTuple):
    """Further starts on each axis, at which one derivative alone is to be judged."""

    places: tuple[Array, ...]
    derivative: int


@dataclasses.dataclass(frozen=True)
class BackwardTask(Task):
    """The transposed generator takes a payoff back from its horizon to every start."""

    name = "backward"
    options = ("times", "payoff", "exits", "running", "dt", "max_dt", "scheme", *SHARED_OPTIONS)
    result: ClassVar[type[Values]] = Values
    is_forward = False

    payoffs: Payoffs = dataclasses.field(default_factory=lambda: Payoffs(None, None, {}))
    has_horizon: bool = False
    wanted: Wanted | None = None
    posed: Problem | None = None  # With its start, which only shows where values are wanted

    def asked(self, problem: Problem, given: Mapping[str, Any]) -> Task:
        payoffs = Payoffs.of(problem, given)
        return dataclasses.replace(
            self, payoffs=payoffs, has_horizon="times" in given, posed=problem
        )

    @property
    def settings(self) -> dict[str, Any]:
        return self.payoffs.spec()

    @property
    def terms(self) -> list[Coefficient]:
        return self.payoffs.terms

    def pose(self, problem: Problem) -> Problem:
        require_linear(self.name, problem)
        if problem.start is not None or problem.source is not None:
            problem = Problem(**{**problem.arguments, **dict.fromkeys(("initial", "source"))})
        if self.has_horizon:
            return without_returns(problem, self.payoffs.exits)
        require_constant("backward with no times", problem)
        if self.payoffs.forcing_terms:
            raise ProblemError("A payoff depends on t, so it needs a horizon. Give times.")
        if not (problem.has_exit or problem.loss_term):
            raise ProblemError(
                "With no times, backward runs until the exit, but there is none. Set "
                "boundary='absorbing', or give a loss or times."
            )
        return without_returns(problem)

    def reads_start(self, problem: Problem) -> bool:
        return False

    def with_cells(self, job: Job, probes: Block) -> Job:
        request = job.request
        if request.given_edges:
            return job
        if request.problem.unbounded:
            equation = request.equation(probes, HOST)
            wanted = self._wanted_places(job, equation)
            payoffs = self._payoffs_of(equation)
            axes = [window.reported_axis(equation, payoffs, *each) for each in enumerate(wanted)]
            window_grid = Grid(tuple(axes), request.grid.regions)
            job = job.asking(grid=window_grid, user_grid=window_grid)
        if isinstance(request.mapping, MovingWalls):
            job = job.asking(user_grid=_between_first_walls(job, request.mapping))
        grid = job.request.grid
        may_begin_below = grid.kind == SPACE and job.target.accuracy and request.chooses_cells
        # Every level is read at the reported starts, so the ladder may begin below them. Beside a
        # region that is of a lower order.
        if may_begin_below and not (grid.regions and may_refine(job, grid)):
            return job.asking(grid=grid.coarse)
        return job

    def _wanted_places(self, job: Job, equation: Equation) -> list[Array]:
        """On each axis, the places that were asked for and those of the problem's own start."""
        posed = self.posed
        assert posed is not None
        places = [*self.wanted.places] if self.wanted else [np.empty(0)] * posed.dimensions
        start: Any = posed.start
        if posed.start_arguments and not (isinstance(start, Distribution) and start.has_own_mass):
            scope = Terms(posed, equation.grid, equation.block).parameters((-1, 1))
            for index, arguments in enumerate(start_arguments(posed, scope)):
                points = start.quadrature(*np.broadcast_arrays(*arguments), axis=index)[0]
                places[index] = np.append(places[index], points)
        pairs = zip(places, frames_at_start(job, equation), strict=True)
        return [(each - np.reshape(offset, (-1, 1))).ravel() for each, (offset, _) in pairs]

    def _payoffs_of(self, equation: Equation) -> Payoffs:
        """In the equation's own frame."""
        positions = {name: each.node for name, each in equation.problem.positions.items()}
        if not positions:
            return self.payoffs
        return self.payoffs.map(lambda a: a.changed(substitute(a.node, positions)))

    def places(self, job: Job) -> list[Array]:
        centres = super().places(job)
        return list(map(np.union1d, centres, self.wanted.places)) if self.wanted else centres

    def check(self, job: Job, equation: Equation) -> None:
        equation.coefficients(job.request.times[-1:] if self.has_horizon else NO_TIME)

    def quantities(self, job: Job) -> list[Quantity]:
        return [*q.DERIVATIVES, q.WALL_VALUE]

    def solve(
        self, job: Job, context: Context, equation: Equation, previous: Solved | None = None
    ) -> Answer:
        is_nodal = isinstance(equation, NodalEquation)
        if isinstance(equation, NodalEquation):
            wide: Equation = on_nodes.with_margins(equation, self.has_horizon)
        elif equation.problem.correlation_term:
            raise ProblemError(_NEEDS_STENCIL)
        else:
            wide = window.with_margins(equation)
        system = System(context.backend, wide, self._payoffs_of(equation))
        starts = self.places(job)
        frames = frames_at_start(job, equation)
        readout = self._readout(job, system, starts, frames)
        if self.has_horizon:
            first = None if job.request.times[0] else self._at_once(job, equation)
            before = previous.answer if previous else {}
            finer = 1.0
            if previous and isinstance(equation, NodalEquation):
                finer = float(before[q.PACE][0]) * equation.finer_than(previous.equation)
            answer = answers.at_horizons(job, context, system, readout, first, before, finer)
            answer[q.PACE] = np.array([finer])
        else:
            find = on_nodes.until_exit if is_nodal else until_exit
            values = find(context, wide, system.payoffs)[:, None]
            # Only whole cells keep a tiny value to its own digits.
            is_relative = bool(values.min() >= 0) and not (is_nodal or wide.grid.regions)
            found = readout.answer(readout.read(values, is_relative), is_relative)
            answer = {quantity: each[:, 0] for quantity, each in found.items()}

        equation.is_rough |= wide.is_rough
        equation.has_rough_wall |= wide.has_rough_wall
        work = answers.work(wide.grid, answer.get(q.NEXT_WORK, np.zeros(1)))
        answer[q.NEXT_WORK] = work / equation.grid.size
        answer[q.WALL_VALUE] = answers.wall_values(job, system)
        if isinstance(equation, NodalEquation) and isinstance(wide, NodalEquation):
            equation.seconds = wide.seconds
            equation.missed = wide.missed
        elif job.target.measured:
            answer |= answers.expectations(system, equation.grid, answer)
            if self.wanted:
                pairs = zip(self.wanted.places, frames, strict=True)
                places = tuple((each - offset) / length for each, (offset, length) in pairs)
                layers = answers.hidden_layers(system, readout, places)
                answer[q.UNSEEN_ERROR] = np.maximum(answer[q.UNSEEN_ERROR], layers)
        return self._judging_wanted(answer, starts) if self.wanted else answer

    def _readout(
        self, job: Job, system: System, starts: list[Array], frames: list[tuple[Any, Any]]
    ) -> Readout:
        grid = system.equation.grid
        refines = job.target.accuracy is not None
        is_plain = bool(self.wanted and not self.wanted.derivative)
        readout = Readout(grid, job.request.user_grid, starts, refines, frames, is_plain)
        if not grid.regions:
            return readout
        user = Terms(job.request.user_problem, job.request.user_grid, system.equation.block)
        return CutReadout(readout, system.equation, user, self.payoffs, bool(self.wanted))

    def _at_once(self, job: Job, equation: Equation) -> list[Array]:
        """At a horizon of 0 the value is the payoff itself, which needs no cells."""
        grid = job.request.user_grid
        starts = dict(enumerate(self.places(job)))
        terms = Terms(job.request.user_problem, grid, equation.block)
        shape = (len(equation.block), 1, *map(len, starts.values()))

        def payoff(index: int = 0, step: float = 0.0) -> Array:
            scope = terms.scope(NO_TIME, starts | {index: starts[index] + step})
            final = self.payoffs.final
            return np.broadcast_to(final(scope, len(shape)).swapaxes(0, 1) if final else 0.0, shape)

        slopes = []
        curvatures = []
        for index, axis in enumerate(grid.axes):
            step = _NUDGE * float(axis.widths.min())
            slopes.append((payoff(index, step) - payoff(index, -step)) / (2 * step))
            curvatures.append((payoff(index, step) - 2 * payoff() + payoff(index, -step)) / step**2)
        return [payoff(), np.stack(slopes, axis=-1), np.stack(curvatures, axis=-1)]

    def _judging_wanted(self, answer: Answer, starts: list[Array]) -> Answer:
        """An infinite floor excuses every other number."""
        assert self.wanted is not None
        is_wanted: Any = True
        for at_axis, (own, places) in enumerate(zip(starts, self.wanted.places, strict=True)):
            is_wanted = is_wanted & along(np.isin(own, places), at_axis - len(starts))
        for order, quantity in enumerate(q.DERIVATIVES):
            marks = is_wanted & (order == self.wanted.derivative)
            marks = marks[..., None] if order and len(starts) > 1 else marks
            answer[quantity.floor] = np.where(marks, answer[quantity.floor], np.inf)
        return answer


def _between_first_walls(job: Job, mapping: MovingWalls) -> Grid:
    """The starts lie between the walls as they are at t = 0."""
    request = job.request
    axes = list(request.grid.axes)
    first = MovingWalls.of(mapping.problem, request.sweep, np.empty(0))
    assert first is not None
    for index, (span, offsets) in first.tracks.items():
        axis = axes[index]
        lo, hi = np.where(np.isinf(span), offsets + axis.edges[[0, -1]], span)
        axes[index] = Axis(spaced_evenly((lo, hi), axis.cells), axis.walls)
    return Grid(tuple(axes), request.grid.regions)
