"""The fused sum of `stepping.series`. A member's terms are planes after those of its operator."""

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
from fpgpu.backends.cpu.line.layout import PLANES, VELOCITY, Layout, gather
from fpgpu.backends.cpu.line.operator import (
    load_faces,
    load_rates,
    load_supply,
    no_supply,
)
from fpgpu.backends.cpu.loops.outputs import (
    ENVELOPE,
    NUMBERS,
    OUTPUT,
    add_planes,
    envelope_sums,
    factored,
    record,
    resolve,
)
from fpgpu.backends.fused import ERRORS, TOTALS, VALUES, Exchange, Faces, Feeds, Outputs
from fpgpu.stepping.series import Expansion

START = PLANES
TERMS = PLANES + 1


@helper
def _recur(work: Array, totals: Array, rows: int, numbers: int, k: int) -> None:
    """Turn R w_(k−1) into w_k."""
    twice = 2.0 if k > 1 else 1.0
    older = max(k - 2, 0)
    for row in range(rows):
        as_written()
        term = twice * (2.0 * load(work, (TERMS + k, row)) - load(work, (TERMS + k - 1, row)))
        store(work, (TERMS + k, row), term - (twice - 1) * load(work, (TERMS + older, row)))
    for number in range(numbers):
        as_written()
        total = twice * (2 * totals[k, number] - totals[k - 1, number])
        totals[k, number] = total - (twice - 1) * totals[older, number]


@kernel
def series_sums(
    work: Array,
    ring: Array,
    totals: Array,
    planes: Array,
    layout: Layout,
    faces: Faces,
    exchange: Exchange,
    feeds: Feeds,
    series: Expansion,
    start: Array,
    outputs: Outputs,
) -> None:
    """All outputs. `work`, `ring` and `totals` are scratch, and `planes` lists the terms'."""
    mode = swap_float_mode(FLUSH_SUBNORMALS)
    rows = len(layout.cells)
    supply = no_supply()

    for member in range(len(outputs.density)):
        load_faces(work, layout, faces, VELOCITY, 0, member)
        exits = load_rates(work, layout, exchange, 0, member)
        supply = load_supply(work, layout, exchange, feeds, 0, member, supply)
        if member < len(start):
            gather(work, START, start, member, layout.cells)
        for group in range(len(series.shifts)):
            shift = series.shifts[group]
            count = series.counts[group]
            system = factored(work, ring, layout, exchange, feeds, exits, 0, member, shift)
            numbers = NUMBERS if system.has_flows else 0
            for k in range(count):
                for number in range(numbers):
                    as_written()
                    totals[k, number] = totals[k - 1, number] if k else 0.0
                term = TERMS + k
                resolve(work, ring, layout, system, supply, term - 1, term, totals[k])
                if k:
                    _recur(work, totals, rows, numbers, k)

            bound = series.bounds[group]
            last = count - 1
            for row in range(rows):
                as_written()
                size = magnitude(load(work, (TERMS + last, row)))
                size += magnitude(load(work, (TERMS + last - 1, row)))
                store(work, (ENVELOPE, row), bound * size)
            envelope = envelope_sums(work, layout)
            for output in range(series.stops[group - 1] if group else 0, series.stops[group]):
                weights = series.weights[output]
                add_planes(work, rows, OUTPUT, False, planes, weights, count)
                record(work, layout, envelope, outputs, member, output)
                for number in range(NUMBERS):
                    total = 0.0
                    for k in range(count if numbers else 0):
                        as_written()
                        total += weights[k] * totals[k, number]
                    error = bound * (abs(totals[last, number]) + abs(totals[last - 1, number]))
                    outputs.sums[VALUES, TOTALS + number, member, output] = total
                    outputs.sums[ERRORS, TOTALS + number, member, output] = error
    swap_float_mode(mode)
