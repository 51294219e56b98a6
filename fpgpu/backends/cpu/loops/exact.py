"""The fused time loop of the exact cycle, on the layout of `line.layout`."""

import numpy as np

from fpgpu.arrays import Array
from fpgpu.backends.cpu.compiler import helper, kernel
from fpgpu.backends.cpu.lanes import (
    FLUSH_SUBNORMALS,
    WIDTH,
    any_less,
    lane_sum,
    larger,
    load,
    spread,
    store,
    swap_float_mode,
)
from fpgpu.backends.cpu.line.elimination import sweep_down, sweep_up
from fpgpu.backends.cpu.line.layout import (
    HISTORY,
    SOURCE,
    Layout,
    Summary,
    gather,
    scatter,
    summarise,
)
from fpgpu.backends.cpu.line.operator import (
    factor_with_returns,
    flows_of,
    load_rates,
    load_separable_faces,
    load_supply,
    no_supply,
    rates_vary,
    reinject,
)
from fpgpu.backends.cpu.loops.bdf import add_flows, repair
from fpgpu.backends.fused import Exchange, Faces, Feeds, Record, State
from fpgpu.flux.coefficients import SeparableDrift, SeparableNoise
from fpgpu.stepping.bdf import Steps


@helper
def bdf_step(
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
        pull = beta / (1 + beta)
        gain = shift * (1 + beta)
        if has_source:
            coarse = wanted = kept = spread(work, 0.0)
            for row in range(rows):
                term = load(work, (now, row)) - pull * load(work, (before, row))
                store(work, (HISTORY, row), larger(term, floor))
                wanted += term
                kept += larger(term, floor)
        else:
            # The step is linear, so the repair's scale can wait until its sums are known.
            coarse, wanted, kept = sweep_down(work, ring, rows, now, before, pull, floor, before)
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
        coarse = sweep_down(work, ring, rows, before, -1, 0.0, 0.0, before)[0]
        gain = 1.0
    sweep_up(work, geometry, ring, rows, before, coarse, gain)
    return beta


@kernel
def exact_steps(
    work: Array,
    ring: Array,
    layout: Layout,
    faces: Faces,
    separable: SeparableDrift,
    noise: SeparableNoise,
    exchange: Exchange,
    feeds: Feeds,
    steps: Steps,
    state: State,
    record: Record,
    summary: Summary,
) -> None:
    """Take one batch. `work` and `ring` are scratch, and planes that are not used hold zeros."""
    mode = swap_float_mode(FLUSH_SUBNORMALS)
    geometry = layout.geometry
    cells = layout.cells
    rows = cells.shape[0]
    share = layout.distinct / WIDTH
    has_loss = exchange.loss.size > 0
    is_fed = exchange.source.size + feeds.lower.size + feeds.upper.size > 0
    has_flows = has_loss or is_fed or exchange.lower_exit.size + exchange.upper_exit.size > 0
    returns = feeds.lower_return.size + feeds.upper_return.size > 0
    varies = rates_vary(faces, separable, noise, exchange, feeds)
    factored = 0.0
    exits = (0.0, 0.0)
    sunk = (1.0, 1.0)
    supply = no_supply()

    for member in range(len(state.now)):
        now = 0
        gather(work, now, state.now, member, cells)
        gather(work, 1 - now, state.before, member, cells)
        for step in range(len(steps.gamma)):
            if step == 0 or varies:
                load_separable_faces(work, layout, faces, separable, noise, step, member)
                exits = load_rates(work, layout, exchange, step, member)
            if step == 0 or varies or steps.shift[step] != factored:
                factored = steps.shift[step]
                sunk = factor_with_returns(work, ring, layout, feeds, step, member, factored)
            if is_fed:
                supply = load_supply(work, layout, exchange, feeds, step, member, supply)

            floor = 0.0 if step < steps.repair_until[member] else -np.inf
            beta = steps.beta[step]
            used = bdf_step(work, geometry, ring, rows, now, factored, beta, floor, is_fed)
            now = 1 - now
            output_index = steps.output_index[step]
            if returns:
                reinject(work, layout, now, exits, sunk)
            # On a short line the totals cost as much as the step, and a closed one needs none.
            if has_flows or output_index >= 0:
                flows = flows_of(work, layout, now, exits, supply, has_loss)
                add_flows(state, record, member, output_index, used, steps.gamma[step], flows)
            if output_index >= 0 and summary.places[output_index] >= 0:
                scatter(work, now, cells, record.masses[member, summary.places[output_index]])
            if output_index >= 0 and summary.sums.size:
                for kind, value in enumerate(summarise(work, geometry, rows, now, share)):
                    summary.sums[kind, member, output_index] = value

        scatter(work, now, cells, state.now[member])
        scatter(work, 1 - now, cells, state.before[member])
        state.cycles[member] += len(steps.gamma)
    swap_float_mode(mode)
