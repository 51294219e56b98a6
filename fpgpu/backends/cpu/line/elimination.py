"""The rates of one member in the lanes, their factors, and the two sweeps of a solve."""

from typing import Any

from fpgpu.arrays import Array
from fpgpu.backends.cpu.compiler import helper
from fpgpu.backends.cpu.lanes import (
    WIDTH,
    any_less,
    as_written,
    if_less,
    larger,
    load,
    load_part,
    magnitude,
    neighbour,
    part_width,
    push_part,
    spread,
    spread_part,
    store,
)
from fpgpu.backends.cpu.line.layout import (
    BACK,
    CONDUCTANCE,
    DOWN,
    DOWN_SCALE,
    FINAL,
    FIRST_BACK,
    FROM_BELOW,
    HISTORY,
    INVERSE,
    INVERSE_SPACING,
    LEAK,
    NOISE_SHAPES,
    ONWARD,
    REAL,
    RESISTANCE,
    ROUNDS,
    SHAPES,
    SLOPES,
    SPACING,
    UNFORCED,
    UP,
    UP_SCALE,
    VELOCITY,
)
from fpgpu.backends.cpu.special import bernoulli, log
from fpgpu.flux.chang_cooper import LEAST_PECLET

SERIES_BELOW = 0.04  # Derived: five terms of z/atanh z are then exact to rounding.


@helper
def add_forcing(work: Array, rows: int, weights: Array) -> None:
    """As `Coefficients.expanded`, for one step of one member."""
    for k in range(len(weights)):
        so_far = VELOCITY if k else UNFORCED
        weight = weights[k]
        for row in range(rows + 1):
            as_written()
            shaped = weight * load(work, (SHAPES + k, row))
            store(work, (VELOCITY, row), load(work, (so_far, row)) + shaped)


@helper
def add_noise(work: Array, geometry: Array, rows: int, drift: int, weights: Array) -> None:
    """The same for a separable noise, on top of the plane `drift`. It ends as `conduct` does.

    With z = (a − b)/(a + b), the logarithmic mean is (a + b)/2 · z/atanh z.
    """
    for row in range(rows + 1):
        below = above = spread(work, 0.0)
        for k in range(len(weights)):
            as_written()
            below += weights[k] * load(work, (NOISE_SHAPES + 2 * k, row))
            above += weights[k] * load(work, (NOISE_SHAPES + 2 * k + 1, row))
        below *= 0.5 * below
        above *= 0.5 * above
        rise = above - below
        store(work, (VELOCITY, row), load(work, (drift, row)) - rise * load(work, (SLOPES, row)))
        total = below + above
        z = if_less(0.0, total, rise / total, 0.0)  # A gap has no noise.
        q = z * z
        series = 1 / 3 + q * (4 / 45 + q * (44 / 945 + q * (428 / 14175)))
        mean = 0.5 * total * (1.0 - q * series)
        if any_less(spread(work, SERIES_BELOW**2), q):
            mean = if_less(SERIES_BELOW**2, q, rise / log(above / below), mean)
        store(work, (CONDUCTANCE, row), mean)
    conduct(work, geometry, rows)


@helper
def conduct(work: Array, geometry: Array, rows: int) -> None:
    """Turn the diffusion that was gathered into a conductance, and keep its reciprocal."""
    for row in range(rows + 1):
        as_written()
        conductance = load(work, (CONDUCTANCE, row)) * load(geometry, (INVERSE_SPACING, row))
        store(work, (CONDUCTANCE, row), conductance)
        store(work, (RESISTANCE, row), 1.0 / conductance)


@helper
def conduct_evenly(work: Array, geometry: Array, rows: int, diffusion: float) -> None:
    """The same for one diffusion on all faces, with one division."""
    inverse = 1.0 / diffusion
    for row in range(rows + 1):
        as_written()
        store(work, (CONDUCTANCE, row), load(geometry, (INVERSE_SPACING, row)) * diffusion)
        store(work, (RESISTANCE, row), load(geometry, (SPACING, row)) * inverse)


@helper
def assemble(work: Array, geometry: Array, rows: int, largest_exponent: float) -> None:
    """As `flux.chang_cooper.jump_rates`.

    It takes three passes, for the processor can overlap the rows only of a short loop.
    """
    for row in range(rows + 1):
        as_written()
        peclet = magnitude(load(work, (VELOCITY, row))) * load(work, (RESISTANCE, row))
        store(work, (HISTORY, row), larger(peclet, LEAST_PECLET))
    for lane in range(0, (rows + 1) * WIDTH, part_width(work)):
        as_written()
        store(work, (DOWN, 0, lane), bernoulli(load_part(work, (HISTORY, 0, lane))))
    for row in range(rows + 1):
        as_written()
        against = load(work, (DOWN, row)) * load(work, (CONDUCTANCE, row))
        against = if_less(load(work, (HISTORY, row)), largest_exponent, against, 0.0)
        velocity = load(work, (VELOCITY, row))
        forward = larger(velocity, 0.0)
        backward = against + (forward - velocity)
        store(work, (DOWN, row), backward * load(geometry, (DOWN_SCALE, row)))
        if row:
            store(work, (UP, row - 1), (against + forward) * load(geometry, (UP_SCALE, row - 1)))


@helper
def factor(work: Array, geometry: Array, ring: Array, rows: int, shift: float) -> None:
    """Eliminate each lane's inner cells, and prepare the cyclic reduction of the last ones.

    Each pivot is sink + back + up: what stays in the row, what returns to the lane below, and
    what goes on. Eliminating a row passes the share down[row + 1]/pivot of the first two to the
    next row. Nothing is subtracted (Grassmann, Taksar and Heyman 1985). Each round of cyclic
    reduction (Hockney 1965) does the same between lanes that lie 1, 2, 4 and 8 apart.
    """
    last = rows - 1
    real = load(geometry, (REAL, 0))
    # A gap passes everything through: it has no sink, and a unit rate back.
    store(ring, FIRST_BACK, load(work, (DOWN, 0)) + (1.0 - real))
    store(work, (HISTORY, 0), (load(work, (LEAK, 0)) + shift) * real)
    # The pivots come first, in a loop of their own, for each must wait for the one before.
    excess = load(work, (HISTORY, 0)) + load(ring, FIRST_BACK)  # sink + back
    for row in range(last):
        as_written()
        inverse = 1.0 / (excess + load(work, (UP, row)))
        store(work, (INVERSE, row), inverse)
        excess = (load(work, (DOWN, row + 1)) * excess) * inverse + (
            load(work, (LEAK, row + 1)) + shift
        )
    store(ring, FINAL, neighbour(load(work, (UP, last)), -1))
    down = up = sink = lost = spread(work, 0.0)
    for lane in range(0, WIDTH, part_width(work)):
        as_written()
        back = load_part(ring, (FIRST_BACK, lane))
        stays = load_part(work, (HISTORY, 0, lane))
        entering = load_part(ring, (FINAL, lane))
        sunk = spread_part(work, 0.0)
        gap = 1.0 - load_part(geometry, (REAL, 0, lane))
        for row in range(last):
            pivot = load_part(work, (INVERSE, row, lane))
            onward = load_part(work, (UP, row, lane)) * pivot + gap
            returning = load_part(work, (DOWN, row + 1, lane)) * pivot
            store(work, (ONWARD, row, lane), onward)
            store(work, (BACK, row, lane), returning)
            store(work, (FROM_BELOW, row, lane), entering * pivot)
            sunk += entering * pivot * stays
            entering *= onward
            back *= returning
            stays = load_part(work, (LEAK, row + 1, lane)) + shift + returning * stays
            gap = spread_part(work, 0.0)
        down = push_part(down, back)
        up = push_part(up, entering)
        sink = push_part(sink, stays)
        lost = push_part(lost, sunk)
    # Written out, for in a loop the strides would not be constants.
    rates = _reduce(ring, 0, down, neighbour(up, 1), sink + neighbour(lost, 1))
    rates = _reduce(ring, 1, *rates)
    rates = _reduce(ring, 2, *rates)
    store(ring, FINAL, 1.0 / _reduce(ring, 3, *rates)[2])


@helper
def _reduce(ring: Array, level: int, down: Any, up: Any, sink: Any) -> tuple[Any, Any, Any]:
    """One round of cyclic reduction: the rates between lanes that lie twice as far apart."""
    stride = 1 << level
    inverse = 1.0 / (sink + down + up)
    goes_down = down * inverse
    goes_up = up * inverse
    sinks = sink * inverse
    store(ring, 2 * level, neighbour(goes_up, -stride))
    store(ring, 2 * level + 1, neighbour(goes_down, stride))
    sink += down * neighbour(sinks, -stride) + up * neighbour(sinks, stride)
    return down * neighbour(goes_down, -stride), up * neighbour(goes_up, stride), sink


@helper
def sweep_down(
    work: Array,
    ring: Array,
    rows: int,
    first: int,
    second: int,
    pull: float,
    floor: float,
    out: int,
) -> tuple[Any, Any, Any]:
    """Eliminate downstream with the right-hand side max(first − pull·second, floor).

    With no `second` plane, which is then −1, it is just the first. Overwrites the plane `out`.
    Returns the coarse right-hand side, and the sums of the right-hand side around the cut.
    """
    all_wanted = all_kept = all_arrived = all_returned = spread(work, 0.0)
    for lane in range(0, WIDTH, part_width(work)):
        as_written()
        wanted = kept = carried = onward = returned = spread_part(work, 0.0)
        back = load_part(ring, (FIRST_BACK, lane))
        for row in range(rows - 1):
            term = load_part(work, (first, row, lane))
            if second >= 0:
                term -= pull * load_part(work, (second, row, lane))
                wanted += term
                term = larger(term, floor)
                kept += term
            # Only this multiply-add waits for the row before.
            carried = onward * carried + term
            onward = load_part(work, (ONWARD, row, lane))
            term = carried * load_part(work, (INVERSE, row, lane))
            store(work, (out, row, lane), term)
            returned += back * term
            back *= load_part(work, (BACK, row, lane))
        all_wanted = push_part(all_wanted, wanted)
        all_kept = push_part(all_kept, kept)
        all_arrived = push_part(all_arrived, onward * carried)
        all_returned = push_part(all_returned, returned)
    last = cut = load(work, (first, rows - 1))
    if second >= 0:
        last -= pull * load(work, (second, rows - 1))
        cut = larger(last, floor)
    return cut + all_arrived + neighbour(all_returned, 1), all_wanted + last, all_kept + cut


@helper
def sweep_up(
    work: Array, geometry: Array, ring: Array, rows: int, plane: int, coarse: Any, gain: float
) -> None:
    """Solve the coarse ring and substitute upstream, scaling the right-hand side by `gain`."""
    for level in range(ROUNDS):
        below = neighbour(coarse, -(1 << level))
        above = neighbour(coarse, 1 << level)
        coarse = coarse + load(ring, 2 * level) * below + load(ring, 2 * level + 1) * above
    x = coarse * (load(ring, FINAL) * gain)
    below = neighbour(x, -1)
    store(work, (plane, rows - 1), x)
    for row in range(rows - 2, -1, -1):
        own = gain * load(work, (plane, row)) + below * load(work, (FROM_BELOW, row))
        x = load(work, (BACK, row)) * x + own
        store(work, (plane, row), x)
    store(work, (plane, 0), x * load(geometry, (REAL, 0)))


@helper
def solve_stencil(
    work: Array, geometry: Array, ring: Array, rows: int, given: int, out: int, gain: float
) -> None:
    """Both sweeps, for the right-hand side gain·`given`. The two planes may be the same."""
    coarse = sweep_down(work, ring, rows, given, -1, 0.0, 0.0, out)[0]
    sweep_up(work, geometry, ring, rows, out, coarse, gain)
