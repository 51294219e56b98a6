"""The nodes of the stencil of high order. They are graded as the cells of some other axis are."""

import math
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from fpgpu.arrays import Array, frozen, typed
from fpgpu.grid.axes import Axis
from fpgpu.grid.differences import differences
from fpgpu.grid.resampling import lagrange_weights, neighbourhoods

_POINTS = 8  # Free: of an interpolating polynomial, which is then of higher order than the stencil


class Nodes(Axis):
    """An axis whose `centres` are the nodes, and whose `widths` are their weights in a quadrature.

    So sums over it are as accurate as the stencil. The nodes are evenly spaced in the index of the
    `base` axis's edges, over its `span`. `steps` is the slope of x in their own index, and `bends`
    the slope of its logarithm.
    """

    def __init__(self, base: Axis, count: int, span: tuple[float, float] | None = None) -> None:
        self.base = base
        self.span = span or (0.0, float(base.cells))
        self._stride = (self.span[1] - self.span[0]) / (count - (not base.periodic))
        index = self.span[0] + self._stride * (np.arange(count) + base.periodic / 2)
        curve = _curve(base)
        between = np.clip(np.append(index, index[-1] + self._stride) - self._stride / 2, *self.span)
        edges = curve(between)
        if span is None:
            edges[[0, -1]] = base.edges[[0, -1]]
        super().__init__(edges, base.walls, base.stretch)
        self.differences = differences(count, base.periodic)
        self.centres = frozen(np.clip(curve(index), edges[0], edges[-1]))
        self.steps = frozen(curve(index, 1) * self._stride)
        self.bends = frozen(curve(index, 2) * self._stride**2 / self.steps)
        self.widths = frozen(self.differences.weights * self.steps)

    @cached_property
    def own_moments(self) -> tuple[Array, Array | float]:
        """On a ring x jumps at the seam, so it is integrated against each node's polynomials."""
        if not self.periodic:
            return self.centres, 0.0
        knots = np.concatenate([self.edges[:1], self.centres, self.edges[-1:]])
        abscissas, weights = np.polynomial.legendre.leggauss(_POINTS)
        halves = np.diff(knots)[:, None] / 2
        places = (knots[:-1, None] + halves * (1 + abscissas)).ravel()
        shares = self.reading(places) * (halves * weights).ravel()
        shares /= shares.sum(axis=1, keepdims=True)
        means = shares @ places
        return means, np.vecdot(shares, np.square(places - means[:, None]))

    def extended(self, open_ends: Array, share: float) -> tuple["Nodes", int]:
        """The same nodes with more at the open ends, and how many come before them."""
        if not open_ends.any():
            return self, 0
        below, above = (math.ceil(share * self.cells) * bool(each) for each in open_ends)
        span = self.span[0] - below * self._stride, self.span[1] + above * self._stride
        return Nodes(self.base, self.cells + below + above, span), below

    def finer_than(self, other: "Nodes") -> float:
        """How many of its steps make one of the other's, on the same base."""
        return other._stride / self._stride

    def across(self, wider: Axis) -> "Nodes":
        """The same nodes, and more as far as an axis goes that holds the base's cells."""
        if wider.cells == self.base.cells:
            return self
        first = int(np.searchsorted(wider.edges, self.base.edges[0]))
        last = first + self.base.cells
        below, above = (math.ceil(each / self._stride) for each in (first, wider.cells - last))
        span = first - below * self._stride, last + above * self._stride
        return Nodes(wider, self.cells + below + above, span)

    def cells_between(self, parts: int) -> Axis:
        """A plain axis with so many cells for each node."""
        edges = _curve(self.base)(np.linspace(*self.span, parts * self.cells + 1))
        edges[[0, -1]] = self.edges[[0, -1]]
        return Axis(edges, self.walls, self.stretch)

    def reading(self, places: Array) -> Array:
        """The matrix that interpolates from the nodes, as (node, place). It is 0 beyond them."""
        first = np.searchsorted(self.centres, places) - _POINTS // 2
        indices, near = neighbourhoods(self.centres, first, _POINTS, self.length * self.periodic)
        matrix = np.zeros((self.cells, len(places)))
        matrix[indices, np.arange(len(places))[:, None]] = lagrange_weights(near, places)
        return typed(matrix * ((places >= self.edges[0]) & (places <= self.edges[-1])))


@lru_cache(maxsize=16)
def nodes_on(base: Axis, count: int) -> Nodes:
    """Each member of a sweep asks again."""
    return Nodes(base, count)


@lru_cache(maxsize=16)
def _curve(base: Axis) -> Any:
    """The position as a smooth function of the index of the edges. It takes a derivative too."""
    from scipy.interpolate import CubicSpline

    if np.allclose(base.widths, base.length / base.cells, 1e-9, 0):
        return CubicSpline([0, base.cells], base.edges[[0, -1]])  # A straight line
    return CubicSpline(np.arange(base.cells + 1), base.edges)


def along_axes(matrices: list[Array], values: Array) -> Array:
    """The values times one matrix along each of their last axes, by its first index."""
    for position, matrix in enumerate(matrices, -len(matrices)):
        values = (values.swapaxes(position, -1) @ matrix).swapaxes(position, -1)
    return np.ascontiguousarray(values)
