"""The steady state of a linear equation that keeps its mass."""

from operator import itemgetter

import numpy as np

from fpgpu.arrays import Array, total
from fpgpu.assembly.equation import Equation
from fpgpu.backends.base import Backend
from fpgpu.errors import ConvergenceError, ProblemError
from fpgpu.flux.generator import Generator
from fpgpu.grid.axes import ADDED
from fpgpu.grid.moments import marginal
from fpgpu.grid.resampling import transfer
from fpgpu.linalg import equilibrium
from fpgpu.linalg.kernels import build_generator, landing
from fpgpu.linalg.multigrid import transfers
from fpgpu.linalg.multigrid.picard import PicardResolvent
from fpgpu.linalg.multigrid.two_level import TwoLevelResolvent
from fpgpu.linalg.sparse_direct import SparseDirect, count_traps
from fpgpu.model.options import RedBlack
from fpgpu.stepping.bdf import Trajectory
from fpgpu.tasks.context import Context
from fpgpu.tasks.fields import Fields
from fpgpu.tasks.integration import (
    FOR_EVER,
    naming_trapped,
    refuse_failed,
    refuse_unsettled,
    stationary,
)
from fpgpu.tasks.job import Job

# A face has no noise if its Péclet number over the domain is past all meaning, and near overflow.
_NOISELESS = 1e-30
# On a ring in the plane, a cycle cannot resolve the density on a barrier that is this much lower.
_UNRESOLVED_BARRIER = 1e-5

_MANY_TRAPS = (
    "There is no single steady state: with no noise between them, separate regions each keep "
    "the mass that they start with. Add noise, or follow a start with solve."
)


def leaks(equation: Equation) -> Array:
    """Which members can lose mass."""
    loss = equation.coefficients().loss
    losing = False if loss is None else loss[0].any(axis=equation.grid.cell_axes)
    drains = any(wall.leaks and not wall.returns for wall in equation.grid.walls)
    return np.asarray(np.full(len(equation.block), drains) | losing)


def operator(equation: Equation, backend: Backend | None = None) -> Generator:
    """The block's operator in float64: on the host, or where a `backend` works."""
    kernels = (backend or Backend()).kernels(np.dtype(float), equation.grid)
    coefficients = equation.coefficients().at_step(0).map(kernels.upload)
    rates = build_generator(kernels, equation.grid, coefficients, (len(equation.block),))
    return rates.map(kernels.resident)


def recirculating(job: Job, context: Context, equation: Equation) -> Trajectory:
    """The masses at rest where all that leaves returns: one step that lasts for ever."""
    grid, found = equation.grid, equation.coefficients()
    wall = next(at for at, wall in enumerate(grid.walls) if wall.returns)
    source = landing(found.at_step(0).map(np.asarray), grid, wall) / FOR_EVER
    trajectory = stationary(job, context, equation, source, 1 / FOR_EVER)
    trajectory.totals[..., ADDED] = trajectory.totals[..., :ADDED].sum(axis=-1)
    return trajectory


def closed_state(job: Job, context: Context, equation: Equation) -> Fields:
    """The density of mass 1 where nothing enters or leaves."""
    if equation.problem.has_exit:
        return {
            "density": recirculating(job, context, equation).masses[:, 0] / equation.grid.volumes
        }
    if equation.grid.ndim > 1:
        return _closed_plane(job, context, equation)
    exact = _closed_line(context, equation)
    if job.cycle.iterate:
        return _cycled_line(job, job.cycle.iterate, context, equation, np.asarray(exact["density"]))
    return exact | {"cycles": np.ones(1)}


def _closed_line(context: Context, equation: Equation) -> Fields:
    (axis,), coefficients = equation.grid.axes, equation.coefficients()
    velocity, diffusion = coefficients.velocity[0][0], coefficients.diffusion[0][0]
    noiseless, usable = np.zeros((1, 1), bool), diffusion
    if diffusion.min() <= _NOISELESS * np.abs(velocity).max() * axis.length:
        noiseless = diffusion <= _NOISELESS * np.abs(velocity) * axis.length
        usable = np.where(noiseless, 1.0, diffusion)
        if noiseless.shape[1] > 1 and not axis.periodic:
            noiseless[:, [0, -1]] = False
    if axis.periodic:
        density, current = context.backend.constant_flux(velocity, usable, axis)
        fields = {"density": density, "ring_current": current}
    else:
        fields = {"density": context.backend.zero_flux(velocity, usable, axis)}
    if not noiseless.any():
        return fields

    members = len(equation.block)
    density = np.array(np.broadcast_to(fields["density"], (members, axis.cells)))
    traps = np.ones(members, int)
    rows = np.flatnonzero(np.broadcast_to(noiseless.any(axis=1), members))
    if axis.periodic:
        for row in rows:
            system = operator(equation.take(np.array([row])))
            traps[row] = count_traps(system)
            if traps[row] == 1:
                density[row] = SparseDirect(system).steady_state()[0] / axis.widths
    else:
        velocity, diffusion = (
            np.asarray(np.broadcast_to(each, (members, each.shape[1]))[rows])
            for each in (velocity, np.where(noiseless, 0.0, diffusion))
        )
        density[rows], traps[rows] = equilibrium.zero_flux_with_gaps(velocity, diffusion, axis)
    equation.block.refuse(traps > 1, ProblemError, _MANY_TRAPS)
    return {"density": density}


def _cycled_line(
    job: Job, settings: RedBlack, context: Context, equation: Equation, exact: Array
) -> Fields:
    """The paper's cycle, from a flat start. Its answer is checked against the exact one."""
    grid, members = equation.grid, len(equation.block)
    kernels = context.backend.kernels(np.dtype(float), grid)
    coarse = transfer((transfers.aggregation(grid.axes[0]),), exact * grid.volumes)
    peaks = np.arange(grid.coarse.size) == coarse.argmax(axis=1)[:, None]
    solver = TwoLevelResolvent(kernels, grid, members, settings)
    solver.assemble(equation.coefficients().at_step(0).map(kernels.upload))
    masses = solver.null_vector(
        kernels.filled(kernels.upload(peaks * 1.0), (members, grid.coarse.size))
    )
    masses = np.maximum(kernels.download(masses), 0, dtype=np.float64)
    masses /= masses.sum(axis=1, keepdims=True)
    refuse_failed(equation.block, kernels.download(solver.failed))
    allowed = max(100 * settings.tol, 10 * float(np.finfo(float).eps) ** 0.5)
    equation.block.refuse(
        ~(np.abs(masses - exact * grid.volumes).sum(axis=1) <= allowed),
        ConvergenceError,
        "The red-black cycle stalled with a small residual but wrong weights in the wells. "
        "Use cycle='exact'.",
    )
    return {"density": masses / grid.volumes, "cycles": kernels.download(solver.cycles).ravel()}


def _closed_plane(job: Job, context: Context, equation: Equation) -> Fields:
    grid, block, coefficients = equation.grid, equation.block, equation.coefficients().at_step(0)
    if not all(diffusion.all() for diffusion in coefficients.diffusion):
        system = operator(equation)
        alone = (system.map(itemgetter([row])) for row in range(len(block)))
        block.refuse(np.array([*map(count_traps, alone)]) > 1, ProblemError, _MANY_TRAPS)
    kernels = context.backend.kernels(np.dtype(float), grid)
    solver = PicardResolvent(kernels, grid, len(block), job.cycle)
    solver.assemble(coefficients.map(kernels.upload))
    with naming_trapped(block):
        density = np.maximum(kernels.resident(solver.null_vector()), 0)
    refuse_failed(block, kernels.download(solver.failed))
    density /= total(density)
    density /= grid.volumes
    for index, axis in enumerate(grid.axes):
        if axis.periodic and job.cycle.iterate and job.cycle.direct:
            levels = np.asarray(marginal(density, grid, index))[~solver.direct]
            if (levels.min(axis=1) < _UNRESOLVED_BARRIER * levels.max(axis=1)).any():
                return _closed_plane(job.solved_directly(), context, equation)
    refuse_unsettled(job, block, solver.unsettled)
    cycles = kernels.download(solver.cycles).ravel()
    return {"density": density, "cycles": cycles, "direct": solver.direct}
