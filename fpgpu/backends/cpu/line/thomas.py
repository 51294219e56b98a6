"""`linalg.tridiagonal.thomas` as kernels, for the reference loops. Arrays are (cell, member)."""

from fpgpu.arrays import Array
from fpgpu.backends.cpu.compiler import kernel


@kernel
def line_pivots(inverse: Array, sinking: Array, down: Array, up: Array, sink: Array) -> None:
    """The reciprocals of the pivots. `sinking` is a row of zeros to work in."""
    for cell in range(len(sink)):
        for member in range(len(sinking)):
            excess = sink[cell, member] + down[cell, member] * sinking[member]
            inverse[cell, member] = 1 / (excess + up[cell, member])
            sinking[member] = excess * inverse[cell, member]


@kernel
def line_substitution(x: Array, inverse: Array, from_below: Array, from_above: Array) -> None:
    """Solve in place. Row i of the last two joins the cells i and i + 1."""
    cells, members = x.shape
    if members == 1:  # The value that is carried along then stays in a register.
        carried = x[0, 0] = x[0, 0] * inverse[0, 0]
        for cell in range(1, cells):
            pivot = inverse[cell, 0]
            carried = x[cell, 0] = x[cell, 0] * pivot + from_below[cell - 1, 0] * pivot * carried
        for cell in range(cells - 2, -1, -1):
            carried = x[cell, 0] = x[cell, 0] + from_above[cell, 0] * inverse[cell, 0] * carried
        return
    for member in range(members):
        x[0, member] *= inverse[0, member]
    for cell in range(1, cells):
        for member in range(members):
            arriving = from_below[cell - 1, member] * x[cell - 1, member]
            x[cell, member] = (x[cell, member] + arriving) * inverse[cell, member]
    for cell in range(cells - 2, -1, -1):
        for member in range(members):
            arriving = from_above[cell, member] * x[cell + 1, member]
            x[cell, member] += arriving * inverse[cell, member]
