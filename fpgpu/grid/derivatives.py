"""A function and its first two derivatives at any places, from its values at the centres."""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from fpgpu.arrays import Array, typed
from fpgpu.grid.axes import Axis
from fpgpu.grid.resampling import neighbourhoods

_POINTS = 7  # Free: of the polynomial, around the nearest centre
_MANY_PLACES = 1000  # Free: from so many on, a sparse matrix is worth building.
_ORDERS = 3  # Derived: the value, the slope and the curvature


class Weights(NamedTuple):
    """For places shaped (row, place): the cells that each reads, as (row, place, point).

    `table` has a further last axis, for each derivative and then for the highest difference.
    """

    cells: Array
    table: Array
    matrix: Any = None  # The same for one row of many places, as a sparse matrix


def weights(axis: Axis, places: Array, stride: int = 1) -> Weights:
    """From every `stride`-th centre. A single row of places serves all members."""
    return _weights(axis, places.tobytes(), len(places), stride)


@lru_cache(maxsize=6)  # Each block of a sweep asks again, on each level.
def _weights(axis: Axis, packed: bytes, rows: int, stride: int) -> Weights:
    places = np.frombuffer(packed)
    count = min(_POINTS, axis.cells)
    stride = min(stride, axis.cells // count)
    nearest = np.clip(np.searchsorted(axis.edges, places) - 1, 0, axis.cells - 1)
    period = axis.length * axis.periodic
    first = nearest - count // 2 * stride
    around = neighbourhoods(axis.centres, first, (count - 1) * stride + 1, period)
    cells, nodes = (each[:, ::stride] for each in around)
    unit = axis.widths[nearest]
    offsets = np.ascontiguousarray((nodes.T - places) / unit)
    # Each of Lagrange's polynomials is a product of factors (s − offset), here up to s².
    powers = np.zeros((_ORDERS, *offsets.shape))
    powers[0] = 1
    divisors = np.ones(offsets.shape)
    for k, offset in enumerate(offsets):
        kept = powers[:, k].copy()
        for order in reversed(range(_ORDERS)):
            powers[order] *= -offset
            powers[order] += powers[order - 1] if order else 0
        powers[:, k] = kept
        gaps = offsets - offset
        gaps[k] = 1
        divisors *= gaps
    table = [math.factorial(k) * powers[k] / unit**k for k in range(_ORDERS)]
    table.append(np.full(offsets.shape, math.factorial(count - 1)))
    stacked = (np.array(table) / divisors).T
    found = Weights(cells.reshape(rows, -1, count), stacked.reshape(rows, -1, count, _ORDERS + 1))
    if rows > 1 or len(places) < _MANY_PLACES:
        return found
    from scipy import sparse

    entries = np.moveaxis(stacked, -1, 0).ravel()
    indices = np.tile(cells.ravel(), _ORDERS + 1).astype(np.int32)
    starts = np.arange(0, entries.size + 1, count, dtype=np.int32)
    matrix = sparse.csr_array((entries, indices, starts), (len(starts) - 1, axis.cells))
    return found._replace(matrix=matrix)


def derivatives(values: Array, found: Weights, may_be_steep: bool) -> Array:
    """The value, the slope, the curvature and the highest difference, along the last axis.

    They come on a new first axis. If the values `may_be_steep`, each place takes the polynomial
    through their logarithms where that is the smoother.
    """
    plain = _applied(values, found)
    if not may_be_steep:
        return plain
    with np.errstate(all="ignore"):
        log, slope, curvature, difference = _applied(np.log(values), found)
        steep = np.exp(log) * np.array([1 + 0 * log, slope, curvature + slope * slope, difference])
    is_smoother = np.abs(difference) < np.abs(plain[-1] / plain[0])
    return np.where(is_smoother | ((plain[0] <= 0) & np.isfinite(log)), steep, plain)


def _applied(values: Array, found: Weights) -> Array:
    if len(found.cells) > 1:
        rows = [
            _applied(values[at % len(values)], Weights(a[None], b[None]))
            for at, (a, b) in enumerate(zip(found.cells, found.table, strict=True))
        ]
        return np.stack(rows, axis=1)
    lines = values.reshape(-1, values.shape[-1])
    if found.matrix is not None:
        by_order = (found.matrix @ lines.T).reshape(_ORDERS + 1, -1, len(lines))
        return typed(by_order.swapaxes(1, 2).reshape(_ORDERS + 1, *values.shape[:-1], -1))
    sums = np.matmul(lines.T[found.cells[0]].swapaxes(1, 2), found.table[0])
    return typed(sums.T.reshape(_ORDERS + 1, *values.shape[:-1], -1))
