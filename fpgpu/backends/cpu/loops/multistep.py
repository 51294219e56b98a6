"""The fused loop of `stepping.multistep`. A member's history is planes after its operator's."""

from typing import NamedTuple

from fpgpu.arrays import Array
from fpgpu.backends.cpu.compiler import helper, kernel
from fpgpu.backends.cpu.lanes import (
    FLUSH_SUBNORMALS,
    as_written,
    load,
    magnitude,
    store,
    swap_float_mode,
)
from fpgpu.backends.cpu.line.layout import PLANES, Layout, gather
from fpgpu.backends.cpu.line.operator import (
    factor_with_returns,
    load_rates,
    load_separable_faces,
    load_supply,
    no_supply,
    rates_vary,
)
from fpgpu.backends.cpu.loops.outputs import (
    ENVELOPE,
    NUMBERS,
    OUTPUT,
    System,
    add_planes,
    envelope_sums,
    record,
    resolve,
)
from fpgpu.backends.fused import ERRORS, TOTALS, VALUES, Exchange, Faces, Feeds, Outputs
from fpgpu.flux.coefficients import SeparableDrift
from fpgpu.stepping.multistep import DEPTH, Formulas

# The results come first and then their errors, each at its number modulo DEPTH.
HISTORY = PLANES
ALL_PLANES = HISTORY + 2 * DEPTH


class History(NamedTuple):
    """What carries a block from one batch to the next."""

    planes: Array  # (member, plane, row, lane), or absent if one batch is all
    totals: Array  # (member, plane, number)
    ago: Array  # Scratch, as (VALUES or ERRORS, j): the plane of j steps ago


@helper
def _copy(source: Array, first: int, target: Array, to: int, rows: int) -> None:
    for plane in range(2 * DEPTH):
        for row in range(rows):
            as_written()
            store(target, (to + plane, row), load(source, (first + plane, row)))


@helper
def _weighted(totals: Array, planes: Array, weights: Array, count: int, number: int) -> float:
    total = 0.0
    for j in range(count):
        as_written()
        total += weights[j] * totals[planes[j] - HISTORY, number]
    return total


@helper
def _write_output(
    work: Array,
    layout: Layout,
    history: History,
    table: Formulas,
    step: int,
    outputs: Outputs,
    member: int,
    output: int,
) -> None:
    rows = len(layout.cells)
    results = history.ago[VALUES]
    errors = history.ago[ERRORS]
    values = table.values[output - table.first_output]
    misses = table.misses[output - table.first_output]
    used = table.order[step] + 1
    known = min(used + 1, table.first + step + 2)
    add_planes(work, rows, OUTPUT, False, results, values, used)
    add_planes(work, rows, ENVELOPE, False, errors, values, used)
    add_planes(work, rows, ENVELOPE, True, results, misses, known)
    for row in range(rows):
        as_written()
        wrong = load(work, (ENVELOPE, row))
        store(work, (OUTPUT, row), load(work, (OUTPUT, row)) - wrong)
        store(work, (ENVELOPE, row), magnitude(wrong))
    record(work, layout, envelope_sums(work, layout), outputs, member, output)
    totals = history.totals[member]
    for number in range(NUMBERS):
        as_written()
        error = _weighted(totals, errors, values, used, number)
        error += _weighted(totals, results, misses, known, number)
        total = _weighted(totals, results, values, used, number)
        outputs.sums[VALUES, TOTALS + number, member, output] = total - error
        outputs.sums[ERRORS, TOTALS + number, member, output] = abs(error)


@kernel
def high_order_steps(
    work: Array,
    ring: Array,
    layout: Layout,
    faces: Faces,
    separable: SeparableDrift,
    exchange: Exchange,
    feeds: Feeds,
    table: Formulas,
    start: Array,
    history: History,
    outputs: Outputs,
) -> None:
    """Take one batch. `work` and `ring` are scratch."""
    mode = swap_float_mode(FLUSH_SUBNORMALS)
    rows = len(layout.cells)
    has_loss = exchange.loss.size > 0
    is_fed = exchange.source.size + feeds.lower.size + feeds.upper.size > 0
    has_flows = has_loss or is_fed or exchange.lower_exit.size + exchange.upper_exit.size > 0
    returns = feeds.lower_return.size + feeds.upper_return.size > 0
    varies = rates_vary(faces, separable, exchange, feeds)
    ago = history.ago
    exits = (0.0, 0.0)
    supply = no_supply()

    for member in range(len(outputs.density)):
        totals = history.totals[member]
        if table.first:
            _copy(history.planes[member], 0, work, HISTORY, rows)
        else:
            gather(work, HISTORY, start, member, layout.cells)
            for row in range(rows):
                store(work, (HISTORY + DEPTH, row), 0.0)
        done = table.first_output
        for step in range(len(table.shift)):
            if step == 0 or varies:
                load_separable_faces(work, layout, faces, separable, step, member)
                exits = load_rates(work, layout, exchange, step, member)
            shift = table.shift[step]
            sunk = factor_with_returns(work, ring, layout, feeds, step, member, shift)
            system = System(shift, exits, sunk, has_flows, has_loss, returns)
            if is_fed:
                supply = load_supply(work, layout, exchange, feeds, step, member, supply)
            for j in range(DEPTH):
                as_written()
                ago[VALUES, j] = HISTORY + (table.first + step + 1 + DEPTH - j) % DEPTH
                ago[ERRORS, j] = ago[VALUES, j] + DEPTH

            order = table.order[step]
            weights = table.history[step, 1:]
            defect = table.defect[step]
            for kind in range(2):
                as_written()
                new = ago[kind, 0]
                # Planes from before the start may hold anything, so they are never read.
                known = min(order + 2, table.first + step + 2) if kind == ERRORS else 0
                add_planes(work, rows, new, False, ago[kind, 1:], weights, order)
                if known:
                    add_planes(work, rows, new, True, ago[VALUES], defect, known)
                own = totals[new - HISTORY]
                for number in range(NUMBERS if has_flows else 0):
                    as_written()
                    own[number] = _weighted(totals, ago[kind, 1:], weights, order, number)
                    own[number] += _weighted(totals, ago[VALUES], defect, known, number)
                given = supply if kind == VALUES else no_supply()
                resolve(work, ring, layout, system, given, is_fed and kind == VALUES, new, new, own)
            for output in range(done, table.stops[step]):
                _write_output(work, layout, history, table, step, outputs, member, output)
            done = table.stops[step]
        if history.planes.size:
            _copy(work, HISTORY, history.planes[member], 0, rows)
    swap_float_mode(mode)
