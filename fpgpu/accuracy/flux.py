"""Which flux each member takes in the plane."""

from collections.abc import Callable, Iterable

import numpy as np

from fpgpu.accuracy.fixed_grid import WARN_ABOVE
from fpgpu.accuracy.order import UPWIND_PECLET, added_diffusion
from fpgpu.arrays import Array, along, at, total
from fpgpu.assembly.equation import Equation
from fpgpu.assembly.terms import HOST
from fpgpu.errors import FpgpuError, UnsettledFlux
from fpgpu.flux.chang_cooper import currents
from fpgpu.grid.axes import Axis, Grid
from fpgpu.job.context import Context
from fpgpu.job.job import Job
from fpgpu.quantities import declared as q
from fpgpu.quantities.quantity import Part

_PILOT_CELLS = 45  # Free: on each axis, at most
_ALWAYS_PLAIN = 1e-3  # Free: below this error, extrapolation removes the plain flux's.
_L1_SHARE = 0.65  # Derived: a Gaussian's L1 error for each share by which its diffusion is off
_ONE_CELL = 0.05  # Free: more of the error in one cell is a point source, which no flux mends.


def with_chosen_flux(
    answers: Callable[[Job, Context, Equation], Iterable[Part]],
    job: Job,
    context: Context,
    equation: Equation,
) -> list[Part]:
    """The `answers` of a block, for each member with its own flux."""
    if not may_correct(job):
        return list(answers(job, context, equation))
    corrected = needs_correction(job, context, equation)

    def with_flux(choice: bool) -> list[Part]:
        rows = np.flatnonzero(corrected == choice)
        if not rows.size:
            return []
        parts = answers(job, context, equation.take(rows).changed(corrected=choice))
        return [(rows[own], answer | {q.CORRECTED: np.array([choice])}) for own, answer in parts]

    while True:
        try:
            parts = with_flux(True)
        except UnsettledFlux as error:
            if job.method.flux != "auto" or equation.problem.correlation_term:
                raise
            # The plain flux needs no iteration, and its error is measured like any other.
            corrected &= ~np.isin(equation.block.index, list(error.reasons))
        else:
            return parts + with_flux(False)


def may_correct(job: Job) -> bool:
    """A flux that follows the density has no transpose, and would not settle beside a feedback."""
    problem = job.request.problem
    settles = job.request.times.size > 0 or not problem.state_names
    return problem.dimensions == 2 and problem.is_stencil and job.task.is_forward and settles


def needs_correction(job: Job, context: Context, equation: Equation) -> Array:
    """For each member, whether to take the corrected flux."""
    members = len(equation.block)
    if job.method.flux != "auto" or equation.problem.correlation_term:
        return np.full(members, job.method.flux != "chang-cooper")
    accuracy = job.target.accuracy
    allowed = WARN_ABOVE if accuracy is None else max(accuracy, _ALWAYS_PLAIN)
    return ~(plain_errors(job, context, equation) <= allowed)


def plain_errors(job: Job, context: Context, equation: Equation) -> Array:
    """About the error that the plain flux would leave in each member, from a pilot."""
    members = len(equation.block)
    if equation.problem.correlation_term:  # It has no such term.
        return np.full(members, np.inf)
    if not job.task.is_forward:  # There is no mass for a pilot to follow.
        return np.where(_is_gentle(equation), 0.0, np.inf) + np.zeros(members)
    thinned = equation.on(Grid(tuple(map(_thinned, equation.grid.axes))), -1)
    try:
        pilot = job.task.pilot(job.for_piloting(), context.silent(), thinned, quick=True)
        error = _plain_error(thinned, equation.grid, pilot.times, np.asarray(pilot.masses))
        return np.where(_like_two_lines(job, equation), 0.0, error)
    except FpgpuError:  # The solve itself will say what is wrong, and with which members.
        if members == 1:
            return np.full(1, np.inf)
        alone = (equation.take(np.array([row])) for row in range(members))
        return np.concatenate([plain_errors(job, context, each) for each in alone])


def _like_two_lines(job: Job, equation: Equation) -> Array:
    """The members whose plain flux is of second order, and gives even rare exits exact odds."""
    problem = equation.problem
    if job.request.times.size or problem.is_fed or not problem.independent_axes:
        return np.zeros(1, bool)
    return _is_gentle(equation)


def _is_gentle(equation: Equation) -> Array:
    """The members whose noise outweighs their drift in every cell."""
    times = np.array([equation.scheme.horizon / 2])
    coefficients = equation.changed(sampler=HOST).coefficients(times)
    grid = equation.grid
    gentle = np.ones(1, bool)
    for index, axis in enumerate(grid.axes):
        advection = np.abs(coefficients.velocity[index]) * along(
            axis.spacing, grid.cell_axes[index]
        )
        steep = advection > UPWIND_PECLET * coefficients.diffusion[index]
        gentle = gentle & ~steep.any(axis=(0, *grid.cell_axes))
    return gentle


def _thinned(axis: Axis) -> Axis:
    return axis if axis.cells <= _PILOT_CELLS else _thinned(axis.coarse)


def _plain_error(pilot: Equation, grid: Grid, times: Array, masses: Array) -> Array:
    """The plain flux's error on `grid`, as a share of what the noise carries along the worse axis.

    Chang–Cooper is exact where the flux F is constant along its axis. Otherwise it errs by
    F′ · (added diffusion)/|velocity|. The pilot's `masses` are (member, time, *cells).
    """
    terms = pilot.changed(sampler=HOST).coefficients(times)
    terms = terms.map(lambda values: values.swapaxes(0, 1))
    coarse = pilot.grid
    density = masses / np.abs(masses).sum(axis=coarse.cell_axes, keepdims=True) / coarse.volumes
    density = np.nan_to_num(density)
    shares = []
    for index, flux in enumerate(currents(terms, coarse, density)):
        axis = coarse.axes[index]
        position = coarse.cell_axes[index]
        own = grid.axes[index]
        speed = np.abs(terms.velocity[index])
        diffusion = terms.diffusion[index]
        spacing = along(np.interp(axis.edges, own.edges, own.spacing), position)
        lag = np.nan_to_num(added_diffusion(speed * spacing, diffusion) / speed)
        lag = (lag[at(position, slice(1, None))] + lag[at(position, slice(-1))]) / 2
        across = coarse.face_areas(index)
        errors = lag * np.abs(np.diff(flux, axis=position)) * across
        error = _L1_SHARE * total(np.minimum(errors, _ONE_CELL * total(errors)))
        inner = (
            diffusion[at(position, slice(1, -1))] if diffusion.shape[position] > 1 else diffusion
        )
        carried = total(inner * np.abs(np.diff(density, axis=position)) * across)
        # Along an axis on which the density is level, both are only rounding.
        level = (
            _ALWAYS_PLAIN
            * total(diffusion.mean(axis=coarse.cell_axes, keepdims=True) * density * coarse.volumes)
            / axis.length
        )
        shares.append(np.where(error > 0, error / (carried + level), 0).ravel())
    return np.asarray(np.broadcast_to(np.max(shares, axis=0), len(pilot.block)))
