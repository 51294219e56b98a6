"""The density at rest, for one block of members."""

import dataclasses

import numpy as np

from fpgpu.arrays import Array, at
from fpgpu.backends.base import Backend
from fpgpu.cycles import transfers
from fpgpu.cycles.operators import build_rates
from fpgpu.cycles.plane import PlaneSolver
from fpgpu.cycles.sparse_direct import SparseDirect, count_traps
from fpgpu.cycles.two_level import TwoLevelSolver
from fpgpu.discretization import equilibrium
from fpgpu.discretization.chang_cooper import currents
from fpgpu.discretization.equation import DiscreteEquation
from fpgpu.discretization.grid import ADDED, Grid
from fpgpu.discretization.moments import marginal
from fpgpu.discretization.rates import System
from fpgpu.discretization.resampling import transfer
from fpgpu.errors import ConvergenceError, ProblemError
from fpgpu.model.options import EXACT, RedBlack
from fpgpu.results.solution import Solution
from fpgpu.storage.header import Variable
from fpgpu.tasks import comparison
from fpgpu.tasks.base import Task
from fpgpu.tasks.context import Context
from fpgpu.tasks.integration import (
    DENSITY_NUMBERS,
    density_fields,
    density_variables,
    effort,
    flows,
    refuse_failed,
    stationary,
)
from fpgpu.tasks.job import SOLVING_OPTIONS, Fields, Job

# A face has no noise if its Péclet number over the domain is past all meaning, and near overflow.
_NOISELESS = 1e-30
# Flows are followed relative to their own size down to this share of the source.
_RAREST = 1e-100
_NEARLY_BALANCED = 1e-2  # A current below this share of its scale is measured against that.
# A pilot keeps wells in the window that lie within this depth of the deepest, plus this share of
# the barriers between them, by giving them this share of the accuracy as mass.
_RIVAL_DEPTH, _RIVAL_ERROR, _RIVAL_SHARE = 30, 0.02, 1e-5
# A window of this many scales was opened for a heavy tail. There a moment diverges if the outer
# tenth of the cells holds this share of it.
_HEAVY_WINDOW, _STILL_GROWING = 1e5, 0.02
# On a ring in the plane, a cycle cannot resolve the density on a barrier that is this much lower.
_UNRESOLVED_BARRIER = 1e-5

_MANY_TRAPS = (
    "There is no single steady state: with no noise between them, separate regions each keep "
    "the mass that they start with. Add noise, or follow a start with solve."
)


class SteadyTask(Task):
    """The density at rest."""

    name, options, result = "steady_state", SOLVING_OPTIONS, Solution
    numbers = (*DENSITY_NUMBERS, "net_current")

    def check_members(self, job: Job, equation: DiscreteEquation) -> None:
        refuse_unbalanced(equation)

    def variables(self, job: Job) -> dict[str, Variable]:
        return density_variables(job)

    def solve(self, job: Job, context: Context, equation: DiscreteEquation) -> Fields:
        fields = _at_rest(job, context, equation)
        fields |= density_fields(context, equation, fields["density"])
        if job.problem.unbounded:
            _mark_infinite_moments(fields, equation.grid)
        if (
            job.accuracy
            and job.problem.source is None
            and any(wall.periodic for wall in job.grid.walls)
        ):
            fields |= _net_currents(equation, fields)
        return fields

    def distances(self, job: Job, fine: Fields, coarse: Fields) -> list[Array]:
        found = [comparison.worst(comparison.moment_errors(fine, coarse))]
        if job.problem.source is not None:
            names = ("absorbed", "lost", "added")
            floor = np.where(fine["least_density"] < 0, np.inf, _RAREST * np.abs(fine["added"]))
            found += [
                comparison.relative(
                    fine[name], coarse[name], floor.reshape(-1, *[1] * (fine[name].ndim - 1))
                )
                for name in names
            ]
        if "net_current" in fine:
            floor = _NEARLY_BALANCED * fine["current_scale"]
            found.append(comparison.relative(fine["net_current"], coarse["net_current"], floor))
        return found

    def expected_gain(self, job: Job, coarse: DiscreteEquation, fields: Fields) -> Array | float:
        if (
            coarse.grid.ndim == 1
            and job.problem.source is None
            and not coarse.grid.axes[0].periodic
        ):
            return comparison.SECOND_ORDER  # With no flux, the scheme adds no diffusion.
        return comparison.peclet_gain(
            coarse.coefficients(), coarse.grid, fields["density"][:, None]
        )

    def occupation(self, job: Job, context: Context, equation: DiscreteEquation) -> Array:
        masses = _at_rest(job, context, equation)["density"] * equation.grid.volumes
        if equation.grid.ndim == 1 and job.problem.source is None:
            masses = masses + _rival_wells(equation) * job.goal * _RIVAL_SHARE
        return np.asarray(masses[:, None])

    def unconfined(self) -> str:
        return (
            "There is no steady state: the density does not decay toward infinity fast enough to "
            "have a finite mass. Follow a start with solve, or give the domain a wall."
        )


def _rival_wells(equation: DiscreteEquation) -> Array:
    """The bottoms of wells that may be as deep as the deepest, given the error of coarse cells."""
    found, (axis,) = equation.coefficients(), equation.grid.axes
    rises = np.nan_to_num(np.asarray(found.velocity[0][0] * axis.spacing / found.diffusion[0][0]))
    rises = np.clip(rises, -1e100, 1e100)
    rises[:, [0, -1]] = 1e-100, -1e-100
    marks = np.zeros((len(rises), axis.cells), bool)
    for row, each in zip(marks, rises, strict=True):
        peaks = np.flatnonzero((each[:-1] > 0) & (each[1:] <= 0))
        between = each[peaks[0] + 1 : peaks[-1] + 1]
        level, climbed = (
            np.append(0, np.cumsum(v))[peaks - peaks[0]] for v in (between, np.abs(between))
        )
        margin = _RIVAL_DEPTH + _RIVAL_ERROR * np.abs(climbed - climbed[level.argmax()])
        row[peaks] = level > level.max() - margin
    return marks


def _mark_infinite_moments(fields: Fields, grid: Grid) -> None:
    """In a window for heavy tails, a moment that still grows in the outer cells is infinite."""
    for index, axis in enumerate(grid.axes):
        stretch, outer = axis.stretch, max(axis.cells // 10, 1)
        if not (stretch and stretch.scale and axis.length > _HEAVY_WINDOW * stretch.scale):
            continue
        masses, offsets = marginal(fields["density"], grid, index), axis.centres - stretch.centre
        column = (slice(None), index)[: grid.ndim]
        for name, power in (("mean", 1), ("variance", 2)):
            terms = np.abs(masses * offsets**power)
            least = _STILL_GROWING * terms.sum(axis=1)
            below, above = (
                each.sum(axis=1) > least for each in (terms[:, :outer], terms[:, -outer:])
            )
            below, above = (
                below & (offsets[0] < -_HEAVY_WINDOW / 2 * stretch.scale),
                above & (offsets[-1] > _HEAVY_WINDOW / 2 * stretch.scale),
            )
            fields[name][column] += np.where(above, np.inf, 0) + np.where(
                below, (-1) ** power * np.inf, 0
            )


def _net_currents(equation: DiscreteEquation, fields: Fields) -> Fields:
    """The flux around each axis, and for scale that which noise alone carries over its barrier."""
    grid, found = equation.grid, equation.coefficients().at_step(0)
    density, nets, scales = fields["density"], [], []
    if "ring_current" in fields:
        fluxes = [fields["ring_current"][:, None]]
    else:
        fluxes = currents(found, grid, density, closed_at_rest=True)
    for index, flux in enumerate(fluxes):
        axis, position = grid.axes[index], grid.cell_axes[index]
        lowest = (marginal(density, grid, index) / axis.widths).min(axis=-1)
        scales.append(lowest * found.diffusion[index].mean(axis=grid.cell_axes) / axis.length)
        section = flux[at(position, 0)]
        nets.append(np.vecdot(section, grid.axes[1 - index].widths) if grid.ndim > 1 else section)
    return {"net_current": np.stack(nets, axis=1), "current_scale": np.stack(scales, axis=1)}


def leaks(equation: DiscreteEquation) -> Array:
    """Which members can lose mass."""
    loss = equation.coefficients().loss
    losing = False if loss is None else loss[0].any(axis=equation.grid.cell_axes)
    return np.asarray(np.full(len(equation.block), equation.problem.has_exit) | losing)


def operator(equation: DiscreteEquation, backend: Backend | None = None) -> System:
    """The block's operator in float64: on the host, or where a `backend` works."""
    ops = (backend or Backend()).operators(np.dtype(float), equation.grid)
    coefficients = equation.coefficients().at_step(0).map(ops.upload)
    rates = build_rates(ops, equation.grid, coefficients, (len(equation.block),))
    down, up = (tuple(map(ops.resident, each)) for each in (rates.down, rates.up))
    return System(down, up, ops.resident(rates.leak))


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
    exact = _closed_line(context, equation)
    if job.cycle.iterate:
        return _cycled_line(job, job.cycle.iterate, context, equation, np.asarray(exact["density"]))
    return exact | {"cycles": np.ones(1)}


def _closed_line(context: Context, equation: DiscreteEquation) -> Fields:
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
    job: Job, settings: RedBlack, context: Context, equation: DiscreteEquation, exact: Array
) -> Fields:
    """The paper's cycle, from a flat start. Its answer is checked against the exact one."""
    grid, members = equation.grid, len(equation.block)
    ops = context.backend.operators(np.dtype(float), grid)
    coarse = transfer((transfers.aggregation(grid.axes[0]),), exact * grid.volumes)
    peaks = np.arange(grid.coarse.size) == coarse.argmax(axis=1)[:, None]
    solver = TwoLevelSolver(ops, grid, members, settings)
    solver.assemble(equation.coefficients().at_step(0).map(ops.upload))
    masses = solver.rest(ops.filled(ops.upload(peaks * 1.0), (members, grid.coarse.size)))
    masses = np.maximum(ops.download(masses), 0, dtype=np.float64)
    masses /= masses.sum(axis=1, keepdims=True)
    refuse_failed(equation.block, ops.download(solver.failed))
    allowed = max(100 * settings.tol, 10 * float(np.finfo(float).eps) ** 0.5)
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
            np.array([count_traps(operator(equation)) > 1]), ProblemError, _MANY_TRAPS
        )
    ops = context.backend.operators(np.dtype(float), grid)
    solver = PlaneSolver(ops, grid, job.cycle)
    solver.assemble(coefficients.map(ops.upload))
    masses = np.maximum(ops.download(solver.rest()), 0, dtype=np.float64)
    refuse_failed(equation.block, ops.download(solver.failed))
    masses /= masses.sum() * grid.volumes
    for index, axis in enumerate(grid.axes):
        if axis.periodic and job.cycle.iterate and job.cycle.direct and not solver.direct:
            levels = marginal(masses, grid, index)
            if levels.min() < _UNRESOLVED_BARRIER * levels.max():
                return _closed_plane(dataclasses.replace(job, cycle=EXACT), context, equation)
    return {
        "density": masses,
        "cycles": ops.download(solver.cycles).ravel(),
        "direct": np.array([solver.direct]),
    }
