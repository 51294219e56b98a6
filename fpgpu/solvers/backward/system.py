"""The backward equation on one grid: the forward generator, and what is paid in each cell."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from fpgpu.arrays import Array, along, at, total
from fpgpu.assembly import regions
from fpgpu.assembly.equation import Equation
from fpgpu.assembly.terms import NO_TIME
from fpgpu.backends.base import Backend
from fpgpu.expressions.algebra import substitute
from fpgpu.expressions.tree import number, variable
from fpgpu.flux.banded import Banded, LinearSystem
from fpgpu.flux.coefficients import Coefficients
from fpgpu.flux.generator import Generator
from fpgpu.flux.jumps import RELAY_ENTRIES
from fpgpu.job.job import DOUBLE
from fpgpu.linalg.kernels import build_generator
from fpgpu.model.coefficient import Coefficient
from fpgpu.solvers.backward.payoffs import Payoffs
from fpgpu.stencil.equation import NodalEquation

_VALUES_AT_ONCE = 2**17  # Free: of a term that varies in time


class System:
    """Its arrays have a row for each member. `unpaid` marks, by member, exits that pay nothing."""

    unpaid: Array | None = None

    def __init__(self, backend: Backend, equation: Equation, payoffs: Payoffs) -> None:
        self.equation = equation
        self.payoffs = payoffs
        self.kernels = backend.kernels(DOUBLE, equation.grid)
        self.shape = (len(equation.block), *equation.grid.shape)
        self.varies = equation.problem.operator_varies or bool(payoffs.forcing_terms)

    @property
    def has_own_runs(self) -> bool:
        """Whether no run to one horizon serves another."""
        return self.varies or "t" in getattr(self.payoffs.final, "names", ())

    def reversed(self, horizon: float) -> Equation:
        """For laying out steps: an equation whose terms vary as these do back from a horizon."""
        problem = self.equation.problem
        reversal = {"t": number(float(horizon)) - variable("t")}
        terms = problem.forcing_terms + self.payoffs.forcing_terms
        forcing = [each.changed(substitute(each.node, reversal)) for each in terms]
        # A payoff is like a source, in that the first steps must be short.
        return self.equation.plain.changed(problem.derived(forcing_terms=forcing, is_fed=True))

    def final(self, horizon: float) -> Array:
        """The payoff. A cell with a kink or a jump has its mean."""
        term = self.payoffs.final
        values = self._in_cells(term, np.array([horizon]))[0] if term else np.zeros(1)
        return self.kernels.filled(values, self.shape)

    def constant(self) -> tuple[Generator, Array]:
        """As `at`, if nothing varies."""
        return self.equation.once("backward", [], lambda: next(self.at(NO_TIME)))

    def at(self, times: Array) -> Iterator[tuple[Generator, Array]]:
        """At each time, the generator and the rate of pay. An exit pays at the rate of leaving."""
        equation = self.equation
        grid = equation.grid
        values = np.prod(self.shape) * (RELAY_ENTRIES if equation.problem.jump_terms else 1)
        length = max(_VALUES_AT_ONCE // int(values), 1)
        for some in (times[first : first + length] for first in range(0, len(times), length)):
            stack = equation.coefficients(some)
            running = self._in_cells(self.payoffs.running, some) if self.payoffs.running else None
            walls = [wall for wall in self.payoffs.exits if wall < len(grid.walls)]
            exits = {wall: self.on_wall(wall, some) for wall in walls}
            for step in range(len(some)):
                terms = stack.at_step(step)
                if step == 0 or stack.rates_vary:
                    generator = build_generator(self.kernels, grid, terms, self.shape[:1])
                pay = np.zeros_like(generator.sink)
                if running is not None:
                    pay += running[step % len(running)]
                for wall, payoffs in exits.items():
                    payoff = payoffs[step % len(payoffs)]
                    (_, position, end) = grid.beside(wall)
                    pay[at(position, end)] += generator.exits[wall] * payoff[at(position, 0)]
                    for jumps in terms.jumps:
                        mean = payoff if jumps.landing is None else total(jumps.landing * payoff)
                        pay += (
                            0 if (past := jumps.past[wall]) is None else jumps.rates * past * mean
                        )
                if grid.regions:
                    self._add_regions(pay, terms, some[step : step + 1])
                yield generator, pay

    def _add_regions(self, pay: Array, terms: Coefficients, time: Array) -> None:
        """Each way into a region is paid where it meets the edge."""
        equation = self.equation
        first = len(equation.grid.walls)
        paid = {at - first: term for at, term in self.payoffs.exits.items() if at >= first}
        faces = (tuple(each[None] for each in own) for own in (terms.velocity, terms.diffusion))
        for rows, links, rates in regions.link_rates(equation, *faces) if paid else ():
            for region, term in paid.items():
                payoffs = regions.payoff_at(equation, term, time, rows, links)
                cells: Any = (rows, *links.cells)
                pay[cells] += np.where(links.regions == region, rates * payoffs, 0)[0]
        owner = regions.owners(equation)
        for region, term in paid.items():  # A reset may land inside.
            assert terms.cuts is not None
            pay += (owner == region) * terms.cuts.exits[region] * equation.sample(term, time)[0]

    def linear(self, time: float = 0.0) -> LinearSystem:
        """The transposed operator as one matrix, with what is paid as its source."""
        equation = self.equation
        if isinstance(equation, NodalEquation):
            times = np.array([time])
            forward = equation.system(time)
            matrix = forward.matrix
            pay = np.zeros(self.shape)
            if self.payoffs.running:
                pay += self._in_cells(self.payoffs.running, times)[0]
            for wall, cells, rates in forward.flows:
                if wall in self.payoffs.exits:
                    pay[cells] += rates * self.on_wall(wall, times)[0]
        else:
            generator, pay = self.constant()
            matrix = Banded.of(generator, equation.grid.volumes)
        source = pay if pay.any() or self.varies else None
        return LinearSystem(matrix.transposed(), source, (), np.zeros((len(pay), 1)))

    def on_wall(self, wall: int, times: Array) -> Array:
        """An exit's payoff, as (time, member, *cells) with one cell across the wall."""
        (axis, _, end) = self.equation.grid.beside(wall)
        values = self.equation.sample(
            self.payoffs.exits[wall], times, {wall // 2: axis.edges[[end]]}
        )
        if self.unpaid is None:
            return values
        return np.where(along(self.unpaid[:, wall], -len(self.shape)), 0, values)

    def _in_cells(self, term: Coefficient, times: Array) -> Array:
        equation = self.equation
        return equation.once(term, [term], equation.masses, term, times) / equation.grid.volumes
