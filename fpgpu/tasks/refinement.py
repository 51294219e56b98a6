"""Measure each answer's error, and refine the members that need it.

With an accuracy, members climb from level to level until they meet it. On a grid that the user
fixed, the answer stays as it is, and a finer grid is only asked whether a warning is due.
"""

import contextlib
import dataclasses
from collections.abc import Iterator

import numpy as np

from fpgpu import limits
from fpgpu.arrays import Array
from fpgpu.discretization.equation import DiscreteEquation
from fpgpu.discretization.grid import Grid
from fpgpu.discretization.resampling import interpolate, regroup
from fpgpu.errors import FpgpuError
from fpgpu.results.flags import Flag
from fpgpu.tasks import comparison
from fpgpu.tasks.comparison import FIRST_ORDER, SECOND_ORDER, l1_norm, worst
from fpgpu.tasks.context import Context
from fpgpu.tasks.job import Fields, Job, merged, take
from fpgpu.tasks.levels import Level

# An error above the first warns on a fixed grid. From the second on, the coarse level alone may
# understate it or overstate it, and a finer one is asked. In the plane that costs too much to
# confirm an error above the third.
WARN_ABOVE, _SUSPECT_ABOVE, _CERTAIN_ABOVE = 1e-2, 4e-3, 2e-2
# A source of error is named in a warning if it has this share of the whole.
_BLAME = 0.3
# An estimate must lie this far below the accuracy, for it has an error of its own.
_SAFETY = 0.9
# The coarse level needs four cells to say anything, and refining starts on at least so many.
_FEWEST_TO_COMPARE, _FEWEST_TO_REFINE = 12, {1: 81, 2: 27}
# Values of the density, over members and outputs, that are refined at once, or a block's worth
_VALUES_AT_ONCE = 2**17
# Centre values carry a density if their sums give its mass to the first, and its moments to the
# second. Cell means have the mass, and must give the moments to the same.
_MASS_DEFECT, _MOMENT_DEFECT = 2e-3, 1e-2
# Extrapolation may gain this much on top of what a level does.
_EXTRAPOLATION_GAIN = 30

# Up to here a finer grid in the plane is cheaper, and confirms errors so many times larger.
_SMALL_PLANE, _SMALL_PLANE_DOUBT = 100**2, 5
# To judge an answer, a finer grid may take so many times its steps, or else a few. It is not asked
# if it cannot have the fewest that say anything. In the plane it may do so many cell steps.
_STEPS_FACTOR, _FEW_STEPS, _FEWEST_STEPS, _PLANE_CHECK_WORK = 8, 400, 48, 6e6

Part = tuple[Array, Fields]  # Rows of a block, and their fields


def measured(job: Job, context: Context, equation: DiscreteEquation) -> Fields:
    """The fields of a block, as accurate as the job asks."""
    members = len(equation.block)
    if not job.estimate_error:
        return _as_solved(job.task.solve(job, context, equation))
    if job.accuracy is None:
        return _checked(job, context, equation)

    grid = equation.grid
    while min(grid.shape) < _FEWEST_TO_REFINE[grid.ndim] and _fits(job, grid.fine):
        grid = grid.fine
    base = dataclasses.replace(equation.on(grid, 0), smooth_start=job.extrapolates)
    parts = list(_from_base(job, context, np.arange(members), base))
    return merged(parts, members)


def _as_solved(fields: Fields) -> Fields:
    zero = np.zeros(1, np.int8)
    return {
        "warnings": zero,
        "refinement": zero,
        "cell_means": 0 * fields.get("mass", zero) > 0,
        "tail_floor": 0.0 * fields.get("mass", zero),
    } | fields


def _number_errors(fields: Fields, errors: Array) -> Fields:
    """Beside a density's own error come those of its moments, and then of its flows."""
    if "density" not in fields:
        return {}
    return {"moment_error": errors[:, 1], "flow_error": errors[:, 2:].max(axis=1, initial=0)}


def _fits(job: Job, grid: Grid) -> bool:
    values = grid.size * max(len(job.times), 1)
    return grid.size <= limits.REFINED_CELLS[grid.ndim] and values <= limits.REFINED_VALUES


def _affordable(job: Job, level: Level) -> Array:
    """Which members may go on to the next finer grid."""
    grid, members = level.equation.grid, len(level.equation.block)
    if 3**grid.ndim * grid.size > limits.REFINED_CELLS[grid.ndim] or not _fits(job, grid.fine):
        return np.zeros(members, bool)
    distinct = all((axis.widths > 0).all() for axis in grid.fine.axes)
    work = job.task.work(job, grid.fine, level.fields)
    return np.broadcast_to(distinct & np.less_equal(work, limits.REFINED_WORK[grid.ndim]), members)


def _pieces(job: Job, context: Context, grid: Grid, rows: Array) -> list[Array]:
    """Rows, few enough at a time for the next finer grid."""
    size = max(
        max(_VALUES_AT_ONCE, context.backend.block_cells)
        // (3**grid.ndim * grid.size * max(len(job.times), 1)),
        1,
    )
    return [rows[first : first + size] for first in range(0, len(rows), size)]


def _from_base(job: Job, context: Context, rows: Array, base: DiscreteEquation) -> Iterator[Part]:
    for own, cohort in job.task.cohorts(job, context, base):
        level = Level.first(cohort, context, base if len(own) == len(rows) else base.take(own))
        graded = level.equation.graded
        if graded is None:
            yield from _climb(context, rows[own], level)
            continue
        # More equal cells would help little at a singular wall. Start again on graded ones.
        good = level.errors[0].max(axis=1) <= _SAFETY * job.goal
        if good.any():
            yield from _climb(context, rows[own[good]], level.take(np.flatnonzero(good)))
        if not good.all():
            again = base.take(own[~good]).on(graded, 0)
            yield from _from_base(job, context.silent(), rows[own[~good]], again)


def _climb(context: Context, rows: Array, level: Level) -> Iterator[Part]:
    job = level.job
    least = np.min([each.max(axis=1) for each in level.errors], axis=0)
    going = _goes_on(level, least)
    if not going.all():
        best, errors = _best(context, level)
        fields = dict(best)
        error = errors.max(axis=1)
        going, missed = _goes_on(level, error), ~(error <= job.goal)
        fields.pop("occupation", None)  # It is on this level's cells, and no part of the answer.
        own = np.maximum(errors[:, 0], fields.pop("rescaled", 0))
        fields = (
            fields
            | _number_errors(fields, errors)
            | {
                "warnings": fields["warnings"] | missed * np.int8(Flag.OUT_OF_BUDGET),
                "error_estimate": np.where(missed | ("density" not in fields), error, own),
            }
        )
        if not going.any():
            yield rows, fields
        elif not going.all():
            yield rows[~going], take(fields, np.flatnonzero(~going))
    for piece in _pieces(job, context, level.equation.grid, np.flatnonzero(going)):
        yield from _climb(context, rows[piece], level.take(piece).finer(context))


def _goes_on(level: Level, error: Array) -> Array:
    """Which members need the next level, and may have it."""
    job, grid = level.job, level.equation.grid
    going: Array = ~(error <= _SAFETY * job.goal)
    if not going.any():
        return going
    if grid.ndim > 1 and grid.size > _SMALL_PLANE:
        # There is only one more level, and it is dear. It must have a chance to be enough.
        first_order = level.gaps[0].max(axis=1) < SECOND_ORDER / 2 * level.errors[0].max(axis=1)
        hope = np.where(first_order, FIRST_ORDER, SECOND_ORDER * _EXTRAPOLATION_GAIN)
        going &= error < hope * job.goal
    return np.asarray(going & _affordable(job, level))


def _best(context: Context, level: Level) -> tuple[Fields, Array]:
    """A level's most accurate fields on the reported grid, and their errors."""
    job, grid = level.job, level.equation.grid
    if grid is job.grid:
        return _as_solved(level.fields), level.errors[0]
    fields, errors = _carried(context, level, level.answer(0)), level.errors[0]
    for kind, theirs in enumerate(level.errors[1:], 1):
        better = theirs.max(axis=1) < errors.max(axis=1)
        if not better.any():
            continue
        other = _carried(context, level, level.answer(kind))
        if "density" in fields:  # Centre values that miss the density say nothing of its error.
            better &= ~worst(other["cell_means"]).astype(bool)
        errors = np.where(better[:, None], theirs, errors)
        choices = [(np.flatnonzero(better), other), (np.flatnonzero(~better), fields)]
        fields = merged([(at, take(each, at)) for at, each in choices if len(at)], len(better))
    return fields | {"refinement": np.full(1, max(level.equation.level, 1), np.int8)}, errors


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


def _checked(job: Job, context: Context, equation: DiscreteEquation) -> Fields:
    """Just the grid and the steps that were asked for, with their error."""
    members, grid = len(equation.block), equation.grid
    if min(grid.shape) >= _FEWEST_TO_COMPARE:
        level = Level.first(job, context, equation)
    else:
        unknown = [np.full((members, 3), np.nan)]
        level = Level(job, equation, job.task.solve(job, context, equation), unknown, unknown, [])
    fields = level.fields
    error = level.errors[0][:, 0].copy() if "density" in fields else level.errors[0].max(axis=1)
    from_steps = np.full(members, np.nan)
    suspect = ~(error <= _SUSPECT_ABOVE)
    if grid.ndim > 1:
        suspect &= ~(
            error > _CERTAIN_ABOVE * (_SMALL_PLANE_DOUBT if grid.size <= _SMALL_PLANE else 1)
        )
    if "steps" in fields:
        suspect &= _reference_steps(level) >= np.maximum(fields["steps"] / 2, _FEWEST_STEPS)
    if suspect.any():
        for rows in _pieces(job, context, grid, np.flatnonzero(suspect & _affordable(job, level))):
            with contextlib.suppress(FpgpuError):  # Then the coarse level's estimate stands.
                error[rows], from_steps[rows] = _against_finer(context, level.take(rows))

    large, has_dt = error > WARN_ABOVE, job.dt is not None
    flags = (large & ~(from_steps > (1 - _BLAME) * error)) * np.int8(Flag.COARSE_GRID)
    flags |= (large & has_dt & ~(from_steps < _BLAME * error)) * np.int8(Flag.LONG_STEP)
    fields = _as_solved(fields)
    if "density" in fields:  # What the finer grid found holds for the density's moments too.
        least = np.where(suspect, error, 0)[:, None]
        fields |= _number_errors(fields, np.fmax(level.errors[0], least))
    return fields | {"error_estimate": error, "warnings": fields["warnings"] | flags}


def _reference_steps(level: Level) -> float:
    """The steps that a finer grid may take to judge an answer, in proportion to its own."""
    grid, steps = level.equation.grid, float(np.max(level.fields.get("steps", 0)))
    affordable = _PLANE_CHECK_WORK / (9 * grid.size) if grid.ndim > 1 else np.inf
    return min(max(_STEPS_FACTOR * steps, _FEW_STEPS), affordable)


def _against_finer(context: Context, level: Level) -> tuple[Array, Array | float]:
    """A level's error, from the next finer grid with automatic steps, and the steps' part in it."""
    job, equation, fields = level.job, level.equation, level.fields
    reference, quiet = job.for_checking(automatic_steps=True), context.silent()
    reference = dataclasses.replace(reference, most_steps=_reference_steps(level))

    def distance(other: Fields, grid: Grid, start: Fields = fields) -> Array:
        if "density" not in start:
            return np.asarray(
                np.max(np.broadcast_arrays(*job.task.distances(job, other, start)), 0)
            )
        change = interpolate(other["density"], grid, equation.grid, points=4) - start["density"]
        return worst(l1_norm(change, equation.grid) / np.maximum(other["size"], start["size"] / 3))

    finer = job.task.solve(reference, quiet, equation.refined())
    same = fields if job.dt is None else job.task.solve(reference, quiet, equation)
    from_grid = distance(finer, equation.grid.fine, same)
    coarse_gap = level.gaps[0][:, 0] if "density" in fields else level.gaps[0].max(axis=1)
    # The finer grid has an error too. A gain below two is saturation, and no sign of the order.
    gain = np.clip(np.nan_to_num(coarse_gap / from_grid), 2, SECOND_ORDER)
    unseen = job.task.unseen_error(reference, equation)
    error = distance(finer, equation.grid.fine) + from_grid / (gain - 1)
    error = error + np.where(from_grid < unseen / FIRST_ORDER, unseen, 0)
    return error, 0.0 if job.dt is None else distance(same, equation.grid)
