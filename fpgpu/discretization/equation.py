"""A problem on a grid, for a block of members: what the time loop asks for its operator."""

from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np

from fpgpu.arrays import Array, along, frozen
from fpgpu.discretization.coefficients import Coefficients, face_coefficients
from fpgpu.discretization.grid import Grid
from fpgpu.errors import ProblemError
from fpgpu.model.coefficient import Coefficient
from fpgpu.model.problem import CALCULI, Problem
from fpgpu.model.starts import Shape
from fpgpu.model.sweep import Block

_NO_TIME = frozen(np.zeros(1))
_LARGEST = 1e150  # Larger coefficients would overflow when they are squared.
_LineMasses = Callable[..., Array]  # As `Shape.masses`


class DiscreteEquation:
    """One block's equation on one grid. What does not vary in time is evaluated once.

    `finer` is the grid that an array of starting values belongs to, if not this one.
    """

    def __init__(
        self, problem: Problem, grid: Grid, block: Block, finer: Grid | None = None
    ) -> None:
        self.problem, self.grid, self.block, self._finer = problem, grid, block, finer
        self._constant: dict[object, Any] = {}

    def take(self, rows: Array) -> "DiscreteEquation":
        """The same for some of the members."""
        return DiscreteEquation(self.problem, self.grid, self.block.take(rows), self._finer)

    def coarsened(self) -> "DiscreteEquation":
        """The same on the coarse grid."""
        return DiscreteEquation(self.problem, self.grid.coarse, self.block, self.grid)

    def parameters(self, shape: tuple[int, ...]) -> dict[str, Any]:
        """The named numbers. Swept ones are arrays, with members on the -1 of `shape`."""
        fixed = {name: np.float64(value) for name, value in self.problem.values.items()}
        return fixed | {name: each.reshape(shape) for name, each in self.block.values.items()}

    @cached_property
    def rates_vary(self) -> bool:
        """Whether the operator depends on t. A source that does leaves it as it is."""
        source = self.problem.source_term
        return any("t" in term.names for term in self.problem.terms if term is not source)

    def coefficients(self, times: Array = _NO_TIME) -> Coefficients:
        """The equation at each of `times`."""
        result: Coefficients = self._once("all", self.problem.terms, partial(self._assemble, times))
        return result

    def _assemble(self, times: Array) -> Coefficients:
        problem = self.problem
        faces = [
            self._once(index, (drift, noise), partial(self._faces, index, times))
            for index, (drift, noise) in enumerate(zip(problem.drifts, problem.noises, strict=True))
        ]
        velocity, diffusion = zip(*faces, strict=True)
        loss = source = None
        if losing := problem.loss_term:
            advice = "A loss is a killing rate: use a source to add mass."
            loss = self._once("loss", (losing,), lambda: self.sample(losing, times, advice=advice))
        if adding := problem.source_term:
            source = self._once(
                "source", (adding,), lambda: self.sample(adding, times) * self.grid.volumes
            )
        walls = tuple(
            tuple(self.sample(term, times, advice="Make it 0 or more.") for term in arguments)
            for arguments in problem.wall_arguments
        )
        return Coefficients(velocity, diffusion, walls, loss, source)

    def _once(self, key: object, terms: Sequence[Coefficient], make: Callable[[], Any]) -> Any:
        if key not in self._constant:
            if any("t" in term.names for term in terms):
                return make()
            self._constant[key] = make()
        return self._constant[key]

    def _faces(self, index: int, times: Array) -> tuple[Array, Array]:
        axis, problem = self.grid.axes[index], self.problem
        drift = self.sample(problem.drifts[index], times, {index: axis.drift_points})
        advice = "It is an amplitude: make it 0 or more, with abs(...) if need be."
        noise = self.sample(problem.noises[index], times, {index: axis.noise_points}, advice)
        slope_share = CALCULI[problem.calculus]
        return face_coefficients(
            drift, noise * noise / 2, slope_share, axis, self.grid.cell_axes[index]
        )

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
        grid = self.grid
        ndim = grid.ndim + 2
        where = {
            name: (points or {}).get(index, axis.centres)
            for index, (name, axis) in enumerate(zip(self.problem.axes, grid.axes, strict=True))
        }
        scope = self.parameters((1, -1, *[1] * grid.ndim))
        scope["t"] = along(times, -ndim)
        for position, (name, line) in zip(grid.cell_axes, where.items(), strict=True):
            scope[name] = along(line, position)[(None,) * (ndim + position)]
        values = term(scope, ndim)

        low, high = values.min(), values.max()
        if -_LARGEST < low <= high < _LARGEST and (low >= 0 or advice is None):
            return values
        wrong = ~(np.abs(values) < _LARGEST) | ((values < 0) & (advice is not None))

        def reason(row: int) -> str:
            first = np.unravel_index(wrong[:, row].argmax(), wrong[:, row].shape)
            value = values[:, row][first]
            lines = zip({"t": times, **where}.items(), first, strict=True)
            place = ", ".join(
                f"{name} = {line[i]:.6g}" for (name, line), i in lines if name in term.names
            )
            place = f" at {place}" if place else ""
            if abs(value) < _LARGEST:
                return f"{term.what} is negative ({value:g}){place}. {advice}"
            found = "NaN" if np.isnan(value) else "infinite" if np.isinf(value) else f"{value:g}"
            return (
                f"{term.what} is {found}{place}. Keep it finite there, or move the domain so "
                "that a singularity lies on a wall."
            )

        self.block.refuse(wrong.swapaxes(0, 1), ProblemError, reason)
        return values

    @cached_property
    def start(self) -> tuple[Array, Array]:
        """The masses at t = 0, and the flows' totals: what starts on an absorbing wall has left."""
        problem, grid = self.problem, self.grid
        if isinstance(problem.start, Shape):
            masses, totals = self._shaped_start(problem.start)
        else:
            masses = self._sampled_start()
            totals = np.zeros((len(masses), grid.flows))
        mass = masses.sum(axis=grid.cell_axes) + totals.sum(axis=1)
        if problem.source is None:
            self.block.refuse(
                masses < 0,
                ProblemError,
                "initial is negative in places. Give a density of 0 or more.",
            )
        if problem.start is not None and (problem.normalize or problem.source is None):
            self.block.refuse(
                ~(mass > 0),
                ProblemError,
                "The start has no mass on the grid: it lies outside the domain or between cell "
                "centres. Move it, or use fp.Gaussian or fp.Point, which are exact in mass.",
            )
            if problem.normalize:
                return masses / along(mass, -masses.ndim), totals / mass[:, None]
        return masses, totals

    @cached_property
    def start_mass(self) -> Array:
        """Each start's whole mass."""
        masses, totals = self.start
        return np.asarray(masses.sum(axis=self.grid.cell_axes) + totals.sum(axis=1))

    def _sampled_start(self) -> Array:
        start = self.problem.start
        if isinstance(start, Coefficient):
            return np.asarray(self.sample(start)[0] * self.grid.volumes)
        if not isinstance(start, np.ndarray):
            return np.zeros((1, *self.grid.shape))
        home = self._finer or self.grid
        if start.shape != home.shape:
            raise ProblemError(
                f"initial has shape {start.shape}, but the grid has {home.shape} cells. Give one "
                "value for each cell, or an fp.Table."
            )
        masses: Array = (start * home.volumes)[None]
        if self._finer:
            for axis, position in zip(home.axes, home.cell_axes, strict=True):
                masses = np.add.reduceat(masses, axis.coarse_faces[:-1], axis=position)
        return masses

    def _shaped_start(self, shape: Shape) -> tuple[Array, Array]:
        problem, grid = self.problem, self.grid
        if not any(term.names for terms in problem.start_arguments for term in terms):
            return _common_start(shape.masses, problem, grid)  # The problem has checked it.
        arguments = _start_arguments(problem, self.parameters((-1, 1)))
        for axis, given in zip(grid.axes, arguments, strict=True):
            faults = [(~np.isfinite(sum(given)), "The start is not finite. Check its arguments.")]
            for wrong, reason in faults + shape.faults((axis.edges[0], axis.edges[-1]), *given):
                self.block.refuse(wrong, ProblemError, reason)
        return _product(shape.masses, grid, arguments)


def _start_arguments(problem: Problem, scope: dict[str, Any]) -> list[list[Array]]:
    return [[term(scope, 2) for term in terms] for terms in problem.start_arguments]


@lru_cache(maxsize=2)  # Every block of a sweep asks again, on the fine grid and the coarse.
def _common_start(on_line: _LineMasses, problem: Problem, grid: Grid) -> tuple[Array, Array]:
    masses, totals = _product(on_line, grid, _start_arguments(problem, {}))
    return frozen(masses), frozen(totals)


def _product(on_line: _LineMasses, grid: Grid, arguments: list[list[Array]]) -> tuple[Array, Array]:
    """The masses and totals of a start with one shape on each axis."""
    pairs = zip(grid.axes, arguments, strict=True)
    lines = [on_line(axis.edges, axis.walls, *given) for axis, given in pairs]
    members = max(map(len, lines))
    totals = np.zeros((members, grid.flows))
    masses = np.ones(members)
    for index, line in enumerate(lines):
        so_far = masses.reshape(members, -1).sum(axis=1, keepdims=True)
        totals[:, 2 * index : 2 * index + 2] = so_far * line[:, [0, -1]]
        masses = masses[..., None] * line[:, 1:-1].reshape(len(line), *[1] * index, -1)
    return masses, totals
