"""What the loops of high order share: `stepping.envelope`, for one member in the lanes."""

from typing import Any, NamedTuple

import numpy as np

from fpgpu.arrays import Array
from fpgpu.backends.cpu.compiler import helper
from fpgpu.backends.cpu.lanes import (
    WIDTH,
    any_less,
    as_written,
    if_less,
    lane_min,
    lane_sum,
    larger,
    load,
    magnitude,
    spread,
    store,
)
from fpgpu.backends.cpu.line.elimination import solve_stencil
from fpgpu.backends.cpu.line.layout import INVERSE_WIDTH, SOURCE, Layout, scatter, summarise
from fpgpu.backends.cpu.line.operator import Supply, factor_with_returns, flows_of, reinject
from fpgpu.backends.fused import ERRORS, FLOOR, VALUES, Exchange, Feeds, Outputs
from fpgpu.grid.moments import TAIL_ERROR
from fpgpu.stepping.envelope import FLOWS

# The planes in which an output and its envelope are put together
OUTPUT = 0
ENVELOPE = 1
NUMBERS = FLOWS + 2  # In a row of `State.totals`


class System(NamedTuple):
    """What a solve needs to know of the operator that has been factored."""

    shift: float
    exits: tuple[float, float]
    sunk: tuple[float, float]
    has_flows: bool
    has_loss: bool
    is_fed: bool
    returns: bool


@helper
def factored(
    work: Array,
    ring: Array,
    layout: Layout,
    exchange: Exchange,
    feeds: Feeds,
    exits: tuple[float, float],
    step: int,
    member: int,
    shift: float,
) -> System:
    """Factor the rates that have been loaded."""
    sunk = factor_with_returns(work, ring, layout, feeds, step, member, shift)
    has_loss = exchange.loss.size > 0
    is_fed = exchange.source.size + feeds.lower.size + feeds.upper.size > 0
    has_flows = has_loss or is_fed or exchange.lower_exit.size + exchange.upper_exit.size > 0
    returns = feeds.lower_return.size + feeds.upper_return.size > 0
    return System(shift, exits, sunk, has_flows, has_loss, is_fed, returns)


@helper
def resolve(
    work: Array,
    ring: Array,
    layout: Layout,
    system: System,
    supply: Supply,
    given: int,
    out: int,
    totals: Array,
) -> None:
    """As `envelope.resolved`, from one plane into any, and in place for `totals`."""
    rows = len(layout.cells)
    gain = system.shift
    if system.is_fed:
        for row in range(rows):
            as_written()
            store(work, (out, row), gain * load(work, (given, row)) + load(work, (SOURCE, row)))
        given = out
        gain = 1.0
    solve_stencil(work, layout.geometry, ring, rows, given, out, gain)
    if system.returns:
        reinject(work, layout, out, system.exits, system.sunk)
    if system.has_flows:
        rates = flows_of(work, layout, out, system.exits, supply, system.has_loss)
        for flow in range(FLOWS):
            totals[flow] += rates[flow] * (1 / system.shift)
        totals[FLOWS] = rates[0]
        totals[FLOWS + 1] = rates[1]


@helper
def add_planes(
    work: Array, rows: int, out: int, adds: bool, planes: Array, weights: Array, count: int
) -> None:
    """Put Σ weights_k·planes_k in a plane, or add it. Three rows at a time make three chains."""
    last = rows - 1
    for row in range(0, rows, 3):
        second = min(row + 1, last)
        third = min(row + 2, last)
        a = b = c = spread(work, 0.0)
        if adds:
            a = load(work, (out, row))
            b = load(work, (out, second))
            c = load(work, (out, third))
        for k in range(count):
            as_written()
            a += weights[k] * load(work, (planes[k], row))
            b += weights[k] * load(work, (planes[k], second))
            c += weights[k] * load(work, (planes[k], third))
        store(work, (out, row), a)
        store(work, (out, second), b)
        store(work, (out, third), c)


@helper
def envelope_sums(work: Array, layout: Layout) -> Any:
    """The mass, the mean and the variance of the plane ENVELOPE."""
    share = layout.distinct / WIDTH
    return summarise(work, layout.geometry, len(layout.cells), ENVELOPE, share)[:3]


@helper
def record(
    work: Array,
    layout: Layout,
    envelope: Any,
    outputs: Outputs,
    member: int,
    output: int,
) -> None:
    """As `Recorder.record` for the planes OUTPUT and ENVELOPE, but for the flows."""
    rows = len(layout.cells)
    share = layout.distinct / WIDTH
    least = -np.inf if outputs.is_signed[member] else 0.0
    wanted = kept = floor = spread(work, 0.0)
    for row in range(rows):
        as_written()
        mass = load(work, (OUTPUT, row))
        wanted += mass
        mass = larger(mass, least)
        kept += mass
        store(work, (OUTPUT, row), mass)
        needed = load(work, (ENVELOPE, row)) * (1 / TAIL_ERROR)
        density = needed * load(layout.geometry, (INVERSE_WIDTH, row))
        floor = larger(floor, if_less(magnitude(mass), needed, density, 0.0))
    cut = 0.0
    if any_less(wanted, kept):
        cut = share * lane_sum(kept - wanted)
        scale = max(lane_sum(wanted), 0.0) / max(lane_sum(kept), 1e-300)
        for row in range(rows):
            as_written()
            store(work, (OUTPUT, row), scale * load(work, (OUTPUT, row)))
    if output == outputs.density.shape[1] - 1:
        scatter(work, ENVELOPE, layout.cells, outputs.last_envelope[member])

    sums = outputs.sums
    for kind, value in enumerate(summarise(work, layout.geometry, rows, OUTPUT, share)):
        sums[VALUES, kind, member, output] = value
    sums[VALUES, 1, member, output] += layout.middle
    sums[ERRORS, 0, member, output] = envelope[0] + 2 * cut
    sums[ERRORS, 1, member, output] = envelope[1] + layout.middle
    sums[ERRORS, 2, member, output] = envelope[2]
    sums[ERRORS, FLOOR, member, output] = -lane_min(0.0 - floor)
    for row in range(rows):
        as_written()
        density = load(work, (OUTPUT, row)) * load(layout.geometry, (INVERSE_WIDTH, row))
        store(work, (OUTPUT, row), density)
    scatter(work, OUTPUT, layout.cells, outputs.density[member, output])
