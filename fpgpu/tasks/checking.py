"""Measure the error on a grid that the user fixed.

The answer stays as it is. The coarse level gives the estimate, and a finer grid is only asked
whether a warning is due.
"""

import contextlib
import dataclasses
from functools import reduce

import numpy as np

from fpgpu.arrays import Array, typed
from fpgpu.assembly.equation import Equation
from fpgpu.errors import FpgpuError
from fpgpu.grid.axes import Grid
from fpgpu.grid.resampling import interpolate
from fpgpu.quantities.flags import Flag
from fpgpu.tasks.comparison import FIRST_ORDER, SECOND_ORDER, l1_norm, worst
from fpgpu.tasks.context import Context
from fpgpu.tasks.fields import Fields
from fpgpu.tasks.job import Job
from fpgpu.tasks.levels import Level

# An error above the first warns. From the second on, the coarse level alone may understate it or
# overstate it, and a finer one is asked. In the plane that costs too much to confirm an error
# above the third.
WARN_ABOVE, _SUSPECT_ABOVE, _CERTAIN_ABOVE = 1e-2, 4e-3, 2e-2
# A source of error is named in a warning if it has this share of the whole.
_BLAME = 0.3
_FEWEST_TO_COMPARE = 12  # The coarse level needs four cells to say anything.
# Up to here a finer grid in the plane is cheaper, and confirms errors so many times larger.
SMALL_PLANE, _SMALL_PLANE_DOUBT = 100**2, 5
# To judge an answer, a finer grid may take so many times its steps, or else a few. It is not asked
# if it cannot have the fewest that say anything. In the plane it may do so many cell steps.
_STEPS_FACTOR, _FEW_STEPS, _FEWEST_STEPS, _PLANE_CHECK_WORK = 8, 400, 48, 6e6


def as_solved(fields: Fields) -> Fields:
    """The fields of a solve, with those that refining would have added."""
    zero = np.zeros(1, np.int8)
    return (
        dict.fromkeys(["warnings", "refinement"], zero)
        | dict.fromkeys(
            ["cell_means", "tail_floor"],
            np.zeros((1, *fields.get("mass", zero).shape[1:]), np.int8),
        )
        | fields
    )


def unchecked(job: Job, context: Context, equation: Equation) -> Fields:
    """Just the grid and the steps that were asked for."""
    return as_solved(job.task.solve(job, context, equation))


def number_errors(fields: Fields, errors: Array) -> Fields:
    """Beside a density's own error come those of its moments, and then of its flows."""
    if "density" not in fields:
        return {}
    return {"moment_error": errors[:, 1], "flow_error": errors[:, 2:].max(axis=1, initial=0)}


def checked(job: Job, context: Context, equation: Equation) -> Fields:
    """Just the grid and the steps that were asked for, with their error."""
    members, grid = len(equation.block), equation.grid
    solved = job.task.solve(job, context, equation)
    job, fields = job.task.judged(job, solved)
    if min(grid.shape) >= _FEWEST_TO_COMPARE:
        level = Level.first(job, context, equation, fields)
    else:
        unknown = [np.full((members, 3), np.nan)]
        level = Level(job, equation, fields, unknown, unknown, [])
    error = level.errors[0][:, 0].copy() if "density" in fields else level.errors[0].max(axis=1)
    from_steps = error * np.nan
    suspect = ~(error <= _SUSPECT_ABOVE)
    if grid.ndim > 1 and suspect.any():
        suspect &= ~level.is_regular
        suspect &= ~(
            error > _CERTAIN_ABOVE * (_SMALL_PLANE_DOUBT if grid.size <= SMALL_PLANE else 1)
        )
    if "steps" in fields:
        suspect &= _reference_steps(level) >= np.maximum(fields["steps"] / 2, _FEWEST_STEPS)
    if suspect.any():
        for rows in level.pieces(context, suspect & level.affordable()):
            with contextlib.suppress(FpgpuError):  # Then the coarse level's estimate stands.
                error[rows], from_steps[rows] = _against_finer(context, level.take(rows))

    large, has_dt = ~(error <= WARN_ABOVE), job.dt is not None
    flags = (large & ~(from_steps > (1 - _BLAME) * error)) * np.int8(Flag.COARSE_GRID)
    flags |= (large & has_dt & ~(from_steps < _BLAME * error)) * np.int8(Flag.LONG_STEP)
    fields = as_solved(solved)
    if "density" in fields:  # What the finer grid found holds for the density's moments too.
        least = np.where(suspect, error, 0)[:, None]
        fields |= number_errors(fields, np.fmax(level.errors[0], least))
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
            return typed(reduce(np.maximum, job.task.distances(job, other, start)))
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
