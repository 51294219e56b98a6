"""Refine the members that need it: each climbs from level to level until it meets the accuracy."""

from collections.abc import Iterator
from functools import reduce

import numpy as np

from fpgpu.arrays import Array
from fpgpu.assembly.currents import CURRENTS
from fpgpu.assembly.equation import Equation
from fpgpu.grid.resampling import regroup
from fpgpu.quantities.flags import Flag
from fpgpu.tasks import comparison
from fpgpu.tasks.checking import SMALL_PLANE, as_solved, number_errors
from fpgpu.tasks.comparison import FIRST_ORDER, SECOND_ORDER, worst
from fpgpu.tasks.context import Context
from fpgpu.tasks.fields import Fields, merged, take
from fpgpu.tasks.job import Job
from fpgpu.tasks.levels import Level, may_refine

# An estimate must lie this far below the accuracy, for it has an error of its own.
_SAFETY = 0.9
_FEWEST_TO_REFINE = {1: 81, 2: 27}  # Cells on each axis of the first level
# Centre values carry a density if their sums give its mass to the first, and its moments to the
# second. Cell means have the mass, and must give the moments to the same.
_MASS_DEFECT, _MOMENT_DEFECT = 2e-3, 1e-2
# Extrapolation may gain this much on top of what a level does.
_EXTRAPOLATION_GAIN = 30


Part = tuple[Array, Fields]  # Rows of a block, and their fields


def refined(job: Job, context: Context, equation: Equation) -> Fields:
    """The fields of a block, as accurate as the job asks."""
    members = len(equation.block)
    grid = equation.grid
    while min(grid.shape) < _FEWEST_TO_REFINE[grid.ndim] and may_refine(job, grid):
        grid = grid.fine
    base = equation.on(grid, 0).changed(smooth_start=job.extrapolates)
    parts = list(_from_base(job, context, np.arange(members), base))
    return merged(parts, members)


def _from_base(job: Job, context: Context, rows: Array, base: Equation) -> Iterator[Part]:
    for own, cohort in job.task.cohorts(job, context, base):
        equation = base if len(own) == len(rows) else base.take(own)
        level = Level.first(cohort, context, equation, job.task.solve(cohort, context, equation))
        graded = level.equation.graded_grid()
        if graded is None:
            yield from _climb(context, rows[own], level)
            continue
        # More equal cells would help little at a singular wall. Start again on graded ones.
        good = np.asarray(level.errors[0].max(axis=1) <= _SAFETY * job.goal)
        if good.any():
            yield from _climb(context, rows[own[good]], level.take(np.flatnonzero(good)))
        if not good.all():
            again = base.take(own[~good]).on(graded, 0)
            yield from _from_base(job, context.silent(), rows[own[~good]], again)


def _climb(context: Context, rows: Array, level: Level) -> Iterator[Part]:
    job = level.job
    least = reduce(np.minimum, (each.max(axis=1) for each in level.errors))
    going, unrefined = _goes_on(level, least), len(level.errors) == 1
    if not going.all():
        best, errors = _best(context, level)
        fields = {name: best[name] for name in _reported(job) if name in best}
        error = errors.max(axis=1)
        going, missed = going if unrefined else _goes_on(level, error), ~(error <= job.goal)
        own = np.maximum(errors[:, 0], best.get("rescaled", 0))
        fields = (
            fields
            | number_errors(fields, errors)
            | {
                "warnings": fields["warnings"] | missed * np.int8(Flag.OUT_OF_BUDGET),
                "error_estimate": np.where(missed | ("density" not in fields), error, own),
            }
        )
        if not going.any():
            yield rows, fields
        elif not going.all():
            yield rows[~going], take(fields, np.flatnonzero(~going))
    for piece in level.pieces(context, going):
        yield from _climb(context, rows[piece], level.take(piece).finer(context))


def _reported(job: Job) -> set[str]:
    """The names of the fields that are part of the answer."""
    return {*job.task.variables(job), *CURRENTS, "warnings", "refinement"}


def _goes_on(level: Level, error: Array) -> Array:
    """Which members need the next level, and may have it."""
    job, grid = level.job, level.equation.grid
    going: Array = ~(error <= _SAFETY * job.goal)
    if not going.any():
        return np.zeros(len(going), bool)
    if grid.ndim > 1 and grid.size > SMALL_PLANE:
        # There is only one more level, and it is dear. It must have a chance to be enough.
        first_order = level.gaps[0].max(axis=1) < SECOND_ORDER / 2 * level.errors[0].max(axis=1)
        hope = np.where(first_order, FIRST_ORDER, SECOND_ORDER * _EXTRAPOLATION_GAIN)
        going &= error < hope * job.goal
    return np.asarray(going & level.affordable())


def _best(context: Context, level: Level) -> tuple[Fields, Array]:
    """A level's most accurate fields on the reported grid, and their errors."""
    job, grid = level.job, level.equation.grid
    if grid is job.grid:
        return as_solved(level.fields), level.errors[0]
    fields, errors = _carried(context, level, level.answer(0)), level.errors[0]
    for kind, theirs in enumerate(level.errors[1:], 1):
        better = np.asarray(theirs.max(axis=1) < errors.max(axis=1))
        if not better.any():
            continue
        other = _carried(context, level, level.answer(kind))
        if "density" in fields:  # Centre values that miss the density say nothing of its error.
            better &= ~other["cell_means"].reshape(len(other["cell_means"]), -1).any(axis=1)
        errors = np.where(better[:, None], theirs, errors)
        choices = [(np.flatnonzero(better), other), (np.flatnonzero(~better), fields)]
        fields = (
            other
            if better.all()
            else merged([(at, take(each, at)) for at, each in choices if len(at)], len(better))
        )
    return fields | {"refinement": np.full(1, max(level.equation.scheme.level, 1), np.int8)}, errors


def _carried(context: Context, level: Level, fields: Fields) -> Fields:
    """Centre values where the reported cells can carry the density, and cell means elsewhere."""
    job, fields = level.job, {"warnings": np.zeros(1, np.int8)} | fields
    if "density" not in fields:
        return fields
    grid, cells = job.grid, (..., *[None] * job.grid.ndim)

    def defects(density: Array) -> tuple[Array, Array]:
        sums = context.backend.moments(density, grid)
        return sums["mass"], comparison.moment_errors(fields, sums)

    density = fields["density"]
    summed, defect = defects(density)
    shortfall = np.abs(summed - fields["mass"]) / fields["size"]
    means = ~((shortfall <= _MASS_DEFECT) & (defect <= _MOMENT_DEFECT))
    # Users sum the density for its mass. Let that hold, where the accuracy has room for it.
    scaled = (shortfall <= job.goal / 2) & (fields["least_density"] >= 0)[
        (slice(None), *[None] * (summed.ndim - 1))
    ]
    density = density * np.where(scaled & (summed > 0), fields["mass"] / summed, 1)[cells]
    fields["rescaled"] = worst(np.where(scaled & ~means, shortfall, 0))
    if means.any():
        fine = level.equation.grid
        averaged = regroup(level.fields["density"] * fine.volumes, fine, grid) / grid.volumes
        few = worst(np.where(means, defects(averaged)[1], 0)) > _MOMENT_DEFECT
        fields["warnings"] = fields["warnings"] | few * np.int8(Flag.FEW_CELLS)
        density = np.where(means[cells], averaged, density)
    least = density.reshape(len(density), -1).min(axis=1)
    return fields | {"density": density, "cell_means": means, "least_density": least}
