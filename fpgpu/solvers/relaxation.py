"""The slowest relaxation rates, for one block of members."""

import numpy as np

from fpgpu.arrays import Array
from fpgpu.errors import ProblemError
from fpgpu.scheme import spectrum
from fpgpu.scheme.rates import System
from fpgpu.solvers import accuracy
from fpgpu.solvers.context import Context
from fpgpu.solvers.job import Job
from fpgpu.solvers.sampling import Sampler
from fpgpu.solvers.steady import closed_state, host_system, leaks


def relaxation_block(job: Job, context: Context, sampler: Sampler) -> dict[str, Array]:
    """The fields of a `Spectrum`."""
    grid, members = sampler.grid, len(sampler.block)
    system, closed = host_system(sampler), ~leaks(sampler)
    doubts, steady = np.zeros(members, int), np.zeros((members, grid.size))
    if closed.any():
        density = closed_state(job, context, sampler.take(closed))["density"]
        doubts[closed] = accuracy.unresolved(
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
    sampler.block.refuse(
        ~(rates > spectrum.SMALLEST_RATE),
        ProblemError,
        "A rate is zero, or too small for floating point to resolve. Use more noise.",
    )
    return {"rates": rates, "warnings": doubts}
