"""A problem on a grid, for a block of members: what the time loop asks for its operator."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from fpgpu.arrays import Array, along, frozen, typed
from fpgpu.discretization import ends, faces, quadrature
from fpgpu.discretization.chang_cooper import face_speeds
from fpgpu.discretization.coefficients import Coefficients
from fpgpu.discretization.grid import Axis, Grid
from fpgpu.discretization.panels import Integrands
from fpgpu.discretization.sampler import Sampler
from fpgpu.discretization.start import Start, discrete_start
from fpgpu.discretization.stretching import Stretch
from fpgpu.errors import ProblemError
from fpgpu.model.coefficient import Coefficient
from fpgpu.model.problem import CALCULI, Problem
from fpgpu.model.sweep import Block

_NO_TIME = frozen(np.zeros(1))
LARGEST = 1e150  # Larger coefficients would overflow when they are squared.
_OFF_POLE = 1e-9  # A sample that falls right on a pole moves by this share of a cell.


@dataclass(frozen=True, eq=False)
class DiscreteEquation:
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
    open_lures: bool = False  # Whether walls that mass only tends to are let absorb it
    drift: Coefficient | None = None  # On a line, a part of the problem's drift that stands for it
    rough_faces: bool = True  # Whether to integrate over those faces, or to sample all
    sampler: Sampler = dataclasses.field(default_factory=Sampler)

    @property
    def home(self) -> Grid:
        """The grid of the result."""
        return self.reported or self.grid

    def take(self, rows: Array | slice) -> "DiscreteEquation":
        """The same for some of the members."""
        return dataclasses.replace(self, block=self.block.take(rows))

    def on(self, grid: Grid, level: int) -> "DiscreteEquation":
        """The same on another grid."""
        return dataclasses.replace(self, grid=grid, level=level, reported=self.home)

    def coarsened(self) -> "DiscreteEquation":
        """The same with three times the spacing."""
        return self.on(self.grid.coarse, self.level - 1)

    def refined(self) -> "DiscreteEquation":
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
        source = self.problem.source_term
        return any("t" in term.names for term in self.problem.terms if term is not source)

    @cached_property
    def integrated(self) -> set[str]:
        """The terms that have so far been found rough, and were integrated."""
        return set()

    def coefficients(self, times: Array = _NO_TIME) -> Coefficients:
        """The equation at each of `times`."""
        result: Coefficients = self._once("all", self.problem.terms, partial(self._assemble, times))
        return result

    @cached_property
    def _constant(self) -> dict[object, Any]:
        return {}

    def _once(self, key: object, terms: Sequence[Coefficient], make: Callable[[], Any]) -> Any:
        if key not in self._constant:
            if any("t" in term.names for term in terms):
                return make()
            self._constant[key] = make()
        return self._constant[key]

    def _assemble(self, times: Array) -> Coefficients:
        problem = self.problem
        pairs = ((index, self._face(index)[:2]) for index in range(self.grid.ndim))
        velocity, diffusion = zip(
            *(
                self._once(index, terms, partial(self._faces, index, times))
                for index, terms in pairs
            ),
            strict=True,
        )
        loss = source = None
        if losing := problem.loss_term:
            loss = self._once("loss", (losing,), partial(self._loss, losing, times))
        if adding := problem.source_term:
            source = self._once("source", (adding,), partial(self.masses, adding, times))
        walls = tuple(
            tuple(self.sample(term, times, advice="Make it 0 or more.") for term in arguments)
            for arguments in problem.wall_arguments
        )
        return Coefficients(velocity, diffusion, walls, loss, source)

    def _loss(self, term: Coefficient, times: Array) -> Array:
        advice = "A loss is a killing rate: use a source to add mass."
        samples = self.sample(term, times, advice=advice)
        masses = self._integrals(term, times, samples, keep_mean=True)
        if masses is None:
            return samples
        self.block.refuse(masses.swapaxes(0, 1) < 0, ProblemError, f"loss is negative. {advice}")
        return typed(masses / self.grid.volumes)

    def masses(self, term: Coefficient, times: Array = _NO_TIME, keep_mean: bool = True) -> Array:
        """A term's integral over each cell, as (time, member, *cells)."""
        samples = self.sample(term, times)
        masses = self._integrals(term, times, samples, keep_mean)
        return samples * self.grid.volumes if masses is None else masses

    def _integrals(
        self, term: Coefficient, times: Array, samples: Array, keep_mean: bool
    ) -> Array | None:
        scope = self.parameters((1, -1)) | {"t": times[:, None]}
        integrands = Integrands([term], self.problem.axes, scope, 2)
        masses = quadrature.cell_masses(integrands, term, self.grid, samples, self.level, keep_mean)
        if masses is not None:
            self._note_integrated(term.what, masses)
        return masses

    def _note_integrated(self, what: str, values: Array) -> None:
        self.integrated.add(what)
        reason = f"{what} is NaN between the points of the grid. Keep it finite there."
        self.block.refuse(np.isnan(values).swapaxes(0, 1), ProblemError, reason)

    def _face(self, index: int) -> faces.Face:
        problem = self.problem
        drift = self.drift or problem.drifts[index]
        return faces.Face(drift, problem.noises[index], CALCULI[problem.calculus])

    @property
    def samples_suffice(self) -> bool:
        """Whether a line that is constant in time has no rough face and no singular wall."""
        face = self._face(0)
        self._once(0, face[:2], partial(self._faces, 0, _NO_TIME))
        return not (self.integrated or self.behaviour(0) or self.behaviour(1))

    def _lines(self, index: int, times: Array) -> Integrands:
        """The terms of one axis, in rows of (time, member) and in the plane the other axis."""
        ndim, names = self.grid.ndim + 1, self.problem.axes
        scope = self.parameters((1, -1, 1)[:ndim]) | {"t": along(times, -ndim)}
        if ndim > 2:
            scope[names[1 - index]] = self.grid.axes[1 - index].centres[None, None]
        return Integrands(self._face(index)[:2], [names[index]], scope, ndim)

    def _faces(self, index: int, times: Array) -> tuple[Array, Array]:
        """Worked out with this axis last."""
        axis, position, face = self.grid.axes[index], self.grid.cell_axes[index], self._face(index)
        advice = "It is an amplitude: make it 0 or more, with abs(...) if need be."
        drift = self.sample(face.drift, times, {index: axis.drift_points})
        if face.drift.names & set(self.problem.axes) == set(self.problem.axes[1 - index :][:1]):
            drift = self._mean_across(face.drift, times, drift, index)
        noise = self.sample(face.noise, times, {index: axis.noise_points}, advice)
        drift, noise = drift.swapaxes(position, -1), noise.swapaxes(position, -1)
        diffusion, lines = noise * noise / 2, self._lines(index, times)
        found = self.sampler.faces(drift, diffusion, face.slope_share, axis)

        # A capacity along one axis holds in the plane only if the two motions are independent.
        others = [set(self.problem.axes) - {name} for name in self.problem.axes]
        terms = zip(self.problem.drifts, self.problem.noises, others, strict=True)
        capacities = all((a.names | b.names).isdisjoint(other) for a, b, other in terms)
        if self.rough_faces and (
            better := faces.integrated_faces(
                face, lines, axis, found, diffusion, self.level, capacities
            )
        ):
            self._note_integrated(f"{face.drift.what} or {face.noise.what}", better[0] + better[1])
            found = better
        for wall in (2 * index, 2 * index + 1):
            graded = capacities and axis.stretch and axis.stretch.graded[wall % 2]
            if (graded or self.grid.walls[wall].leaks) and (end := self.behaviour(wall, times)):
                end = end._replace(reachable=end.reachable | (end.attracting & self.open_lures))
                found = _at_wall(found, axis, wall % 2, end, bool(graded))
        return found[0].swapaxes(position, -1), found[1].swapaxes(position, -1)

    def _mean_across(self, term: Coefficient, times: Array, samples: Array, index: int) -> Array:
        """A drift along one axis that varies only across it, averaged over each face."""
        if self.grid.ndim == 1:
            return samples
        across, name = Grid((self.grid.axes[1 - index],)), self.problem.axes[1 - index]
        integrands = Integrands([term], [name], self.parameters((1, -1)) | {"t": times[:, None]}, 2)
        line = samples.reshape(*samples.shape[:2], -1)
        masses = quadrature.cell_masses(integrands, term, across, line, self.level, keep_mean=False)
        return samples if masses is None else (masses / across.volumes).reshape(samples.shape)

    def behaviour(self, wall: int, times: Array = _NO_TIME) -> ends.Behaviour | None:
        """Feller's test at a wall, as (time, member, ...), or None if the wall is regular."""
        face, (axis, _, end) = self._face(wall // 2), self.grid.beside(wall)
        name = self.problem.axes[wall // 2]
        if axis.periodic or (name not in face.noise.names and face.drift.is_polynomial(name)):
            return None
        lines = self._lines(wall // 2, times)
        rows = np.arange(lines.rows).reshape(lines.shape)

        def drift(x: Array) -> Array:
            return lines.values(face.drift, rows, [x])

        def noise(x: Array) -> Array:
            return lines.values(face.noise, rows, [x])

        # On graded cells the test needs the axis's own scale, and not that of the smallest cell.
        width = np.median(axis.widths) if axis.stretch else axis.widths[end]
        inward = np.asarray(-width if end else width)
        found = ends.behaviour(drift, noise, face.slope_share, np.asarray(axis.edges[end]), inward)
        return (
            found._replace(reachable=found.reachable | ~found.singular)
            if found.singular.any()
            else None
        )

    @cached_property
    def singular_walls(self) -> list[int]:
        """The walls at which, for some member, the noise vanishes or the drift is infinite."""
        places = np.ravel(self.problem.intervals)
        later = np.ones(1) if self.rates_vary else _NO_TIME  # Noise may vanish everywhere at t = 0.
        return [
            wall
            for wall, end in enumerate(places)
            if np.isfinite(end) and self.behaviour(wall, later)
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
    ) -> Array:
        """A term as (time, member, *cells), at the centres or at `points` on some axes.

        It must be finite, and if there is `advice` for that case, not negative.
        """
        grid, ndim, scope = self.grid, self.grid.ndim + 2, self.scope(times, points)
        where = {name: scope[name].ravel() for name in self.problem.axes}
        values = self.sampler.evaluate(term, scope, ndim)

        low, high = float(values.min()), float(values.max())
        if -LARGEST < low <= high < LARGEST and (low >= 0 or advice is None):
            return values
        values = np.asarray(values)
        for name, axis in zip(where, grid.axes, strict=True):
            scope[name] = scope[name] + _OFF_POLE * axis.widths.min()
        values = np.where(np.isfinite(values), values, term(scope, ndim))
        wrong = ~(np.abs(values) < LARGEST) | ((values < 0) & (advice is not None))

        def reason(row: int) -> str:
            first = np.unravel_index(wrong[:, row].argmax(), wrong[:, row].shape)
            value = values[:, row][first]
            lines = zip({"t": times, **where}.items(), first, strict=True)
            place = ", ".join(
                f"{name} = {line[i]:.6g}" for (name, line), i in lines if name in term.names
            )
            place = f" at {place}" if place else ""
            if abs(value) < LARGEST:
                return f"{term.what} is negative ({value:g}){place}. {advice}"
            found = "NaN" if np.isnan(value) else "infinite" if np.isinf(value) else f"{value:g}"
            return (
                f"{term.what} is {found}{place}. Keep it finite there, or move the domain so "
                "that a singularity lies on a wall."
            )

        self.block.refuse(wrong.swapaxes(0, 1), ProblemError, reason)
        return values


def _at_wall(
    found: tuple[Array, Array], axis: Axis, upper: int, end: ends.Behaviour, graded: bool
) -> tuple[Array, Array]:
    """The faces beside a singular wall: closed if it cannot be reached.

    On the solver's own graded cells, a density that goes as d^α with −1 < α < 0 also gives the
    last cell its true capacity, which is 2^α/(1 + α) times that of its centre value.
    """
    shape = np.broadcast_shapes(
        *(each.shape for each in found), (*end.reachable.shape, axis.cells + 1)
    )
    velocity, diffusion = (np.array(np.broadcast_to(each, shape)) for each in found)
    closed = ~end.reachable | (not axis.walls[upper].leaks)
    for values in (velocity, diffusion):
        values[..., -upper] *= end.reachable
    if graded:
        face, power = (-2 if upper else 1), end.density_power
        power = np.where(closed & end.singular & (power > -1) & (power < 0), power, 0)
        capacity = 2**power / (1 + power)
        conductance = diffusion[..., face] / axis.spacing[face]
        forward, backward = face_speeds(velocity[..., face], conductance)
        top = np.maximum(
            *((forward, backward / capacity) if upper else (forward / capacity, backward))
        )
        with np.errstate(all="ignore"):
            peclet = velocity[..., face] / conductance + np.log(capacity) * (1 if upper else -1)
            changed = faces.from_speeds(top, peclet, axis.spacing[face])
        for values, new in zip((velocity, diffusion), changed, strict=True):
            values[..., face] = np.where(power < 0, new, values[..., face])
    return velocity, diffusion
