"""A problem's terms on one grid: sampled where they are smooth, and integrated where not."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from fpgpu import on_cpu
from fpgpu.arrays import Array, along, frozen
from fpgpu.errors import NegativeTerm, ProblemError
from fpgpu.flux.sampler import Sampler
from fpgpu.grid.axes import Grid
from fpgpu.model.coefficient import Coefficient
from fpgpu.model.problem import CALCULI, Problem
from fpgpu.model.sweep import Block
from fpgpu.quadrature import cell_integrals, feller
from fpgpu.quadrature.panels import Integrands
from fpgpu.quadrature.rough_faces import Face

NO_TIME = frozen(np.zeros(1))
LARGEST = 1e150  # Derived: a larger coefficient would overflow when it is squared.
_OFF_POLE = 1e-9  # Free: a sample that falls right on a pole moves by this share of a cell.
HOST = Sampler()


class SpatialScheme(NamedTuple):
    """How a problem is put on a grid.

    Attributes
    ----------
    level
        The number of refinements by three from the first grid. The coarse level has -1.
    horizon
        The end of the run. Terms need not be defined after it.
    report_grid
        The grid of the result, which is also that of an array of starting values.
    smooth_start
        Whether a point is spread so that its error can be extrapolated.
    integrates_faces
        Whether rough faces are integrated. Otherwise all are sampled.
    corrected
        Whether to take the corrected flux, in the plane.
    opens_attracting_walls
        Whether a wall that mass only tends to, and never reaches, may absorb it.
    margin
        The share of their usual number of cells that values get beyond an open end.
    """

    level: int = 0
    horizon: float = 1.0
    report_grid: Grid | None = None
    smooth_start: bool = False
    integrates_faces: bool = True
    corrected: bool = False
    opens_attracting_walls: bool = False
    margin: float = 1.0


PLAIN = SpatialScheme()


def with_regions(grid: Grid, problem: Problem) -> Grid:
    """The grid, with a flow for each of the problem's regions."""
    edges = tuple(each.wall for each in problem.region_terms)
    return grid if grid.regions == edges else Grid(grid.axes, edges)


def region_at(problem: Problem, scope: Mapping[str, Any], ndim: int) -> Array:
    """The number of the first region that holds each place of the `scope`, or else -1."""
    found = np.full((1,) * ndim, -1, np.int8)
    for number, region in reversed(list(enumerate(problem.region_terms))):
        found = np.where(np.abs(region.condition(scope, ndim)) > 0, np.int8(number), found)
    return found


class Terms:
    """Evaluates terms for a block of members. Arrays are shaped (time, member, *cells).

    `is_rough` turns true once some term has needed an integral, which lowers the scheme's order.
    `has_rough_wall` says the same of a wall's argument.
    """

    def __init__(
        self,
        problem: Problem,
        grid: Grid,
        block: Block,
        scheme: SpatialScheme = PLAIN,
        sampler: Sampler = HOST,
    ) -> None:
        self.problem = problem
        self.grid = with_regions(grid, problem) if problem.region_terms else grid
        self.block = block
        self.scheme = scheme
        self.sampler = sampler
        self.is_rough = False
        self.has_rough_wall = False

    def parameters(self, shape: tuple[int, ...]) -> dict[str, Any]:
        """The named numbers. Swept ones are arrays, with members on the -1 of `shape`."""
        scope: dict[str, Any] = dict(self.problem.fixed_scope)
        for name, values in self.block.values.items():
            scope[name] = values.reshape(shape)
        return scope

    def scope(self, times: Array, points: dict[int, Array] | None = None) -> dict[str, Any]:
        """All variables: at the centres, or at `points` on some axes."""
        axes = self.grid.axes
        scope = self.parameters((1, -1) + (1,) * self.grid.ndim)
        scope["t"] = times[(slice(None), None) + (None,) * self.grid.ndim]
        for index, name in enumerate(self.problem.axes):
            line = points[index] if points and index in points else axes[index].centres
            after = (None,) * (self.grid.ndim - 1 - index)
            scope[name] = line[(None,) * (2 + index) + (slice(None),) + after]
        return scope

    def face(self, index: int) -> Face:
        """The terms that make the flux along one axis."""
        problem = self.problem
        slope_share = 0.0 if problem.temperature else CALCULI[problem.calculus]
        return Face(
            problem.drifts[index],
            problem.noises[index],
            slope_share,
            problem.potentials[index],
            problem.temperature,
        )

    def lines(self, index: int, times: Array) -> Integrands:
        """The terms of one axis, in rows of (time, member) and the other axes."""
        ndim = self.grid.ndim + 1
        names = self.problem.axes
        scope = self.parameters((1, -1, *[1] * (ndim - 2))) | {"t": along(times, -ndim)}
        for position, other in enumerate(self.grid.others(index), 2 - ndim):
            scope[names[other]] = along(self.grid.axes[other].centres, position)
        return Integrands(self.face(index).terms, [names[index]], scope, ndim)

    def boundary_class(self, wall: int, times: Array = NO_TIME) -> feller.BoundaryClass | None:
        """Feller's test along a wall, as (time, member, ...), or None if the wall is regular."""
        index = wall // 2
        if self.grid.axes[index].periodic or self.problem.regular_axes[index]:
            return None
        axis, _, end = self.grid.beside(wall)
        lines = self.lines(index, times)
        rows = np.arange(lines.rows).reshape(lines.shape)
        # On graded cells the test needs the axis's own scale, and not that of the smallest cell.
        width = np.median(axis.widths) if axis.stretch else axis.widths[end]
        inward = np.asarray(-width if end else width)
        boundary = self.face(index).boundary_class(lines, rows, np.asarray(axis.edges[end]), inward)
        if not boundary.singular.any():
            return None
        on_cpu.note(on_cpu.Work.INTEGRALS)
        return boundary._replace(reachable=boundary.reachable | ~boundary.singular)

    def masses(self, term: Coefficient, times: Array = NO_TIME, keep_mean: bool = True) -> Array:
        """A term's integral over each cell."""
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
            integrands, term, self.grid, samples, self.scheme.level, keep_mean
        )
        if masses is not None and self.problem.region_terms:
            masses = np.where(np.isnan(masses), samples * self.grid.volumes, masses)
        if masses is not None:
            self.accept_integrals(term.what, masses)
        return masses

    def accept_integrals(self, what: str, values: Array) -> None:
        """Check the integrals of a term that turned out rough."""
        self.is_rough = True
        on_cpu.note(on_cpu.Work.INTEGRALS)
        reason = f"{what} is NaN between the points of the grid. Keep it finite there."
        self.block.refuse(np.isnan(values).swapaxes(0, 1), ProblemError, reason)

    def sample(
        self,
        term: Coefficient,
        times: Array = NO_TIME,
        points: dict[int, Array] | None = None,
        advice: str | None = None,
        state: Mapping[str, Array] | None = None,
    ) -> Array:
        """A term at the centres, or at `points` on some axes.

        It must be finite, and if there is `advice` for that case, not negative. `state`
        holds the density and its means, for a term that depends on them.
        """
        if term.names.issubset(self.problem.fixed_scope) and not self.block.values:
            value = float(term.function(self.problem.fixed_scope))
            if 0 <= value < LARGEST:  # Most noise is one such number, which needs no more ado.
                return np.array(value, ndmin=self.grid.ndim + 2)
        scope = self.scope(times, points)
        if state:
            scope.update(state)
        values = self.sampler.evaluate(term, scope, self.grid.ndim + 2)
        low = float(values.min())
        if low > -LARGEST and float(values.max()) < LARGEST and (low >= 0 or advice is None):
            return values
        return self._off_poles(term, np.asarray(values), scope, advice, state or {})

    def _off_poles(
        self,
        term: Coefficient,
        values: Array,
        scope: dict[str, Any],
        advice: str | None,
        state: Mapping[str, Array],
    ) -> Array:
        """Sample again beside each pole, and refuse the members whose values are still bad."""
        ndim = values.ndim
        moved = {name: np.asarray(each) for name, each in scope.items()}
        for name, axis in zip(self.problem.axes, self.grid.axes, strict=True):
            moved[name] = moved[name] + _OFF_POLE * axis.widths.min()
        values = np.where(np.isfinite(values), values, term(moved, ndim))
        wrong = ~(np.abs(values) < LARGEST) | ((values < 0) & (advice is not None))
        if self.problem.region_terms:  # A term need not be defined inside a region.
            excused = wrong & (region_at(self.problem, scope, ndim) >= 0)
            values = _from_beside(values, excused) if excused.any() else values
            wrong = wrong & ~excused
        places = scope | {name: each(scope, ndim) for name, each in self.problem.positions.items()}
        shown = [name for name in ("t", *self.problem.axes, *state) if name in term.names]

        def reason(row: int) -> str:
            time, *cell = np.unravel_index(wrong[:, row].argmax(), wrong[:, row].shape)

            def pick(each: Array) -> float:
                index = np.array([time, row, *cell])
                return float(each[tuple(np.minimum(index, np.subtract(each.shape, 1)))])

            value = pick(values)
            place = ", ".join(f"{name} = {pick(places[name]):.6g}" for name in shown)
            place = f" at {place}" if place else ""
            if abs(value) < LARGEST:
                return f"{term.what} is negative ({value:g}){place}. {advice}"
            spelt = "NaN" if np.isnan(value) else "infinite" if np.isinf(value) else f"{value:g}"
            if not term.names.isdisjoint(state):
                return (
                    f"{term.what} is {spelt}{place}. Either the density blows up, or it takes a "
                    "value at which the term is undefined, as under a root that turns negative."
                )
            return (
                f"{term.what} is {spelt}{place}. Keep it finite there, or move the domain so "
                "that a singularity lies on a wall."
            )

        kind = NegativeTerm if (np.abs(values) < LARGEST).all() else ProblemError
        self.block.refuse(wrong.swapaxes(0, 1), kind, reason)
        return values


def _from_beside(values: Array, marks: Array) -> Array:
    """With each marked value replaced by that of the nearest cell that is not marked."""
    from scipy.ndimage import distance_transform_edt

    filled = np.array(np.broadcast_to(values, marks.shape))
    for row in np.ndindex(marks.shape[:2]):
        nearest = distance_transform_edt(marks[row], return_distances=False, return_indices=True)
        filled[row] = 0 if marks[row].all() else filled[row][*nearest]
    return filled
