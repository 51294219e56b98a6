"""How far a density is from smooth on its grid."""

from functools import lru_cache

import numpy as np

from fpgpu.arrays import Array, along, at
from fpgpu.discretization.grid import Axis, Grid


@lru_cache(maxsize=2)
def roughness_weights(axis: Axis) -> Array:
    """Rows (below, own, above) of each inner cell's second difference, times its width."""
    below, above = axis.spacing[1:-2], axis.spacing[2:-1]
    weights = np.stack([above / (below + above), -np.ones_like(below), below / (below + above)])
    return np.asarray(2 * weights * axis.widths[1:-1])


def roughness(density: Array, grid: Grid) -> Array:
    """The L1 norm of the second difference along the roughest axis, for each leading index.

    For a Gaussian of mass 1 this is about (h/std)².
    """
    worst = np.zeros(density.shape[: -grid.ndim])
    for position, axis in zip(grid.cell_axes, grid.axes, strict=True):
        below, own, above = (along(row, position) for row in roughness_weights(axis))
        second = below * density[at(position, slice(-2))]
        second += own * density[at(position, slice(1, -1))]
        second += above * density[at(position, slice(2, None))]
        across = np.abs(second, out=second).sum(axis=position)
        for other in grid.axes:
            if other is not axis:
                across = across @ other.widths
        worst = np.maximum(worst, across)
    return worst
