"""The likelihood of independent draws: the density at rest or at their times, scaled to mass 1."""

import dataclasses
from collections.abc import Collection, Iterator

import numpy as np

from fpgpu.arrays import Array
from fpgpu.errors import ProblemError
from fpgpu.fitting.data.observations import Samples
from fpgpu.fitting.likelihoods import support
from fpgpu.fitting.likelihoods.base import Likelihood, inside, read_densities
from fpgpu.fitting.likelihoods.discretization import Part, logarithm
from fpgpu.fitting.likelihoods.graded_steps import Clock
from fpgpu.fitting.likelihoods.interpolation import POINTS, Lattice
from fpgpu.fitting.likelihoods.reference import Posed, Window
from fpgpu.fitting.solver import Points, Solver, size_of
from fpgpu.grid.stretching import Stretch
from fpgpu.model.problem import Problem
from fpgpu.model.sweep import Block
from fpgpu.storage.fits import CURVE_POINTS, MOST_PANELS, Panel
from fpgpu.tasks import TASKS
from fpgpu.tasks.arguments import make_job
from fpgpu.tasks.context import Context

_CELLS, _CELLS_AT_REST = 40, 192
_BAND = 16  # Times within this factor share their cells and steps.
_ESCAPING = 1e-3  # Of the mass, in the last cell toward infinity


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
        self.posed = Posed(problem, varied, float(times.max()))
        self.columns = {"t": times, "x": inside(self.posed, data.x)}

    def parts(self, anchors: Points) -> Iterator[Part]:
        times = self.columns["t"]
        bands = (
            np.zeros(len(self))
            if self.job
            else np.floor(np.log(times.max() / times) / np.log(_BAND))
        )
        for rows in (np.flatnonzero(bands == each) for each in np.unique(bands)):
            window = self._window(anchors, rows)
            if self.job:
                yield _AtRest(self, rows, window)
            else:
                clock = Clock(
                    float(np.median(times[rows])), times[rows].max(), window.probe(anchors)
                )
                yield _OverTime(self, rows, window, clock)

    def _window(self, anchors: Points, rows: Array) -> Window:
        posed, times = self.posed, self.columns["t"][rows]
        x = posed.typical_places(anchors, times, self.columns["x"][rows])
        least, low, centre, high, most = np.quantile(x, [0, 0.1, 0.5, 0.9, 1]).tolist()
        scale = (high - low) / 2 or most - least or abs(centre) / 10 or 1.0
        lo, hi = least - scale, most + scale
        if self.job:
            lo = np.nanmin([lo, *support.tail(posed, anchors, least, scale, -1)])
            hi = np.nanmax([hi, *support.tail(posed, anchors, most, scale, 1)])
        else:
            lows, highs = (
                support.start_range(posed, anchors)
                if posed.user.start is not None
                else (x[:1], x[:1])
            )
            ends = np.minimum(lows, least), np.maximum(highs, most)
            lo, hi = support.covering(posed, anchors, *ends, np.zeros(1), times.max())
        # At rest a well beyond any barrier counts, so only an infinite end is cut off.
        lo, hi = support.snapped(posed.problem, lo, hi, whole=bool(self.job))
        ring = posed.problem.all_walls[0].periodic
        stretch = Stretch(lo, hi, centre, None if ring else scale)
        return Window.of(posed, stretch, _CELLS_AT_REST if self.job else _CELLS, anchors)

    def panels(self, point: Points) -> Iterator[Panel]:
        times, values = self.columns["t"], self.columns["x"]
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


class _AtRest(Part):
    def __init__(self, likelihood: SampleLikelihood, rows: Array, window: Window) -> None:
        super().__init__(rows, {})
        self._likelihood, self._window = likelihood, window

    def costs(self, level: int) -> tuple[int, int]:
        return 1000 * self._window.cells << level, self._window.cells << level  # No use in more

    def read(self, points: Points, lattice: Lattice, level: int) -> Array:
        likelihood, window, solver = self._likelihood, self._window, self._likelihood.solver
        assert likelihood.job is not None
        job = dataclasses.replace(likelihood.job, problem=window.problem, grid=window.grid(level))
        widths, open_ends = job.grid.volumes, np.isinf(window.posed.problem.intervals[0])

        def compute(block: Block) -> Array:
            equation = window.equation(block, level, solver.backend.sampler)
            masses = (
                np.asarray(job.task.solve(job, Context(solver.backend), equation)["density"])
                * widths
            )
            outermost = (masses[:, [0, -1]] * open_ends).sum(axis=1) * 2**level
            block.refuse(
                outermost > _ESCAPING * masses.sum(axis=1), ProblemError, job.task.unconfined()
            )
            return _log_densities(masses, widths)

        tables = solver.tables(points, size_of(points), len(widths), 1, len(widths), compute)
        t, x = (likelihood.columns[name][self.rows[lattice.rows]] for name in "tx")
        return read_densities(window, level, points, tables, lattice, t, x)


class _OverTime(Part):
    def __init__(
        self, likelihood: SampleLikelihood, rows: Array, window: Window, clock: Clock
    ) -> None:
        super().__init__(rows, {})
        self._likelihood, self._window, self._clock = likelihood, window, clock
        self._times = len(np.unique(likelihood.columns["t"][rows]))

    def costs(self, level: int) -> tuple[int, int]:
        cells, steps = self._window.cells << level, self._clock.steps(level)
        return cells * steps, cells * min(steps, POINTS * self._times)

    def read(self, points: Points, lattice: Lattice, level: int) -> Array:
        window, solver, plan = self._window, self._likelihood.solver, self._clock.plan(level)
        widths = window.grid(level).volumes
        t, x = (self._likelihood.columns[name][self.rows[lattice.rows]] for name in "tx")
        slots = self._clock.stencil(t, level)[0]
        used, places = np.unique(slots.indices, return_inverse=True)
        recorded = np.full(plan.steps, -1)
        recorded[used] = np.arange(len(used))
        plan = dataclasses.replace(plan, slots=recorded)

        def compute(block: Block) -> Array:
            equation = window.equation(block, level, solver.backend.sampler)
            return _log_densities(np.asarray(solver.evolve(equation, plan).masses), widths)

        tables = solver.tables(
            points, size_of(points), len(widths), plan.steps, len(used) * len(widths), compute
        )
        in_time = lattice._replace(stencil=slots._replace(indices=places.reshape(len(t), -1)))
        return read_densities(window, level, points, tables, in_time, t, x)
