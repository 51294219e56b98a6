"""A problem on a grid, for a block of members: what every solver asks for its operator."""

import dataclasses
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from fpgpu.arrays import Array, along
from fpgpu.assembly import exchange, jumps, regions
from fpgpu.assembly.cross_terms import cross_terms
from fpgpu.assembly.faces import faces_of
from fpgpu.assembly.start import Start, discrete_start, placed_shape
from fpgpu.assembly.terms import NO_TIME, Terms
from fpgpu.flux.coefficients import Coefficients
from fpgpu.flux.jumps import JumpRates
from fpgpu.flux.sampler import Sampler
from fpgpu.grid.axes import Axis, Grid
from fpgpu.grid.stretching import Stretch
from fpgpu.model.coefficient import Coefficient
from fpgpu.model.problem import Problem
from fpgpu.model.starts import Shape
from fpgpu.model.sweep import Block

Part = TypeVar("Part")
# Free: shares of the run at which terms are looked at. They are irregular, to miss no periodic one.
PROBES = np.array([0.13, 0.57, 1.0])
# Free: the same, where one that is missed costs more.
_GROWTH_PROBES = (np.arange(1, 33) / 32) ** 1.1


class Equation(Terms):
    """One block's equation on one grid. A part that does not vary in time is evaluated once."""

    _restart: Array | None = None  # Masses for each member, in place of the problem's start
    seconds = 0.0  # What solves on one sparse matrix took for each member, as their work suggests

    def changed(
        self,
        problem: Problem | None = None,
        grid: Grid | None = None,
        block: Block | None = None,
        sampler: Sampler | None = None,
        **scheme: Any,
    ) -> "Equation":
        """The same with other arguments, or other fields of its `SpatialScheme`."""
        other = type(self)(
            problem or self.problem,
            grid or self.grid,
            self.block if block is None else block,
            self.scheme._replace(**scheme) if scheme else self.scheme,
            sampler or self.sampler,
        )
        other._restart = self._restart
        return other

    def take(self, rows: Array | slice) -> "Equation":
        """The same for some of the members."""
        other = self.changed(block=self.block.take(rows))
        other._restart = None if self._restart is None else self._restart[rows]
        return other

    def restarted(self, masses: Array) -> "Equation":
        """The same from other masses, with one row for each member."""
        other = self.changed()
        other._restart = masses
        return other

    def on(self, grid: Grid, level: int) -> "Equation":
        """The same on another grid."""
        return self.changed(
            grid=grid, level=level, report_grid=self.scheme.report_grid or self.grid
        )

    def coarsened(self) -> "Equation":
        """The same with three times the spacing."""
        return self.on(self.grid.coarse, self.scheme.level - 1)

    def refined(self) -> "Equation":
        """The same with a third of the spacing."""
        return self.on(self.grid.fine, self.scheme.level + 1)

    @cached_property
    def start(self) -> Start:
        """The masses at t = 0."""
        if self._restart is None:
            return discrete_start(self)
        mass = self._restart.sum(axis=self.grid.cell_axes)
        return Start(self._restart, np.zeros((1, self.grid.flows)), mass)

    @cached_property
    def _constant_parts(self) -> dict[object, Any]:
        return {}

    def once(
        self, key: object, terms: Sequence[Coefficient], make: Callable[..., Part], *arguments: Any
    ) -> Part:
        """What `make` gives. It is kept, unless one of the `terms` that it needs varies in time."""
        known = self._constant_parts
        if key not in known:
            for term in terms:
                if "t" in term.names:
                    return make(*arguments)
            known[key] = make(*arguments)
        part: Part = known[key]
        return part

    def coefficients(self, times: Array = NO_TIME) -> Coefficients:
        """The equation at each of `times`."""
        return self.once("all", self.problem.terms, self._assemble, times)

    def _assemble(self, times: Array) -> Coefficients:
        velocity: tuple[Array, ...] = ()
        diffusion: tuple[Array, ...] = ()
        cross: tuple[Array, ...] = ()
        for index in range(self.grid.ndim):
            own_velocity, own_diffusion = self.faces(index, times)
            if correlation := self.problem.correlation_term:
                terms = [correlation, *self.problem.noises]
                mixed, drift = self.once(("cross", index), terms, cross_terms, self, index, times)
                own_velocity = own_velocity + drift
                cross += (mixed,)
            velocity += (own_velocity,)
            diffusion += (own_diffusion,)
        return Coefficients(
            velocity,
            diffusion,
            self.walls(times),
            self.loss(times),
            self.source(times),
            cross=cross,
            corrected=self.scheme.corrected,
            jumps=self.jumps(times),
            cuts=regions.cuts(self, velocity, diffusion) if self.problem.region_terms else None,
        )

    def faces(self, index: int, times: Array = NO_TIME) -> tuple[Array, Array]:
        """The velocity and the diffusion on the faces of one axis."""
        return self.once(index, self.problem.face_terms[index], faces_of, self, index, times)

    def walls(self, times: Array) -> tuple[tuple[Array, ...], ...]:
        """The arguments of each wall."""
        if not self.problem.wall_terms:
            return ((),) * (2 * self.grid.ndim)
        return self.once("walls", self.problem.wall_terms, exchange.wall_arguments, self, times)

    def loss(self, times: Array) -> Array | None:
        """The killing rate in each cell."""
        if (term := self.problem.loss_term) is None:
            return None
        return self.once("loss", [term], exchange.loss, self, term, times)

    def jumps(self, times: Array) -> tuple[JumpRates, ...]:
        """Each kind of jump."""
        found = []
        for at, each in enumerate(self.problem.jump_terms):
            rates = self.once(("rates", at), [each.rate], jumps.rates, self, each, times)
            where = self.once(("to", at), each.terms[1:], jumps.destinations, self, each, times)
            found.append(where._replace(rates=rates))
        return tuple(found)

    @property
    def can_circulate(self) -> bool:
        """Whether a wave can go round for long. Jumps at an even rate come too irregularly."""
        for each in self.problem.jump_terms:
            if "x" in each.rate.names:
                return True
        return self.grid.can_circulate

    @cached_property
    def growth(self) -> Array:
        """The quickest rate at which a negative loss makes mass, for each member or for all.

        A term that varies in time or holds the density is only looked at, so it may grow faster.
        """
        if (term := self.problem.loss_term) is None:
            return np.zeros(1)
        if "t" in term.names:
            loss = self.sample(term, _GROWTH_PROBES * self.scheme.horizon)
        else:
            loss = self.loss(NO_TIME)  # type: ignore[assignment]
        return np.asarray(np.maximum(-loss.min(axis=(0, *self.grid.cell_axes)), 0))

    @property
    def may_grow(self) -> bool:
        """Whether the loss is negative somewhere, or could turn so with the density."""
        term = self.problem.loss_term
        return bool(term and (term.names & self.problem.state_names or self.growth.any()))

    def source(self, times: Array) -> Array | None:
        """The mass that each cell gains in unit time."""
        terms = self.problem.source_terms
        if not terms:
            return None
        return self.once("source", terms, exchange.source, self, times, self.placed)

    def placed(self, what: str, shape: Shape, arguments: list[list[Array]], members: int) -> Array:
        """The masses of a shape, as `placed_shape` gives them."""
        return placed_shape(self, what, shape, arguments, members)[0]

    def first_negative(self, times: Array, source: Array | None) -> Array:
        """For each member, the first of `times` at which the source or a given flux takes mass."""
        supplies = [source]
        if self.grid.takes_mass_at_walls:
            pairs = zip(self.grid.walls, self.walls(times), strict=True)
            supplies += [each for wall, arguments in pairs if wall.feeds for each in arguments]
        first = np.full(1, len(times))
        for values in supplies:
            if values is not None:
                negative = np.asarray(values.min(axis=self.grid.cell_axes) < 0)
                steps = np.where(negative, along(np.arange(len(negative)), -2), len(times))
                first = np.minimum(first, steps.min(axis=0))
        return first

    def turnover_rate(self) -> float:
        """How often the drift could carry mass round the domain in unit time, at the most.

        It is 0 where mass cannot circulate, and so no oscillation can be damped away unseen.
        """
        if not self.can_circulate:
            return 0.0
        velocities = self.coefficients(PROBES * self.scheme.horizon).velocity
        pairs = zip(velocities, self.grid.axes, strict=True)
        return max(float(np.abs(velocity).max()) / axis.length for velocity, axis in pairs)

    def coherence_time(self) -> float:
        """A time in which no wave turns by much more than it decays. On a line only.

        A wave of number κ decays at the rate Dκ² and turns at vκ. So those that outlast the time
        D/v² have turned by about a radian. The scheme's own diffusion is part of D. The time is
        infinite where mass cannot circulate, for no mode turns there.
        """
        if not self.can_circulate:
            return np.inf
        terms = self.coefficients(PROBES * self.scheme.horizon)
        speed = np.abs(terms.velocity[0])
        diffusion = np.maximum(terms.diffusion[0], speed * self.grid.axes[0].spacing / 2)
        rate = float(np.where(speed > 0, speed * speed / diffusion, 0.0).max())
        return 1 / rate if rate else np.inf

    @property
    def plain(self) -> "Equation":
        """The same on plain cells, which it has unless it is on the nodes of the stencil."""
        return self

    @property
    def misses_regions(self) -> Array:
        """The members with a region that is too small or too thin for the cells to show."""
        found = regions.geometries(self) if self.problem.region_terms else []
        return np.array([not each.is_resolved for each in found] or [False])

    @property
    def samples_suffice(self) -> bool:
        """Whether a line has no rough face and no singular wall at t = 0."""
        self.faces(0)
        return not (self.is_rough or self.boundary_class(0) or self.boundary_class(1))

    @cached_property
    def singular_walls(self) -> list[int]:
        """The walls at which, for some member, the noise vanishes or the drift is infinite."""
        if all(self.problem.regular_axes):
            return []
        # Noise may vanish everywhere at t = 0.
        later = PROBES[1:2] * self.scheme.horizon if self.problem.operator_varies else NO_TIME
        return [
            wall
            for wall, end in enumerate(np.ravel(self.problem.intervals))
            if np.isfinite(end) and self.boundary_class(wall, later)
        ]

    def graded_grid(self) -> Grid | None:
        """As many cells, graded toward the singular walls, unless there are none or they are."""
        if not self.singular_walls:
            return None
        axes = list(self.grid.axes)
        for index, axis in enumerate(axes):
            wanted = (2 * index in self.singular_walls, 2 * index + 1 in self.singular_walls)
            stretch = axis.stretch or Stretch(float(axis.edges[0]), float(axis.edges[-1]))
            if any(wanted) and not any(stretch.graded):
                stretch = dataclasses.replace(stretch, graded=wanted)
                axes[index] = Axis(stretch.edges(axis.cells), axis.walls, stretch)
        return None if axes == list(self.grid.axes) else Grid(tuple(axes))
