"""Which flux each member takes in the plane."""

from collections.abc import Callable

import numpy as np

from fpgpu.arrays import Array, along, at, total
from fpgpu.assembly.equation import Equation
from fpgpu.errors import ConvergenceError, FpgpuError
from fpgpu.flux.chang_cooper import currents
from fpgpu.flux.sampler import Sampler
from fpgpu.grid.axes import Axis, Grid
from fpgpu.tasks.checking import WARN_ABOVE
from fpgpu.tasks.comparison import added_diffusion
from fpgpu.tasks.context import Context
from fpgpu.tasks.fields import Fields, merged
from fpgpu.tasks.job import Job

_PILOT_CELLS = 45  # On each axis, at most
# Below this error the plain flux is of clean second order, and extrapolation removes that.
_ALWAYS_PLAIN = 1e-3
_PECLET = 2  # Of a cell. Up to this the plain flux is of second order.
_L1_SHARE = 0.65  # A Gaussian's L1 error for each share by which its diffusion is off
_ONE_CELL = 0.05  # Of the error. More in one cell is a point source, where correcting is no help.


class UnsettledFlux(ConvergenceError):
    """Rates that follow the density have not come to rest, or cannot resolve the answer."""


def with_chosen_flux(
    answer: Callable[[Equation], Fields],
    job: Job,
    context: Context,
    equation: Equation,
) -> Fields:
    """The `answer` of each member with its own flux, and the field "corrected"."""
    corrected, parts = needs_correction(job, context, equation), []

    def solve(choice: bool) -> None:
        if len(rows := np.flatnonzero(corrected == choice)):
            found = answer(equation.take(rows).changed(corrected=choice))
            parts.append((rows, found | {"corrected": np.array([choice])}))

    while True:
        try:
            solve(True)
            break
        except UnsettledFlux as error:
            if job.flux != "auto" or job.problem.correlation_term:
                raise
            # The plain flux needs no iteration, and its error is measured like any other.
            corrected &= ~np.isin(equation.block.index, list(error.reasons))
    solve(False)
    return merged(parts, len(corrected))


def needs_correction(job: Job, context: Context, equation: Equation) -> Array:
    """For each member, whether to take the corrected flux."""
    members = len(equation.block)
    if job.flux != "auto" or job.problem.correlation_term:
        return np.full(members, job.flux != "chang-cooper")
    allowed = WARN_ABOVE if job.accuracy is None else max(job.accuracy, _ALWAYS_PLAIN)
    pilot = equation.on(Grid(tuple(map(_thinned, equation.grid.axes))), -1)
    try:
        times, masses = job.task.sketch(job.for_piloting(), context.silent(), pilot)
        wanted = ~(_plain_error(pilot, equation.grid, times, np.asarray(masses)) <= allowed)
        return wanted & ~_like_two_lines(job, equation)
    except FpgpuError:  # The solve itself will say what is wrong, and with which members.
        if members == 1:
            return np.ones(1, bool)
        alone = (equation.take(np.array([row])) for row in range(members))
        return np.concatenate([needs_correction(job, context, each) for each in alone])


def _like_two_lines(job: Job, equation: Equation) -> Array:
    """The members whose plain flux is of second order, and gives even rare exits exact odds."""
    if len(job.times) or job.problem.is_fed or not job.problem.independent_axes:
        return np.zeros(1, bool)
    found, grid = equation.changed(sampler=Sampler()).coefficients(), equation.grid
    parts = zip(found.velocity, found.diffusion, grid.axes, grid.cell_axes, strict=True)
    steep = [np.abs(v) * along(axis.spacing, place) > _PECLET * d for v, d, axis, place in parts]
    return np.asarray(~(steep[0].any(axis=(0, 2, 3)) | steep[1].any(axis=(0, 2, 3))))


def _thinned(axis: Axis) -> Axis:
    return axis if axis.cells <= _PILOT_CELLS else _thinned(axis.coarse)


def _plain_error(pilot: Equation, grid: Grid, times: Array, masses: Array) -> Array:
    """The plain flux's error on `grid`, as a share of what the noise carries along the worse axis.

    Chang–Cooper is exact where the flux F is constant along its axis. Otherwise it errs by
    F′ · (added diffusion)/|velocity|. The pilot's `masses` are (member, time, *cells).
    """
    found = pilot.changed(sampler=Sampler()).coefficients(times)
    found, coarse = found.map(lambda values: values.swapaxes(0, 1)), pilot.grid
    density = masses / np.abs(masses).sum(axis=(2, 3), keepdims=True) / coarse.volumes
    density, shares = np.nan_to_num(density), []
    for index, flux in enumerate(currents(found, coarse, density)):
        axis, position, own = coarse.axes[index], coarse.cell_axes[index], grid.axes[index]
        speed, diffusion = np.abs(found.velocity[index]), found.diffusion[index]
        spacing = along(np.interp(axis.edges, own.edges, own.spacing), position)
        lag = np.nan_to_num(added_diffusion(speed * spacing, diffusion) / speed)
        lag = (lag[at(position, slice(1, None))] + lag[at(position, slice(-1))]) / 2
        across = along(coarse.axes[1 - index].widths, coarse.cell_axes[1 - index])
        errors = lag * np.abs(np.diff(flux, axis=position)) * across
        error = _L1_SHARE * total(np.minimum(errors, _ONE_CELL * total(errors)))
        inner = (
            diffusion[at(position, slice(1, -1))] if diffusion.shape[position] > 1 else diffusion
        )
        carried = total(inner * np.abs(np.diff(density, axis=position)) * across)
        # Along an axis on which the density is level, both are only rounding.
        level = (
            _ALWAYS_PLAIN
            * total(diffusion.mean(axis=(2, 3), keepdims=True) * density * coarse.volumes)
            / axis.length
        )
        shares.append(np.where(error > 0, error / (carried + level), 0).ravel())
    return np.asarray(np.broadcast_to(np.maximum(*shares), len(pilot.block)))
