"""Exit probabilities and mean exit times, for one block of members."""

import numpy as np

from fpgpu.arrays import Array
from fpgpu.solvers import accuracy
from fpgpu.solvers.context import Context
from fpgpu.solvers.job import Job
from fpgpu.solvers.marching import settle
from fpgpu.solvers.sampling import Sampler
from fpgpu.solvers.transient import books


def passage_block(job: Job, context: Context, sampler: Sampler) -> dict[str, Array]:
    """The fields of a `FirstPassage`.

    Feed the start in at unit rate and wait for a balance. Each cell then holds the mean time
    spent in it, and each wall's outflow is the probability of leaving there.
    """
    grid = sampler.grid
    start, absorbed_at_once = sampler.start
    mass = sampler.start_mass
    trajectory = settle(job, context, sampler, start)
    trajectory.tallies = (trajectory.tallies[:, 0] + absorbed_at_once) / mass[:, None]
    time = trajectory.masses.sum(axis=grid.cell_axes, dtype=np.float64)
    fields = books(trajectory)
    density = trajectory.masses / grid.volumes
    return fields | {
        "probability": fields["absorbed"],
        "mean_time": time[:, 0] / mass,
        "warnings": accuracy.unresolved(context.backend, density, grid, time + 1e-30),
    }
