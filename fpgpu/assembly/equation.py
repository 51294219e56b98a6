"""A problem on a grid, for a block of members: what the time loop asks for its operator."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, TypeVar, cast

import numpy as np

from fpgpu.arrays import Array, along, frozen
from fpgpu.assembly import exchange, faces
from fpgpu.assembly.cross_terms import cross_terms
from fpgpu.assembly.start import Start, discrete_start
from fpgpu.errors import ProblemError
from fpgpu.flux.coefficients import Coefficients
from fpgpu.flux.sampler import Sampler
from fpgpu.grid.axes import Axis, Grid
from fpgpu.grid.stretching import Stretch
from fpgpu.model.coefficient import Coefficient
from fpgpu.model.problem import CALCULI, Problem
from fpgpu.model.sweep import Block
from fpgpu.quadrature import cell_integrals, feller
from fpgpu.quadrature.panels import Integrands
from fpgpu.quadrature.rough_faces import Face

Made = TypeVar("Made")
_NO_TIME = frozen(np.zeros(1))
LARGEST = 1e150  # Larger coefficients would overflow when they are squared.
_OFF_POLE = 1e-9  # A sample that falls right on a pole moves by this share of a cell.


@dataclass(frozen=True, eq=False)
class Equation:
    """One block's equation on one grid. What does not vary in time is evaluated once.

    `level` counts the refinements by three from `reported`, the grid of the result, which is also
    that of an array of starting values. `smooth_start` asks for a start that can be extrapolated.
    """

    problem: Problem
    grid: Grid
    block: Block
    level: int = 0
    reported: Grid | None = None
    smooth_start: bool = False
    opens_attracting_walls: bool = False  # Whether walls that mass only tends to are let absorb it
    drift: Coefficient | None = None  # On a line, a part of the problem's drift that stands for it
    rough_faces: bool = True  # Whether to integrate over those faces, or to sample all
    corrected: bool = False  # Whether to take the corrected flux, in the plane
    sampler: Sampler = dataclasses.field(default_factory=Sampler)
    resumed: Array | None = None  # Masses for each member, to begin with in place of the start
    # What the solves of one block on different grids may leave for each other
    notes: dict[object, Any] = dataclasses.field(default_factory=dict)

    @property
    def home(self) -> Grid:
        """The grid of the result."""
        return self.reported or self.grid

    def take(self, rows: Array | slice) -> "Equation":
        """The same for some of the members."""
        resumed = None if self.resumed is None else self.resumed[rows]
        return dataclasses.replace(self, block=self.block.take(rows), resumed=resumed)

    def on(self, grid: Grid, level: int) -> "Equation":
        """The same on another grid."""
        return dataclasses.replace(self, grid=grid, level=level, reported=self.home)

    def coarsened(self) -> "Equation":
        """The same with three times the spacing."""
        return self.on(self.grid.coarse, self.level - 1)

    def refined(self) -> "Equation":
        """The same with a third of the spacing."""
        return self.on(self.grid.fine, self.level + 1)

    def parameters(self, shape: tuple[int, ...]) -> dict[str, Any]:
        """The named numbers. Swept ones are arrays, with members on the -1 of `shape`."""
        fixed = {name: np.float64(value) for name, value in self.problem.values.items()}
        return fixed | {name: each.reshape(shape) for name, each in self.block.values.items()}

    @cached_property
    def start(self) -> Start:
        """The masses at t = 0."""
        return discrete_start(self)

    @cached_property
    def rates_vary(self) -> bool:
        """Whether the operator depends on t. A source that does leaves it as it is."""
        return any("t" in term.names for term in self.problem.operator_terms)

    @cached_property
    def integrated(self) -> set[str]:
        """The terms that have so far been found rough, and were integrated."""
        return set()

    def coefficients(self, times: Array = _NO_TIME) -> Coefficients:
        """The equation at each of `times`."""
        return self.once("all", self.problem.terms, partial(self._assemble, times))

    @cached_property
    def _constant(self) -> dict[object, Any]:
        return {}

    def once(self, key: object, terms: Sequence[Coefficient], make: Callable[[], Made]) -> Made:
        """What `make` gives. It is kept, unless one of the `terms` that it needs varies in time."""
        if key not in self._constant:
            if any("t" in term.names for term in terms):
                return make()
            self._constant[key] = make()
        return cast(Made, self._constant[key])

    def _assemble(self, times: Array) -> Coefficients:
        velocity, diffusion = zip(
            *(self.faces(index, times) for index in range(self.grid.ndim)), strict=True
        )
        cross: tuple[Array, ...] = ()
        if term := self.problem.correlation_term:
            pairs = [
                self.once(
                    ("cross", index),
                    [term, *self.problem.noises],
                    partial(cross_terms, self, index, times),
                )
                for index in range(2)
            ]
            cross, drifts = zip(*pairs, strict=True)
            velocity = tuple(map(np.add, velocity, drifts))
        rest = self.walls(times), self.loss(times), self.source(times)
        return Coefficients(velocity, diffusion, *rest, cross=cross, corrected=self.corrected)

    def faces(self, index: int, times: Array = _NO_TIME) -> tuple[Array, Array]:
        """The velocity and the diffusion on the faces of one axis."""
        terms = self.face(index).terms
        return self.once(index, terms, partial(faces.faces_of, self, index, times))

    def walls(self, times: Array) -> tuple[tuple[Array, ...], ...]:
        """The arguments of each wall."""
        terms = [term for each in self.problem.wall_arguments for term in each]
        return self.once("walls", terms, partial(exchange.wall_arguments, self, times))

    def loss(self, times: Array) -> Array | None:
        """The killing rate in each cell."""
        if (term := self.problem.loss_term) is None:
            return None
        return self.once("loss", [term], partial(exchange.loss, self, term, times))

    def source(self, times: Array) -> Array | None:
        """The mass that each cell gains in unit time."""
        terms = self.problem.source_terms
        return self.once("source", terms, partial(exchange.source, self, times)) if terms else None

    def masses(self, term: Coefficient, times: Array = _NO_TIME, keep_mean: bool = True) -> Array:
        """A term's integral over each cell, as (time, member, *cells)."""
        samples = self.sample(term, times)
        masses = self.integrals(term, times, samples, keep_mean)
        return samples * self.grid.volumes if masses is None else masses

    def integrals(
        self, term: Coefficient, times: Array, samples: Array, keep_mean: bool
    ) -> Array | None:
        """The same, or None if the term is smooth enough for its `samples` to do."""
        scope = self.parameters((1, -1)) | {"t": times[:, None]}
        integrands = Integrands([term], self.problem.axes, scope, 2)
        masses = cell_integrals.cell_masses(
            integrands, term, self.grid, samples, self.level, keep_mean
        )
        if masses is not None:
            self.note_integrated(term.what, masses)
        return masses

    def note_integrated(self, what: str, values: Array) -> None:
        """Record that a term was found rough, and check its integrals."""
        self.integrated.add(what)
        reason = f"{what} is NaN between the points of the grid. Keep it finite there."
        self.block.refuse(np.isnan(values).swapaxes(0, 1), ProblemError, reason)

    def face(self, index: int) -> Face:
        """The terms of one axis."""
        problem = self.problem
        share = 0.0 if problem.temperature else CALCULI[problem.calculus]
        drift = self.drift or problem.drifts[index]
        return Face(drift, problem.noises[index], share, problem.potential, problem.temperature)

    @property
    def samples_suffice(self) -> bool:
        """Whether a line has no rough face and no singular wall at t = 0."""
        self.faces(0)
        return not (self.integrated or self.boundary_class(0) or self.boundary_class(1))

    def boundary_class(self, wall: int, times: Array = _NO_TIME) -> feller.BoundaryClass | None:
        """Feller's test at a wall, as (time, member, ...), or None if the wall is regular."""
        return faces.boundary_class(self, wall, times)

    @cached_property
    def singular_walls(self) -> list[int]:
        """The walls at which, for some member, the noise vanishes or the drift is infinite."""
        places = np.ravel(self.problem.intervals)
        later = np.ones(1) if self.rates_vary else _NO_TIME  # Noise may vanish everywhere at t = 0.
        return [
            wall
            for wall, end in enumerate(places)
            if np.isfinite(end) and self.boundary_class(wall, later)
        ]

    @cached_property
    def graded(self) -> Grid | None:
        """As many cells, graded toward the singular walls, unless there are none or they are."""
        axes = list(self.grid.axes)
        for index, axis in enumerate(axes):
            wanted = (2 * index in self.singular_walls, 2 * index + 1 in self.singular_walls)
            stretch = axis.stretch or Stretch(float(axis.edges[0]), float(axis.edges[-1]))
            if any(wanted) and not any(stretch.graded):
                stretch = dataclasses.replace(stretch, graded=wanted)
                axes[index] = Axis(stretch.edges(axis.cells), axis.walls, stretch)
        return None if axes == list(self.grid.axes) else Grid(tuple(axes))

    def scope(self, times: Array, points: dict[int, Array] | None = None) -> dict[str, Any]:
        """All variables, as (time, member, *cells): at the centres, or at `points` on some axes."""
        grid, ndim = self.grid, self.grid.ndim + 2
        scope = self.parameters((1, -1, *[1] * grid.ndim)) | {"t": along(times, -ndim)}
        for index, (name, position) in enumerate(
            zip(self.problem.axes, grid.cell_axes, strict=True)
        ):
            line = (points or {}).get(index, grid.axes[index].centres)
            scope[name] = along(line, position)[(None,) * (ndim + position)]
        return scope

    def sample(
        self,
        term: Coefficient,
        times: Array = _NO_TIME,
        points: dict[int, Array] | None = None,
        advice: str | None = None,
        state: Mapping[str, Array] | None = None,
    ) -> Array:
        """A term as (time, member, *cells), at the centres or at `points` on some axes.

        It must be finite, and if there is `advice` for that case, not negative. `state`
        holds the density and its means, for a term that depends on them.
        """
        grid, ndim, scope = (
            self.grid,
            self.grid.ndim + 2,
            {**self.scope(times, points), **(state or {})},
        )
        values = self.sampler.evaluate(term, scope, ndim)

        low, high = float(values.min()), float(values.max())
        if -LARGEST < low <= high < LARGEST and (low >= 0 or advice is None):
            return values
        values = np.asarray(values)
        places = dict(scope)
        for name, axis in zip(self.problem.axes, grid.axes, strict=True):
            scope[name] = scope[name] + _OFF_POLE * axis.widths.min()
        scope = {name: np.asarray(each) for name, each in scope.items()}
        values = np.where(np.isfinite(values), values, term(scope, ndim))
        wrong = ~(np.abs(values) < LARGEST) | ((values < 0) & (advice is not None))
        if self.problem.position:
            places["x"] = self.problem.position(places, ndim)
        shown = [name for name in ("t", *self.problem.axes, *(state or ())) if name in term.names]

        def reason(row: int) -> str:
            time, *cell = np.unravel_index(wrong[:, row].argmax(), wrong[:, row].shape)

            def pick(each: Array) -> float:
                index = np.array([time, row, *cell])
                return float(each[tuple(np.minimum(index, np.subtract(each.shape, 1)))])

            value, place = (
                pick(values),
                ", ".join(f"{name} = {pick(places[name]):.6g}" for name in shown),
            )
            place = f" at {place}" if place else ""
            if abs(value) < LARGEST:
                return f"{term.what} is negative ({value:g}){place}. {advice}"
            found = "NaN" if np.isnan(value) else "infinite" if np.isinf(value) else f"{value:g}"
            if state and not term.names.isdisjoint(state):
                return (
                    f"{term.what} is {found}{place}. Either the density blows up, or it takes a "
                    "value at which the term is undefined, as under a root that turns negative."
                )
            return (
                f"{term.what} is {found}{place}. Keep it finite there, or move the domain so "
                "that a singularity lies on a wall."
            )

        self.block.refuse(wrong.swapaxes(0, 1), ProblemError, reason)
        return values
