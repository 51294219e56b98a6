"""Starts that can be solved as given, but that are probably not what was meant."""

import math

import numpy as np

from fpgpu.assembly.equation import Equation
from fpgpu.grid.axes import Grid
from fpgpu.model.coefficient import Coefficient
from fpgpu.model.problem import Problem
from fpgpu.model.starts.given import looks_like_draws
from fpgpu.model.sweep import Sweep

_SAME_MASS = 1e-2  # Free: a flat start whose mass is this close to 1 was meant to be flat.


def flat_start(problem: Problem) -> list[str]:
    """A constant is a flat density, and scaling takes its value away."""
    start = problem.start
    if not (isinstance(start, Coefficient) and start.tree and problem.normalize):
        return []
    if start.names & set(problem.axes):
        return []
    if not start.names:
        value = float(start({}, 0))
        volume = math.prod(hi - lo for lo, hi in problem.intervals)
        if value == 1 or abs(value * volume - 1) < _SAME_MASS:
            return []
    return [
        f"initial={start.spec!r} is a flat density, and its value is scaled away. To start at that "
        f"position, give fp.Point({start.spec!r}), or in a run file {{ point = ... }}. For a flat "
        "start, give 1 or fp.Uniform."
    ]


def bare_array(problem: Problem, grid: Grid, sweep: Sweep) -> list[str]:
    """An array that came without its cells is read as values on equal ones."""
    start = problem.start
    if not isinstance(start, np.ndarray):
        return []
    if looks_like_draws(start, problem.intervals[0]):
        return [
            "initial looks like draws, but an array is read as the density in equal cells. To "
            f"start from draws, give fp.Samples(draws). If it is a density, add cells={len(start)}."
        ]
    members = sweep.pick(np.unique([0, sweep.size - 1]))
    with np.errstate(all="ignore"):
        may_be_graded = grid.ndim == 1 and Equation(problem, grid, members).singular_walls
    if not may_be_graded:
        return []
    return [
        "initial is read as the density in equal cells, but beside a wall where the noise vanishes "
        "or the drift is infinite, results come on graded ones. If it is a result's density, give "
        f"initial=solution, or add edges=solution.edges. Otherwise add cells={len(start)}."
    ]
