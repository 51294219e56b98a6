"""The fused time loop of the exact cycle.

The lanes of a vector share one member's cells, as `backends.segments` lays them out. A member
then stays in the first-level cache for all its steps, and one member is as fast as many.
`work` holds planes of (row, lane), named by the constants below.
"""

from typing import Any, NamedTuple

import numpy as np

from fpgpu.arrays import Array
from fpgpu.backends.cpu.bdf import add_flows, exit_rate, repair
from fpgpu.backends.cpu.compiler import helper, kernel
from fpgpu.backends.cpu.lanes import (
    FLUSH_SUBNORMALS,
    WIDTH,
    any_less,
    as_written,
    if_less,
    lane_min,
    lane_sum,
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
    swap_float_mode,
)
from fpgpu.backends.cpu.special import bernoulli
from fpgpu.backends.fused import Exchange, Faces, Record, State
from fpgpu.discretization.chang_cooper import LEAST_PECLET
from fpgpu.discretization.coefficients import MOST_SHAPES, Forcing
from fpgpu.stepping.bdf import Steps

# Planes 0 and 1 hold the masses now and before, in turns. Then come the factors:
ONWARD, INVERSE, BACK, FROM_BELOW = 2, 3, 4, 5
# The rates and the source, and the coefficients on each row's lower face:
DOWN, UP, LEAK, LOSS, SOURCE, HISTORY, VELOCITY, CONDUCTANCE, RESISTANCE = range(6, 15)
# The velocity without its forcing, and the first of the forcing's shapes:
UNFORCED, SHAPES = 15, 16
PLANES = SHAPES + MOST_SHAPES
# Planes of `geometry`. REAL is 0 in a gap, and 1 elsewhere.
INVERSE_SPACING, DOWN_SCALE, UP_SCALE, REAL = range(4)
# For the moments: OFFSET is from the middle cell, and there is a plane of STRIPS for each wall.
INVERSE_WIDTH, OFFSET, STRIPS, GEOMETRY_PLANES = 4, 5, 6, 8
# Rows of `ring`: two multipliers for each round of cyclic reduction, and then
FINAL, FIRST_BACK = 8, 9
RING_ROWS = 10
ROUNDS = WIDTH.bit_length() - 1  # Of cyclic reduction


class Layout(NamedTuple):
    """Where a line's cells lie in the lanes."""

    geometry: Array
    cells: Array  # From `segments.partition`
    faces: Array  # Each row's lower face, and then the last row's upper one
    distinct: int  # From `segments.distinct_lanes`
    largest_exponent: float  # Of an exponential that the float type can hold


class Summary(NamedTuple):
    """What to record in each slot."""

    places: Array  # Where its masses go in the `Record`, or -1
    sums: Array  # (what `_summarise` finds, member, slot), or absent


@helper
def _gather(work: Array, plane: int, values: Array, member: int, table: Array) -> None:
    """Put a member's row of `values`, which may broadcast, into the lanes. A gap gets zero."""
    values = values[min(member, len(values) - 1)]
    if len(values) == 1:
        for row in range(table.shape[0]):
            store(work, (plane, row), values[0])
        return
    for lane in range(WIDTH):
        first = table[table.shape[0] - 1, lane] - table.shape[0] + 1
        work[plane, 0, lane] = values[np.uintp(first)] if table[0, lane] >= 0 else 0
        for row in range(1, table.shape[0]):
            as_written()
            work[plane, row, lane] = values[np.uintp(first + row)]


@helper
def _force(work: Array, rows: int, weights: Array) -> None:
    """As `Coefficients.expanded`, for one step of one member."""
    for k in range(len(weights)):
        so_far, weight = VELOCITY if k else UNFORCED, weights[k]
        for row in range(rows + 1):
            as_written()
            shaped = weight * load(work, (SHAPES + k, row))
            store(work, (VELOCITY, row), load(work, (so_far, row)) + shaped)


@helper
def _conduct(work: Array, geometry: Array, rows: int) -> None:
    """Turn the diffusion that was gathered into a conductance, and keep its reciprocal."""
    for row in range(rows + 1):
        as_written()
        conductance = load(work, (CONDUCTANCE, row)) * load(geometry, (INVERSE_SPACING, row))
        store(work, (CONDUCTANCE, row), conductance)
        store(work, (RESISTANCE, row), 1.0 / conductance)


@helper
def _assemble(work: Array, geometry: Array, rows: int, largest_exponent: float) -> None:
    """As `discretization.chang_cooper.jump_rates`.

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
def _factor(work: Array, geometry: Array, ring: Array, rows: int, shift: float) -> None:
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
        back, stays = load_part(ring, (FIRST_BACK, lane)), load_part(work, (HISTORY, 0, lane))
        entering, sunk = load_part(ring, (FINAL, lane)), spread_part(work, 0.0)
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
        down, up = push_part(down, back), push_part(up, entering)
        sink, lost = push_part(sink, stays), push_part(lost, sunk)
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
    goes_down, goes_up, sinks = down * inverse, up * inverse, sink * inverse
    store(ring, 2 * level, neighbour(goes_up, -stride))
    store(ring, 2 * level + 1, neighbour(goes_down, stride))
    sink += down * neighbour(sinks, -stride) + up * neighbour(sinks, stride)
    return down * neighbour(goes_down, -stride), up * neighbour(goes_up, stride), sink


@helper
def _forward(
    work: Array, ring: Array, rows: int, first: int, second: int, pull: float, floor: float
) -> tuple[Any, Any, Any]:
    """Eliminate downstream with the right-hand side max(first − pull·second, floor).

    Overwrites the plane `second`. Returns the coarse right-hand side, and the sums of the
    right-hand side before and after the cut.
    """
    all_wanted = all_kept = all_arrived = all_returned = spread(work, 0.0)
    for lane in range(0, WIDTH, part_width(work)):
        as_written()
        wanted = kept = carried = onward = returned = spread_part(work, 0.0)
        back = load_part(ring, (FIRST_BACK, lane))
        for row in range(rows - 1):
            term = load_part(work, (first, row, lane)) - pull * load_part(work, (second, row, lane))
            wanted += term
            term = larger(term, floor)
            kept += term
            # Only this multiply-add waits for the row before.
            carried = onward * carried + term
            onward = load_part(work, (ONWARD, row, lane))
            term = carried * load_part(work, (INVERSE, row, lane))
            store(work, (second, row, lane), term)
            returned += back * term
            back *= load_part(work, (BACK, row, lane))
        all_wanted, all_kept = push_part(all_wanted, wanted), push_part(all_kept, kept)
        all_arrived = push_part(all_arrived, onward * carried)
        all_returned = push_part(all_returned, returned)
    last = load(work, (first, rows - 1)) - pull * load(work, (second, rows - 1))
    cut = larger(last, floor)
    return cut + all_arrived + neighbour(all_returned, 1), all_wanted + last, all_kept + cut


@helper
def _backward(
    work: Array, geometry: Array, ring: Array, rows: int, plane: int, coarse: Any, gain: float
) -> None:
    """Solve the coarse ring and substitute upstream, scaling the right-hand side by `gain`."""
    for level in range(ROUNDS):
        below, above = neighbour(coarse, -(1 << level)), neighbour(coarse, 1 << level)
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
def _weighted_sum(work: Array, rows: int, plane: int, weights: int) -> float:
    """The sum of a plane, times another if `weights` is not negative."""
    total = spread(work, 0.0)
    for row in range(rows):
        values = load(work, (plane, row))
        total += values if weights < 0 else values * load(work, (weights, row))
    return np.float64(lane_sum(total))


@helper
def _step(
    work: Array,
    geometry: Array,
    ring: Array,
    rows: int,
    now: int,
    shift: float,
    beta: float,
    floor: float,
    has_source: bool,
) -> float:
    """One step of `stepping.bdf.integrate` into the other plane. Returns the β that it used."""
    before = 1 - now
    while True:
        # history/γ = gain·(now − pull·before), which saves an operation for each cell.
        pull, gain = beta / (1 + beta), shift * (1 + beta)
        if has_source:
            coarse = wanted = kept = spread(work, 0.0)
            for row in range(rows):
                term = load(work, (now, row)) - pull * load(work, (before, row))
                store(work, (HISTORY, row), larger(term, floor))
                wanted += term
                kept += larger(term, floor)
        else:
            # The step is linear, so the repair's scale can wait until its sums are known.
            coarse, wanted, kept = _forward(work, ring, rows, now, before, pull, floor)
        if not any_less(wanted, kept):
            break
        scale, used = repair(lane_sum(wanted), lane_sum(kept), beta, floor)
        if used == beta:
            gain *= scale
            break
        beta = used
    if has_source:
        for row in range(rows):
            store(
                work, (before, row), gain * load(work, (HISTORY, row)) + load(work, (SOURCE, row))
            )
        coarse, gain = _forward(work, ring, rows, before, before, 0.0, -np.inf)[0], 1.0
    _backward(work, geometry, ring, rows, before, coarse, gain)
    return beta


@helper
def _scatter(work: Array, plane: int, table: Array, out: Array) -> None:
    """Collect a plane from the lanes."""
    for lane in range(WIDTH):
        first = table[table.shape[0] - 1, lane] - table.shape[0] + 1
        for row in range(1 if table[0, lane] < 0 else 0, table.shape[0]):
            as_written()
            out[np.uintp(first + row)] = work[plane, row, lane]


@helper
def _summarise(work: Array, geometry: Array, rows: int, plane: int, share: float) -> Any:
    """As `discretization.moments.moments`: mass, mean offset, variance, least, and two strips."""
    masses = firsts = seconds = lower = upper = spread(work, 0.0)
    for row in range(rows):
        as_written()
        values = load(work, (plane, row))
        masses, firsts = masses + values, firsts + values * load(geometry, (OFFSET, row))
    mass = lane_sum(masses)
    mean = lane_sum(firsts) / mass
    least = if_less(0.0, load(geometry, (REAL, 0)), load(work, (plane, 0)), np.inf)
    least *= load(geometry, (INVERSE_WIDTH, 0))
    for row in range(rows):
        as_written()
        values, offsets = load(work, (plane, row)), load(geometry, (OFFSET, row)) - mean
        seconds += values * offsets * offsets
        if row:
            density = values * load(geometry, (INVERSE_WIDTH, row))
            least = if_less(least, density, least, density)
    for row in range(rows):
        as_written()
        lower += load(work, (plane, row)) * load(geometry, (STRIPS, row))
        upper += load(work, (plane, row)) * load(geometry, (STRIPS + 1, row))
    variance, strips = lane_sum(seconds) / mass, (share * lane_sum(lower), share * lane_sum(upper))
    return (
        share * mass,
        np.float64(mean),
        np.float64(variance),
        np.float64(lane_min(least)),
        *strips,
    )


@helper
def _set_leaks(work: Array, layout: Layout, exit_down: float, exit_up: float) -> None:
    """Each cell's rate of leaving, by the loss or into a wall."""
    rows, first_row = layout.cells.shape[0], int(layout.cells[0, 0] < 0)
    for row in range(rows):
        store(work, (LEAK, row), load(work, (LOSS, row)))
    if exit_down or exit_up:
        for lane in range(0, WIDTH, layout.distinct):
            as_written()
            work[LEAK, first_row, lane] += exit_down
            work[LEAK, rows - 1, lane + layout.distinct - 1] += exit_up


@kernel
def exact_steps(
    work: Array,
    ring: Array,
    layout: Layout,
    faces: Faces,
    forcing: Forcing,
    exchange: Exchange,
    steps: Steps,
    state: State,
    record: Record,
    summary: Summary,
) -> None:
    """Take one stage. `work` and `ring` are scratch."""
    mode = swap_float_mode(FLUSH_SUBNORMALS)
    geometry, cells, (velocity, diffusion) = layout.geometry, layout.cells, faces
    rows, first_row, share = cells.shape[0], int(cells[0, 0] < 0), layout.distinct / WIDTH
    has_loss, has_source = exchange.loss.size > 0, exchange.source.size > 0
    exits = max(len(exchange.lower_exit), len(exchange.upper_exit))
    weights, shapes = forcing
    varies = max(len(velocity), len(diffusion), len(exchange.loss), exits, len(weights)) > 1
    unforced = UNFORCED if len(shapes) else VELOCITY
    has_flows = has_loss or has_source or exits > 0
    exit_down = exit_up = added = factored = 0.0

    for member in range(len(state.now)):
        now = 0
        _gather(work, now, state.now, member, cells)
        _gather(work, 1 - now, state.before, member, cells)
        for k in range(len(shapes) if member < shapes.shape[1] else 0):
            _gather(work, SHAPES + k, shapes[k], member, layout.faces)
        for step in range(len(steps.gamma)):
            if step == 0 or varies:
                if len(velocity) > 1 or (step == 0 and member < velocity.shape[1]):
                    _gather(work, unforced, velocity[step], member, layout.faces)
                if len(shapes):
                    _force(work, rows, weights[step, min(member, weights.shape[1] - 1)])
                if len(diffusion) > 1 or step == 0:
                    _gather(work, CONDUCTANCE, diffusion[step], member, layout.faces)
                    _conduct(work, geometry, rows)
                if has_loss and (len(exchange.loss) > 1 or step == 0):
                    _gather(work, LOSS, exchange.loss[step], member, cells)
                _assemble(work, geometry, rows, layout.largest_exponent)
                exit_down = exit_rate(exchange.lower_exit, step, member)
                exit_up = exit_rate(exchange.upper_exit, step, member)
                if step == 0 or has_flows:
                    _set_leaks(work, layout, exit_down, exit_up)
            if step == 0 or varies or steps.shift[step] != factored:
                factored = steps.shift[step]
                _factor(work, geometry, ring, rows, factored)
            if has_source and (step == 0 or len(exchange.source) > 1):
                _gather(work, SOURCE, exchange.source[step], member, cells)
                added = share * _weighted_sum(work, rows, SOURCE, -1)

            floor = 0.0 if step < steps.repair_until[member] else -np.inf
            used = _step(
                work, geometry, ring, rows, now, factored, steps.beta[step], floor, has_source
            )
            now, slot = 1 - now, steps.slot[step]
            # On a short line the totals cost as much as the step, and a closed one needs none.
            if has_flows or slot >= 0:
                flows = (
                    exit_down * work[now, first_row, 0],
                    exit_up * work[now, rows - 1, WIDTH - 1],
                    share * _weighted_sum(work, rows, now, LOSS) if has_loss else 0.0,
                    added,
                )
                add_flows(state, record, member, slot, used, steps.gamma[step], flows)
            if slot >= 0 and summary.places[slot] >= 0:
                _scatter(work, now, cells, record.masses[member, summary.places[slot]])
            if slot >= 0 and summary.sums.size:
                for kind, value in enumerate(_summarise(work, geometry, rows, now, share)):
                    summary.sums[kind, member, slot] = value
        _scatter(work, now, cells, state.now[member])
        _scatter(work, 1 - now, cells, state.before[member])
        state.cycles[member] += len(steps.gamma)
    swap_float_mode(mode)
