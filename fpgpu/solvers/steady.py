"""The density at rest, for one block of members."""

import dataclasses

import numpy as np

from fpgpu.arrays import Array
from fpgpu.errors import ConvergenceError, ProblemError
from fpgpu.model.options import EXACT, Cycle, RedBlack
from fpgpu.scheme import equilibrium, transfers
from fpgpu.scheme.grid import ADDED
from fpgpu.scheme.operators import Operators, build_rates
from fpgpu.scheme.plane import PlaneSolver
from fpgpu.scheme.rates import System
from fpgpu.scheme.red_black import RedBlackSolver
from fpgpu.scheme.sparse_direct import SparseDirect, count_traps
from fpgpu.solvers import accuracy, estimate
from fpgpu.solvers.context import Context
from fpgpu.solvers.job import Job
from fpgpu.solvers.marching import refuse_failed, settle
from fpgpu.solvers.sampling import Sampler
from fpgpu.solvers.transient import books

_MANY_TRAPS = (
    "There is no single steady state: with no noise between them, separate regions each keep "
    "the mass that they start with. Add noise, or follow a start with solve."
)


def steady_block(job: Job, context: Context, sampler: Sampler) -> dict[str, Array]:
    """The fields of a `Solution` at rest."""
    grid = sampler.grid
    fields = _at_rest(job, context, sampler)
    density = fields["density"][:, None]
    size = np.ones((1, 1))
    if job.problem.source is not None:
        size = np.maximum((np.abs(density) * grid.volumes).sum(axis=grid.cell_axes), 1e-300)
    fields["warnings"] = accuracy.unresolved(context.backend, density, grid, size)
    if job.estimate_error:
        fields["error_estimate"] = np.full(1, np.nan)
        if min(grid.shape) >= estimate.FEWEST_CELLS:
            sure = EXACT if grid.ndim == 1 else Cycle(RedBlack(), direct=True)
            coarse = _at_rest(dataclasses.replace(job, cycle=sure), context, sampler.coarsened())
            masses = (density * grid.volumes, coarse["density"][:, None] * grid.coarse.volumes)
            fields["error_estimate"] = estimate.worst(
                estimate.space_error(*masses, grid, sampler.coefficients()), size
            )
    return fields


def leaks(sampler: Sampler) -> Array:
    """Which members can lose mass."""
    loss = sampler.coefficients().loss
    losing = False if loss is None else loss[0].any(axis=sampler.grid.cell_axes)
    return np.asarray(np.full(len(sampler.block), sampler.problem.has_exit) | losing)


def host_system(sampler: Sampler) -> System:
    """The block's operator on the host, in float64."""
    ops, members = Operators(np.dtype(float)), (len(sampler.block),)
    return build_rates(ops, sampler.grid, sampler.coefficients().at_step(0), members).system(0.0)


def refuse_unbalanced(sampler: Sampler) -> None:
    """Raise for members that have a source and no sink, or the reverse."""
    if sampler.problem.source is None:
        sampler.block.refuse(
            leaks(sampler),
            ProblemError,
            "There is no steady state: absorbing walls or a loss drain all mass, and no source "
            "replaces it. Add a source, or ask for first_passage or relaxation_rates.",
        )
    else:
        sampler.block.refuse(
            ~leaks(sampler),
            ProblemError,
            "There is no single steady state: with a source and no sink the mass either grows for "
            "ever or depends on the start. Add a loss or an absorbing wall, or remove the source.",
        )


def _at_rest(job: Job, context: Context, sampler: Sampler) -> dict[str, Array]:
    refuse_unbalanced(sampler)
    source = sampler.coefficients().source
    if source is None:
        return closed_state(job, context, sampler)
    trajectory = settle(job, context, sampler, source[0])
    tallies = trajectory.tallies = trajectory.tallies[:, 0]
    imbalance = np.abs(tallies[:, :ADDED].sum(axis=1) - tallies[:, ADDED])
    return books(trajectory) | {
        "density": trajectory.masses[:, 0] / sampler.grid.volumes,
        "mass_error": imbalance
        / np.maximum(np.abs(source[0]).sum(axis=sampler.grid.cell_axes), 1e-300),
    }


def closed_state(job: Job, context: Context, sampler: Sampler) -> dict[str, Array]:
    """The density of mass 1 where nothing enters or leaves."""
    if sampler.grid.ndim > 1:
        return _closed_plane(job, context, sampler)
    density = _closed_line(context, sampler)
    if job.cycle.iterate:
        return _cycled_line(job, job.cycle.iterate, context, sampler, density)
    return {"density": density, "cycles": np.ones(1)}


def _closed_line(context: Context, sampler: Sampler) -> Array:
    (axis,), coefficients = sampler.grid.axes, sampler.coefficients()
    velocity, diffusion = coefficients.velocity[0][0], coefficients.diffusion[0][0]
    # Below this the Péclet number is past all meaning, and soon overflows.
    noiseless = diffusion <= 1e-30 * np.abs(velocity).max() * axis.length
    if noiseless.shape[1] > 1 and not axis.periodic:
        noiseless[:, [0, -1]] = False
    usable = np.where(noiseless, 1.0, diffusion)
    if axis.periodic:
        density = equilibrium.constant_flux(velocity, usable, axis)
    else:
        density = context.backend.zero_flux(velocity, usable, axis)
    if not noiseless.any():
        return density

    members = len(sampler.block)
    density = np.broadcast_to(density, (members, axis.cells)).copy()
    traps = np.ones(members, int)
    rows = np.flatnonzero(np.broadcast_to(noiseless.any(axis=1), members))
    if axis.periodic:
        for row in rows:
            system = host_system(sampler.take(np.array([row])))
            traps[row] = count_traps(system)
            if traps[row] == 1:
                density[row] = SparseDirect(system).steady_state()[0] / axis.widths
    else:
        velocity, diffusion = (
            np.broadcast_to(each, (members, each.shape[1]))[rows]
            for each in (velocity, np.where(noiseless, 0.0, diffusion))
        )
        density[rows], traps[rows] = equilibrium.zero_flux_with_gaps(velocity, diffusion, axis)
    sampler.block.refuse(traps > 1, ProblemError, _MANY_TRAPS)
    return density


def _cycled_line(
    job: Job, settings: RedBlack, context: Context, sampler: Sampler, exact: Array
) -> dict[str, Array]:
    """The paper's cycle, from a flat start. Its answer is checked against the exact one."""
    grid, members = sampler.grid, len(sampler.block)
    ops = context.backend.operators(job.dtype, grid)
    coarse = transfers.transfer((transfers.aggregation(grid.axes[0]),), exact * grid.volumes)
    peaks = np.arange(grid.coarse.size) == coarse.argmax(axis=1)[:, None]
    solver = RedBlackSolver(ops, grid, members, settings)
    solver.assemble(sampler.coefficients().at_step(0).map(ops.upload))
    masses = solver.rest(ops.filled(ops.upload(peaks * 1.0), (members, grid.coarse.size)))
    masses = np.maximum(ops.download(masses), 0, dtype=np.float64)
    masses /= masses.sum(axis=1, keepdims=True)
    refuse_failed(sampler.block, ops.download(solver.failed))
    allowed = max(100 * settings.tol, 10 * float(np.finfo(job.dtype).eps) ** 0.5)
    sampler.block.refuse(
        ~(np.abs(masses - exact * grid.volumes).sum(axis=1) <= allowed),
        ConvergenceError,
        "The red-black cycle stalled with a small residual but wrong weights in the wells. "
        "Use cycle='exact'.",
    )
    return {"density": masses / grid.volumes, "cycles": ops.download(solver.cycles).ravel()}


def _closed_plane(job: Job, context: Context, sampler: Sampler) -> dict[str, Array]:
    grid, coefficients = sampler.grid, sampler.coefficients().at_step(0)
    if not all(diffusion.all() for diffusion in coefficients.diffusion):
        sampler.block.refuse(
            np.array([count_traps(host_system(sampler)) > 1]), ProblemError, _MANY_TRAPS
        )
    ops = context.backend.operators(job.dtype, grid)
    solver = PlaneSolver(ops, grid, job.cycle)
    solver.assemble(coefficients.map(ops.upload))
    masses = np.maximum(ops.download(solver.rest()), 0, dtype=np.float64)
    refuse_failed(sampler.block, ops.download(solver.failed))
    masses /= masses.sum() * grid.volumes
    return {
        "density": masses,
        "cycles": ops.download(solver.cycles).ravel(),
        "direct": np.array([solver.direct]),
    }
