"""The error on a grid that the user fixed.

It is the same ladder, told to report its first answer. The coarse level gives the estimate, and a
finer grid with automatic steps is only asked whether a warning is due.
"""

import contextlib
from collections.abc import Iterator

import numpy as np

from fpgpu.accuracy.comparison import compare, distances
from fpgpu.accuracy.estimate import estimate
from fpgpu.accuracy.levels import SMALL_PLANE, Level
from fpgpu.accuracy.order import FACTORS, FIRST_ORDER, by_smoothness
from fpgpu.accuracy.report import with_errors
from fpgpu.accuracy.window import CRAMPED
from fpgpu.arrays import Array
from fpgpu.assembly.equation import Equation
from fpgpu.errors import FpgpuError
from fpgpu.job.context import Context
from fpgpu.job.job import Job, Solved
from fpgpu.quantities import declared as q
from fpgpu.quantities.flags import Flag, raise_flag
from fpgpu.quantities.quantity import Answer, Part, at_outputs, tabulate

WARN_ABOVE = 1e-2  # Free
_SUSPECT_ABOVE = 4e-3  # Free: from here on the coarse level may misjudge, and a finer one is asked.
_CERTAIN_ABOVE = 2e-2  # Free: in the plane it costs too much to confirm a larger error.
_SMALL_PLANE_DOUBT = 5  # Free: on a small plane, errors so many times larger are still confirmed.
_SECOND_ORDER_FROM = 6.0  # Free: a smooth density with this factor needs no confirming.
_BLAME = 0.3  # Free: a source of error is named in a warning if it has this share of the whole.
_FEWEST_TO_COMPARE = 12  # Derived: the coarse level needs four cells to say anything.
_STEPS_FACTOR = 8  # Free: the finer grid may take so many times the answer's steps,
_FEW_STEPS = 400  # Free: or else so many.
_FEWEST_STEPS = 48  # Free: with fewer steps it would say nothing, and is not asked.
_PLANE_CHECK_WORK = 6e6  # Free: the cell updates that it may take in the plane
_SATURATED = 2.0  # Free: a smaller factor shows two grids that are both far off, and no order.


def unchecked(job: Job, context: Context, equation: Equation) -> Iterator[Part]:
    """Just the grid and the steps that were asked for."""
    yield np.arange(len(equation.block)), job.task.solve(job, context, equation)


def checked(job: Job, context: Context, equation: Equation) -> Iterator[Part]:
    """Just the grid and the steps that were asked for, with their error."""
    answer = job.task.solve(job, context, equation)
    level = _first_level(job, context.silent(), Solved(equation, answer))
    errors = level.errors[0].copy()
    from_steps = np.full(len(errors), np.nan)
    suspect = _suspect(level)
    for rows in level.pieces(suspect) if suspect.any() else ():
        with contextlib.suppress(FpgpuError):  # Then the coarse level's estimate stands.
            errors[rows], from_steps[rows] = _by_finer_grid(level.take(rows))
    answer = with_errors(job, answer, level.judged, errors)
    error = answer[q.ERROR_ESTIMATE]
    large = ~(error <= WARN_ABOVE)
    if level.window is not None:
        cramped = level.window.max(axis=1) > CRAMPED * WARN_ABOVE
        answer[q.WINDOW_ERROR] = level.window.max(axis=1)
        raise_flag(answer, Flag.OUT_OF_BUDGET, cramped)
        large &= ~(_main(level, level.window) > (1 - _BLAME) * error)
    if large.any():
        raise_flag(answer, Flag.COARSE_GRID, large & ~(from_steps > (1 - _BLAME) * error))
        if job.method.dt is not None:
            raise_flag(answer, Flag.LONG_STEP, large & ~(from_steps < _BLAME * error))
    yield np.arange(len(errors)), answer


def _first_level(job: Job, context: Context, solved: Solved) -> Level:
    equation, answer = solved
    if (outputs := job.request.checked_outputs) is not None:
        # The density is held at those outputs alone.
        moments = {each: values for each, values in answer.items() if each is not q.DENSITY}
        solved = Solved(equation, answer | at_outputs(moments, outputs))
        job = job.asking(times=job.request.times[outputs], checked_outputs=None)
    if min(equation.grid.shape) >= _FEWEST_TO_COMPARE:
        return _FixedLevel.first(job, context, solved)
    level = _FixedLevel(job, context, solved, q.judged(answer), [])
    level.gaps = level.errors = [np.full((len(equation.block), len(level.judged)), np.nan)]
    return level


class _FixedLevel(Level):
    """A level whose cells are never graded."""

    _graded_grid = None


def _main(level: Level, errors: Array) -> Array:
    """The density's column, or else the largest."""
    return errors[:, 0] if level.judged[0] is q.DENSITY else np.asarray(errors.max(axis=1))


def _suspect(level: Level) -> Array:
    """The members whose estimate a finer grid should confirm, and can."""
    equation, answer = level.solved
    grid = equation.grid
    error = _main(level, level.errors[0])
    suspect: Array = ~(error <= _SUSPECT_ABOVE)
    if not suspect.any():
        return suspect
    if grid.ndim > 1:
        doubt = _SMALL_PLANE_DOUBT if grid.size <= SMALL_PLANE else 1
        suspect &= ~(error > _CERTAIN_ABOVE * doubt)
        if q.DENSITY in answer and level.coarser:
            coarse = Solved(equation.coarsened(), level.coarser[0])
            smooth = by_smoothness(level.solved, coarse)[:, 0] > _SECOND_ORDER_FROM
            suspect &= ~(smooth & (level.gaps[0][:, 0] > _SECOND_ORDER_FROM * error))
    if q.STEPS in answer:
        suspect &= _reference_steps(level) >= np.maximum(answer[q.STEPS] / 2, _FEWEST_STEPS)
    return np.asarray(suspect & level.affordable())


def _reference_steps(level: Level) -> float:
    """The steps that a finer grid may take to judge an answer, in proportion to its own."""
    equation, answer = level.solved
    steps = float(np.max(answer.get(q.STEPS, 0)))
    affordable = _PLANE_CHECK_WORK / (9 * equation.grid.size) if equation.grid.ndim > 1 else np.inf
    return min(max(_STEPS_FACTOR * steps, _FEW_STEPS), affordable)


def _by_finer_grid(level: Level) -> tuple[Array, Array]:
    """The errors of a level's answer, and the given steps' part in the main one."""
    job = level.job.for_reference().aiming(most_steps=_reference_steps(level))
    equation, answer = level.solved
    members = len(equation.block)

    def solve(on: Equation) -> Solved:
        given = level.solved if level.job.method.dt is None else None
        return Solved(on, job.task.solve(job, level.context, on, given))

    def distance(reference: Answer) -> Array:
        return tabulate(distances(level.judged, reference, answer, equation.grid), members)

    finer = solve(equation.refined())
    same = level.solved if level.job.method.dt is None else solve(equation)
    compared = compare(job, level.context.backend, level.judged, finer, same)
    restricted = {} if compared.restricted is None else {q.DENSITY: compared.restricted}
    errors = distance(finer.answer | restricted)
    errors += estimate([compared.gaps], level.gaps, FACTORS, least=_SATURATED).error
    errors[:, 0] += compared.unseen * (compared.gaps[:, 0] < compared.unseen / FIRST_ORDER)
    if level.window is not None:
        errors += level.window
    return errors, _main(level, distance(same.answer))
