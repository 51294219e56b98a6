"""The likelihood of independent draws: the density at rest or at their times, scaled to mass 1."""

import dataclasses
from collections.abc import Callable, Collection, Iterator

import numpy as np

from fpgpu.arrays import Array
from fpgpu.assembly.equation import Equation
from fpgpu.errors import ProblemError
from fpgpu.fitting.data.observations import Samples
from fpgpu.fitting.data.sets import DataSets
from fpgpu.fitting.likelihoods import support
from fpgpu.fitting.likelihoods.base import (
    OBSERVATION,
    Likelihood,
    inside,
    on_singular_walls,
    read_densities,
)
from fpgpu.fitting.likelihoods.discretization import DEEP_FLOOR, RowGroup, logarithm
from fpgpu.fitting.likelihoods.graded_steps import GradedSteps
from fpgpu.fitting.likelihoods.interpolation import POINTS, Interpolation
from fpgpu.fitting.likelihoods.members import Points, Solver, picked, size_of
from fpgpu.fitting.likelihoods.paths.bridges import Bridges
from fpgpu.fitting.likelihoods.reference import ComputationalDomain, ReferenceProblem
from fpgpu.grid.stretching import Stretch
from fpgpu.job.context import Context
from fpgpu.model.problem import Problem
from fpgpu.model.starts import Gaussian, Point
from fpgpu.model.sweep import Block
from fpgpu.quantities import declared as q
from fpgpu.run.arguments import make_job
from fpgpu.solvers.at_rest.state import state_at_rest
from fpgpu.solvers.at_rest.survivors import survivors
from fpgpu.storage.fits import CURVE_POINTS, Panel
from fpgpu.tasks import TASKS

_CELLS = 40  # Free: on the first level, over time
_CELLS_AT_REST = 192  # Free: the same at rest, where a cell costs far less
_BAND = 16  # Free: times within this factor share their cells and steps.
_FAR = 8  # Free: an outlier lies so many half widths of the bulk from its middle,
_FAR_DOWN = 60  # Free: and its log density is lower by this.
_PANELS = 64  # Free: on the first level, of the way out to it
_ESCAPING = 1e-3  # Free: this share of the mass in the last cell toward infinity is escaping.


class SampleLikelihood(Likelihood):
    """See `Samples`."""

    def __init__(
        self, problem: Problem, sets: DataSets, index: int, varied: Collection[str], solver: Solver
    ) -> None:
        super().__init__(sets, solver)
        data = sets.sets[index]
        assert isinstance(data, Samples)
        self.job = None
        if data.t is None:
            options = {"estimate_error": False, "surviving": support.only_survives(problem)}
            self.job = make_job(TASKS["steady_state"], problem, None, options)
        elif problem.initial is None and not problem.is_fed:
            raise ProblemError(
                "Samples at given times need a start. Give initial, or no t for samples at rest."
            )
        times = np.zeros(len(data)) if data.t is None else data.t
        self.reference = ReferenceProblem(problem, varied, float(times.max()))
        if self.reference.frame and problem.spreads.keys() & {
            name for end in problem.ends if end for name in end.names
        }:
            raise ProblemError("A fit to samples takes no walls that vary from path to path.")
        observations = sets.firsts[index] + np.arange(len(data))
        x = inside(self.reference, sets, observations, data.x)
        self.cautions = on_singular_walls(self.reference, sets, observations, x)
        self.columns = {"t": times, "x": x, OBSERVATION: observations}

    def row_groups(self, anchors: Points) -> Iterator[RowGroup]:
        times = self.columns["t"]
        middle = picked(anchors, np.array([size_of(anchors) // 2]))
        anchors = self.reference.at_extremes(anchors)
        with np.errstate(all="ignore"):
            is_far = self._far(middle)
        if self.job:
            domain = self._domain(anchors, np.flatnonzero(~is_far))
            yield _AtRest(self, np.flatnonzero(~is_far), domain)
            yield from [_FarAtRest(self, np.flatnonzero(is_far), domain)] * bool(is_far.any())
            return
        if is_far.any():
            yield _FarOverTime(self, np.flatnonzero(is_far), middle)
        bands = np.floor(np.log(times.max() / times) / np.log(_BAND))
        for band in np.unique(bands[~is_far]):
            rows = np.flatnonzero((bands == band) & ~is_far)
            domain = self._domain(anchors, rows)
            typical = float(np.median(times[rows]))
            steps = GradedSteps(typical, times[rows].max(), domain.probe(anchors))
            yield _OverTime(self, rows, domain, steps)

    def _far(self, middle: Points) -> Array:
        """The outliers that are scored in logarithms, and need no cells."""
        problem = self.reference.user
        x = self.columns["x"]
        low, centre, high = np.quantile(x, [0.1, 0.5, 0.9])
        is_far = np.abs(x - centre) > _FAR * ((high - low) / 2 or np.inf)
        if not (is_far.any() and problem.is_closed and support.is_plain(self.reference)):
            return np.zeros(len(x), bool)
        rows = np.flatnonzero(is_far)
        if self.job:
            is_far[rows] = _rise(self.reference, middle, centre, x[rows], 0)[0] < -_FAR_DOWN
        elif isinstance(problem.start, Point | Gaussian):
            far = _FarOverTime(self, rows, middle)
            is_far[rows] = far.is_clear() & (far.on_level(middle, 2, 0)[0] < -_FAR_DOWN)
        else:
            is_far[rows] = False
        return np.asarray(is_far)

    def _domain(self, anchors: Points, rows: Array) -> ComputationalDomain:
        reference = self.reference
        times = self.columns["t"][rows]
        x = reference.typical_places(anchors, times, self.columns["x"][rows])
        least, low, centre, high, most = np.quantile(x, [0, 0.1, 0.5, 0.9, 1]).tolist()
        scale = (high - low) / 2 or most - least or abs(centre) / 10 or 1.0
        lo = least - scale
        hi = most + scale
        if self.job:
            for place in support.resets(reference, anchors):
                least = min(least, place.min())
                most = max(most, place.max())
            lo = np.nanmin([lo, *support.tail(reference, anchors, least, scale, -1)])
            hi = np.nanmax([hi, *support.tail(reference, anchors, most, scale, 1)])
        else:
            lows, highs = (
                support.start_range(reference.problem, reference.scope(anchors), size_of(anchors))
                if reference.user.start is not None
                else (x[:1], x[:1])
            )
            ends = np.minimum(lows, least), np.maximum(highs, most)
            lo, hi = support.covering(reference, anchors, *ends, np.zeros(1), times.max())
        # At rest a well beyond any barrier counts, so only an infinite end is cut off.
        lo, hi = support.snapped(reference.problem, lo, hi, whole=bool(self.job))
        ring = reference.problem.all_walls[0].periodic
        stretch = Stretch(lo, hi, centre, None if ring else scale)
        return ComputationalDomain.of(
            reference, stretch, _CELLS_AT_REST if self.job else _CELLS, anchors
        )

    def panels(self, point: Points, most: int) -> Iterator[Panel]:
        times = self.columns["t"]
        values = self.columns["x"]
        groups = {"all times": np.argsort(times)}
        if len(distinct := np.unique(times)) <= most:
            groups = {
                f"t = {t:g}" if t else "at rest": np.flatnonzero(times == t) for t in distinct
            }
        for title, rows in groups.items():
            lo, hi = np.quantile(values[rows], [0.001, 0.999])
            margin = 0.0 if lo < hi else (abs(lo) or 1) / 10
            x = np.linspace(lo - margin, hi + margin, CURVE_POINTS)
            yield Panel.of(title, "x", values[rows], x, self.curve(point, rows, {"x": x[None]}))


class _Draws(RowGroup):
    """Rows that are read off densities on the same cells."""

    def __init__(
        self, likelihood: SampleLikelihood, rows: Array, domain: ComputationalDomain
    ) -> None:
        super().__init__(rows, {})
        self.averages = bool(domain.reference.user.spreads)
        self._likelihood = likelihood
        self._domain = domain
        self._t, self._x = (likelihood.columns[name][rows] for name in "tx")

    def members(self, fineness: int) -> int:
        return len(self._domain.reference.rule(fineness)[1])

    def _tables(
        self,
        points: Points,
        level: int,
        fineness: int,
        steps: int,
        outputs: int,
        masses_of: Callable[[Equation], Array],
    ) -> Array:
        """The log densities of the mass that is inside, after any averaging."""
        domain = self._domain
        solver = self._likelihood.solver
        widths = domain.grid(level).volumes
        weights = domain.reference.rule(fineness)[1]

        def compute(block: Block) -> Array:
            equation = domain.equation(block, level, solver.backend.sampler)
            return np.asarray(masses_of(equation)).reshape(-1, outputs * len(widths))

        members = domain.reference.at_nodes(points, fineness)
        count = size_of(points)
        masses = solver.tables(members, count, len(widths), steps, outputs * len(widths), compute)
        masses = (weights @ masses.reshape(count, len(weights), -1)).reshape(count, outputs, -1)
        return logarithm(masses / masses.sum(axis=-1, keepdims=True) / widths).reshape(count, -1)


class _AtRest(_Draws):
    def costs(self, level: int) -> tuple[int, int]:
        return 1000 * self._domain.cells << level, self._domain.cells << level  # No use in more

    def read(
        self, points: Points, interpolation: Interpolation, level: int, fineness: int
    ) -> Array:
        domain = self._domain
        job = self._likelihood.job
        assert job is not None
        context = Context(self._likelihood.solver.backend)
        settle = survivors if job.task.settings.get("surviving") else state_at_rest
        open_ends = np.isinf(domain.reference.problem.intervals[0])

        def masses_of(equation: Equation) -> Array:
            masses = np.asarray(settle(job, context, equation)[q.DENSITY]) * equation.grid.volumes
            outermost = (masses[:, [0, -1]] * open_ends).sum(axis=1) * 2**level
            is_escaping = outermost > _ESCAPING * masses.sum(axis=1)
            equation.block.refuse(is_escaping, ProblemError, job.task.unconfined)
            return np.asarray(masses)

        tables = self._tables(points, level, fineness, 1, 1, masses_of)
        return read_densities(domain, level, points, tables, interpolation, self._t, self._x)


def _rise(reference: ReferenceProblem, points: Points, x: float, ends: Array, level: int) -> Array:
    """By how much a log density with no flux rises from x to each of the ends: ∫ v/D dx."""
    shares = np.linspace(0, 1, (_PANELS << level) + 1) ** 2
    places = x + (ends[:, None] - x) * shares
    scope = reference.scope(points) | {"t": 0.0}
    velocity, diffusion, _ = support.flux_terms(reference.user, scope, places.reshape(1, -1))
    slopes = np.pad(velocity / diffusion, ((0, 0), (0, 1))).reshape(-1, *places.shape)
    return np.asarray(np.vecdot(slopes[..., :-1], np.diff(places)))


class _FarAtRest(_AtRest):
    """Each is read in the middle of the data, and followed out from there."""

    floor = DEEP_FLOOR

    def __init__(
        self, likelihood: SampleLikelihood, rows: Array, domain: ComputationalDomain
    ) -> None:
        super().__init__(likelihood, rows, domain)
        self._ends = self._x
        self._x = np.full(len(rows), np.median(likelihood.columns["x"]))

    def read(
        self, points: Points, interpolation: Interpolation, level: int, fineness: int
    ) -> Array:
        rise = _rise(self._domain.reference, points, self._x[0], self._ends, level)
        return np.asarray(super().read(points, interpolation, level, fineness) + rise)


class _OverTime(_Draws):
    def __init__(
        self,
        likelihood: SampleLikelihood,
        rows: Array,
        domain: ComputationalDomain,
        graded_steps: GradedSteps,
    ) -> None:
        super().__init__(likelihood, rows, domain)
        self._graded_steps = graded_steps
        self._times = len(np.unique(self._t))

    def costs(self, level: int) -> tuple[int, int]:
        cells = self._domain.cells << level
        steps = self._graded_steps.steps(level)
        return cells * steps, cells * min(steps, POINTS * self._times)

    def read(
        self, points: Points, interpolation: Interpolation, level: int, fineness: int
    ) -> Array:
        time_grid = self._graded_steps.time_grid(level)
        output_indices = self._graded_steps.stencil(self._t, level)[0]
        used, places = np.unique(output_indices.indices, return_inverse=True)
        recorded = np.full(time_grid.steps, -1)
        recorded[used] = np.arange(len(used))
        time_grid = dataclasses.replace(time_grid, output_indices=recorded)

        def masses_of(equation: Equation) -> Array:
            return self._likelihood.solver.evolve(equation, time_grid).masses

        tables = self._tables(points, level, fineness, time_grid.steps, len(used), masses_of)
        in_time = interpolation._replace(
            stencil=output_indices._replace(indices=places.reshape(len(self._t), -1))
        )
        return read_densities(self._domain, level, points, tables, in_time, self._t, self._x)


class _FarOverTime(Bridges):
    """Each is one step from the problem's start."""

    def __init__(self, likelihood: SampleLikelihood, rows: Array, middle: Points) -> None:
        t, x = (likelihood.columns[name][rows] for name in "tx")
        super().__init__(likelihood.reference, rows, 0 * t, t, None, x, middle)
