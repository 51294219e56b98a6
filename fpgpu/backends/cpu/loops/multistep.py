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
    Supply,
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
    factored,
    record,
    resolve,
)
from fpgpu.backends.fused import ERRORS, TOTALS, VALUES, Exchange, Faces, Feeds, Outputs
from fpgpu.flux.coefficients import SeparableDrift, SeparableNoise
from fpgpu.stepping.envelope import FLOWS
from fpgpu.stepping.multistep import DEPTH, Formulas

# The results of y come first and then those of z, each at its number modulo DEPTH.
PLAIN, CORRECTED = range(2)
HISTORY = PLANES
ALL_PLANES = HISTORY + 2 * DEPTH


class History(NamedTuple):
    """What carries a block from one batch to the next."""

    planes: Array  # (member, plane, row, lane), or absent if one batch is all
    totals: Array  # (member, plane, number)
    ago: Array  # Scratch, as (PLAIN or CORRECTED, j): the plane of j steps ago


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
    plain = history.ago[PLAIN]
    corrected = history.ago[CORRECTED]
    values = table.values[output - table.first_output]
    misses = table.misses[output - table.first_output]
    used = table.order[step] + 1
    known = min(used + 1, table.first + step + 2)
    add_planes(work, rows, ENVELOPE, False, plain, values, used)
    add_planes(work, rows, OUTPUT, False, corrected, values, used)
    add_planes(work, rows, OUTPUT, True, plain, misses, known)
    for row in range(rows):
        as_written()
        wrong = load(work, (ENVELOPE, row)) - load(work, (OUTPUT, row))
        store(work, (ENVELOPE, row), magnitude(wrong))
    record(work, layout, envelope_sums(work, layout), outputs, member, output)
    totals = history.totals[member]
    for number in range(NUMBERS):
        as_written()
        total = _weighted(totals, corrected, values, used, number)
        total += _weighted(totals, plain, misses, known, number)
        error = _weighted(totals, plain, values, used, number) - total
        outputs.sums[VALUES, TOTALS + number, member, output] = total
        outputs.sums[ERRORS, TOTALS + number, member, output] = abs(error)


@helper
def begin_member(
    work: Array, layout: Layout, history: History, table: Formulas, start: Array, member: int
) -> None:
    """Load the start, or what the last batch left."""
    if table.first:
        _copy(history.planes[member], 0, work, HISTORY, len(layout.cells))
    else:
        for kind in range(2):
            as_written()
            gather(work, HISTORY + kind * DEPTH, start, member, layout.cells)


@helper
def end_member(work: Array, layout: Layout, history: History, member: int) -> None:
    """Keep what the next batch needs, if there is one."""
    if history.planes.size:
        _copy(work, HISTORY, history.planes[member], 0, len(layout.cells))


@helper
def begin_step(history: History, table: Formulas, step: int) -> None:
    """Say which plane holds which result."""
    for j in range(DEPTH):
        as_written()
        history.ago[PLAIN, j] = HISTORY + (table.first + step + 1 + DEPTH - j) % DEPTH
        history.ago[CORRECTED, j] = history.ago[PLAIN, j] + DEPTH


@helper
def advance(
    work: Array,
    ring: Array,
    layout: Layout,
    system: System,
    supply: Supply,
    history: History,
    table: Formulas,
    step: int,
    member: int,
    kind: int,
) -> None:
    """The new result of y or of z."""
    rows = len(layout.cells)
    ago = history.ago
    new = ago[kind, 0]
    order = table.order[step]
    weights = table.history[step, 1:]
    defect = table.defect[step]
    # Planes from before the start may hold anything, so they are never read.
    known = min(order + 2, table.first + step + 2) if kind == CORRECTED else 0
    add_planes(work, rows, new, False, ago[kind, 1:], weights, order)
    if known:
        add_planes(work, rows, new, True, ago[PLAIN], defect, known)
    totals = history.totals[member]
    own = totals[new - HISTORY]
    for number in range(FLOWS if system.has_flows else 0):
        as_written()
        own[number] = _weighted(totals, ago[kind, 1:], weights, order, number)
        own[number] += _weighted(totals, ago[PLAIN], defect, known, number)
    resolve(work, ring, layout, system, supply, new, new, own)


@helper
def end_step(
    work: Array,
    layout: Layout,
    history: History,
    table: Formulas,
    step: int,
    outputs: Outputs,
    member: int,
) -> None:
    """Record the outputs that fall in a step."""
    for output in range(table.stops[step - 1] if step else table.first_output, table.stops[step]):
        _write_output(work, layout, history, table, step, outputs, member, output)


@kernel
def high_order_steps(
    work: Array,
    ring: Array,
    layout: Layout,
    faces: Faces,
    separable: SeparableDrift,
    noise: SeparableNoise,
    exchange: Exchange,
    feeds: Feeds,
    table: Formulas,
    start: Array,
    history: History,
    outputs: Outputs,
) -> None:
    """Take one batch. `work` and `ring` are scratch."""
    mode = swap_float_mode(FLUSH_SUBNORMALS)
    varies = rates_vary(faces, separable, noise, exchange, feeds)
    exits = (0.0, 0.0)
    supply = no_supply()
    for member in range(len(outputs.density)):
        begin_member(work, layout, history, table, start, member)
        for step in range(len(table.shift)):
            if step == 0 or varies:
                load_separable_faces(work, layout, faces, separable, noise, step, member)
                exits = load_rates(work, layout, exchange, step, member)
            shift = table.shift[step]
            system = factored(work, ring, layout, exchange, feeds, exits, step, member, shift)
            if system.is_fed:
                supply = load_supply(work, layout, exchange, feeds, step, member, supply)
            begin_step(history, table, step)
            for kind in range(2):
                as_written()
                advance(work, ring, layout, system, supply, history, table, step, member, kind)
            end_step(work, layout, history, table, step, outputs, member)
        end_member(work, layout, history, member)
    swap_float_mode(mode)
