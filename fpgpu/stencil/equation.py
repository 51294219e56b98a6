"""An equation on the nodes of the stencil."""

from functools import cached_property

import numpy as np

from fpgpu.arrays import Array, along
from fpgpu.assembly.equation import Equation
from fpgpu.assembly.start import Start, start_arguments
from fpgpu.assembly.terms import HOST, NO_TIME, Terms
from fpgpu.flux.banded import LinearSystem
from fpgpu.flux.coefficients import Coefficients
from fpgpu.grid.axes import Grid
from fpgpu.grid.nodes import Nodes, nodes_on
from fpgpu.model.coefficient import Coefficient
from fpgpu.model.starts import Distribution, Shape
from fpgpu.stencil import operator, projection
from fpgpu.stencil.fields import Fields, fields, inside, node_axes

_MISSED = 1e-3  # Free: samples whose sum is further than this share from the integral miss a peak.
_SEARCHED_CELLS = 2**15  # Free: about the most cells that are searched for one


class NodalEquation(Equation):
    """Its grid's axes are `Nodes`, and its masses are the density times their weights.

    Its `coefficients` are those of as many plain cells, for whatever needs only their sizes.
    `missed` is the largest share of a start or a source that its samples have not found.
    """

    missed: Array | float = 0.0

    @classmethod
    def over(cls, equation: Equation, counts: tuple[int, ...]) -> "NodalEquation":
        """With so many nodes on each axis of a plain equation."""
        grid = Grid(tuple(map(nodes_on, equation.grid.axes, counts)))
        scheme = equation.scheme._replace(report_grid=equation.scheme.report_grid or equation.grid)
        return cls(equation.problem, grid, equation.block, scheme, HOST)

    def member(self, row: int) -> "NodalEquation":
        """That of one member."""
        return NodalEquation(self.problem, self.grid, self.block.take(np.array([row])), self.scheme)

    def on_cells(self, grid: Grid) -> Equation:
        """The same problem on plain cells."""
        return Equation(self.problem, grid, self.block, self.scheme, HOST)

    @property
    def base(self) -> Equation:
        """The plain equation that the nodes were laid over."""
        return self.on_cells(Grid(tuple(axis.base for axis in node_axes(self))))

    def finer_than(self, other: Equation) -> float:
        """By how much its nodes are closer, along the axis that has gained the most."""
        return max(map(Nodes.finer_than, node_axes(self), node_axes(other)))

    @cached_property
    def plain(self) -> Equation:
        """The problem on as many cells, with all its terms only sampled."""
        cells = Grid(tuple(axis.cells_between(1) for axis in node_axes(self)))
        return self.on_cells(cells).changed(integrates_faces=False)

    def coefficients(self, times: Array = NO_TIME) -> Coefficients:
        return self.plain.coefficients(times)

    def loss(self, times: Array) -> Array | None:
        if (term := self.problem.loss_term) is None:
            return None
        return self.sample(term, times, dict(enumerate(map(inside, node_axes(self)))))

    @cached_property
    def singular_walls(self) -> list[int]:
        return self.plain.singular_walls

    def fields(self, time: float) -> Fields:
        """The coefficients on the nodes."""
        return self.once("fields", self.problem.operator_terms, fields, self, time)

    def system(self, time: float = 0.0) -> LinearSystem:
        """The operator, the source and the flows."""
        make = operator.linear_system
        return self.once("system", self.problem.terms, lambda: make(self, self.fields(time), time))

    def masses(self, term: Coefficient, times: Array = NO_TIME, keep_mean: bool = True) -> Array:
        masses = projection.term_masses(self, term, times)
        if term.is_callable or term.watched(self.problem.axes):
            self.once(("missed", term), [], self._note_missed, term, times, masses)
        return masses

    def _note_missed(self, term: Coefficient, times: Array, masses: Array) -> None:
        cells = projection.finer_cells(self, _SEARCHED_CELLS)
        integrals = Terms(self.problem, cells, self.block).masses(term, times, keep_mean=False)
        found, true = (each.sum(axis=cells.cell_axes) for each in (masses, integrals))
        share = np.nan_to_num(np.abs(found - true) / np.abs(integrals).sum(axis=cells.cell_axes))
        self.missed = np.maximum(self.missed, (share * (share > _MISSED)).max(axis=0))

    def placed(self, what: str, shape: Shape, arguments: list[list[Array]], members: int) -> Array:
        self.plain.placed(what, shape, arguments, members)  # It checks them.
        return projection.shape_masses(shape, node_axes(self), arguments)

    @cached_property
    def start(self) -> Start:
        problem = self.problem
        start = problem.start
        if isinstance(start, Coefficient):
            masses = self.masses(start)[0]
        elif isinstance(start, Shape) and not any(
            isinstance(each, Distribution) and each.has_own_mass for each in start.parts()
        ):
            arguments = start_arguments(problem, self.parameters((-1, 1)))
            masses = projection.shape_masses(start, node_axes(self), arguments)
        else:
            cells = projection.finer_cells(self)
            masses = projection.from_cells(self, self.on_cells(cells).start.masses, cells)
        mass = masses.sum(axis=self.grid.cell_axes)
        if problem.normalize and start is not None:
            masses = masses / along(mass, -masses.ndim)
            mass = mass / mass
        return Start(masses, np.zeros((1, self.grid.flows)), mass)
