"""The hot kernels of the V-cycle in the plane."""

from typing import Any

import numpy as np

from fpgpu.arrays import Array
from fpgpu.backends.cpu.compiler import helper, kernel
from fpgpu.backends.cpu.lanes import (
    FLUSH_SUBNORMALS,
    WIDTH,
    if_less,
    lane_sum,
    load,
    magnitude,
    spread,
    store,
    swap_float_mode,
)


@helper
def _supply(rates: Any, x: Array, rhs: Array, i: int, j: int, west: int, east: int) -> float:
    """The right-hand side plus the inflow, for one cell at the end of a row."""
    down_x, down_y, up_x, up_y = rates
    south = (j or x.shape[1]) - 1
    north = j + 1 if j + 1 < x.shape[1] else 0
    along_x = up_x[west, j] * x[west, j] + down_x[east, j] * x[east, j]
    return rhs[i, j] + along_x + up_y[i, south] * x[i, south] + down_y[i, north] * x[i, north]  # type: ignore[no-any-return]


@helper
def _supplies(rates: Any, x: Array, rhs: Array, i: int, j: int, west: int, east: int) -> Any:
    """The same for a vector of inner cells."""
    down_x, down_y, up_x, up_y = rates
    total = load(rhs, (i, j)) + load(up_x, (west, j)) * load(x, (west, j))
    total += load(down_x, (east, j)) * load(x, (east, j))
    total += load(up_y, (i, j - 1)) * load(x, (i, j - 1))
    return total + load(down_y, (i, j + 1)) * load(x, (i, j + 1))


@helper
def _relax_row(
    rates: Any, diagonal: Array, x: Array, rhs: Array, i: int, colour: int, colours: Array
) -> None:
    """Update the cells of row i whose entry in `colours` is `colour`."""
    west = (i or x.shape[0]) - 1
    east = i + 1 if i + 1 < x.shape[0] else 0
    j = 1
    end = x.shape[1] - 1
    if end > WIDTH:
        # Each vector is stored one turn late: the next one's loads overlap it, and would stall.
        pending = load(x, (i, 1))
        at = 1
        while j < end:
            j = min(j, end - WIDTH)
            relaxed = _supplies(rates, x, rhs, i, j, west, east) / load(diagonal, (i, j))
            relaxed = if_less(magnitude(load(colours, j) - colour), 0.5, relaxed, load(x, (i, j)))
            store(x, (i, at), pending)
            pending = relaxed
            at = j
            j += WIDTH
        store(x, (i, at), pending)
    for j in range(0, end + 1, end if end > WIDTH else 1):
        if colours[j] == colour:
            x[i, j] = _supply(rates, x, rhs, i, j, west, east) / diagonal[i, j]


@kernel
def smooth_plane(
    x: Array,
    rhs: Array,
    rates: Any,
    diagonal: Array,
    row_colours: Array,
    colours: Array,
    count: int,
    sweeps: int,
    lag: int,
) -> None:
    """As `linalg.multigrid.smoother.smooth`, with each pass `lag` rows behind the one before.

    At a lag of one, all passes share one trip through memory. A ring in x needs a full lag.
    """
    mode = swap_float_mode(FLUSH_SUBNORMALS)
    rows = x.shape[0]
    passes = sweeps * count
    for front in range(rows + lag * (passes - 1)):
        for done in range(passes):
            i = front - lag * done
            if 0 <= i < rows:
                colour = (done - row_colours[i]) % count
                _relax_row(rates, diagonal, x, rhs, i, colour, colours)
    swap_float_mode(mode)


@helper
def residual_of(out: Array, x: Array, rhs: Array, rates: Any, diagonal: Array) -> float:
    """As `linalg.multigrid.smoother.residual`, for one member. Returns its L1 norm."""
    end = x.shape[1] - 1
    size = 0.0
    for i in range(x.shape[0]):
        west = (i or x.shape[0]) - 1
        east = i + 1 if i + 1 < x.shape[0] else 0
        for start in range(1, end if end > WIDTH else 0, WIDTH):
            j = min(start, end - WIDTH)
            outflow = load(diagonal, (i, j)) * load(x, (i, j))
            store(out, (i, j), _supplies(rates, x, rhs, i, j, west, east) - outflow)
        for j in range(0, end + 1, end if end > WIDTH else 1):
            out[i, j] = _supply(rates, x, rhs, i, j, west, east) - diagonal[i, j] * x[i, j]
        size += _absolute_sum(out[i])
    return size


@kernel
def plane_residual(out: Array, x: Array, rhs: Array, rates: Any, diagonal: Array) -> None:
    """The same for all members."""
    mode = swap_float_mode(FLUSH_SUBNORMALS)
    for at in range(len(x)):
        own = rates[0][at], rates[1][at], rates[2][at], rates[3][at]
        residual_of(out[at], x[at], rhs[at], own, diagonal[at])
    swap_float_mode(mode)


@helper
def _mix_rows(out: Array, row: int, stencil: Any, i: int, values: Array) -> None:
    """Add row i of a stencil along x to out[row]."""
    indices, weights = stencil
    for k in range(indices.shape[1]):
        source = np.uintp(indices[i, k])
        weight = weights[i, k]
        for j in range(values.shape[1]):
            out[row, j] += weight * values[source, j]


@helper
def _mix_columns(out: Array, i: int, stencil: Any, values: Array, row: int) -> None:
    """Set out[i] to a stencil along y, applied to values[row]."""
    indices, weights = stencil
    for j in range(indices.shape[0]):
        total = 0.0
        for k in range(indices.shape[1]):
            total += weights[j, k] * values[row, np.uintp(indices[j, k])]
        out[i, j] = total


@kernel
def plane_transfer(out: Array, values: Array, along_x: Any, along_y: Any, half: Array) -> None:
    """Add `linalg.multigrid.transfers.transfer` of `values` to `out`. `half` is zeroed scratch.

    The stencil along y gathers single cells, so it runs on whichever grid has fewer rows.
    """
    if out.shape[0] < values.shape[0]:
        for i in range(out.shape[0]):
            _mix_rows(half, i, along_x, i, values)
            _mix_columns(out, i, along_y, half, i)
    else:
        for i in range(values.shape[0]):
            _mix_columns(half, i, along_y, values, i)
        for i in range(out.shape[0]):
            _mix_rows(out, i, along_x, i, half)


@helper
def _absolute_sum(values: Array) -> float:
    whole = len(values) - len(values) % WIDTH
    lanes = spread(values, 0.0)
    for at in range(0, whole, WIDTH):
        lanes += magnitude(load(values, at))
    total: float = lane_sum(lanes)
    for at in range(whole, len(values)):
        total += abs(values[at])
    return total


@kernel
def norms(out: Array, values: Array) -> None:
    """The L1 norm of each row."""
    for member in range(len(out)):
        out[member] = _absolute_sum(values[member])


@kernel
def extrapolate(out: Array, now: Array, before: Array, ratio: float) -> None:
    """As `Kernels.extrapolated`, for flat arrays."""
    mode = swap_float_mode(FLUSH_SUBNORMALS)
    for at in range(len(out)):
        out[at] = now[at] + ratio * (now[at] - before[at])
    swap_float_mode(mode)


@kernel
def outflows(out: Array, sink: Array, rates: Any) -> None:
    """As `Generator.diagonal`, for flat arrays."""
    down_x, down_y, up_x, up_y = rates
    for at in range(len(out)):
        out[at] = sink[at] + down_x[at] + down_y[at] + up_x[at] + up_y[at]
