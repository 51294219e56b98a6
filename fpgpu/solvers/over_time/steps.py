"""One run of BDF steps on a backend, checked and balanced."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from fpgpu.arrays import Array
from fpgpu.assembly.equation import Equation
from fpgpu.backends.base import Integration
from fpgpu.job.context import Context
from fpgpu.job.job import DOUBLE, Job
from fpgpu.job.parts import DEFAULT_ACCURACY
from fpgpu.quantities import declared as q
from fpgpu.quantities.quantity import Answer
from fpgpu.solvers.answers import over_time
from fpgpu.solvers.failures import naming_trapped, refuse_failed
from fpgpu.stepping.balance import ROUNDING, balance, credit_walls
from fpgpu.stepping.bdf import StepBatch
from fpgpu.stepping.time_grid import TimeGrid, step_batches

_FOLLOWING_COST = 8  # Measured: of a step whose rates follow the density, over a plain one
_FLOAT32_DECADES = 10  # Derived: float32 holds products of three numbers within so many of 1.


def take_steps(
    job: Job,
    context: Context,
    equation: Equation,
    time_grid: TimeGrid,
    repair: bool = True,
    kept: Array | None = None,
) -> Answer:
    """The answer at all times that the time grid records, with densities at the `kept` ones.

    Without `repair` the steps stay linear, so that their error can be extrapolated, and the sign is
    restored at the outputs alone.
    """
    grid = equation.grid
    members = len(equation.block)
    cycle = job.method.cycle
    start, absorbed_at_once, _ = equation.start
    dtype = job.method.dtype
    if dtype != DOUBLE and not fits_float32(
        equation, time_grid.ends, time_grid.lengths / time_grid.counts
    ):
        dtype = DOUBLE
    integration = Integration(grid, start, members, time_grid.output_count, cycle, dtype, kept)
    signed = np.zeros(members, bool) | np.asarray(start.min(axis=grid.cell_axes) < 0)
    longest = partial(context.backend.batch_steps, integration)
    order = job.method.order
    steps = time_grid.steps

    def watched() -> Iterator[StepBatch]:
        nonlocal signed
        done = 0
        for batch in step_batches(time_grid, equation, order, longest, signed, repair):
            context.report_progress(members * done / steps)
            yield batch
            done += len(batch)
            signed = batch.signed

    with naming_trapped(equation.block):
        trajectory = context.backend.integrate(integration, watched())
    rounding = ROUNDING * float(np.finfo(dtype).eps) * (steps + grid.size)
    if cycle.iterate:
        refuse_failed(equation.block, trajectory.failed)
        rounding += ROUNDING * cycle.iterate.tol * steps
    if absorbed_at_once.any():
        trajectory.totals += absorbed_at_once[:, None]
    clip = bool(cycle.iterate) or not repair
    mass_error = balance(equation, trajectory, signed, rounding, clip, kept)
    credit_walls(grid, trajectory.totals, trajectory.outflow)
    answer = over_time(job, context, equation, trajectory, mass_error)
    answer[q.STEPS] = np.array([steps])
    answer[q.NEXT_WORK] = np.array([float(steps * _step_cost(job, equation))])
    answer[q.TIME_GRID] = np.empty(1, object)
    answer[q.TIME_GRID][0] = time_grid
    return answer


def _step_cost(job: Job, equation: Equation) -> int:
    """Whoever asks for more than the default accuracy will wait for costly steps."""
    follows = equation.scheme.corrected or equation.problem.correlation_term
    return _FOLLOWING_COST if follows and job.target.goal >= DEFAULT_ACCURACY else 1


def fits_float32(equation: Equation, times: Array, steps: Array) -> bool:
    """Whether the units keep products of the numbers clear of underflow and overflow."""
    terms = equation.coefficients(times[[0, -1]])
    arrays = [*terms.velocity, *terms.diffusion, terms.loss, terms.source, equation.start.masses]
    arrays += [steps, *(axis.spacing for axis in equation.grid.axes)]
    sizes = np.array([float(np.abs(each).max()) for each in arrays if each is not None])
    return bool(((sizes == 0) | (np.abs(np.log10(sizes)) < _FLOAT32_DECADES)).all())
