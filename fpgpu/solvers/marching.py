"""Run a block through a backend, and check and balance what comes back."""

from collections.abc import Iterator

import numpy as np

from fpgpu.arrays import Array
from fpgpu.backends.base import March
from fpgpu.errors import ConvergenceError, ProblemError
from fpgpu.model.options import SCHEME_ORDERS
from fpgpu.model.sweep import Block
from fpgpu.scheme.bdf import Leg, Trajectory
from fpgpu.scheme.coefficients import Coefficients
from fpgpu.scheme.grid import ADDED, along
from fpgpu.solvers.context import Context
from fpgpu.solvers.job import Job
from fpgpu.solvers.sampling import Sampler
from fpgpu.solvers.steps import Plan, legs


def follow(
    job: Job, context: Context, sampler: Sampler, plan: Plan, slots: int, share: float = 0.0
) -> tuple[Trajectory, Array]:
    """Take the plan's steps. Returns the trajectory, and each member's mass error.

    `share` is how much of the block's work this is, for the progress report.
    """
    grid, members = sampler.grid, len(sampler.block)
    start, absorbed_at_once = sampler.start
    march = March(grid, start, members, slots, job.cycle, job.dtype)
    signed = np.zeros(members, bool) | (start.min(axis=grid.cell_axes) < 0)
    longest = context.backend.leg_steps(march, job.problem.varies_in_time)

    def watched() -> Iterator[Leg]:
        done = 0
        for leg in legs(plan, sampler, SCHEME_ORDERS[job.scheme], longest, signed):
            context.reach(share * members * done / plan.steps)
            yield leg
            done += len(leg)

    trajectory = context.backend.march(march, watched())
    refuse_failed(sampler.block, trajectory.failed)
    if job.times[0] == 0:
        trajectory.masses[:, 0], trajectory.tallies[:, 0] = start, 0
    trajectory.tallies += absorbed_at_once[:, None]
    return trajectory, _balance(job, sampler, trajectory, signed, plan.steps)


def _balance(
    job: Job, sampler: Sampler, trajectory: Trajectory, signed: Array, steps: int
) -> Array:
    """Scale away the drift that rounding leaves in the mass, and return how large it was.

    The equation is linear, so once at each output does what once in each step would.
    """
    masses, tallies, cell_axes = trajectory.masses, trajectory.tallies, sampler.grid.cell_axes
    if job.cycle.iterate:
        clip_tails(masses, signed)
    gone = tallies[..., :ADDED]
    found = masses.sum(axis=cell_axes, dtype=np.float64) + gone.sum(axis=2)
    wanted = sampler.start_mass[:, None] + tallies[..., ADDED]
    size = np.abs(wanted)
    if signed.any():
        size = size + np.abs(masses).sum(axis=cell_axes) + np.abs(tallies).sum(axis=2)
        size = size.max(axis=1, keepdims=True)
    error = (np.abs(found - wanted) / np.where(size > 0, size, 1)).max(axis=1)

    allowed = 100 * float(np.finfo(job.dtype).eps) * (steps + sampler.grid.size) + 1e-6
    if job.cycle.iterate:
        allowed += 10 * job.cycle.iterate.tol * steps
    sampler.block.refuse(
        ~(error <= min(allowed, 0.05)),
        ConvergenceError,
        "The solve lost its mass to overflow or rounding. Use float64, and units in which the "
        "coefficients and times are nearer 1.",
    )
    scale = np.where(signed[:, None] | (found <= 0), 1, wanted / found)
    masses *= scale.reshape(*scale.shape, *[1] * len(cell_axes))
    gone *= scale[..., None]
    return np.asarray(error)


def clip_tails(masses: Array, signed: Array) -> None:
    """Remove the negative tails, as large as its tolerance, that an iterative cycle leaves."""
    np.maximum(masses, along(np.where(signed, -np.inf, 0), -masses.ndim), out=masses)


def refuse_failed(block: Block, failed: Array) -> None:
    """Raise for members on which the red-black cycle gave up."""
    block.refuse(
        failed,
        ConvergenceError,
        "The red-black cycle diverged or stalled. Use cycle='auto', which falls back on a direct "
        "solve, or try shorter steps, more cells or fp.RedBlack(restriction='mean').",
    )


def settle(job: Job, context: Context, sampler: Sampler, source: Array) -> Trajectory:
    """The masses at which the walls and the loss take away just what `source` adds."""
    grid, members = sampler.grid, len(sampler.block)
    operator = sampler.coefficients()
    coefficients = Coefficients(operator.velocity, operator.diffusion, operator.loss, source[None])
    one, zero = np.ones(1), np.zeros(1)
    slot, never = np.zeros(1, np.int64), np.zeros(members, np.int64)
    leg = Leg(coefficients, True, one, zero, zero, zero, slot, never)
    march = March(grid, np.zeros((1, *grid.shape)), members, 1, job.cycle, job.dtype)
    trajectory = context.backend.march(march, [leg])
    refuse_failed(sampler.block, trajectory.failed)

    tallies = trajectory.tallies[:, 0]
    imbalance = np.abs(tallies[:, :ADDED].sum(axis=1) - tallies[:, ADDED])
    sampler.block.refuse(
        ~(imbalance <= 1e-3 * np.abs(source).sum(axis=grid.cell_axes))
        | ~np.isfinite(trajectory.masses.sum(axis=grid.cell_axes)[:, 0]),
        ProblemError,
        f"Some mass is trapped for ever, or for longer than {job.dtype.name} can express, so no "
        "balance is reached. Add noise, or a loss or an absorbing wall that it can get to.",
    )
    if job.cycle.iterate:
        clip_tails(trajectory.masses, source.min(axis=grid.cell_axes) < 0)
    return trajectory
