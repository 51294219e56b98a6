"""The density at rest, for one block of members."""

import dataclasses

import numpy as np

from fpgpu.arrays import Array
from fpgpu.cycles import transfers
from fpgpu.cycles.operators import Operators, build_rates
from fpgpu.cycles.plane import PlaneSolver
from fpgpu.cycles.sparse_direct import SparseDirect, count_traps
from fpgpu.cycles.two_level import TwoLevelSolver
from fpgpu.discretization import equilibrium
from fpgpu.discretization.equation import DiscreteEquation
from fpgpu.discretization.grid import ADDED
from fpgpu.discretization.rates import System
from fpgpu.errors import ConvergenceError, ProblemError
from fpgpu.model.options import EXACT, Cycle, RedBlack
from fpgpu.results.solution import Solution
from fpgpu.storage.header import Variable
from fpgpu.tasks import accuracy, estimate
from fpgpu.tasks.context import Context
from fpgpu.tasks.integration import (
    density_variables,
    effort,
    flows,
    refuse_failed,
    stationary,
)
from fpgpu.tasks.job import SOLVING_OPTIONS, Fields, Job, Task

_MANY_TRAPS = (
    "There is no single steady state: with no noise between them, separate regions each keep "
    "the mass that they start with. Add noise, or follow a start with solve."
)


class SteadyTask(Task):
    """The density at rest."""

    name, result = "steady_state", Solution
    options = ("estimate_error", *SOLVING_OPTIONS)

    def check_members(self, job: Job, equation: DiscreteEquation) -> None:
        refuse_unbalanced(equation)

    def variables(self, job: Job) -> dict[str, Variable]:
        return density_variables(job)

    def solve(self, job: Job, context: Context, equation: DiscreteEquation) -> Fields:
        """The fields of a `Solution` at rest."""
        grid = equation.grid
        fields = _at_rest(job, context, equation)
        density = fields["density"][:, None]
        size = np.ones((1, 1))
        if job.problem.source is not None:
            size = np.maximum((np.abs(density) * grid.volumes).sum(axis=grid.cell_axes), 1e-300)
        fields["warnings"] = accuracy.unresolved(context.backend, density, grid, size)
        if job.estimate_error:
            fields["error_estimate"] = np.full(1, np.nan)
            if min(grid.shape) >= estimate.FEWEST_CELLS:
                sure = EXACT if grid.ndim == 1 else Cycle(RedBlack(), direct=True)
                coarse = _at_rest(
                    dataclasses.replace(job, cycle=sure), context, equation.coarsened()
                )
                masses = (density * grid.volumes, coarse["density"][:, None] * grid.coarse.volumes)
                fields["error_estimate"] = estimate.worst(
                    estimate.space_error(*masses, grid, equation.coefficients()), size
                )
        return fields | context.backend.moments(fields["density"], grid)


def leaks(equation: DiscreteEquation) -> Array:
    """Which members can lose mass."""
    loss = equation.coefficients().loss
    losing = False if loss is None else loss[0].any(axis=equation.grid.cell_axes)
    return np.asarray(np.full(len(equation.block), equation.problem.has_exit) | losing)


def host_system(equation: DiscreteEquation) -> System:
    """The block's operator on the host, in float64."""
    ops, members = Operators(np.dtype(float)), (len(equation.block),)
    return build_rates(ops, equation.grid, equation.coefficients().at_step(0), members).system(0.0)


def refuse_unbalanced(equation: DiscreteEquation) -> None:
    """Raise for members that have a source and no sink, or the reverse."""
    if equation.problem.source is None:
        equation.block.refuse(
            leaks(equation),
            ProblemError,
            "There is no steady state: absorbing walls or a loss drain all mass, and no source "
            "replaces it. Add a source, or ask for first_passage or relaxation_rates.",
        )
    else:
        equation.block.refuse(
            ~leaks(equation),
            ProblemError,
            "There is no single steady state: with a source and no sink the mass either grows for "
            "ever or depends on the start. Add a loss or an absorbing wall, or remove the source.",
        )


def _at_rest(job: Job, context: Context, equation: DiscreteEquation) -> Fields:
    refuse_unbalanced(equation)
    source = equation.coefficients().source
    if source is None:
        nothing = flows(np.zeros((1, equation.grid.flows))) | {"mass_error": np.zeros(1)}
        return nothing | {"direct": np.zeros(1)} | closed_state(job, context, equation)
    trajectory = stationary(job, context, equation, source[0])
    totals = trajectory.totals[:, 0]
    imbalance = np.abs(totals[:, :ADDED].sum(axis=1) - totals[:, ADDED])
    return (
        effort(trajectory)
        | flows(totals)
        | {
            "density": trajectory.masses[:, 0] / equation.grid.volumes,
            "mass_error": imbalance
            / np.maximum(np.abs(source[0]).sum(axis=equation.grid.cell_axes), 1e-300),
        }
    )


def closed_state(job: Job, context: Context, equation: DiscreteEquation) -> Fields:
    """The density of mass 1 where nothing enters or leaves."""
    if equation.grid.ndim > 1:
        return _closed_plane(job, context, equation)
    density = _closed_line(context, equation)
    if job.cycle.iterate:
        return _cycled_line(job, job.cycle.iterate, context, equation, density)
    return {"density": density, "cycles": np.ones(1)}


def _closed_line(context: Context, equation: DiscreteEquation) -> Array:
    (axis,), coefficients = equation.grid.axes, equation.coefficients()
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

    members = len(equation.block)
    density = np.broadcast_to(density, (members, axis.cells)).copy()
    traps = np.ones(members, int)
    rows = np.flatnonzero(np.broadcast_to(noiseless.any(axis=1), members))
    if axis.periodic:
        for row in rows:
            system = host_system(equation.take(np.array([row])))
            traps[row] = count_traps(system)
            if traps[row] == 1:
                density[row] = SparseDirect(system).steady_state()[0] / axis.widths
    else:
        velocity, diffusion = (
            np.broadcast_to(each, (members, each.shape[1]))[rows]
            for each in (velocity, np.where(noiseless, 0.0, diffusion))
        )
        density[rows], traps[rows] = equilibrium.zero_flux_with_gaps(velocity, diffusion, axis)
    equation.block.refuse(traps > 1, ProblemError, _MANY_TRAPS)
    return density


def _cycled_line(
    job: Job, settings: RedBlack, context: Context, equation: DiscreteEquation, exact: Array
) -> Fields:
    """The paper's cycle, from a flat start. Its answer is checked against the exact one."""
    grid, members = equation.grid, len(equation.block)
    ops = context.backend.operators(job.dtype, grid)
    coarse = transfers.transfer((transfers.aggregation(grid.axes[0]),), exact * grid.volumes)
    peaks = np.arange(grid.coarse.size) == coarse.argmax(axis=1)[:, None]
    solver = TwoLevelSolver(ops, grid, members, settings)
    solver.assemble(equation.coefficients().at_step(0).map(ops.upload))
    masses = solver.rest(ops.filled(ops.upload(peaks * 1.0), (members, grid.coarse.size)))
    masses = np.maximum(ops.download(masses), 0, dtype=np.float64)
    masses /= masses.sum(axis=1, keepdims=True)
    refuse_failed(equation.block, ops.download(solver.failed))
    allowed = max(100 * settings.tol, 10 * float(np.finfo(job.dtype).eps) ** 0.5)
    equation.block.refuse(
        ~(np.abs(masses - exact * grid.volumes).sum(axis=1) <= allowed),
        ConvergenceError,
        "The red-black cycle stalled with a small residual but wrong weights in the wells. "
        "Use cycle='exact'.",
    )
    return {"density": masses / grid.volumes, "cycles": ops.download(solver.cycles).ravel()}


def _closed_plane(job: Job, context: Context, equation: DiscreteEquation) -> Fields:
    grid, coefficients = equation.grid, equation.coefficients().at_step(0)
    if not all(diffusion.all() for diffusion in coefficients.diffusion):
        equation.block.refuse(
            np.array([count_traps(host_system(equation)) > 1]), ProblemError, _MANY_TRAPS
        )
    ops = context.backend.operators(job.dtype, grid)
    solver = PlaneSolver(ops, grid, job.cycle)
    solver.assemble(coefficients.map(ops.upload))
    masses = np.maximum(ops.download(solver.rest()), 0, dtype=np.float64)
    refuse_failed(equation.block, ops.download(solver.failed))
    masses /= masses.sum() * grid.volumes
    return {
        "density": masses,
        "cycles": ops.download(solver.cycles).ravel(),
        "direct": np.array([solver.direct]),
    }
