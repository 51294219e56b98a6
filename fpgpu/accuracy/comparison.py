"""How far apart the answers on two grids are, and what their agreement may hide."""

from typing import NamedTuple

import numpy as np

from fpgpu.accuracy.order import SECOND_ORDER
from fpgpu.arrays import Array, at, typed
from fpgpu.backends.base import Backend
from fpgpu.grid.axes import Grid
from fpgpu.grid.contrast import allowed_ratio
from fpgpu.grid.resampling import interpolate, regroup, shared_points
from fpgpu.job.job import Job, Solved
from fpgpu.quantities import declared as q
from fpgpu.quantities.quantity import Answer, Quantity, tabulate, worst

# Free: a level is settling once it is this much nearer its last state than it was.
_FORGOTTEN = 0.1
# Measured: an envelope bounds a moment or a flow as if no signs cancelled. On random problems with
# closed forms, this share of the bound is still above nearly all true errors.
_AFTER_CANCELLING = 0.3
_SETTLED = 1e-3  # Free: nearer than this share, the distance says more of the steps than the cells.


class Comparison(NamedTuple):
    """Two levels' distances, and the finer one's errors that these do not show, on the host.

    `gaps` and `known` are (member, quantity). `unseen` is the density's, for each member, and
    counts only where it exceeds the gap. `at_walls` is the part of the density's gap at singular
    walls.
    """

    gaps: Array
    known: Array
    unseen: Array
    at_walls: Array
    restricted: Array | None  # The finer density, on the coarser cells
    tail_floor: Array | None  # Its own, if the job measures tails


def distances(judged: list[Quantity], fine: Answer, coarse: Answer, grid: Grid) -> list[Array]:
    """Each member's largest distance in each quantity, between answers on the same cells."""
    return [worst(each.distance(fine, coarse, grid.volumes)) for each in judged]


def compare(
    job: Job,
    backend: Backend,
    judged: list[Quantity],
    fine: Solved,
    coarse: Solved,
    shares_steps: bool = False,
) -> Comparison:
    """If the levels `shares_steps`, the error that the coarse one found in them counts too."""
    equation, answer = fine
    grid = coarse.equation.grid
    restricted = floor = None
    columns: list[Array | float] = []
    at_walls: Array | float = 0.0
    if q.DENSITY in answer:
        restricted = on_coarser(answer[q.DENSITY], equation.grid, grid)
        ratio = allowed_ratio(SECOND_ORDER) if job.measures_tails else None
        distance, floor = backend.contrast(
            restricted, coarse.answer[q.DENSITY], grid.volumes, ratio
        )
        columns.append(worst(distance / answer[q.SIZE]))
        if equation.singular_walls:
            change = (restricted - coarse.answer[q.DENSITY]) * _beside(
                grid, equation.singular_walls
            )
            at_walls = worst(q.l1_norm(change, grid.volumes) / answer[q.SIZE])
    errors = coarse.answer if shares_steps else answer
    columns += distances(judged[len(columns) :], answer, coarse.answer, grid)
    columns += [errors.get(each.error, 0.0) for each in judged]
    columns += [answer.get(q.UNSEEN_ERROR, 0.0), at_walls]
    table = tabulate(columns, len(equation.block))
    unseen = table[:, -2]
    if q.SETTLING in answer and q.SETTLING in coarse.answer:
        unseen = np.maximum(unseen, damped_away(job.request.times, answer, coarse.answer))
    if equation.grid.regions:
        unseen = np.maximum(unseen, equation.misses_regions)
    count = len(judged)
    if q.TIME_TAIL_FLOOR in answer:  # The errors in time come from an envelope.
        table[:, count + 1 : -2] *= _AFTER_CANCELLING
    return Comparison(table[:, :count], table[:, count:-2], unseen, table[:, -1], restricted, floor)


def on_coarser(fine: Array, grid: Grid, coarser: Grid) -> Array:
    """A density as it is compared with that on a coarser grid.

    Values are compared at the coarse centres, which are fine centres too. On graded cells a density
    may be infinite at a wall, and at a region it may jump. There masses are compared instead.
    """
    if grid.is_graded or grid.regions:
        return typed(regroup(fine * grid.volumes, grid, coarser) / coarser.volumes)
    if grid.ndim == 1 and (shared := shared_points(grid.axes[0], coarser.axes[0])):
        return fine[..., shared]
    return interpolate(fine, grid, coarser, points=4)


def _beside(grid: Grid, walls: list[int]) -> Array:
    """1 in the cells along some walls."""
    inside = np.zeros(grid.shape)
    for wall in walls:
        inside[at(*grid.beside(wall)[1:])] = 1
    return inside


def damped_away(times: Array, fine: Answer, coarse: Answer) -> Array:
    """How much of the density the finer level may have lost to the scheme's own diffusion.

    Two levels that both damp an oscillation away agree on the state that is left. So that state
    counts only if they also approach it at the same rate. Let their distances from it have fallen
    by e^−a and e^−b at some time s. The truth is then taken to fall by e^−(2a − b), which allows
    for a scheme of less than first order, and to go on at that rate until each later output.
    """
    count = min(fine[q.SETTLING].shape[1], coarse[q.SETTLING].shape[1])
    ours = np.asarray(fine[q.SETTLING])[:, :count]
    theirs = np.asarray(coarse[q.SETTLING])[:, :count]
    farthest = ours.max(axis=1, keepdims=True)
    own_decay = np.log(farthest / ours[:, 1:])
    coarse_decay = np.log(theirs.max(axis=1, keepdims=True) / theirs[:, 1:])
    # The latest time at which the coarse level has not yet settled, or else the earliest of all
    unsettled = coarse_decay < -np.log(_SETTLED)
    unsettled[:, -1] = True
    rows = np.arange(len(ours))
    latest = unsettled.argmax(axis=1)
    own = own_decay[rows, latest, None]
    true = np.maximum(2 * own - coarse_decay[rows, latest, None], 0)
    elapsed = (
        times / np.asarray(fine[q.SETTLING_TIMES])[rows % len(fine[q.SETTLING_TIMES]), latest, None]
    )
    missing = farthest * (np.exp(-true * elapsed) - np.exp(-own * elapsed)) * (elapsed > 1)
    forgets = coarse_decay[:, 0] > -np.log(_FORGOTTEN)
    return typed(np.where(forgets, worst(missing), 0.0))


def with_other_errors(errors: Array, compared: Comparison) -> Array:
    """Add the error that the steps left, and what the comparison was blind to."""
    errors = errors + compared.known
    errors[:, 0] += compared.unseen * (compared.gaps[:, 0] < compared.unseen)
    return errors
