"""Richardson estimates of the discretisation error, from a second solve on the coarse grid."""

import numpy as np

from fpgpu.arrays import Array
from fpgpu.cycles import transfers
from fpgpu.cycles.transfers import Stencil
from fpgpu.discretization.coefficients import Coefficients
from fpgpu.discretization.grid import Axis, Grid
from fpgpu.tasks.accuracy import transport, weighted

FEWEST_CELLS = 12


def _at_coarse_centres(axis: Axis) -> Stencil:
    """Masses from the fine density at the coarse centres. On equal cells this is injection."""
    coarse = axis.coarse
    around = axis.coarse_faces[:-1, None] + np.arange(3)
    around -= np.maximum(around[:, -1:] - (axis.cells - 1), 0)
    weights = transfers.lagrange_weights(axis.centres[around], coarse.centres)
    weights *= coarse.widths[:, None] / axis.widths[around]
    used = np.abs(weights).max(axis=0) > 1e-9
    return Stencil(around[:, used], weights[:, used])


def _added_diffusion(advection: Array, diffusion: Array) -> Array:
    """What Chang–Cooper adds: O(h²) where diffusion rules, and O(h) where drift does."""
    half = advection / 2
    added = half / np.tanh(half / diffusion) - diffusion
    return np.where(half < 1e-3 * diffusion, half * half / (3 * diffusion), added)


def space_error(fine: Array, coarse: Array, grid: Grid, coefficients: Coefficients) -> Array:
    """The fine masses' signed error from the grid, in each coarse cell.

    Both are shaped (member, output, *cells).
    """
    sums = [[weighted(term, fine) for term in pair] for pair in transport(coefficients, grid)]
    on_fine, on_coarse = (sum(_added_diffusion(k * a, d) for a, d in sums) for k in (1, 3))
    growth = np.clip(np.nan_to_num(np.divide(on_coarse, on_fine), nan=9), 3, 9)
    gap = coarse - transfers.transfer(tuple(map(_at_coarse_centres, grid.axes)), fine)
    return np.asarray(gap / (growth - 1).reshape(*growth.shape, *[1] * grid.ndim))


def worst(error: Array, size: Array) -> Array:
    """Each member's largest L1 norm over the outputs, relative to its mass."""
    return np.asarray((np.abs(error).reshape(*error.shape[:2], -1).sum(axis=2) / size).max(axis=1))
