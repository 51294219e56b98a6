"""Starts, sources and payoffs as masses on the nodes.

What is smooth is sampled. Anything else is shared between the nodes by the weights that would
interpolate from them. That keeps its first moments, so a smooth answer keeps its order.
"""

from functools import reduce

import numpy as np

from fpgpu.arrays import Array, typed
from fpgpu.assembly.terms import Terms
from fpgpu.expressions.intervals import can_jump
from fpgpu.grid.axes import Grid
from fpgpu.grid.differences import CLOSURE
from fpgpu.grid.nodes import Nodes, along_axes
from fpgpu.model.coefficient import Coefficient
from fpgpu.model.starts import Shape, split
from fpgpu.quadrature.panels import Integrands
from fpgpu.stencil.fields import inside, node_axes

_PARTS = 16  # Free: a shape's mass is taken in so many cells for each node, and in twice as many.
_NARROW = 0.25  # Free: a shape that is narrower than so many steps is taken at a few points.
_CELLS_PER_NODE = 9  # Free: about so many, over which anything else is integrated


def shape_masses(shape: Shape, axes: list[Nodes], arguments: list[list[Array]]) -> Array:
    """As (member, *nodes). The `arguments` are by axis, as columns."""
    parts = zip(*(split(shape, given) for given in arguments), strict=True)
    masses = []
    for by_axis in parts:
        lines = [_line(part, axis, *own) for axis, (part, own) in zip(axes, by_axis, strict=True)]
        spread = (
            each.reshape(len(each), *[-1 if at == index else 1 for at in range(len(axes))])
            for index, each in enumerate(lines)
        )
        masses.append(reduce(np.multiply, spread))
    return typed(np.mean(np.broadcast_arrays(*masses), axis=0))


def _line(shape: Shape, axis: Nodes, *arguments: Array) -> Array:
    narrow = np.zeros(1, bool)
    pointed = np.zeros(1)
    if shape.may_be_narrow:
        points, weights, spread = shape.quadrature(*np.broadcast_arrays(*arguments))
        narrow = spread < _NARROW * np.interp(points.mean(axis=1), axis.centres, axis.steps)
        places = np.clip(points, *axis.edges[[0, -1]])
        pointed = (axis.reading(places.ravel()).reshape(-1, *points.shape) @ weights).T
        if narrow.all():
            return pointed

    def through_cells(parts: int) -> Array:
        cells = axis.cells_between(parts)
        masses = shape.masses(cells.edges, cells.walls, *arguments)[:, 1:-1]
        return typed(masses @ axis.reading(cells.centres).T)

    # Mass that is taken at the centre of its cell errs by the square of the width.
    wide = (4 * through_cells(2 * _PARTS) - through_cells(_PARTS)) / 3
    return np.where(narrow[:, None], pointed, wide)


def finer_cells(terms: Terms, most: float = np.inf) -> Grid:
    """Plain cells over which to integrate what the nodes cannot sample."""
    parts = max(round(min(_CELLS_PER_NODE, most / terms.grid.size) ** (1 / terms.grid.ndim)), 1)
    return Grid(tuple(axis.cells_between(parts) for axis in node_axes(terms)))


def from_cells(terms: Terms, masses: Array, cells: Grid) -> Array:
    """The masses of some cells, on the nodes."""
    pairs = zip(node_axes(terms), cells.axes, strict=True)
    return along_axes([axis.reading(own.centres).T for axis, own in pairs], np.asarray(masses))


def term_masses(terms: Terms, term: Coefficient, times: Array) -> Array:
    """As (time, member, *nodes). It is integrated around its jumps and kinks."""
    from scipy.ndimage import maximum_filter

    grid = terms.grid
    points = dict(enumerate(map(inside, node_axes(terms))))
    sampled = terms.sample(term, times, points) * grid.volumes
    if not can_jump(term.watched(terms.problem.axes)):
        return typed(sampled)
    scope = terms.parameters((1, -1)) | {"t": times[:, None]}
    verdict = Integrands([term], terms.problem.axes, scope, 2).suspects(
        [a.edges for a in grid.axes]
    )
    if verdict is None:
        return typed(sampled)
    near = maximum_filter(np.asarray(verdict.jump).any(axis=0), 2 * CLOSURE + 1, mode="wrap")
    cells = finer_cells(terms)
    integrals = Terms(terms.problem, cells, terms.block).masses(term, times)
    return np.where(near, from_cells(terms, integrals, cells), sampled)
