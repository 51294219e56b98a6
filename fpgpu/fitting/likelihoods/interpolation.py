"""A few members that stand for many rows, by interpolation over conditions, starts and steps."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from fpgpu.arrays import Array
from fpgpu.grid.resampling import Stencil, lagrange_weights, neighbourhoods

POINTS = 4  # Free: of each interpolating polynomial
FEWEST_INTERVALS = 4  # Free: between the nodes of one column
_ALWAYS_EXACT = 12  # Free: a column with no more distinct values than these is not interpolated.
_MOST_INTERPOLATED = 3  # Free: columns. Each multiplies a row's stencil by POINTS.
_MOST_NODES = 2048  # Free: in one interpolation
_DENSE = 4  # Free: indices are dense if they range over at most so many times their number.
_CLOSEST = 1 / 8  # Free: of the mean spacing. Closer nodes would magnify the grid's error.


class Interpolation(NamedTuple):
    """The `nodes` of each column, and for some `rows` the stencil over those nodes."""

    rows: Array
    nodes: dict[str, Array]
    size: int
    stencil: Stencil
    readings: dict[int, Any]  # By level: what was worked out to read the rows, and can serve again

    @property
    def exact(self) -> bool:
        """Whether each row has a node of its own values."""
        return bool(self.stencil.indices.shape[1] == 1)


def cubic(nodes: Array, points: Array, period: float = 0.0) -> Stencil:
    """Interpolation at `points` from the nearest four of the rising `nodes`."""
    count = min(POINTS, len(nodes))
    indices, places = neighbourhoods(
        nodes, np.searchsorted(nodes, points) - count // 2, count, period
    )
    return Stencil(indices, lagrange_weights(places, points))


def evenly_cubic(places: Array, count: int) -> Stencil:
    """The same for the nodes 0, 1, … `count` − 1, which needs no search and no division."""
    first = np.clip(places.astype(np.int64) - 1, 0, count - POINTS)
    gaps = places - first - np.arange(POINTS)[:, None]
    low = gaps[0] * gaps[1]
    high = gaps[2] * gaps[3]
    weights = (gaps[1] * high / -6, gaps[0] * high / 2, low * gaps[3] / -2, low * gaps[2] / 6)
    return Stencil(first[:, None] + np.arange(POINTS), np.stack(weights, axis=1))


def product(outer: Stencil, inner: Stencil, inner_size: int) -> Stencil:
    """The stencil over a flattened table with two axes."""
    rows = len(outer.indices)
    return Stencil(
        (outer.indices[:, :, None] * inner_size + inner.indices[:, None]).reshape(rows, -1),
        (outer.weights[:, :, None] * inner.weights[:, None]).reshape(rows, -1),
    )


def _renumbered(stencil: Stencil) -> tuple[Array, Stencil]:
    """The entries that a stencil uses, and the stencil over those alone."""
    indices = stencil.indices
    if indices.max() < _DENSE * indices.size:  # Then marking them is quicker than sorting.
        marked = np.bincount(indices.ravel()) > 0
        used = np.flatnonzero(marked)
        places = (np.cumsum(marked) - 1)[indices]
    else:
        used, places = np.unique(indices, return_inverse=True)
    return used, Stencil(places.reshape(indices.shape), stencil.weights)


def exactly(indices: Array) -> Stencil:
    """The stencil that picks one entry for each row."""
    return Stencil(indices.reshape(-1, 1), np.ones((indices.size, 1)))


def applied(stencil: Stencil, tables: Array) -> Array:
    """(table, row), from flattened `tables`."""
    from scipy.sparse import csr_array

    rows, count = stencil.indices.shape
    entries = stencil.weights.ravel(), stencil.indices.ravel(), np.arange(rows + 1) * count
    return np.asarray(csr_array(entries, shape=(rows, tables.shape[1])) @ tables.T).T


def distinct_rows(columns: Mapping[str, Array], rows: int) -> tuple[Array, Array]:
    """The first row with each combination of values, and each row's combination."""
    first = np.zeros(1, np.int64)
    combination = np.zeros(rows, np.int64)
    for values in columns.values():
        key = combination * rows + np.unique(values, return_inverse=True)[1]
        _, first, combination = np.unique(key, return_index=True, return_inverse=True)
    return first, combination


def interpolations(
    columns: Mapping[str, Array], rows: int, intervals: Mapping[str, float]
) -> list[Interpolation]:
    """Lattices that cover all rows, with about so many `intervals` along each column."""
    chosen = _interpolating(columns, rows, intervals)
    # Interpolation serves only if it takes fewer nodes than there are distinct rows.
    at_least = max((len(np.unique(each)) for each in columns.values()), default=1)
    if not (chosen and _count(chosen[0]) < at_least):
        first, combination = distinct_rows(columns, rows)
        if not (chosen and _count(chosen[0]) < len(first)):
            chosen = {name: each[first] for name, each in columns.items()}, exactly(combination)
    nodes, stencil = chosen
    if _count(nodes) <= _MOST_NODES:
        return [Interpolation(np.arange(rows), nodes, _count(nodes), stencil, {})]
    order = np.argsort(stencil.indices[:, 0], kind="stable")
    parts = []
    for picked in np.array_split(order, -(-_count(nodes) // _MOST_NODES)):
        used, own = _renumbered(Stencil(stencil.indices[picked], stencil.weights[picked]))
        parts.append(
            Interpolation(
                picked, {name: each[used] for name, each in nodes.items()}, len(used), own, {}
            )
        )
    return parts


def _count(nodes: dict[str, Array]) -> int:
    return max(map(len, nodes.values()), default=1)


def _interpolating(
    columns: Mapping[str, Array], rows: int, intervals: Mapping[str, float]
) -> tuple[dict[str, Array], Stencil] | None:
    stencil = exactly(np.zeros(rows, np.int64))
    nodes = dict[str, Array]()
    for name, values in columns.items():
        line = np.unique(values)
        if len(line) > max(intervals[name] + 1, _ALWAYS_EXACT):
            if stencil.indices.shape[1] > POINTS ** (_MOST_INTERPOLATED - 1):
                return None
            line = spread(line, int(intervals[name]))
            along = cubic(line, values)
        else:
            along = exactly(np.searchsorted(line, values))
        used, stencil = _renumbered(product(stencil, along, len(line)))
        nodes = {key: each[used // len(line)] for key, each in nodes.items()}
        nodes[name] = line[used % len(line)]
    return nodes, stencil


def spread(values: Array, intervals: int) -> Array:
    """Some of the distinct, rising `values`: spaced half by their rank, and half evenly."""
    span = values[-1] - values[0]
    blend = (np.linspace(0, 1, len(values)) + (values - values[0]) / (span or 1)) / 2
    picks = np.interp(np.linspace(0, 1, intervals + 1), blend, np.arange(len(values)))
    kept = [values[0]]
    closest = _CLOSEST * span / intervals
    for value in values[picks.round().astype(int)]:
        if min(value - kept[-1], values[-1] - value) > closest:
            kept.append(value)
    return np.unique([*kept, values[-1]])
