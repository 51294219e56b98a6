"""The fused time loop of the red-black cycle, with one member in each lane.

It mirrors `linalg.multigrid.two_level` and `stepping.bdf`. `fine` and `coarse` hold planes of
(cell, lane). Row 0 and the row after the last cell repeat the cells across the seam.
"""

from typing import Any, NamedTuple

import numpy as np

from fpgpu.arrays import Array
from fpgpu.backends.cpu.compiler import helper, kernel
from fpgpu.backends.cpu.lanes import (
    FLUSH_SUBNORMALS,
    WIDTH,
    any_less,
    as_written,
    if_less,
    larger,
    load,
    magnitude,
    spread,
    store,
    swap_float_mode,
)
from fpgpu.backends.cpu.line.operator import entry
from fpgpu.backends.cpu.loops.bdf import add_flows, repair
from fpgpu.backends.fused import Exchange, Jumps, Record, Smoothing, State
from fpgpu.grid.resampling import Stencil
from fpgpu.linalg.multigrid.two_level import Stopping
from fpgpu.stepping.bdf import Steps

# Planes of both grids, then those of the fine one, then those of the coarse one:
DOWN, UP, LEAK, X, INVERSE = range(5)
DIAGONAL, RHS, NOW, BEFORE, SOURCE = range(5, 10)
TO_END = 5
FROM_END = 6
PLANES = 10
# Rows of `lanes`, which hands one value per member between vector and scalar code:
REPAIR, ALIVE, USED, CYCLES = range(4)
LANE_ROWS = 4


class TwoLevel(NamedTuple):
    """What defines the cycle, apart from the rates."""

    smoothing: Smoothing
    restriction: Stencil
    prolongation: Stencil
    stopping: Stopping


@helper
def _gather(work: Array, plane: int, values: Array, first: int) -> None:
    """Put the members from `first` on into the lanes. Spare lanes repeat the last member."""
    cells = values.shape[1]
    for lane in range(WIDTH):
        member = min(first + lane, len(values) - 1)
        for cell in range(cells):
            as_written()
            work[plane, cell + 1, lane] = values[member, cell]
    _wrap(work, plane, cells)


@helper
def _gather_rates(work: Array, jumps: Jumps, step: int, first: int) -> None:
    _gather(work, DOWN, jumps.down[step], first)
    _gather(work, UP, jumps.up[step], first)
    _gather(work, LEAK, jumps.leak[step], first)


@helper
def _scatter(work: Array, plane: int, lane: int, out: Array) -> None:
    for cell in range(len(out)):
        as_written()
        out[cell] = work[plane, cell + 1, lane]


@helper
def _wrap(work: Array, plane: int, cells: int) -> None:
    store(work, (plane, 0), load(work, (plane, cells)))
    store(work, (plane, cells + 1), load(work, (plane, 1)))


@helper
def _factor_coarse(coarse: Array, cells: int, shift: float) -> None:
    """Eliminate around the ring by addition alone, keeping the last cell to the end."""
    to_end = load(coarse, (DOWN, 1))
    from_end = load(coarse, (UP, cells))
    sink = load(coarse, (LEAK, 1)) + shift
    sunk = spread(coarse, 0.0)
    for row in range(1, cells):
        up = load(coarse, (UP, row))
        inverse = 1.0 / (sink + to_end + up)
        store(coarse, (INVERSE, row), inverse)
        store(coarse, (TO_END, row), to_end)
        store(coarse, (FROM_END, row), from_end * inverse)
        returning = load(coarse, (DOWN, row + 1)) * inverse
        sunk += from_end * inverse * sink
        from_end *= up * inverse
        to_end *= returning
        sink = load(coarse, (LEAK, row + 1)) + shift + returning * sink
    store(coarse, (INVERSE, cells), 1.0 / (sink + sunk))


@helper
def _solve_coarse(coarse: Array, cells: int) -> None:
    carried = returned = spread(coarse, 0.0)
    for row in range(1, cells):
        own = (load(coarse, (X, row)) + carried) * load(coarse, (INVERSE, row))
        store(coarse, (X, row), own)
        carried = own * load(coarse, (UP, row))
        returned += own * load(coarse, (TO_END, row))
    x = end = (load(coarse, (X, cells)) + carried + returned) * load(coarse, (INVERSE, cells))
    store(coarse, (X, cells), end)
    for row in range(cells - 1, 0, -1):
        returning = load(coarse, (DOWN, row + 1)) * load(coarse, (INVERSE, row))
        x = returning * x + (load(coarse, (X, row)) + end * load(coarse, (FROM_END, row)))
        store(coarse, (X, row), x)


@helper
def _supply(fine: Array, row: int) -> Any:
    """The right-hand side plus the inflow."""
    below = load(fine, (UP, row - 1)) * load(fine, (X, row - 1))
    above = load(fine, (DOWN, row + 1)) * load(fine, (X, row + 1))
    return load(fine, (RHS, row)) + below + above


@helper
def _smooth(fine: Array, cells: int, sweeps: int, third_colour: bool) -> None:
    _wrap(fine, X, cells)
    for half in range(2 * sweeps):
        for row in range(1 + half % 2, cells + 1 - third_colour, 2):
            store(fine, (X, row), _supply(fine, row) * load(fine, (INVERSE, row)))
        _wrap(fine, X, cells)
        if third_colour and half % 2:
            store(fine, (X, cells), _supply(fine, cells) * load(fine, (INVERSE, cells)))
            _wrap(fine, X, cells)


@helper
def _normalise(fine: Array, plane: int, cells: int, shift: float, target: Any) -> None:
    mass = size = spread(fine, 0.0)
    for row in range(1, cells + 1):
        sunk = (load(fine, (LEAK, row)) + shift) * load(fine, (plane, row))
        mass += sunk
        size += magnitude(sunk)
    change = (target - mass) / if_less(0.0, size, size, 1.0)
    for row in range(1, cells + 1):
        x = load(fine, (plane, row))
        store(fine, (plane, row), x + magnitude(x) * change)


@helper
def _correct(
    fine: Array, coarse: Array, cells: int, restriction: Stencil, prolongation: Stencil
) -> None:
    """Restrict the residual, solve for the coarse error, and add it."""
    indices = restriction.indices
    weights = restriction.weights
    for cell in range(cells // 3):
        total = spread(fine, 0.0)
        for k in range(indices.shape[1]):
            row = indices[cell, k] + 1
            outflow = load(fine, (DIAGONAL, row)) * load(fine, (X, row))
            total += weights[cell, k] * (_supply(fine, row) - outflow)
        store(coarse, (X, cell + 1), total)
    _solve_coarse(coarse, cells // 3)
    indices = prolongation.indices
    weights = prolongation.weights
    for cell in range(cells):
        x = load(fine, (X, cell + 1))
        for k in range(3):
            x += weights[cell, k] * load(coarse, (X, indices[cell, k] + 1))
        store(fine, (X, cell + 1), x)


@helper
def _history(
    fine: Array, lanes: Array, cells: int, shift: float, beta: float, ratio: float
) -> None:
    """Put the history term and the source in RHS, and put the first guess in X."""
    floor = if_less(0.0, load(lanes, REPAIR), 0.0, -np.inf)
    wanted = kept = spread(fine, 0.0)
    for row in range(1, cells + 1):
        now = load(fine, (NOW, row))
        change = now - load(fine, (BEFORE, row))
        store(fine, (X, row), now + ratio * change)
        term = now + beta * change
        store(fine, (BEFORE, row), larger(term, floor))
        wanted += term
        kept += larger(term, floor)
    scale, used = repair(wanted, kept, beta, floor)
    scale *= shift
    store(lanes, USED, used)
    for row in range(1, cells + 1):
        now = load(fine, (NOW, row))
        term = if_less(wanted, floor, now * shift, load(fine, (BEFORE, row)) * scale)
        store(fine, (RHS, row), load(fine, (SOURCE, row)) + term)
        store(fine, (BEFORE, row), now)


@helper
def _iterate(
    fine: Array,
    coarse: Array,
    lanes: Array,
    cells: int,
    shift: float,
    cycle: TwoLevel,
) -> None:
    """Cycle until every lane has converged or failed. A lane's answer is kept in NOW."""
    pre, post, most, ring = cycle.smoothing
    third_colour = ring == 1 and cells % 2 == 1
    tol, rounding, ceiling, growth = cycle.stopping
    target = scale = cycles = diverged = spread(fine, 0.0)
    for row in range(1, cells + 1):
        target += load(fine, (RHS, row))
        scale += magnitude(load(fine, (RHS, row)))
    alive = active = load(lanes, ALIVE)
    for count in range(most):
        _smooth(fine, cells, pre, third_colour)
        _correct(fine, coarse, cells, cycle.restriction, cycle.prolongation)
        _normalise(fine, X, cells, shift, target)
        _smooth(fine, cells, post, third_colour)
        size = flow = spread(fine, 0.0)
        for row in range(1, cells + 1):
            x = load(fine, (X, row))
            outflow = load(fine, (DIAGONAL, row)) * x
            size += magnitude(_supply(fine, row) - outflow)
            flow += magnitude(outflow)
            store(fine, (NOW, row), if_less(0.0, active, x, load(fine, (NOW, row))))
        cycles += active
        if count == 0:
            diverged = growth * size
        noise = if_less(rounding * flow, ceiling * scale, rounding * flow, ceiling * scale)
        # Both tests are written so that a NaN fails them.
        active = if_less(size, if_less(0.0, scale, tol * scale + noise, 1e-30), 0.0, active)
        alive = if_less(size, diverged, alive, alive - active)
        active *= alive
        if not any_less(0.0, active):
            break
    store(lanes, ALIVE, alive - active)
    store(lanes, CYCLES, cycles)
    _normalise(fine, NOW, cells, shift, target)


@helper
def _flows(fine: Array, exchange: Exchange, cells: int, step: int, member: int, lane: int) -> Any:
    """The rate of each flow, for the member in one lane."""
    loss = exchange.loss
    lost = 0.0
    added = 0.0
    if loss.size:
        rates = loss[min(step, len(loss) - 1), min(member, loss.shape[1] - 1)]
        for cell in range(cells):
            as_written()
            lost += rates[min(cell, len(rates) - 1)] * fine[NOW, cell + 1, lane]
    if exchange.source.size:
        for cell in range(cells):
            as_written()
            added += fine[SOURCE, cell + 1, lane]
    below = entry(exchange.lower_exit, step, member) * fine[NOW, 1, lane]
    above = entry(exchange.upper_exit, step, member) * fine[NOW, cells, lane]
    return below, above, lost, added


@kernel
def red_black_steps(
    fine: Array,
    coarse: Array,
    lanes: Array,
    cycle: TwoLevel,
    jumps: Jumps,
    coarse_jumps: Jumps,
    exchange: Exchange,
    steps: Steps,
    state: State,
    record: Record,
) -> None:
    """Take one batch. The first three arguments are scratch."""
    mode = swap_float_mode(FLUSH_SUBNORMALS)
    (members, cells) = state.now.shape
    source = exchange.source
    varies = len(jumps.down) > 1
    factored = 0.0
    for first in range(0, members, WIDTH):
        count = min(WIDTH, members - first)
        _gather(fine, NOW, state.now, first)
        _gather(fine, BEFORE, state.before, first)
        for lane in range(WIDTH):
            as_written()
            lanes[ALIVE, lane] = lane < count and not state.failed[first + lane]
        for step in range(len(steps.gamma)):
            if step == 0 or varies:
                _gather_rates(fine, jumps, step, first)
                _gather_rates(coarse, coarse_jumps, step, first)
            if step == 0 or varies or steps.shift[step] != factored:
                factored = steps.shift[step]
                _factor_coarse(coarse, cells // 3, factored)
                for row in range(1, cells + 1):
                    sink = load(fine, (LEAK, row)) + factored
                    diagonal = sink + load(fine, (DOWN, row)) + load(fine, (UP, row))
                    store(fine, (DIAGONAL, row), diagonal)
                    store(fine, (INVERSE, row), 1.0 / diagonal)
            if source.size and (step == 0 or len(source) > 1):
                _gather(fine, SOURCE, source[step], first)
            for lane in range(count):
                as_written()
                lanes[REPAIR, lane] = step < steps.repair_until[first + lane]

            _history(fine, lanes, cells, factored, steps.beta[step], steps.ratio[step])
            _iterate(fine, coarse, lanes, cells, factored, cycle)

            output_index = steps.output_index[step]
            for lane in range(count):
                member = first + lane
                flows = _flows(fine, exchange, cells, step, member, lane)
                add_flows(
                    state, record, member, output_index, lanes[USED, lane], steps.gamma[step], flows
                )
                state.cycles[member] += np.int64(lanes[CYCLES, lane])
                if output_index >= 0:
                    _scatter(fine, NOW, lane, record.masses[member, output_index])
        for lane in range(count):
            state.failed[first + lane] = lanes[ALIVE, lane] == 0
            _scatter(fine, NOW, lane, state.now[first + lane])
            _scatter(fine, BEFORE, lane, state.before[first + lane])
    swap_float_mode(mode)
