"""Values and masses on one grid, from those on any other. Beyond its ends they are zero."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fpgpu.arrays import Array, along, at, typed
from fpgpu.grid.axes import Axis, Grid

_POINTS = 8  # Free: of an interpolating polynomial. Its error is then far below that of the scheme.
MASS_DEFECT = 2e-3  # Free: centre values carry a density if their sum gives its mass to this share.
_MOST_ENTRIES = 2**15  # Free: up to these, a dense matrix interpolates sooner than a stencil.
_COINCIDENT = 1e-9  # Free: points this close, in spacings, are the same.


class Stencil(NamedTuple):
    """out[i] = Σ_k weights[i, k] · values[indices[i, k]]"""

    indices: Array
    weights: Array


def transfer(stencils: tuple[Stencil, ...], values: Array) -> Array:
    """Apply one stencil along each cell axis."""
    for axis, (indices, weights) in enumerate(stencils, -len(stencils)):
        if indices.shape[1] == 1 and (weights == 1).all():
            values = values.take(indices[:, 0], axis)
            continue
        terms = (
            values.take(indices[:, k], axis) * along(weights[:, k], axis)
            for k in range(indices.shape[1])
        )
        values = sum(terms, next(terms))
    return values


def lagrange_weights(nodes: Array, points: Array) -> Array:
    """Weights that evaluate the polynomial through each row of `nodes` at that row's point."""
    columns = np.ascontiguousarray(nodes.T)
    offsets = points - columns
    weights = np.ones(columns.shape)
    for k in range(len(columns)):
        for other in set(range(len(columns))) - {k}:
            weights[k] *= offsets[other] / (columns[k] - columns[other])
    return np.ascontiguousarray(weights.T)


def neighbourhoods(nodes: Array, first: Array, count: int, period: float) -> tuple[Array, Array]:
    """The indices and positions of `count` nodes from each `first` on.

    They wrap around if there is a `period`, and are otherwise moved to fit.
    """
    if not period:
        first = np.clip(first, 0, len(nodes) - count)
    turns, indices = np.divmod(first[:, None] + np.arange(count), len(nodes))
    return indices, nodes[indices] + turns * period


@lru_cache(maxsize=16)
def _interpolation(source: Axis, target: Axis, on_edges: bool, points: int) -> Stencil:
    nodes, wanted = (each.edges if on_edges else each.centres for each in (source, target))
    above = np.clip(np.searchsorted(nodes, wanted), 1, len(nodes) - 1)
    spacing = nodes[above] - nodes[above - 1]
    nearest = above - (wanted - nodes[above - 1] < spacing / 2)
    slack = _COINCIDENT * spacing + 8 * np.spacing(np.abs(wanted))
    if (np.abs(nodes[nearest] - wanted) <= slack).all():
        return Stencil(nearest[:, None], np.ones((len(wanted), 1)))
    count = min(points, len(nodes))
    period = source.length * (source.periodic and not on_edges)
    indices, places = neighbourhoods(nodes, above - count // 2, count, period)
    inside = (wanted >= source.edges[0] - slack) & (wanted <= source.edges[-1] + slack)
    return Stencil(indices, np.where(inside[:, None], lagrange_weights(places, wanted), 0.0))


@lru_cache(maxsize=16)
def shared_points(source: Axis, target: Axis, on_edges: bool = False) -> slice | None:
    """The source's centres, or edges, that are the target's too, if all of those are."""
    indices = _interpolation(source, target, on_edges, _POINTS).indices
    step = source.cells // target.cells
    if indices.shape[1] > 1 or not step or (np.diff(indices[:, 0]) != step).any():
        return None
    return slice(int(indices[0, 0]), int(indices[-1, 0]) + 1, step)


@lru_cache(maxsize=4)
def _matrix(source: Axis, target: Axis, on_edges: bool, points: int) -> Array:
    (indices, weights) = _interpolation(source, target, on_edges, points)
    matrix = np.zeros((source.cells + on_edges, len(indices)))
    np.add.at(matrix, (indices, np.arange(len(indices))[:, None]), weights)
    return matrix


def interpolate(
    values: Array, source: Grid, target: Grid, face_axis: int | None = None, points: int = _POINTS
) -> Array:
    """Values at the target's centres, or on one axis at its edges. Shared points are copied."""
    if source is target:
        return values
    if (
        source.ndim == 1
        and source.size * target.size <= _MOST_ENTRIES
        and type(values) is np.ndarray
        and not shared_points(source.axes[0], target.axes[0], face_axis == 0)
    ):
        return typed(values @ _matrix(source.axes[0], target.axes[0], face_axis == 0, points))
    pairs = enumerate(zip(source.axes, target.axes, strict=True))
    stencils = tuple(_interpolation(a, b, index == face_axis, points) for index, (a, b) in pairs)
    return transfer(stencils, values)


def regroup(masses: Array, source: Grid, target: Grid, sloped: bool = False) -> Array:
    """The masses in the target's cells.

    Each of the source's is spread over its own cell: evenly, or `sloped` as its neighbours suggest.
    """
    for old, new, position in zip(source.axes, target.axes, source.cell_axes, strict=True):
        if old is new:
            continue
        cuts = np.union1d(np.clip(old.edges, new.edges[0], new.edges[-1]), new.edges)
        middles = (cuts[1:] + cuts[:-1]) / 2
        cell = np.clip(np.searchsorted(old.edges, middles) - 1, 0, old.cells - 1)
        inside = (middles >= old.edges[0]) & (middles <= old.edges[-1])
        shares = inside * np.diff(cuts) / old.widths[cell]
        pieces = masses[at(position, cell)] * along(shares, position)
        if sloped:
            moments = inside * np.diff(cuts) * (middles - old.centres[cell])
            slopes = _limited_slopes(masses / along(old.widths, position), old, position)
            pieces = pieces + slopes[at(position, cell)] * along(moments, position)
        masses = np.add.reduceat(pieces, np.searchsorted(cuts, new.edges[:-1]), position)
    return masses


def _limited_slopes(values: Array, axis: Axis, position: int) -> Array:
    """The harmonic mean of the slopes on both sides, which keeps the sign (van Leer, 1974)."""
    rises = values[at(position, slice(1, None))] - values[at(position, slice(-1))]
    sides = rises / along(np.diff(axis.centres), position)
    faces = np.arange(axis.cells)
    below = sides[at(position, np.maximum(faces - 1, 0))]
    above = sides[at(position, np.minimum(faces, axis.cells - 2))]
    is_inner = along((faces > 0) & (faces < axis.cells - 1), position)
    return np.where((below * above > 0) & is_inner, 2 * below * above / (below + above), 0.0)
