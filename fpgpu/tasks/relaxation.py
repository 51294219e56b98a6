"""The slowest relaxation rates, for one block of members."""

import numpy as np

from fpgpu import limits
from fpgpu.cycles import spectrum
from fpgpu.discretization.equation import DiscreteEquation
from fpgpu.discretization.grid import Grid
from fpgpu.discretization.rates import System
from fpgpu.errors import ProblemError
from fpgpu.model.problem import Problem
from fpgpu.results.summaries import Spectrum
from fpgpu.storage.header import Variable
from fpgpu.tasks import accuracy
from fpgpu.tasks.context import Context
from fpgpu.tasks.job import SHARED_OPTIONS, Fields, Job, Task
from fpgpu.tasks.steady import closed_state, host_system, leaks


class RelaxationTask(Task):
    """The slowest rates at which a density settles or drains."""

    name, options, result = "relaxation_rates", ("count", *SHARED_OPTIONS), Spectrum

    def check(self, problem: Problem, grid: Grid) -> None:
        super().check(problem, grid)
        if grid.ndim > 1:
            raise ProblemError("relaxation_rates works on a line only. Fit the decay of a solve.")
        if grid.axes[0].periodic and grid.size > limits.RING_SPECTRUM_CELLS:
            raise ProblemError(
                f"Rates on a ring have a limit of {limits.RING_SPECTRUM_CELLS:,} cells. Use fewer."
            )

    def variables(self, job: Job) -> dict[str, Variable]:
        return {"rates": Variable(("mode",), "float64")}

    def solve(self, job: Job, context: Context, equation: DiscreteEquation) -> Fields:
        """The fields of a `Spectrum`."""
        grid, members = equation.grid, len(equation.block)
        system, closed = host_system(equation), ~leaks(equation)
        flags, steady = np.zeros(members, int), np.zeros((members, grid.size))
        if closed.any():
            density = closed_state(job, context, equation.take(closed))["density"]
            flags[closed] = accuracy.unresolved(
                context.backend, density[:, None], grid, np.ones((1, 1))
            )
            steady[closed] = density * grid.volumes

        if grid.axes[0].periodic:
            rates = np.empty((members, job.count))
            for row in range(members):  # Each is a dense eigenproblem of its own.
                context.reach(row)
                down, up, sink = (
                    each[row : row + 1] for each in (*system.down, *system.up, system.sink)
                )
                rest = steady[row] if closed[row] else None
                rates[row] = spectrum.ring_rates(System((down,), (up,), sink), rest, job.count)
        else:
            # A closed system's lowest rate is the zero of its steady state.
            rates = spectrum.line_rates(system, closed[:, None] + np.arange(job.count))
        equation.block.refuse(
            ~(rates > spectrum.SMALLEST_RATE),
            ProblemError,
            "A rate is zero, or too small for floating point to resolve. Use more noise.",
        )
        return {"rates": rates, "warnings": flags}
