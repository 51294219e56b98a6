"""Whether the stencil may stand for an equation, and what its samples could have passed over."""

import numpy as np

from fpgpu.arrays import Array, at
from fpgpu.assembly.equation import PROBES, Equation
from fpgpu.assembly.terms import NO_TIME
from fpgpu.expressions.intervals import Verdict
from fpgpu.job.job import Solved
from fpgpu.quadrature.panels import Integrands
from fpgpu.quadrature.rough_faces import off_walls
from fpgpu.quantities import declared as q
from fpgpu.stencil.equation import NodalEquation

_WALL_NODES = 3  # Free: at a singular wall, the mass of so many nodes counts as error.


def has_stencil(equation: Equation) -> bool:
    """Whether the stencil has a term for everything in the problem."""
    problem = equation.problem
    grid = equation.grid
    if problem.state_names or not problem.is_stencil:
        return False
    if any(axis.heavy_ends for axis in grid.axes):
        return False
    is_partial = any(wall.feeds or wall.leaks != wall.vanishes for wall in grid.walls)
    return not (problem.correlation_term and is_partial)


def roughness(equation: NodalEquation) -> Verdict:
    """Whether some term has a jump, a steep feature or a pole inside the domain, for any member."""
    problem = equation.problem
    plain = equation.plain
    times = PROBES * equation.scheme.horizon if problem.operator_varies else NO_TIME
    found = []
    for index, axis in enumerate(plain.grid.axes):
        if verdict := plain.lines(index, times).suspects([axis.edges]):
            poles = verdict.pole if axis.periodic else off_walls(verdict.pole)
            found.append(verdict._replace(pole=poles))
    others = [problem.loss_term, problem.correlation_term, *problem.drifts, *problem.wall_terms]
    # Along its own axis a drift has been looked at, and a callable costs too much in all of them.
    terms = [a for a in others if a and not (a.is_callable and a in problem.drifts)]
    scope = plain.parameters((1, -1)) | {"t": times[:, None]}
    edges = [axis.edges for axis in plain.grid.axes]
    if verdict := Integrands(terms, problem.axes, scope, 2).suspects(edges):
        inner = (..., *[slice(1, -1)] * len(edges))
        found.append(verdict._replace(pole=verdict.pole[inner]))
    return Verdict(*(any(np.any(each[kind]) for each in found) for kind in range(3)))


def at_singular_walls(solved: Solved) -> Array:
    """The share of each member's mass beside walls at which it need not be smooth."""
    equation, answer = solved
    grid = equation.grid
    walls = equation.singular_walls
    held = [answer[each] for each in (q.DENSITY, q.OCCUPATION) if each in answer]
    if not walls or not held or any(grid.walls[wall].leaks for wall in walls):
        return np.full(1, np.inf if walls else 0.0)
    masses = np.abs(held[0]) * grid.volumes
    beside = np.zeros(grid.shape)
    for wall in walls:
        (_, position, end) = grid.beside(wall)
        beside[at(position, slice(-_WALL_NODES, None) if end else slice(_WALL_NODES))] = 1
    shares = (masses * beside).sum(axis=grid.cell_axes) / masses.sum(axis=grid.cell_axes)
    return np.asarray(shares.reshape(len(shares), -1).max(axis=1))


def by_axis(solved: Solved) -> Array:
    """How large the sixth differences of the density are along each axis, or 1 if there is none."""
    equation, answer = solved
    grid = equation.grid
    if q.DENSITY not in answer:
        return np.ones(grid.ndim)
    masses = answer[q.DENSITY] * grid.volumes
    scale = np.abs(masses).sum(axis=grid.cell_axes, keepdims=True)
    density = np.nan_to_num(answer[q.DENSITY] / scale)
    sizes = []
    for position in grid.cell_axes:
        volumes = grid.volumes[at(position, slice(3, -3))]
        sizes.append((np.abs(np.diff(density, 6, position)) * volumes).sum(grid.cell_axes).max())
    return np.asarray(np.maximum(sizes, np.finfo(float).tiny))
