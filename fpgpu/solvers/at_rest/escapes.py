"""The mass that never exits: it tends to a wall that it cannot reach, or wanders off."""

import numpy as np

from fpgpu.arrays import Array
from fpgpu.assembly.equation import Equation
from fpgpu.assembly.jumps import as_diffusion
from fpgpu.assembly.terms import HOST, NO_TIME
from fpgpu.errors import FpgpuError
from fpgpu.grid.axes import Axis, Grid
from fpgpu.model.walls import Absorbing

_FAR = np.geomspace(1e3, 1e9, 1025)  # Free: in windows, where the terms show how they go on
_SLACK = 2e-3  # Free: a power this close to a critical one is taken to be on it.


def attracting_walls(equation: Equation) -> Array:
    """Which walls, (member, wall), draw mass in for ever without its reaching them.

    A loss takes that mass instead, if there is one.
    """
    attracting = np.zeros((len(equation.block), len(equation.grid.exits)), bool)
    for wall in equation.singular_walls if equation.problem.loss is None else ():
        if equation.grid.walls[wall].leaks and (boundary := equation.boundary_class(wall)):
            along_wall = (boundary.attracting & ~boundary.reachable)[0]
            attracting[:, wall] = along_wall.reshape(len(along_wall), -1).all(axis=1)
    return attracting


def finite_end(equation: Equation) -> float:
    return next(end for end in equation.problem.intervals[0] if np.isfinite(end))


def wanders(equation: Equation) -> Array:
    """The members on a half line that take for ever, on average, to come back from far out."""
    return _far_power(equation) > -1 - _SLACK


def may_never_return(equation: Equation) -> Array:
    """Those of them that need not come back at all. In the plane, any member is taken to."""
    problem = equation.problem
    is_open_plane = problem.dimensions > 1 and problem.unbounded and not problem.loss_term
    return (_far_power(equation) > 1 + _SLACK) | is_open_plane


def _far_power(equation: Equation) -> Array:
    """The power of the distance as which the density at rest would go, on a half line."""
    problem = equation.problem
    confined = np.full(len(equation.block), -np.inf)
    if not problem.unbounded or problem.dimensions > 1 or problem.loss_term:
        return confined
    if problem.region_terms and np.isinf(problem.intervals[0]).all():
        return confined
    (axis,) = equation.grid.axes
    outward = 1 if np.isinf(problem.intervals[0][1]) else -1
    far = Axis((finite_end(equation) + outward * axis.length * _FAR)[::outward], axis.walls)
    probe = equation.changed(grid=Grid((far,)), sampler=HOST, integrates_faces=False)
    try:
        velocity, diffusion = probe.faces(0)
        added = as_diffusion(probe, NO_TIME, probe.scope(NO_TIME, {0: far.drift_points}))
    except FpgpuError:  # Terms that grow so quickly leave no doubt, and a pilot will say so.
        return confined
    rises = (velocity + added[0]) * far.spacing / (diffusion + added[1])
    power = outward * rises[0, :, 1:-1].sum(axis=1) / np.log(_FAR[-1] / _FAR[0])
    return np.where(added[2][0].all(axis=1), confined, power)


def with_open_end(equation: Equation) -> Equation:
    """The same with a window that lets go of whatever reaches a far end."""
    axes = []
    for axis, ends in zip(equation.grid.axes, equation.problem.intervals, strict=True):
        lower, upper = (Absorbing() if np.isinf(ends[at]) else axis.walls[at] for at in (0, 1))
        axes.append(Axis(axis.edges, (lower, upper), axis.stretch))
    return equation.on(Grid(tuple(axes)), equation.scheme.level)
