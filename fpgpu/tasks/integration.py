"""Run a block through a backend, and check and balance what comes back."""

import contextlib
import dataclasses
from collections.abc import Iterator
from functools import partial

import numpy as np

from fpgpu.arrays import Array, along, typed
from fpgpu.assembly.equation import Equation
from fpgpu.backends.base import Integration
from fpgpu.errors import ConvergenceError, ProblemError
from fpgpu.flux.chang_cooper import wall_rates
from fpgpu.flux.coefficients import Coefficients
from fpgpu.grid.axes import ADDED, LOST, Grid
from fpgpu.linalg.sparse_direct import Trapped
from fpgpu.model.options import SCHEME_ORDERS
from fpgpu.model.sweep import Block
from fpgpu.stepping.bdf import StepBatch, Steps, Trajectory
from fpgpu.stepping.time_grid import TimeGrid, step_batches
from fpgpu.storage.header import Variable
from fpgpu.tasks.comparison import l1_norm
from fpgpu.tasks.context import Context
from fpgpu.tasks.fields import Fields
from fpgpu.tasks.flux import UnsettledFlux
from fpgpu.tasks.job import Job

# Rounding may move the mass by this many machine epsilons in each step and for each cell. More
# means overflow, underflow or a fault. Beyond the ceiling no drift is excused.
_ROUNDING, _ALWAYS_EXCUSED, _DRIFT_CEILING = 10, 1e-6, 0.05
# An imbalance at rest above this share of the source means that mass is trapped.
_IMBALANCE = 1e-3
# No elimination subtracts, so an implicit step of this length gives a steady state to rounding.
FOR_EVER = 1e100
_RETURNED_SHARE = 1e-10  # Of what is reinjected, which counts as source there for its rounding
# Steps are taken in float64 unless all inputs lie within this many decades of 1.
_FLOAT32_DECADES, _DOUBLE = 10, np.dtype(float)
# An iterative solve gives a flow to about its tolerance, so a flow below this many is noise.
_NOISE = 1e4


def integrate(
    job: Job,
    context: Context,
    equation: Equation,
    time_grid: TimeGrid,
    output_count: int,
    share: float = 0.0,
) -> tuple[Trajectory, Array]:
    """Take the plan's steps. Returns the trajectory, and each member's mass error.

    `share` is how much of the block's work this is, for the progress report.
    """
    grid, members = equation.grid, len(equation.block)
    start, absorbed_at_once, _ = equation.start
    job = (
        job if _fits_float32(job, equation, time_grid) else dataclasses.replace(job, dtype=_DOUBLE)
    )
    integration = Integration(grid, start, members, output_count, job.cycle, job.dtype, job.judged)
    signed = np.zeros(members, bool) | np.asarray(start.min(axis=grid.cell_axes) < 0)
    longest = partial(context.backend.batch_steps, integration)

    def watched() -> Iterator[StepBatch]:
        nonlocal signed
        done = 0
        for batch in step_batches(
            time_grid, equation, SCHEME_ORDERS[job.scheme], longest, signed, job.time_grid is None
        ):
            context.report_progress(share * members * done / time_grid.steps)
            yield batch
            done, signed = done + len(batch), batch.signed

    with naming_trapped(equation.block):
        trajectory = context.backend.integrate(integration, watched())
    if job.cycle.iterate:
        refuse_failed(equation.block, trajectory.failed)
    if absorbed_at_once.any():
        trajectory.totals += absorbed_at_once[:, None]
    error = _balance(job, equation, trajectory, signed, time_grid.steps)
    _credit_walls(grid, trajectory)
    return trajectory, error


def _credit_walls(grid: Grid, trajectory: Trajectory) -> None:
    """Count as added what a wall returns, and the given flux of one that takes nothing."""
    totals = trajectory.totals
    for index, wall in enumerate(grid.walls):
        if wall.returns:
            totals[..., ADDED] += totals[..., index]
        elif wall.feeds and not wall.leaks:
            totals[..., ADDED] -= totals[..., index]
            totals[..., index] = trajectory.outflow[..., index] = 0


def _fits_float32(job: Job, equation: Equation, time_grid: TimeGrid) -> bool:
    """Whether the job's units keep products of its numbers clear of underflow and overflow."""
    if job.dtype == _DOUBLE:
        return True
    found = equation.coefficients(time_grid.ends[[0, -1]])
    arrays = [*found.velocity, *found.diffusion, found.loss, found.source, equation.start.masses]
    arrays += [time_grid.lengths / time_grid.counts, *(axis.spacing for axis in equation.grid.axes)]
    sizes = np.array([float(np.abs(each).max()) for each in arrays if each is not None])
    return bool(((sizes == 0) | (np.abs(np.log10(sizes)) < _FLOAT32_DECADES)).all())


def _balance(
    job: Job, equation: Equation, trajectory: Trajectory, signed: Array, steps: int
) -> Array:
    """Scale away the drift that rounding leaves in the mass, and return how large it was.

    The steps are linear, so once at each output does what once in each step would. Where a wall
    feeds, its net flow takes the drift instead.
    """
    masses, totals, cell_axes = trajectory.masses, trajectory.totals, equation.grid.cell_axes
    gone, sums, problem = totals[..., :ADDED], trajectory.moments, equation.problem
    walls, leaks = equation.grid.walls, problem.has_exit or problem.loss_term is not None
    fed = [index for index, wall in enumerate(walls) if wall.feeds]

    def accounted() -> Array:
        found = sums["mass"] if sums else masses.sum(axis=cell_axes, dtype=np.float64)
        if any(wall.returns for wall in walls):
            return typed(found + np.vecdot(gone, np.array([not w.returns for w in walls] + [1.0])))
        return typed(found + gone.sum(axis=2) if leaks or fed else found)

    found, wanted = accounted(), equation.start.mass[:, None]
    if problem.source_term is not None:
        wanted = wanted + totals[..., ADDED]
    size = np.abs(wanted)
    if signed.any() or fed:
        size = size + np.abs(masses).sum(axis=cell_axes) + np.abs(totals).sum(axis=2)
        size = size.max(axis=1, keepdims=True)
    error = (np.abs(found - wanted) / np.where(size > 0, size, 1)).max(axis=1)

    allowed = (
        _ROUNDING * float(np.finfo(job.dtype).eps) * (steps + equation.grid.size) + _ALWAYS_EXCUSED
    )
    if job.cycle.iterate:
        allowed += _ROUNDING * job.cycle.iterate.tol * steps
    equation.block.refuse(
        ~(error <= min(allowed, _DRIFT_CEILING)),
        ConvergenceError,
        "The solve lost its mass to overflow or rounding. Use float64, and units in which the "
        "coefficients and times are nearer 1.",
    )
    if job.cycle.iterate or job.time_grid is not None:
        clip_tails(masses, signed)
        floors = np.where(signed[:, None] | np.isin(np.arange(len(walls) + 1), fed), -np.inf, 0)
        np.maximum(gone, floors[:, None], out=gone)
        np.maximum(trajectory.outflow, floors[:, None, :-1], out=trajectory.outflow)
        found = accounted()
    if fed:
        totals[..., fed[0]] += wanted - found
        return typed(error)
    scale = np.where(found <= 0, 1, wanted / found)
    if signed.any():
        scale[signed] = 1
    if leaks:
        gone *= scale[..., None]
    if sums:
        sums["mass"] *= scale
        sums["wall_mass"] *= scale[..., None]
        scale = scale[:, job.judged]
    masses *= scale.reshape(*scale.shape, *[1] * len(cell_axes))
    return typed(error)


def clip_tails(masses: Array, signed: Array) -> None:
    """Remove the negative tails that an iterative cycle leaves, or BDF2 without its repair."""
    np.maximum(masses, along(np.where(signed, -np.inf, 0), -masses.ndim), out=masses)


def refuse_failed(block: Block, failed: Array) -> None:
    """Raise for members on which the red-black cycle gave up."""
    block.refuse(
        failed,
        ConvergenceError,
        "The red-black cycle diverged or stalled. Use cycle='auto', which falls back on a direct "
        "solve, or try shorter steps, more cells or fp.RedBlack(restriction='mean').",
    )


def refuse_unsettled(job: Job, block: Block, unsettled: Array) -> None:
    """Raise for members whose rates, which follow the density, did not come to rest."""
    block.refuse(
        unsettled & (not job.only_checks),
        UnsettledFlux,
        "The iteration for the corrected flux or the correlation did not converge, as happens when "
        "the cells are too wide for the density. Use more cells, or a domain that fits it closely.",
    )


@contextlib.contextmanager
def naming_trapped(block: Block) -> Iterator[None]:
    """Turn a singular system into an error that names its member."""
    try:
        yield
    except Trapped as trapped:
        reason = f"The problem cannot be solved: {trapped}. Add noise."
        raise block.error(np.arange(len(block)) == trapped.row, ProblemError, reason) from None


def implicit_step(
    job: Job, context: Context, grid: Grid, members: int, coefficients: Coefficients, shift: float
) -> Trajectory:
    """Solve (shift − L) m = source in float64. The totals are then the flows' rates."""
    one, zero = np.ones(1), np.zeros(1)
    output_index, never = np.zeros(1, np.int64), np.zeros(members, np.int64)
    steps = Steps(
        gamma=one,
        shift=shift * one,
        beta=zero,
        ratio=zero,
        output_index=output_index,
        repair_until=never,
    )
    integration = Integration(grid, np.zeros((1, *grid.shape)), members, 1, job.cycle, _DOUBLE)
    trajectory = context.backend.integrate(
        integration, [StepBatch(steps, coefficients, True, never > 0)]
    )
    _credit_walls(grid, trajectory)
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
    grid, members = equation.grid, len(equation.block)
    coefficients = dataclasses.replace(
        equation.coefficients(), source=None if source is None else source[None]
    )
    with naming_trapped(equation.block):
        trajectory = implicit_step(job, context, grid, members, coefficients, shift)
    if job.cycle.iterate:
        refuse_failed(equation.block, trajectory.failed)

    totals, fed = trajectory.totals[:, 0], supply(grid, coefficients)
    if job.cycle.iterate and job.cycle.direct and not trajectory.direct.all():
        exits = np.asarray(totals[:, :LOST])[:, [wall.leaks for wall in grid.walls]]
        noise = max(_NOISE * job.cycle.iterate.tol, 1e-6) * np.asarray(fed)[:, None]
        if (np.abs(exits) < noise)[~trajectory.direct].any():
            return stationary(job.solved_directly(), context, equation, source)
    refuse_unsettled(job, equation.block, trajectory.unsettled)
    imbalance = np.abs(totals[:, :ADDED].sum(axis=1) - totals[:, ADDED])
    if any(wall.returns for wall in grid.walls):
        fed = fed + totals[:, ADDED] * _RETURNED_SHARE
    equation.block.refuse(
        ~((imbalance <= _IMBALANCE * fed) | (shift > 0))
        | ~np.isfinite(trajectory.masses.sum(axis=grid.cell_axes)[:, 0]),
        ProblemError,
        "Some mass is trapped for ever, or for longer than floats can express, so no "
        "balance is reached. Add noise, or a loss or an absorbing wall that it can get to.",
    )
    if job.cycle.iterate:
        signed = np.zeros(members, bool) | (
            equation.first_negative(np.zeros(1), coefficients.source) == 0
        )
        clip_tails(trajectory.masses, signed)
        clip_tails(trajectory.totals, signed | any(wall.feeds for wall in grid.walls))
    return trajectory


EFFORT = {"cycles": Variable((), "int64"), "direct": Variable((), "int8")}


def effort(trajectory: Trajectory) -> Fields:
    """The fields in EFFORT."""
    return {"cycles": trajectory.cycles, "direct": trajectory.direct}


def flows(totals: Array) -> Fields:
    """The flows' totals or rates, by name."""
    return {"absorbed": totals[..., :LOST], "lost": totals[..., LOST], "added": totals[..., ADDED]}


def density_variables(job: Job) -> dict[str, Variable]:
    """The fields of a density with its flows, over time or at rest."""
    time = ("t",) if len(job.times) else ()
    plane = job.grid.ndim > 1
    moment = Variable((*time, "axis") if plane else time, "float64")
    scalars = ["mass_error", "least_density", *["moment_error", "flow_error"] * job.estimate_error]
    return {
        **EFFORT,
        **dict.fromkeys(
            ["lost", "added", "mass", *["covariance"] * plane], Variable(time, "float64")
        ),
        **dict.fromkeys(scalars, Variable((), "float64")),
        **dict.fromkeys(["mean", "variance"], moment),
        **dict.fromkeys(["absorbed", "outflow", "wall_mass"], Variable((*time, "wall"), "float64")),
        "cell_means": Variable(time, "int8"),
        **dict.fromkeys(["tail_floor"] * job.measures_tails, Variable(time, "float64")),
        "density": Variable((*time, *job.problem.axes), job.dtype.name),
    }


DENSITY_NUMBERS = (
    "mass",
    "mean",
    "variance",
    "covariance",
    "wall_mass",
    "absorbed",
    "outflow",
    "lost",
    "added",
)


def density_fields(
    context: Context, equation: Equation, density: Array, moments: Fields | None = None
) -> Fields:
    """A density with its moments, and the `size` that its errors are measured against."""
    fields = moments or context.backend.moments(density, equation.grid)
    size = l1_norm(density, equation.grid) if equation.problem.is_fed else fields["mass"]
    return fields | {"density": density, "size": np.maximum(size, 1e-300)}
