"""Integrals over the cells in which a term is rough. Elsewhere a sample stands for its cell."""

from collections.abc import Iterator, Sequence

import numpy as np

from fpgpu.arrays import Array, along, at
from fpgpu.grid.axes import Grid
from fpgpu.model.coefficient import Coefficient
from fpgpu.quadrature.panels import Integrands, batches, cell_variation, run_starts, widened


def rough_cells(integrands: Integrands, grid: Grid, level: int = 0) -> Array | None:
    """The cells to integrate over, as (row, *cells), or None."""
    verdict = integrands.suspects([axis.edges for axis in grid.axes], cell_variation(level))
    if verdict is None:
        return None
    return np.asarray(verdict.jump | widened(verdict.steep | verdict.pole, level, grid.ndim))


def cell_moments(
    integrands: Integrands,
    term: Coefficient,
    grid: Grid,
    chosen: Array,
    powers: Sequence[tuple[int, ...]],
) -> Iterator[tuple[tuple[Array, Array], Array]]:
    """∫ term·Π ξ^power over the `chosen` cells, by Gauss–Legendre on their panels.

    ξ is the offset from the cell's centre, in widths. Yields an index into (row, flat cell), and
    the integrals there, with the powers on a last axis.
    """
    count = max(map(max, powers)) // 2 + 3
    nodes, weights = np.polynomial.legendre.leggauss(count)
    degrees = np.arange(max(map(max, powers)) + 1)
    for panels in integrands.panels([axis.edges for axis in grid.axes], chosen):
        half = (panels.hi - panels.lo)[..., None] / 2
        lines = panels.lo[..., None] + half * (1 + nodes)
        places = np.unravel_index(panels.cell, grid.shape)
        points = []
        rules = []  # For each axis, as (panel, node, power)
        for index, (axis, place) in enumerate(zip(grid.axes, places, strict=True)):
            points.append(np.expand_dims(lines[index], [1 + at for at in grid.others(index)]))
            offsets = (lines[index] - axis.centres[place, None]) / axis.widths[place, None]
            rules.append(
                np.polynomial.polynomial.polyvander(offsets, degrees[-1])
                * (half[index] * weights)[..., None]
            )
        starts = run_starts(panels.row, panels.cell)
        for rows, picked in batches(integrands, panels, count**grid.ndim):
            values = integrands.values(term, rows[(..., *[None] * grid.ndim)], points)
            values = np.nan_to_num(values, nan=np.nan, posinf=0, neginf=0)  # Right on a pole
            for rule in rules:  # The first axis of nodes becomes the last of powers.
                values = values.reshape(*values.shape[:2], count, -1).swapaxes(2, 3) @ rule
            wanted = np.ravel_multi_index(tuple(np.transpose(powers)), (len(degrees),) * grid.ndim)
            sums = np.add.reduceat(values.reshape(*values.shape[:2], -1)[..., wanted], starts, 1)
            where = picked if integrands.shared else picked[starts]
            yield (where, panels.cell[starts]), sums


def cell_masses(
    integrands: Integrands,
    term: Coefficient,
    grid: Grid,
    samples: Array,
    level: int,
    keep_mean: bool,
) -> Array | None:
    """The integral of `term` over each cell, shaped like its `samples`, or None if those will do.

    With `keep_mean`, what lies off a cell's centre is shared with the neighbour on that side, so
    that a narrow feature keeps its position too.
    """
    chosen = rough_cells(integrands, grid, level)
    if chosen is None:
        return None
    shape = (*integrands.shape, *grid.shape)
    moments = np.zeros((1 + grid.ndim, integrands.rows, grid.size))
    moments[0] = np.broadcast_to(samples * grid.volumes, shape).reshape(-1, grid.size)
    powers = [(0,) * grid.ndim, *map(tuple, np.eye(grid.ndim, dtype=int))]
    for (rows, cells), integrals in cell_moments(integrands, term, grid, chosen, powers):
        moments[:, rows, cells] = np.moveaxis(integrals, -1, 0).reshape(
            len(powers), *np.broadcast_shapes(rows.shape, cells.shape)
        )
    masses, *firsts = moments.reshape(-1, *shape)
    if keep_mean:
        _share_with_neighbours(masses, firsts, grid)
    return np.asarray(masses)


def _share_with_neighbours(masses: Array, firsts: list[Array], grid: Grid) -> None:
    signs = np.sign(masses)
    sizes = np.abs(masses)
    for first, axis, position in zip(firsts, grid.axes, grid.cell_axes, strict=True):
        for side, spacing in ((-1, axis.spacing[:-1]), (1, axis.spacing[1:])):
            # Never more than its share of the cell, so that no sign changes.
            moved = side * signs * first * along(axis.widths / spacing, position)
            moved = signs * np.clip(moved, 0, sizes / grid.ndim)
            if not axis.periodic:
                moved[at(position, -(side > 0))] = 0
            masses += np.roll(moved, side, position) - moved
