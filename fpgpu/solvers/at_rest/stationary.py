"""One solve with the resolvent: the masses at which sinks balance a source."""

import dataclasses

import numpy as np

from fpgpu.arrays import Array, typed
from fpgpu.assembly.equation import Equation
from fpgpu.assembly.terms import HOST
from fpgpu.backends.base import Backend, Integration
from fpgpu.errors import Outrun, ProblemError
from fpgpu.flux.chang_cooper import wall_rates
from fpgpu.flux.coefficients import Coefficients
from fpgpu.flux.generator import Generator
from fpgpu.grid.axes import ADDED, LOST, Grid
from fpgpu.job.context import Context
from fpgpu.job.job import DOUBLE, Job
from fpgpu.linalg.adjoint import decays
from fpgpu.linalg.kernels import build_generator
from fpgpu.solvers.explicit.at_rest import balanced
from fpgpu.solvers.failures import naming_trapped, refuse_failed, refuse_unsettled
from fpgpu.stencil.equation import NodalEquation
from fpgpu.stepping.balance import clip_tails, credit_walls
from fpgpu.stepping.bdf import StepBatch, Steps, Trajectory

# Derived: no elimination subtracts, so a shift this small gives a null vector to rounding, and its
# reciprocal is far from overflow.
LEAST_SHIFT = 1e-100
_IMBALANCE = 1e-3  # Free: an imbalance above this share of the source means that mass is trapped.
_RETURNED_SHARE = 1e-10  # Free: of what is reinjected, which counts as source for its rounding
OUTRUN = (
    "Growth outruns the sinks: the negative loss makes mass faster than the walls and the loss "
    "take it, so nothing comes to rest. Follow it with solve, or ask modes how quickly it grows."
)
_NOISE = 1e4  # Free: a cycle gives a flow to about its tolerance, so one below so many is noise.


def generator_of(equation: Equation, backend: Backend | None = None) -> Generator:
    """The block's generator in float64: on the host, or where a `backend` works."""
    kernels = (backend or Backend()).kernels(DOUBLE, equation.grid)
    coefficients = equation.coefficients().at_step(0).map(kernels.upload)
    members = (len(equation.block),)
    return build_generator(kernels, equation.grid, coefficients, members).map(kernels.resident)


def drains(equation: Equation) -> Array:
    """Which members can lose mass for good, or make it."""
    loss = equation.coefficients().loss
    losing = False if loss is None else loss[0].any(axis=equation.grid.cell_axes)
    by_walls = any(wall.leaks and not wall.returns for wall in equation.grid.exits)
    return np.asarray(np.full(len(equation.block), by_walls) | losing)


def refuse_outrun(equation: Equation) -> None:
    """Raise for members whose mass grows for ever, so that no linear balance exists."""
    if not equation.growth.any():
        return
    equation = equation.plain
    rows = np.flatnonzero(np.broadcast_to(equation.growth, len(equation.block)))
    growing = equation.take(rows).changed(sampler=HOST, corrected=False)
    growing.block.refuse(~decays(generator_of(growing)), Outrun, OUTRUN)


def implicit_step(
    job: Job, context: Context, grid: Grid, members: int, coefficients: Coefficients, shift: float
) -> Trajectory:
    """Solve (shift − L) m = source in float64. The totals are then the flows' rates."""
    steps = Steps(
        gamma=np.ones(1),
        shift=np.array([shift], float),
        beta=np.zeros(1),
        ratio=np.zeros(1),
        output_index=np.zeros(1, np.int64),
        repair_until=np.zeros(members, np.int64),
    )
    nothing = np.zeros((1, *grid.shape))
    integration = Integration(grid, nothing, members, 1, job.method.cycle, DOUBLE)
    batch = StepBatch(steps, coefficients, True, np.zeros(members, bool))
    trajectory = context.backend.integrate(integration, [batch])
    credit_walls(grid, trajectory.totals, trajectory.outflow)
    return trajectory


def supply(grid: Grid, coefficients: Coefficients) -> Array:
    """All that the source and the walls feed in unit time, whatever its sign, for each member."""
    feeds = wall_rates(coefficients.map(np.asarray), grid)[1] if grid.takes_mass_at_walls else []
    parts = [each[0] for each in (coefficients.source, *feeds) if each is not None]
    return typed(sum(np.abs(each).reshape(len(each), -1).sum(axis=1) for each in parts))


def stationary(
    job: Job, context: Context, equation: Equation, source: Array | None, shift: float = 0.0
) -> Trajectory:
    """The masses at which the walls and the loss take away just what `source` and the walls add.

    It is one solve, which costs little in float64, and tiny odds would underflow in float32. A
    `shift` is a further loss, for which no flow accounts.
    """
    grid = equation.grid
    block = equation.block
    refuse_outrun(equation)
    if isinstance(equation, NodalEquation):
        trajectory = balanced(context, equation, source)
        credit_walls(grid, trajectory.totals, trajectory.outflow)
        return trajectory
    # Cycles rely on sinks that are not negative, and on a stencil that is the whole operator.
    if equation.growth.any() or not equation.problem.is_stencil:
        job = job.solved_directly()
    cycle = job.method.cycle
    sources = None if source is None else source[None]
    coefficients = dataclasses.replace(equation.coefficients(), source=sources)
    with naming_trapped(block):
        trajectory = implicit_step(job, context, grid, len(block), coefficients, shift)
    if cycle.iterate:
        refuse_failed(block, trajectory.failed)
    totals = trajectory.totals[:, 0]
    fed = supply(grid, coefficients)
    if cycle.iterate and cycle.direct and not trajectory.direct.all():
        exits = np.asarray(totals[:, :LOST])[:, [wall.leaks for wall in grid.walls]]
        noise = max(_NOISE * cycle.iterate.tol, 1e-6) * np.asarray(fed)[:, None]
        if (np.abs(exits) < noise)[~trajectory.direct].any():
            return stationary(job.solved_directly(), context, equation, source, shift)
    refuse_unsettled(job, block, trajectory.unsettled)
    imbalance = np.abs(totals[:, :ADDED].sum(axis=1) - totals[:, ADDED])
    if equation.growth.any():
        fed = fed + np.abs(totals[:, LOST]) * _RETURNED_SHARE
    if any(wall.returns for wall in grid.walls):
        fed = fed + totals[:, ADDED] * _RETURNED_SHARE
    block.refuse(
        ~((imbalance <= _IMBALANCE * fed) | (shift > 0))
        | ~np.isfinite(trajectory.masses.sum(axis=grid.cell_axes)[:, 0]),
        ProblemError,
        "Some mass is trapped for ever, or for longer than floats can express, so no "
        "balance is reached. Add noise, or a loss or an absorbing wall that it can get to.",
    )
    if cycle.iterate:
        signed = np.zeros(len(block), bool) | (equation.first_negative(np.zeros(1), sources) == 0)
        clip_tails(trajectory.masses, signed)
        clip_tails(trajectory.totals, signed | any(wall.feeds for wall in grid.walls))
    return trajectory
