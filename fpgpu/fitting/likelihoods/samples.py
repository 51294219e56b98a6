"""The likelihood of independent draws: the density at rest or at their times, scaled to mass 1."""

import dataclasses
from collections.abc import Collection, Iterator

import numpy as np

from fpgpu.arrays import Array
from fpgpu.errors import ProblemError
from fpgpu.fitting.data.observations import Samples
from fpgpu.fitting.likelihoods import support
from fpgpu.fitting.likelihoods.base import Likelihood, inside, read_densities
from fpgpu.fitting.likelihoods.discretization import RowGroup, logarithm
from fpgpu.fitting.likelihoods.graded_steps import GradedSteps
from fpgpu.fitting.likelihoods.interpolation import POINTS, Interpolation
from fpgpu.fitting.likelihoods.members import Points, Solver, size_of
from fpgpu.fitting.likelihoods.reference import ComputationalDomain, ReferenceProblem
from fpgpu.grid.stretching import Stretch
from fpgpu.job.context import Context
from fpgpu.model.problem import Problem
from fpgpu.model.sweep import Block
from fpgpu.quantities import declared as q
from fpgpu.run.arguments import make_job
from fpgpu.solvers.at_rest.state import state_at_rest
from fpgpu.storage.fits import CURVE_POINTS, MOST_PANELS, Panel
from fpgpu.tasks import TASKS

_CELLS = 40  # Free: on the first level, over time
_CELLS_AT_REST = 192  # Free: the same at rest, where a cell costs far less
_BAND = 16  # Free: times within this factor share their cells and steps.
_ESCAPING = 1e-3  # Free: this share of the mass in the last cell toward infinity is escaping.


class SampleLikelihood(Likelihood):
    """See `Samples`."""

    def __init__(
        self, problem: Problem, data: Samples, varied: Collection[str], solver: Solver
    ) -> None:
        super().__init__(solver)
        self.job = None
        if data.t is None:
            self.job = make_job(TASKS["steady_state"], problem, None, {"estimate_error": False})
        elif problem.initial is None and not problem.is_fed:
            raise ProblemError(
                "Samples at given times need a start. Give initial, or no t for samples at rest."
            )
        times = np.zeros(len(data)) if data.t is None else data.t
        self.reference = ReferenceProblem(problem, varied, float(times.max()))
        self.columns = {"t": times, "x": inside(self.reference, data.x)}

    def row_groups(self, anchors: Points) -> Iterator[RowGroup]:
        times = self.columns["t"]
        bands = (
            np.zeros(len(self))
            if self.job
            else np.floor(np.log(times.max() / times) / np.log(_BAND))
        )
        for rows in (np.flatnonzero(bands == each) for each in np.unique(bands)):
            domain = self._domain(anchors, rows)
            if self.job:
                yield _AtRest(self, rows, domain)
            else:
                graded_steps = GradedSteps(
                    float(np.median(times[rows])), times[rows].max(), domain.probe(anchors)
                )
                yield _OverTime(self, rows, domain, graded_steps)

    def _domain(self, anchors: Points, rows: Array) -> ComputationalDomain:
        reference = self.reference
        times = self.columns["t"][rows]
        x = reference.typical_places(anchors, times, self.columns["x"][rows])
        least, low, centre, high, most = np.quantile(x, [0, 0.1, 0.5, 0.9, 1]).tolist()
        scale = (high - low) / 2 or most - least or abs(centre) / 10 or 1.0
        lo = least - scale
        hi = most + scale
        if self.job:
            lo = np.nanmin([lo, *support.tail(reference, anchors, least, scale, -1)])
            hi = np.nanmax([hi, *support.tail(reference, anchors, most, scale, 1)])
        else:
            lows, highs = (
                support.start_range(reference, anchors)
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

    def panels(self, point: Points) -> Iterator[Panel]:
        times = self.columns["t"]
        values = self.columns["x"]
        groups = {"all times": np.argsort(times)}
        if len(distinct := np.unique(times)) <= MOST_PANELS:
            groups = {
                f"t = {t:g}" if t else "at rest": np.flatnonzero(times == t) for t in distinct
            }
        for title, rows in groups.items():
            lo, hi = np.quantile(values[rows], [0.001, 0.999])
            margin = 0.0 if lo < hi else (abs(lo) or 1) / 10
            x = np.linspace(lo - margin, hi + margin, CURVE_POINTS)
            yield Panel.of(title, "x", values[rows], x, self.curve(point, rows, {"x": x[None]}))


def _log_densities(masses: Array, widths: Array) -> Array:
    return logarithm(masses / masses.sum(axis=-1, keepdims=True) / widths).reshape(len(masses), -1)


class _AtRest(RowGroup):
    def __init__(
        self, likelihood: SampleLikelihood, rows: Array, domain: ComputationalDomain
    ) -> None:
        super().__init__(rows, {})
        self._likelihood = likelihood
        self._domain = domain

    def costs(self, level: int) -> tuple[int, int]:
        return 1000 * self._domain.cells << level, self._domain.cells << level  # No use in more

    def read(self, points: Points, interpolation: Interpolation, level: int) -> Array:
        likelihood = self._likelihood
        domain = self._domain
        solver = self._likelihood.solver
        assert likelihood.job is not None
        job = likelihood.job
        widths = domain.grid(level).volumes
        open_ends = np.isinf(domain.reference.problem.intervals[0])

        def compute(block: Block) -> Array:
            equation = domain.equation(block, level, solver.backend.sampler)
            masses = (
                np.asarray(state_at_rest(job, Context(solver.backend), equation)[q.DENSITY])
                * widths
            )
            outermost = (masses[:, [0, -1]] * open_ends).sum(axis=1) * 2**level
            block.refuse(
                outermost > _ESCAPING * masses.sum(axis=1), ProblemError, job.task.unconfined
            )
            return _log_densities(masses, widths)

        tables = solver.tables(points, size_of(points), len(widths), 1, len(widths), compute)
        t, x = (likelihood.columns[name][self.rows[interpolation.rows]] for name in "tx")
        return read_densities(domain, level, points, tables, interpolation, t, x)


class _OverTime(RowGroup):
    def __init__(
        self,
        likelihood: SampleLikelihood,
        rows: Array,
        domain: ComputationalDomain,
        graded_steps: GradedSteps,
    ) -> None:
        super().__init__(rows, {})
        self._likelihood = likelihood
        self._domain = domain
        self._graded_steps = graded_steps
        self._times = len(np.unique(likelihood.columns["t"][rows]))

    def costs(self, level: int) -> tuple[int, int]:
        cells = self._domain.cells << level
        steps = self._graded_steps.steps(level)
        return cells * steps, cells * min(steps, POINTS * self._times)

    def read(self, points: Points, interpolation: Interpolation, level: int) -> Array:
        domain = self._domain
        solver = self._likelihood.solver
        time_grid = self._graded_steps.time_grid(level)
        widths = domain.grid(level).volumes
        t, x = (self._likelihood.columns[name][self.rows[interpolation.rows]] for name in "tx")
        output_indices = self._graded_steps.stencil(t, level)[0]
        used, places = np.unique(output_indices.indices, return_inverse=True)
        recorded = np.full(time_grid.steps, -1)
        recorded[used] = np.arange(len(used))
        time_grid = dataclasses.replace(time_grid, output_indices=recorded)

        def compute(block: Block) -> Array:
            equation = domain.equation(block, level, solver.backend.sampler)
            return _log_densities(np.asarray(solver.evolve(equation, time_grid).masses), widths)

        tables = solver.tables(
            points, size_of(points), len(widths), time_grid.steps, len(used) * len(widths), compute
        )
        in_time = interpolation._replace(
            stencil=output_indices._replace(indices=places.reshape(len(t), -1))
        )
        return read_densities(domain, level, points, tables, in_time, t, x)
