"""The derivative of rates that follow the density, for the modes of an operator in the plane.

About a smooth density, the linearised corrected flux is a linear scheme of the same order. It does
not keep the sign, which modes do not have anyway.
"""

import itertools
from typing import Any

import numpy as np

from fpgpu.arrays import Array, along
from fpgpu.flux.chang_cooper import currents
from fpgpu.flux.coefficients import Coefficients
from fpgpu.flux.correlation import frozen_at
from fpgpu.grid.axes import Axis, Grid

_STENCIL_RADIUS = 2  # Derived: a cell's ℓ acts on the fluxes of cells so far away.
_NUDGE = 1e-6  # Free: by which ℓ is moved for a difference
_NEGLIGIBLE = 1e-15  # Free: of the largest density. Cells below it are left as they are.


def _colours(axis: Axis) -> Array:
    """Cells of one colour act on no common cell. Those left over on a ring each get their own."""
    period = 2 * _STENCIL_RADIUS + 1
    cells = np.arange(axis.cells)
    whole = axis.cells - axis.cells % period * axis.periodic
    return np.where(cells < whole, cells % period, cells - whole + period)


def response_matrix(coefficients: Coefficients, grid: Grid, logs: Array) -> Any:
    """Entry (i, j): what cell i gains by the change of rates, for unit mass added to cell j.

    `logs` is ℓ for one member. Many cells are nudged at once (Curtis, Powell and Reid 1974).
    """
    from scipy import sparse

    density = np.exp(logs)

    def gains(nudged: Array) -> Array:
        fluxes = currents(frozen_at(coefficients, grid, logs + _NUDGE * nudged), grid, density)
        across = (along(grid.axes[1].widths, -1), along(grid.axes[0].widths, -2))
        parts = map(np.multiply, map(np.diff, fluxes, (1, 1), grid.cell_axes), across)
        return np.asarray(-np.add(*parts)[0])

    live = density[0] > _NEGLIGIBLE * density.max()
    colours = np.ix_(*map(_colours, grid.axes))
    plain = gains(0 * live)
    entries = []
    for colour in itertools.product(*map(np.unique, colours)):
        nudged = live & (colours[0] == colour[0]) & (colours[1] == colour[1])
        cells = np.nonzero(nudged)
        change = (gains(nudged) - plain) / _NUDGE
        masses = (density[0] * grid.volumes)[cells]
        for offsets in itertools.product(*(_offsets(axis) for axis in grid.axes)):
            if any(offsets):
                moved = [each + offset for each, offset in zip(cells, offsets, strict=True)]
                inside = np.ones(len(masses), bool)
                for index, axis in zip(moved, grid.axes, strict=True):
                    inside &= axis.periodic | ((index >= 0) & (index < axis.cells))
                rows = np.ravel_multi_index(moved, grid.shape, mode="wrap")[inside]
                columns = np.ravel_multi_index(cells, grid.shape)[inside]
                entries.append((change.ravel()[rows] / masses[inside], rows, columns))
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    matrix = sparse.csc_array((values, (rows, columns)), (grid.size, grid.size))
    matrix.eliminate_zeros()
    return matrix - sparse.diags_array(matrix.sum(axis=0))  # So that it moves mass, and makes none


def _offsets(axis: Axis) -> range:
    """The steps to the cells within reach, each of them once."""
    return (
        range(axis.cells)
        if axis.periodic and axis.cells <= 2 * _STENCIL_RADIUS
        else range(-_STENCIL_RADIUS, _STENCIL_RADIUS + 1)
    )
