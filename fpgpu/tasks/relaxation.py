"""The slowest relaxation rates, for one block of members."""

import numpy as np

from fpgpu import limits
from fpgpu.arrays import Array, total
from fpgpu.assembly.equation import Equation
from fpgpu.errors import ProblemError
from fpgpu.grid.axes import Grid
from fpgpu.linalg.tridiagonal import bisection
from fpgpu.model.problem import Problem
from fpgpu.results.summaries import Spectrum
from fpgpu.storage.header import Variable
from fpgpu.tasks import comparison
from fpgpu.tasks.base import Task
from fpgpu.tasks.closed import closed_state, leaks
from fpgpu.tasks.context import Context
from fpgpu.tasks.fields import Fields
from fpgpu.tasks.flux import UnsettledFlux
from fpgpu.tasks.integration import stationary
from fpgpu.tasks.job import SHARED_OPTIONS, Job
from fpgpu.tasks.spectrum import decay_rates

_GAIN = 6.0  # Between the two orders, for it is not known where the modes lie
# The cost of a rate for each cell, in cell updates of a time step
_LINE_WORK, _RING_WORK = 100, 10_000
_INVERSE_ITERATIONS, _PER_MODE = 8, 1e-2


class RelaxationTask(Task):
    """The slowest rates at which a density settles or drains."""

    name, options, result = "relaxation_rates", ("count", *SHARED_OPTIONS), Spectrum
    numbers = ("rates",)

    def check(self, problem: Problem, grid: Grid) -> None:
        self.require_linear(problem)
        super().check(problem, grid)
        if grid.ndim > 1 and grid.size > limits.PLANE_SPECTRUM_CELLS:
            raise ProblemError(
                f"Rates in the plane take at most {limits.PLANE_SPECTRUM_CELLS:,} cells. Use fewer."
            )
        if grid.ndim == 1 and grid.axes[0].periodic and grid.size > limits.RING_SPECTRUM_CELLS:
            raise ProblemError(
                f"Rates on a ring have a limit of {limits.RING_SPECTRUM_CELLS:,} cells. Use fewer."
            )

    def variables(self, job: Job) -> dict[str, Variable]:
        return {"rates": Variable(("mode",), "float64")}

    def solve(self, job: Job, context: Context, equation: Equation) -> Fields:
        """The fields of a `Spectrum`."""
        rates = decay_rates(job, context, equation, job.count)
        equation.block.refuse(
            ~(rates > bisection.SMALLEST_RATE),
            # The plain flux resolves far smaller rates, so it gets its turn.
            UnsettledFlux if equation.scheme.corrected else ProblemError,
            "A rate is zero, or too small for floating point to resolve. Use more noise, or "
            "ask for fewer rates.",
        )
        return {"rates": rates}

    def distances(self, job: Job, fine: Fields, coarse: Fields) -> list[Array]:
        return [comparison.relative(fine["rates"], coarse["rates"])]

    def expected_gain(self, job: Job, coarse: Equation, fields: Fields) -> Array | float:
        return _GAIN

    def work(self, job: Job, finer: Grid, fields: Fields) -> Array | float:
        return (
            finer.size
            * job.count
            * (
                _RING_WORK
                if finer.ndim > 1 or finer.axes[0].periodic or finer.takes_mass_at_walls
                else _LINE_WORK
            )
        )

    def occupation(self, job: Job, context: Context, equation: Equation) -> Array:
        """The slowest mode: the steady state, or by inverse iteration what drains last."""
        if not leaks(equation).any():
            density = closed_state(job, context, equation)["density"]
            return np.asarray(density * equation.grid.volumes)[:, None]
        masses = np.zeros((1, *equation.grid.shape))
        offsets = (a.centres - (a.stretch.centre if a.stretch else 0) for a in equation.grid.axes)
        masses[0][tuple(int(np.abs(each).argmin()) for each in offsets)] = 1
        for _ in range(_INVERSE_ITERATIONS):
            masses = stationary(job, context, equation, masses).masses[:, 0]
            masses /= total(masses)
        return np.asarray(masses[:, None])

    def sketch(self, job: Job, context: Context, equation: Equation) -> tuple[Array, Array]:
        """A mode has a flux that varies, also where the density at rest has none."""
        times, masses = super().sketch(job, context, equation)
        x, y = np.ix_(*(np.linspace(0, 2 * np.pi, cells) for cells in equation.grid.shape))
        return times, masses * (3 + np.sin(x) + np.sin(y))

    def tail(self, job: Job) -> float:
        # A mode's amplitude is the root of such a mass, and each further mode reaches further out.
        return max(job.goal * _PER_MODE**job.count, 1e-250)

    def unconfined(self) -> str:
        return "Nothing confines the density, so it has no separate rates. Give finite ends."
