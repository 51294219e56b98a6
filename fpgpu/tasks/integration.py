"""Run a block through a backend, and check and balance what comes back."""

import dataclasses
from collections.abc import Iterator
from functools import partial

import numpy as np

from fpgpu.arrays import Array, along, typed
from fpgpu.backends.base import Integration
from fpgpu.discretization.equation import DiscreteEquation
from fpgpu.discretization.grid import ADDED, LOST
from fpgpu.errors import ConvergenceError, ProblemError
from fpgpu.model.options import EXACT, SCHEME_ORDERS
from fpgpu.model.sweep import Block
from fpgpu.stepping.bdf import Stage, Steps, Trajectory
from fpgpu.stepping.plan import Plan, stages
from fpgpu.storage.header import Variable
from fpgpu.tasks.comparison import l1_norm
from fpgpu.tasks.context import Context
from fpgpu.tasks.job import Fields, Job

# Rounding may move the mass by this many machine epsilons in each step and for each cell. More
# means overflow, underflow or a fault. Beyond the ceiling no drift is excused.
_ROUNDING, _ALWAYS_EXCUSED, _DRIFT_CEILING = 10, 1e-6, 0.05
# An imbalance at rest above this share of the source means that mass is trapped.
_IMBALANCE = 1e-3
# Steps are taken in float64 unless all inputs lie within this many decades of 1.
_FLOAT32_DECADES, _DOUBLE = 10, np.dtype(float)
# An iterative solve gives a flow to about its tolerance, so a flow below this many is noise.
_NOISE = 1e4


def integrate(
    job: Job,
    context: Context,
    equation: DiscreteEquation,
    plan: Plan,
    slots: int,
    share: float = 0.0,
) -> tuple[Trajectory, Array]:
    """Take the plan's steps. Returns the trajectory, and each member's mass error.

    `share` is how much of the block's work this is, for the progress report.
    """
    grid, members = equation.grid, len(equation.block)
    start, absorbed_at_once, _ = equation.start
    job = job if _fits_float32(job, equation, plan) else dataclasses.replace(job, dtype=_DOUBLE)
    integration = Integration(grid, start, members, slots, job.cycle, job.dtype, job.judged)
    signed = np.zeros(members, bool) | np.asarray(start.min(axis=grid.cell_axes) < 0)
    longest = partial(context.backend.stage_steps, integration)

    def watched() -> Iterator[Stage]:
        nonlocal signed
        done = 0
        for stage in stages(
            plan, equation, SCHEME_ORDERS[job.scheme], longest, signed, job.plan is None
        ):
            context.reach(share * members * done / plan.steps)
            yield stage
            done, signed = done + len(stage), stage.signed

    trajectory = context.backend.integrate(integration, watched())
    if job.cycle.iterate:
        refuse_failed(equation.block, trajectory.failed)
    if absorbed_at_once.any():
        trajectory.totals += absorbed_at_once[:, None]
    return trajectory, _balance(job, equation, trajectory, signed, plan.steps)


def _fits_float32(job: Job, equation: DiscreteEquation, plan: Plan) -> bool:
    """Whether the job's units keep products of its numbers clear of underflow and overflow."""
    if job.dtype == _DOUBLE:
        return True
    found = equation.coefficients(plan.ends[[0, -1]])
    arrays = [*found.velocity, *found.diffusion, found.loss, found.source, equation.start.masses]
    arrays += [plan.lengths / plan.counts, *(axis.spacing for axis in equation.grid.axes)]
    sizes = np.array([float(np.abs(each).max()) for each in arrays if each is not None])
    return bool(((sizes == 0) | (np.abs(np.log10(sizes)) < _FLOAT32_DECADES)).all())


def _balance(
    job: Job, equation: DiscreteEquation, trajectory: Trajectory, signed: Array, steps: int
) -> Array:
    """Scale away the drift that rounding leaves in the mass, and return how large it was.

    The equation is linear, so once at each output does what once in each step would.
    """
    masses, totals, cell_axes = trajectory.masses, trajectory.totals, equation.grid.cell_axes
    gone, sums, problem = totals[..., :ADDED], trajectory.moments, equation.problem
    found = sums["mass"] if sums else masses.sum(axis=cell_axes, dtype=np.float64)
    if leaks := problem.has_exit or problem.loss_term is not None:
        found = found + gone.sum(axis=2)
    wanted = equation.start.mass[:, None]
    if problem.source_term is not None:
        wanted = wanted + totals[..., ADDED]
    size = np.abs(wanted)
    if signed.any():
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
    if job.cycle.iterate or job.plan is not None:
        clip_tails(masses, signed)
        np.maximum(gone, np.where(signed, -np.inf, 0)[:, None, None], out=gone)
        found = masses.sum(axis=cell_axes, dtype=np.float64) + gone.sum(axis=2)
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


def stationary(job: Job, context: Context, equation: DiscreteEquation, source: Array) -> Trajectory:
    """The masses at which the walls and the loss take away just what `source` adds.

    It is one solve, which costs little in float64, and tiny odds would underflow in float32.
    """
    grid, members = equation.grid, len(equation.block)
    coefficients = dataclasses.replace(equation.coefficients(), source=source[None])
    # One step with no shift solves −L m = source, and with γ = 1 its totals are the flows' rates.
    one, zero = np.ones(1), np.zeros(1)
    slot, never = np.zeros(1, np.int64), np.zeros(members, np.int64)
    steps = Steps(gamma=one, shift=zero, beta=zero, ratio=zero, slot=slot, repair_until=never)
    integration = Integration(grid, np.zeros((1, *grid.shape)), members, 1, job.cycle, _DOUBLE)
    trajectory = context.backend.integrate(
        integration, [Stage(steps, coefficients, True, never > 0)]
    )
    refuse_failed(equation.block, trajectory.failed)

    totals = trajectory.totals[:, 0]
    if job.cycle.iterate and job.cycle.direct and not trajectory.direct:
        exits = totals[:, :LOST][:, [wall.leaks for wall in grid.walls]]
        if (np.abs(exits) < max(_NOISE * job.cycle.iterate.tol, 1e-6) * np.abs(source).sum()).any():
            return stationary(dataclasses.replace(job, cycle=EXACT), context, equation, source)
    imbalance = np.abs(totals[:, :ADDED].sum(axis=1) - totals[:, ADDED])
    equation.block.refuse(
        ~(imbalance <= _IMBALANCE * np.abs(source).sum(axis=grid.cell_axes))
        | ~np.isfinite(trajectory.masses.sum(axis=grid.cell_axes)[:, 0]),
        ProblemError,
        "Some mass is trapped for ever, or for longer than floats can express, so no "
        "balance is reached. Add noise, or a loss or an absorbing wall that it can get to.",
    )
    if job.cycle.iterate:
        for values in (trajectory.masses, trajectory.totals):
            clip_tails(values, source.min(axis=grid.cell_axes) < 0)
    return trajectory


EFFORT = {"cycles": Variable((), "int64"), "direct": Variable((), "int8")}


def effort(trajectory: Trajectory) -> Fields:
    """The fields in EFFORT."""
    return {"cycles": trajectory.cycles, "direct": np.array([trajectory.direct])}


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
        **dict.fromkeys(["absorbed", "wall_mass"], Variable((*time, "wall"), "float64")),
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
    "lost",
    "added",
)


def density_fields(
    context: Context, equation: DiscreteEquation, density: Array, moments: Fields | None = None
) -> Fields:
    """A density with its moments, and the `size` that its errors are measured against."""
    fields = moments or context.backend.moments(density, equation.grid)
    size = fields["mass"] if equation.problem.source is None else l1_norm(density, equation.grid)
    return fields | {"density": density, "size": np.maximum(size, 1e-300)}
