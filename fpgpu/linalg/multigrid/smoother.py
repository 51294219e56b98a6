"""The residual, and red-black Gauss–Seidel smoothing."""

import numpy as np

from fpgpu.arrays import Array
from fpgpu.flux.generator import Generator
from fpgpu.grid.axes import Grid


def colouring(grid: Grid) -> tuple[list[Array], int]:
    """A colour for each index on each axis, and their number.

    A cell's colour is the sum over its axes, modulo that number. A ring with an odd count
    needs a third colour for its last cell, which would otherwise match its neighbour.
    """
    colours = [np.arange(axis.cells, dtype=np.int32) % 2 for axis in grid.axes]
    for line, axis in zip(colours, grid.axes, strict=True):
        if axis.periodic and axis.cells % 2:
            line[-1] = 2
    return colours, max(2, *(int(line[-1]) + 1 for line in colours))


def _inflow(system: Generator, x: Array) -> Array:
    total = np.zeros_like(x)
    for axis, down, up in zip(system.cell_axes, system.down, system.up, strict=True):
        total += np.roll(up * x, 1, axis)
        total += np.roll(down * x, -1, axis)
    return total


def residual(system: Generator, diagonal: Array, x: Array, rhs: Array) -> Array:
    """rhs − A x."""
    return np.asarray(rhs + _inflow(system, x) - diagonal * x)


def smooth(
    system: Generator, diagonal: Array, grid: Grid, x: Array, rhs: Array, sweeps: int
) -> None:
    """x ← (rhs + inflow)/diagonal in place, one colour after the other."""
    lines, count = colouring(grid)
    colours = sum(np.ix_(*lines)) % count
    for _ in range(sweeps):
        for colour in range(count):
            np.divide(rhs + _inflow(system, x), diagonal, out=x, where=colours == colour)
