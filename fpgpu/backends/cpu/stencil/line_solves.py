"""Tridiagonal solves on all lines of the plane, and the factored corrections that use them.

Lines along x lie side by side in memory, and are solved as vectors. Lines along y are taken four at
a time, so that their recurrences hide each other's latency. Rings take the general way on both.
"""

from typing import Any

import numpy as np

from fpgpu.arrays import Array
from fpgpu.backends.cpu.compiler import helper, kernel
from fpgpu.backends.cpu.lanes import FLUSH_SUBNORMALS, swap_float_mode
from fpgpu.backends.cpu.stencil.v_cycle import residual_of
from fpgpu.backends.fused import Lines
from fpgpu.linalg.multigrid.factorisation import (
    GOING,
    MOST_CORRECTIONS,
    SOLVED,
    TOO_SLOW,
    FactorisationState,
)

uint: Any = np.uintp  # Numba checks a signed index for being negative.
_GROUP = 8  # Rings along y that are taken together
CARRIED_ROWS = 4


@helper
def _factor(lines: Any, sink: Array, ring: bool, first: int, count: int, carried: Array) -> None:
    """For arrays of (cell, line). Eliminate in order, with each pivot a sum of the ways out."""
    down, up, inverse, to_last, from_last = lines
    sinking = carried[0]
    returning = carried[1]
    entering = carried[2]
    last_sink = carried[3]
    last = len(sink) - 1
    span = range(uint(first), uint(first + count))
    for line in span:
        sinking[line] = 0
    if not ring:
        for k in range(last + 1):
            for line in span:
                excess = sink[k, line] + down[k, line] * sinking[line]
                inverse[k, line] = reciprocal = 1 / (excess + up[k, line])
                sinking[line] = excess * reciprocal
        return
    for line in span:
        returning[line] = 1
        entering[line] = up[last, line]
        last_sink[line] = sink[last, line]
    for k in range(last):
        for line in span:
            excess = sink[k, line] + down[k, line] * sinking[line]
            to_last[k, line] = down[k, line] * returning[line]
            from_last[k, line] = entering[line]
            inverse[k, line] = reciprocal = 1 / (excess + to_last[k, line] + up[k, line])
            sinking[line] = excess * reciprocal
            returning[line] = to_last[k, line] * reciprocal
            last_sink[line] += entering[line] * sinking[line]
            entering[line] *= up[k, line] * reciprocal
    for line in span:
        inverse[last, line] = 1 / (last_sink[line] + down[last, line] * sinking[line])


@helper
def _solve(lines: Any, x: Array, ring: bool, first: int, count: int) -> None:
    down, up, inverse, to_last, from_last = lines
    last = len(x) - 1
    span = range(uint(first), uint(first + count))
    for line in span:
        x[0, line] *= inverse[0, line]
    for k in range(last):
        if ring:
            for line in span:
                x[uint(last), line] += to_last[k, line] * x[k, line]
        for line in span:
            x[k + 1, line] = (x[k + 1, line] + up[k, line] * x[k, line]) * inverse[k + 1, line]
    for back in range(last):
        k = uint(last - 1 - back)
        above = uint(last - back)
        if ring:
            for line in span:
                x[k, line] += from_last[k, line] * inverse[k, line] * x[uint(last), line]
        for line in span:
            x[k, line] += down[above, line] * inverse[k, line] * x[above, line]


@helper
def _four(values: Array, first: int) -> Any:
    """Four rows. Past the end the last one repeats, and is then written twice with one value."""
    last = len(values) - 1
    second = min(first + 1, last)
    third = min(first + 2, last)
    fourth = min(first + 3, last)
    return values[first], values[second], values[third], values[fourth]


@helper
def _eliminated(sink: float, down: float, up: float, sinking: float) -> tuple[float, float]:
    excess = sink + down * sinking
    inverse = 1 / (excess + up)
    return inverse, excess * inverse


@helper
def _factor_rows(lines: Any, sinks: Array) -> None:
    for first in range(0, len(sinks), 4):
        down = _four(lines[0], first)
        up = _four(lines[1], first)
        inverse = _four(lines[2], first)
        sink = _four(sinks, first)
        a = b = c = d = 0.0
        for k in range(sinks.shape[1]):
            inverse[0][k], a = _eliminated(sink[0][k], down[0][k], up[0][k], a)
            inverse[1][k], b = _eliminated(sink[1][k], down[1][k], up[1][k], b)
            inverse[2][k], c = _eliminated(sink[2][k], down[2][k], up[2][k], c)
            inverse[3][k], d = _eliminated(sink[3][k], down[3][k], up[3][k], d)


@helper
def _solve_rows(lines: Any, values: Array) -> None:
    """a, b, c and d carry what each row's last cell passes on to the next."""
    for first in range(0, len(values), 4):
        down = _four(lines[0], first)
        up = _four(lines[1], first)
        inverse = _four(lines[2], first)
        x = _four(values, first)
        a = b = c = d = 0.0
        for k in range(values.shape[1]):
            a = a + x[0][k]
            b = b + x[1][k]
            c = c + x[2][k]
            d = d + x[3][k]
            x[0][k] = a
            x[1][k] = b
            x[2][k] = c
            x[3][k] = d
            a = a * (up[0][k] * inverse[0][k])
            b = b * (up[1][k] * inverse[1][k])
            c = c * (up[2][k] * inverse[2][k])
            d = d * (up[3][k] * inverse[3][k])
        a = b = c = d = 0.0
        for back in range(values.shape[1]):
            k = uint(values.shape[1] - 1 - back)
            a = (a + x[0][k]) * inverse[0][k]
            b = (b + x[1][k]) * inverse[1][k]
            c = (c + x[2][k]) * inverse[2][k]
            d = (d + x[3][k]) * inverse[3][k]
            x[0][k] = a
            x[1][k] = b
            x[2][k] = c
            x[3][k] = d
            a = a * down[0][k]
            b = b * down[1][k]
            c = c * down[2][k]
            d = d * down[3][k]


@helper
def _along_x(lines: Lines, member: int) -> Any:
    fill = member if lines.ring else 0
    return (
        lines.down[member], lines.up[member], lines.inverse[member], lines.to_last[fill],
        lines.from_last[fill],
    )  # fmt: skip


@helper
def _along_y(lines: Lines, member: int) -> Any:
    down, up, inverse, to_last, from_last = _along_x(lines, member)
    return down.T, up.T, inverse.T, to_last.T, from_last.T


@helper
def _solve_member(lines: Lines, member: int, x: Array) -> None:
    if not lines.along_y:
        _solve(_along_x(lines, member), x, lines.ring > 0, 0, x.shape[1])
    elif not lines.ring:
        _solve_rows(_along_x(lines, member), x)
    else:
        for first in range(0, len(x), _GROUP):
            _solve(_along_y(lines, member), x.T, True, first, min(_GROUP, len(x) - first))


@kernel
def factor_lines(sink: Array, lines: Lines, carried: Array) -> None:
    """Fill in the factors. `carried` is scratch, with a value for each line."""
    mode = swap_float_mode(FLUSH_SUBNORMALS)
    ring = lines.ring > 0
    members, nx, ny = sink.shape
    for member in range(members):
        if not lines.along_y:
            _factor(_along_x(lines, member), sink[member], ring, 0, ny, carried)
        elif not ring:
            _factor_rows(_along_x(lines, member), sink[member])
        else:
            for first in range(0, nx, _GROUP):
                count = min(_GROUP, nx - first)
                _factor(_along_y(lines, member), sink[member].T, True, first, count, carried)
    swap_float_mode(mode)


@kernel
def solve_lines(x: Array, lines: Lines) -> None:
    """Turn the right-hand side `x` into the solution."""
    mode = swap_float_mode(FLUSH_SUBNORMALS)
    for member in range(len(x)):
        _solve_member(lines, member, x[member])
    swap_float_mode(mode)


@kernel
def factored_corrections(
    x: Array,
    rhs: Array,
    diagonal: Array,
    shift: float,
    along_x: Lines,
    along_y: Lines,
    progress: FactorisationState,
) -> None:
    """As `factored.corrections`, for one member after the other, so that each stays in cache."""
    mode = swap_float_mode(FLUSH_SUBNORMALS)
    for member in range(len(x)):
        own = x[member]
        change = progress.residual[member]
        rates = along_x.down[member], along_y.down[member], along_x.up[member], along_y.up[member]
        size = progress.size[member, 0, 0]
        limit = progress.limit[member, 0, 0]
        count = 0
        while progress.verdict[member, 0, 0] == GOING:
            for lines in (along_x, along_y):
                _solve_member(lines, member, change)
            for i in range(own.shape[0]):
                for j in range(own.shape[1]):
                    own[i, j] += shift * change[i, j]
            before = size
            size = residual_of(change, own, rhs[member], rates, diagonal[member])
            count += 1
            pace = size / before if count > 1 else 0.0
            if size <= limit:
                progress.verdict[member, 0, 0] = SOLVED
            elif not size * pace ** (MOST_CORRECTIONS - count) <= limit:
                progress.verdict[member, 0, 0] = TOO_SLOW
        progress.made[member, 0, 0] = count
    swap_float_mode(mode)
