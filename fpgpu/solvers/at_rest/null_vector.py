"""The density at rest of a linear equation that keeps its mass: the null vector of its generator.

In general that is one step of inverse iteration, m = ε (ε − L)⁻¹ b for a tiny ε, which elimination
without subtraction gives to rounding. A cycle iterates on L m = 0 itself. On a line with no
transfers the flux is the same through every face, and the backend's closed form is a shortcut.
"""

import numpy as np

from fpgpu.arrays import Array, total
from fpgpu.assembly.equation import Equation
from fpgpu.assembly.regions import free_shares
from fpgpu.errors import ConvergenceError, ProblemError
from fpgpu.grid.axes import ADDED
from fpgpu.grid.moments import marginal
from fpgpu.grid.resampling import transfer
from fpgpu.job.context import Context
from fpgpu.job.job import DOUBLE, Job
from fpgpu.limits import LINE
from fpgpu.linalg import equilibrium
from fpgpu.linalg.chains import count_traps
from fpgpu.linalg.kernels import landing
from fpgpu.linalg.multigrid.picard import PicardResolvent
from fpgpu.linalg.multigrid.transfers import aggregation
from fpgpu.linalg.multigrid.two_level import TwoLevelResolvent
from fpgpu.model.options import EXACT, RedBlack
from fpgpu.quantities import declared as q
from fpgpu.quantities.quantity import Answer, merged
from fpgpu.solvers.answers import effort, flows
from fpgpu.solvers.at_rest.stationary import LEAST_SHIFT, generator_of, stationary
from fpgpu.solvers.explicit.at_rest import balanced
from fpgpu.solvers.failures import naming_trapped, refuse_failed, refuse_unsettled
from fpgpu.stencil.equation import NodalEquation

# Free: a face has no noise if its Péclet number over the domain is past all meaning.
_NOISELESS = 1e-30
# Free: on a ring in the plane, a cycle cannot resolve a barrier's density that is this much lower.
_UNRESOLVED_BARRIER = 1e-5
_MANY_TRAPS = (
    "There is no single steady state: with no noise or no way between them, separate regions each "
    "keep the mass that they start with. Add noise, or follow a start with solve."
)


def null_vector(job: Job, context: Context, equation: Equation) -> Answer:
    """The density of mass 1, with the flows through any walls that return their outflow."""
    if isinstance(equation, NodalEquation):
        trajectory = balanced(context, equation, None, closed=True)
        return effort(trajectory) | {q.DENSITY: trajectory.masses[:, 0] / equation.grid.volumes}
    problem = equation.problem
    if not problem.is_stencil and (
        problem.region_terms or not all(each.all() for each in equation.coefficients().diffusion)
    ):
        _refuse_many_traps(equation)
    if problem.has_exit or not problem.is_stencil:
        return _by_inverse_iteration(job, context, equation)
    if equation.grid.ndim > 1:
        return _by_multigrid(job, context, equation)
    exact = _by_closed_form(job, context, equation)
    if settings := job.method.cycle.iterate:
        return _by_two_level_cycle(settings, context, equation, np.asarray(exact[q.DENSITY]))
    return exact | {q.CYCLES: np.ones(1)}


def _refuse_many_traps(equation: Equation) -> None:
    generator = generator_of(equation)
    alone = map(generator.member, range(len(equation.block)))
    equation.block.refuse(np.array([*map(count_traps, alone)]) > 1, ProblemError, _MANY_TRAPS)


def _by_inverse_iteration(job: Job, context: Context, equation: Equation) -> Answer:
    grid = equation.grid
    start = grid.volumes[None] * (free_shares(equation) if grid.regions else 1)
    start = start / total(start)
    for index, wall in enumerate(grid.walls):
        # Mass that circulates is what is asked for, and not any that is trapped.
        if wall.returns and grid.kind == LINE:
            start = landing(equation.coefficients().at_step(0).map(np.asarray), grid, index)
    trajectory = stationary(job, context, equation, LEAST_SHIFT * start, LEAST_SHIFT)
    totals = trajectory.totals[:, 0]
    totals[:, ADDED] = totals[:, :ADDED].sum(axis=1)
    density = trajectory.masses[:, 0] / grid.volumes
    return effort(trajectory) | flows(totals) | {q.DENSITY: density}


def _by_closed_form(job: Job, context: Context, equation: Equation) -> Answer:
    (axis,) = equation.grid.axes
    coefficients = equation.coefficients()
    velocity = coefficients.velocity[0][0]
    diffusion = coefficients.diffusion[0][0]
    noiseless = np.zeros((1, 1), bool)
    usable = diffusion
    if diffusion.min() <= _NOISELESS * np.abs(velocity).max() * axis.length:
        noiseless = diffusion <= _NOISELESS * np.abs(velocity) * axis.length
        usable = np.where(noiseless, 1.0, diffusion)
        if noiseless.shape[1] > 1 and not axis.periodic:
            noiseless[:, [0, -1]] = False
    if axis.periodic:
        density, current = context.backend.constant_flux(velocity, usable, axis)
        answer = {q.DENSITY: density, q.NET_CURRENT: current[:, None]}
    else:
        answer = {q.DENSITY: context.backend.zero_flux(velocity, usable, axis)}
    if not noiseless.any():
        return answer
    members = len(equation.block)
    rows = np.flatnonzero(np.broadcast_to(noiseless.any(axis=1), members))
    if axis.periodic:
        _refuse_many_traps(equation.take(rows))
        gapped = _by_inverse_iteration(job.using(cycle=EXACT), context, equation.take(rows))
        density = gapped[q.DENSITY]
    else:
        velocity, diffusion = (
            np.asarray(np.broadcast_to(each, (members, each.shape[1]))[rows])
            for each in (velocity, np.where(noiseless, 0.0, diffusion))
        )
        density, traps = equilibrium.zero_flux_with_gaps(velocity, diffusion, axis)
        equation.block.take(rows).refuse(traps > 1, ProblemError, _MANY_TRAPS)
    smooth = np.arange(members), {q.DENSITY: answer[q.DENSITY]}
    return merged([smooth, (rows, {q.DENSITY: density})], members)


def _by_two_level_cycle(
    settings: RedBlack, context: Context, equation: Equation, exact: Array
) -> Answer:
    """The paper's cycle, from a flat start. Its answer is checked against the `exact` density."""
    grid = equation.grid
    members = len(equation.block)
    kernels = context.backend.kernels(DOUBLE, grid)
    coarse = transfer((aggregation(grid.axes[0]),), exact * grid.volumes)
    peaks = np.arange(grid.coarse.size) == coarse.argmax(axis=1)[:, None]
    resolvent = TwoLevelResolvent(kernels, grid, members, settings)
    resolvent.assemble(equation.coefficients().at_step(0).map(kernels.upload))
    marks = kernels.filled(kernels.upload(peaks * 1.0), (members, grid.coarse.size))
    masses = np.maximum(kernels.download(resolvent.null_vector(marks)), 0, dtype=np.float64)
    masses /= masses.sum(axis=1, keepdims=True)
    refuse_failed(equation.block, kernels.download(resolvent.failed))
    allowed = max(100 * settings.tol, 10 * float(np.finfo(float).eps) ** 0.5)
    equation.block.refuse(
        ~(np.abs(masses - exact * grid.volumes).sum(axis=1) <= allowed),
        ConvergenceError,
        "The red-black cycle stalled with a small residual but wrong weights in the wells. "
        "Use cycle='exact'.",
    )
    return {q.DENSITY: masses / grid.volumes, q.CYCLES: kernels.download(resolvent.cycles).ravel()}


def _by_multigrid(job: Job, context: Context, equation: Equation) -> Answer:
    grid = equation.grid
    block = equation.block
    cycle = job.method.cycle
    coefficients = equation.coefficients().at_step(0)
    if not all(diffusion.all() for diffusion in coefficients.diffusion):
        _refuse_many_traps(equation)
    kernels = context.backend.kernels(DOUBLE, grid)
    resolvent = PicardResolvent(kernels, grid, len(block), cycle)
    resolvent.assemble(coefficients.map(kernels.upload))
    with naming_trapped(block):
        density = np.maximum(kernels.resident(resolvent.null_vector()), 0)
    refuse_failed(block, kernels.download(resolvent.failed))
    density /= total(density)
    density /= grid.volumes
    for index, axis in enumerate(grid.axes):
        if axis.periodic and cycle.iterate and cycle.direct:
            levels = np.asarray(marginal(density, grid, index))[~resolvent.direct]
            if (levels.min(axis=1) < _UNRESOLVED_BARRIER * levels.max(axis=1)).any():
                return _by_multigrid(job.solved_directly(), context, equation)
    refuse_unsettled(job, block, resolvent.unsettled)
    cycles = kernels.download(resolvent.cycles).ravel()
    return {q.DENSITY: density, q.CYCLES: cycles, q.DIRECT: resolvent.direct}
