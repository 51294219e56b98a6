"""An answer on the reported grid: resampled, extrapolated, and carried by that grid's cells."""

from collections.abc import Callable, Sequence

import numpy as np

from fpgpu.accuracy.estimate import correction
from fpgpu.arrays import Array, typed
from fpgpu.assembly.currents import currents
from fpgpu.grid.axes import Grid
from fpgpu.grid.resampling import MASS_DEFECT, interpolate, regroup, shared_points
from fpgpu.job.context import Context
from fpgpu.job.job import Job, Solved
from fpgpu.quantities import declared as q
from fpgpu.quantities.flags import Flag, raise_flag
from fpgpu.quantities.quantity import Answer, Extrapolation, Quantity, worst

_FAR_APART = 7.0  # Free: where two levels' densities differ by this factor, none is extrapolated.
_MOMENT_DEFECT = 1e-2  # Free: the reported cells carry a density if they give its moments to this.
# Free: the host extrapolates so many values of a density sooner than it drives a device to do so.
_FEW_VALUES = 2**17
_ON_CELLS = (q.DENSITY, *q.CURRENTS)


def romberg_row(
    job: Job, solved: Solved, coarser: list[Answer], factors: Sequence[float]
) -> list[Answer]:
    """A level's row of Romberg's table, on the reported grid, from the row before.

    On a first level, `coarser` holds the coarse level's answer on its own cells.
    """
    equation = solved.equation
    grid = equation.grid
    row = [_reported(job, solved, job.request.grid)]
    if len(factors) == 1:  # The error has no regular terms to remove.
        return row
    if equation.scheme.level == 0:
        if any(cells % 3 for cells in grid.shape):
            return row
        # The coarse level is interpolated as a difference, which is small and smooth.
        coarse = _reported(job, Solved(equation.coarsened(), coarser[0]), grid.coarse)
        shared = _reported(job, solved, grid.coarse)
        change = {each: coarse[each] - shared[each] for each in _ON_CELLS if each in coarse}
        change = _resampled(change, grid.coarse, job.request.grid)
        coarser = [coarse | {each: row[0][each] + change[each] for each in change}]
    for factor, before in zip(factors, coarser, strict=False):
        row.append(extrapolated(row[-1], before, factor))
    return row


def _reported(job: Job, solved: Solved, target: Grid) -> Answer:
    """An answer on other cells, with its currents if those are kept."""
    equation, answer = solved
    grid = equation.grid
    if q.DENSITY in answer and answer[q.DENSITY].size <= _FEW_VALUES:
        answer = answer | {q.DENSITY: np.asarray(answer[q.DENSITY])}
    if q.DENSITY not in answer or job.request.keep != "all":
        return _resampled(answer, grid, target)
    times = job.request.times
    # At rest the net current is read off the quietest of all faces.
    if grid.ndim == 1 and times.size and (faces := shared_points(*grid.axes, *target.axes, True)):
        fluxes = currents(equation, times, answer[q.DENSITY], faces.step)
        return _resampled(answer, grid, target) | fluxes
    return _resampled(answer | currents(equation, times, answer[q.DENSITY]), grid, target)


def _resampled(answer: Answer, source: Grid, target: Grid) -> Answer:
    moved = {
        each: interpolate(answer[each], source, target, each.face_axis)
        for each in _ON_CELLS
        if each in answer
    }
    if source.regions and q.DENSITY in answer:  # No polynomial follows a density over an edge.
        masses = regroup(answer[q.DENSITY] * source.volumes, source, target)
        moved[q.DENSITY] = masses / target.volumes
    if q.LEAST_DENSITY in answer and source is not target:
        floor = np.where(answer[q.LEAST_DENSITY] < 0, -np.inf, 0)
        moved[q.DENSITY] = np.maximum(moved[q.DENSITY].T, floor).T
    return answer | moved


def extrapolated(fine: Answer, coarse: Answer, factor: float) -> Answer:
    """The finer answer, without the term of its error that shrinks by `factor`."""
    return {
        quantity: _corrected(quantity, fine, coarse[quantity], factor)
        if quantity.extrapolation is not Extrapolation.NONE
        else values
        for quantity, values in fine.items()
    }


def _corrected(quantity: Quantity, answer: Answer, coarse: Array, factor: float) -> Array:
    fine = answer[quantity]
    if quantity.extrapolation is Extrapolation.LOGARITHMIC:
        positive = _in_logarithm(fine, coarse, factor)
        signed = answer[q.LEAST_DENSITY] < 0
        if not signed.any():
            return typed(positive)
        return np.where(signed, (fine + correction(fine, coarse, factor)).T, positive.T).T
    linear = fine + correction(fine, coarse, factor)
    if quantity.extrapolation is Extrapolation.RELATIVE:
        return np.where(answer[quantity.floor] == 0, _in_logarithm(fine, coarse, factor), linear)
    if quantity.extrapolation is Extrapolation.LINEAR:
        return typed(linear)
    return np.where(linear * fine > 0, linear, fine)


def _in_logarithm(fine: Array, coarse: Array, factor: float) -> Array:
    """Richardson's extrapolation of the logarithm, which keeps the sign."""
    ratio = fine / coarse
    close = (ratio > 1 / _FAR_APART) & (ratio < _FAR_APART)
    return typed(fine * np.where(close, ratio, 1) ** (1 / (factor - 1)))


def chosen(marks: Array, marked: Answer, others: Answer) -> Answer:
    """For each member, one of two answers."""
    if marks.all() or not marks.any():
        return marked if marks.any() else others
    return {
        quantity: values
        if values is others[quantity]
        else np.where(marks, values.T, others[quantity].T).T
        for quantity, values in marked.items()
    }


def carried(
    job: Job, context: Context, fine_masses: Callable[[], tuple[Array, Grid]], answer: Answer
) -> Answer:
    """Centre values where the reported cells can carry the density, and cell means elsewhere.

    `answer` is on the reported grid, and `fine_masses` gives those of the level that it came from.
    """
    if q.DENSITY not in answer:
        return answer
    grid = job.request.grid
    cells = (..., *[None] * grid.ndim)

    def defects(density: Array) -> tuple[Array, Array]:
        sums = context.backend.moments(density, grid)
        mass, *others = (each.distance(answer, sums, grid.volumes) for each in q.MOMENTS)
        shift = np.fmax(*others)
        if q.MEAN.floor in answer:  # Part of these moments lies beyond any cells.
            return sums[q.MASS], mass
        return sums[q.MASS], np.fmax(shift.max(axis=-1) if shift.ndim > mass.ndim else shift, mass)

    answer = dict(answer)
    summed, defect = defects(answer[q.DENSITY])
    shortfall = np.abs(summed - answer[q.MASS]) / answer[q.SIZE]
    means = ~((shortfall <= MASS_DEFECT) & (defect <= _MOMENT_DEFECT))
    # Users sum the density for its mass. Let that hold, where the accuracy has room for it.
    scaled = ((shortfall <= job.target.goal / 2).T & (answer[q.LEAST_DENSITY] >= 0)).T
    density = answer[q.DENSITY] * np.where(scaled & (summed > 0), answer[q.MASS] / summed, 1)[cells]
    too_few = np.zeros(1, bool)
    if grid.regions:
        means = np.ones(means.shape, bool)
    if means.any():
        masses = regroup(*fine_masses(), grid, sloped=not grid.regions)
        averaged = np.maximum(masses.T, np.where(answer[q.LEAST_DENSITY] < 0, -np.inf, 0)).T
        averaged = averaged / grid.volumes
        too_few = worst(np.where(means, defects(averaged)[1], 0)) > _MOMENT_DEFECT
        density = np.where(means[cells], averaged, density)
    raise_flag(answer, Flag.FEW_CELLS, too_few & (job.request.keep != "moments"))
    answer[q.DENSITY] = density
    answer[q.CELL_MEANS] = means
    answer[q.RESCALED] = worst(np.where(scaled & ~means, shortfall, 0))
    answer[q.LEAST_DENSITY] = density.reshape(len(density), -1).min(axis=1)
    return answer


def with_errors(job: Job, answer: Answer, judged: list[Quantity], errors: Array) -> Answer:
    """The answer with its errors, from those of the `judged` quantities as (member, quantity).

    A flow that is not judged is exactly zero.
    """
    reported = job.judged
    table = np.zeros((len(errors), len(reported)), order="F")
    table[:, [reported.index(each) for each in judged]] = errors
    if judged[0] is not q.DENSITY:
        return answer | {q.ERRORS: table, q.ERROR_ESTIMATE: errors.max(axis=1)}
    flows = 1 + len(q.MOMENTS) + (q.COVARIANCE in answer)
    return answer | {
        q.ERRORS: table,
        q.ERROR_ESTIMATE: errors[:, 0],
        q.MOMENT_ERROR: errors[:, 1:flows].max(axis=1),
        q.FLOW_ERROR: errors[:, flows:].max(axis=1, initial=0),
    }
