"""The mass balance of a run: what is in the cells, has left, and was added."""

import numpy as np

from fpgpu.arrays import Array, along, typed
from fpgpu.assembly.equation import Equation
from fpgpu.errors import ConvergenceError
from fpgpu.grid.axes import ADDED, LOST, Grid
from fpgpu.quantities import declared as q
from fpgpu.stepping.bdf import Trajectory

ROUNDING = 10  # Free: rounding may move the mass by so many epsilons in each step and each cell.
_ALWAYS_EXCUSED = 1e-6  # Free: a drift in the mass of this share is taken for rounding.
_DRIFT_CEILING = 0.05  # Free: beyond this share none is.


def balance(
    equation: Equation,
    trajectory: Trajectory,
    signed: Array,
    rounding: float | None,
    clip: bool,
    kept: Array | None = None,
) -> Array:
    """Scale away the drift that rounding leaves in the mass, and return how large it was.

    The steps are linear, so once at each output does what once in each step would. Where a wall
    feeds or mass grows, that net flow takes the drift instead. A drift above `rounding`, if that is
    given, means overflow or a fault. With `clip`, negative tails are removed from the members that
    are not `signed`. `kept` are the outputs whose masses the trajectory holds, if not all.
    """
    masses = trajectory.masses
    totals = trajectory.totals
    sums = trajectory.moments
    if sums and rounding is None and masses.dtype == float and equation.problem.is_closed:
        # A few dozen solves drift by a few epsilons, which is not worth a pass over the cells.
        wanted = equation.start.mass[:, None]
        error = np.abs(sums[q.MASS] / wanted - 1).max(axis=1)
        sums[q.MASS][...] = wanted
        return typed(error)
    gone = totals[..., :ADDED]
    problem = equation.problem
    cell_axes = equation.grid.cell_axes
    walls = equation.grid.exits
    leaks = problem.has_exit or problem.loss_term is not None
    # The flows that are net amounts, of either sign
    fed = [index for index, wall in enumerate(walls) if wall.feeds]
    fed += [len(walls)] * has_grown(equation, totals)

    def accounted() -> Array:
        inside = sums[q.MASS] if sums else masses.sum(axis=cell_axes, dtype=np.float64)
        if equation.grid.takes_mass_at_walls:
            return typed(inside + np.vecdot(gone, np.array([not w.returns for w in walls] + [1.0])))
        return typed(inside + gone.sum(axis=2) if leaks or fed else inside)

    held = accounted()
    wanted = equation.start.mass[:, None]
    if problem.source_term is not None:
        wanted = wanted + totals[..., ADDED]
    size = np.abs(wanted)
    any_signed = signed.any()
    if any_signed or fed:
        size = size + sizes_of(trajectory, equation.grid, signed) + np.abs(totals).sum(axis=2)
        size = size.max(axis=1, keepdims=True)
    error = (np.abs(held - wanted) / np.where(size > 0, size, 1)).max(axis=1)
    if rounding is not None:
        equation.block.refuse(
            ~(error <= min(rounding + _ALWAYS_EXCUSED, _DRIFT_CEILING)),
            ConvergenceError,
            "The solve lost its mass to overflow or rounding. Use float64, and units in which the "
            "coefficients and times are nearer 1.",
        )
    if clip and (leaks or fed or not sums):
        if not sums:  # Whatever has summed the masses has restored their sign first.
            clip_tails(masses, signed)
        floors = np.where(signed[:, None] | np.isin(np.arange(len(walls) + 1), fed), -np.inf, 0)
        np.maximum(gone, floors[:, None], out=gone)
        np.maximum(trajectory.outflow, floors[:, None, :-1], out=trajectory.outflow)
        held = accounted()
    if fed:
        totals[..., fed[0]] += wanted - held
        return typed(error)
    scale = np.where(held <= 0, 1, wanted / held)
    if any_signed:
        scale[signed] = 1
    if leaks:
        gone *= scale[..., None]
    if sums:
        sums[q.MASS] *= scale
        sums[q.WALL_MASS] *= scale[..., None]
        scale = scale if kept is None else scale[:, kept]
    masses *= scale[(..., *[None] * len(cell_axes))]
    return typed(error)


def has_grown(equation: Equation, totals: Array) -> bool:
    """Whether the loss may have made mass. A brief spell of that shows only in its totals."""
    term = equation.problem.loss_term
    if equation.may_grow or not (term and "t" in term.names):
        return equation.may_grow
    return bool((-_ALWAYS_EXCUSED * np.abs(equation.start.mass) > totals[..., LOST].T).any())


def sizes_of(trajectory: Trajectory, grid: Grid, signed: Array) -> Array:
    """The sum of the sizes of the masses, at each output."""
    if trajectory.moments and not signed.any():
        return trajectory.moments[q.MASS]
    weights = grid.volumes if trajectory.holds_density else np.ones(grid.shape)
    return q.l1_norm(trajectory.masses, weights)


def clip_tails(masses: Array, signed: Array) -> None:
    """Remove the negative tails that an iterative cycle leaves, or BDF2 without its repair."""
    np.maximum(masses, along(np.where(signed, -np.inf, 0), -masses.ndim), out=masses)


def credit_walls(grid: Grid, totals: Array, outflow: Array) -> None:
    """Count as added what a wall returns, and the given flux of one that takes nothing."""
    for index, wall in enumerate(grid.walls):
        if wall.returns:
            totals[..., ADDED] += totals[..., index]
        elif wall.feeds and not wall.leaks:
            totals[..., ADDED] -= totals[..., index]
            totals[..., index] = 0
            outflow[..., index] = 0
