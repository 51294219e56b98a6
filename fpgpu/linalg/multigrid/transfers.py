"""Restriction and prolongation between a grid and the one three times coarser.

Both are tables of indices and weights, one for each axis. They act on masses, so the
weights carry the cell widths that turn masses into densities and back. Injection and the
quadratic prolongation are those of Butt (2020), section 4.
"""

import numpy as np

from fpgpu.arrays import Array
from fpgpu.grid.axes import Axis
from fpgpu.grid.resampling import Stencil, lagrange_weights


def injection(axis: Axis) -> Stencil:
    """The density in the middle one of three cells."""
    middle = axis.coarse_faces[:-1] + 1
    return Stencil(middle[:, None], (axis.coarse.widths / axis.widths[middle])[:, None])


def aggregation(axis: Axis) -> Stencil:
    """The mean density of the fine cells in a coarse one, which is the sum of their masses."""
    first = axis.coarse_faces[:-1, None]
    beyond = axis.coarse_faces[1:, None]
    indices = first + np.arange((beyond - first).max())
    return Stencil(np.minimum(indices, beyond - 1), (indices < beyond) * 1.0)


RESTRICTIONS = {"injection": injection, "mean": aggregation}


def quadratic(axis: Axis) -> Stencil:
    """The parabola through the three nearest coarse densities."""
    coarse = axis.coarse
    middle = np.repeat(np.arange(coarse.cells), np.diff(axis.coarse_faces))
    if not axis.periodic:
        middle = np.clip(middle, 1, coarse.cells - 2)
    around = middle[:, None] + np.arange(-1, 2)
    return _on_masses(axis, around, lagrange_weights(coarse.nodes[around + 1], axis.centres))


def linear(axis: Axis) -> Stencil:
    """The line between the two nearest coarse densities: zero at an absorbing wall, else flat."""
    coarse = axis.coarse
    around = np.searchsorted(coarse.centres, axis.centres)[:, None] + np.arange(-1, 1)
    weights = lagrange_weights(coarse.nodes[around + 1], axis.centres)
    if not axis.periodic:
        for wall, beyond in zip(axis.walls, (-1, coarse.cells), strict=True):
            weights[around == beyond] *= not wall.vanishes
        around = np.clip(around, 0, coarse.cells - 1)
    return _on_masses(axis, around, weights)


def _on_masses(axis: Axis, indices: Array, weights: Array) -> Stencil:
    indices = indices % axis.coarse.cells
    return Stencil(indices, weights * axis.widths[:, None] / axis.coarse.widths[indices])
