"""The residual and the smoother on the seven-point stencil. Arrays are (member, x, y, z)."""

from typing import Any

from fpgpu.arrays import Array
from fpgpu.backends.cpu.compiler import helper, kernel
from fpgpu.backends.cpu.lanes import FLUSH_SUBNORMALS, swap_float_mode


@helper
def _supply(out: Array, x: Array, rhs: Array, rates: Any, at: int, i: int, j: int) -> None:
    """The right-hand side plus the inflow, for one row along z."""
    down_x, down_y, down_z, up_x, up_y, up_z = rates
    (_, nx, ny, nz) = x.shape
    west = at, (i or nx) - 1, j
    east = at, (i + 1) % nx, j
    south = at, i, (j or ny) - 1
    north = at, i, (j + 1) % ny
    given = rhs[at, i, j]
    for k in range(nz):
        out[k] = given[k]
    for speeds, masses in (
        (up_x[west], x[west]),
        (down_x[east], x[east]),
        (up_y[south], x[south]),
        (down_y[north], x[north]),
    ):
        for k in range(nz):
            out[k] += speeds[k] * masses[k]
    own = x[at, i, j]
    rising = up_z[at, i, j]
    falling = down_z[at, i, j]
    for k in range(nz - 1):
        out[k] += falling[k + 1] * own[k + 1]
    for k in range(nz - 1):
        out[k + 1] += rising[k] * own[k]
    out[0] += rising[nz - 1] * own[nz - 1]
    out[nz - 1] += falling[0] * own[0]


@kernel
def box_residual(out: Array, x: Array, rhs: Array, rates: Any, diagonal: Array) -> None:
    """As `linalg.multigrid.smoother.residual`."""
    mode = swap_float_mode(FLUSH_SUBNORMALS)
    for at in range(x.shape[0]):
        for i in range(x.shape[1]):
            for j in range(x.shape[2]):
                row = out[at, i, j]
                own = x[at, i, j]
                outflow = diagonal[at, i, j]
                _supply(row, x, rhs, rates, at, i, j)
                for k in range(len(row)):
                    row[k] -= outflow[k] * own[k]
    swap_float_mode(mode)


@kernel
def smooth_box(
    x: Array, rhs: Array, rates: Any, diagonal: Array, colours: Any, sweeps: int, row: Array
) -> None:
    """As `linalg.multigrid.smoother.smooth`. `colours` ends with their number. `row` is scratch."""
    mode = swap_float_mode(FLUSH_SUBNORMALS)
    along_x, along_y, along_z, count = colours
    for at in range(x.shape[0]):
        for done in range(sweeps * count):
            for i in range(x.shape[1]):
                for j in range(x.shape[2]):
                    colour = (done - along_x[i] - along_y[j]) % count
                    own = x[at, i, j]
                    outflow = diagonal[at, i, j]
                    _supply(row, x, rhs, rates, at, i, j)
                    for k in range(len(row)):
                        own[k] = row[k] / outflow[k] if along_z[k] == colour else own[k]
    swap_float_mode(mode)
