"""The fused time loop of the exact cycle, on the layout of `planes`."""

from typing import Any

import numpy as np

from fpgpu.arrays import Array
from fpgpu.backends.cpu.compiler import helper, kernel
from fpgpu.backends.cpu.lanes import (
    FLUSH_SUBNORMALS,
    WIDTH,
    any_less,
    as_written,
    lane_sum,
    larger,
    load,
    magnitude,
    spread,
    store,
    swap_float_mode,
)
from fpgpu.backends.cpu.line.elimination import (
    add_forcing,
    assemble,
    conduct,
    conduct_evenly,
    factor,
    sweep_down,
    sweep_up,
)
from fpgpu.backends.cpu.line.layout import (
    CONDUCTANCE,
    HISTORY,
    INDEX,
    LEAK,
    LOSS,
    RESPONSES,
    SHAPES,
    SOURCE,
    UNFORCED,
    VELOCITY,
    Layout,
    Summary,
    gather,
    scatter,
    summarise,
    weighted_sum,
)
from fpgpu.backends.cpu.loops.bdf import add_flows, entry, repair
from fpgpu.backends.fused import Exchange, Faces, Feeds, Record, State
from fpgpu.flux.coefficients import SeparableDrift
from fpgpu.stepping.bdf import Steps


@helper
def _outflows(own: Any, sunk: Any, across: Any) -> tuple[float, float]:
    """The fluxes of `Woodbury` for two walls.

    `own` are the outflows before anything returns. Of what returns from each wall, so much is
    `sunk`, and so much goes `across` to the other wall.
    """
    determinant = sunk[0] * sunk[1] + sunk[0] * across[1] + sunk[1] * across[0]
    return (
        ((sunk[1] + across[1]) * own[0] + across[1] * own[1]) / determinant,
        ((sunk[0] + across[0]) * own[1] + across[0] * own[0]) / determinant,
    )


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
            coarse, wanted, kept = sweep_down(work, ring, rows, now, before, pull, floor)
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
        coarse = sweep_down(work, ring, rows, before, before, 0.0, -np.inf)[0]
        gain = 1.0
    sweep_up(work, geometry, ring, rows, before, coarse, gain)
    return beta


@helper
def _set_at_walls(work: Array, layout: Layout, plane: int, lower: float, upper: float) -> None:
    """Set a plane's first and last cell, in each copy of the line."""
    for lane in range(0, WIDTH, layout.distinct):
        as_written()
        work[plane, int(layout.cells[0, 0] < 0), lane] = lower
        work[plane, len(layout.cells) - 1, lane + layout.distinct - 1] = upper


@helper
def _at_walls(work: Array, layout: Layout, plane: int) -> tuple[float, float]:
    lower = work[plane, int(layout.cells[0, 0] < 0), 0]
    return np.float64(lower), np.float64(work[plane, len(layout.cells) - 1, WIDTH - 1])


@helper
def _set_leaks(work: Array, layout: Layout, exits: tuple[float, float]) -> None:
    """Each cell's rate of leaving, by the loss or into a wall."""
    for row in range(len(layout.cells)):
        store(work, (LEAK, row), load(work, (LOSS, row)))
    lower, upper = _at_walls(work, layout, LOSS)
    _set_at_walls(work, layout, LEAK, lower + exits[0], upper + exits[1])


@helper
def _respond(
    work: Array, ring: Array, layout: Layout, wall: int, place: float, shift: float
) -> float:
    """As `Woodbury`: solve for a unit flux at a place, and return how much of that is sunk."""
    rows = len(layout.cells)
    plane = RESPONSES + wall
    for row in range(rows):
        as_written()
        distance = magnitude(load(layout.geometry, (INDEX, row)) - place)
        store(work, (plane, row), larger(1.0 - distance, 0.0))
    coarse = sweep_down(work, ring, rows, plane, plane, 0.0, -np.inf)[0]
    sweep_up(work, layout.geometry, ring, rows, plane, coarse, 1.0)
    sunk = spread(work, 0.0)
    for row in range(rows):
        as_written()
        sunk += load(work, (plane, row)) * (load(work, (LOSS, row)) + shift)
    return np.float64(lane_sum(sunk) * layout.distinct / WIDTH)


@helper
def _reinject(work: Array, layout: Layout, plane: int, exits: Any, sunk: Any) -> None:
    """As `Woodbury.complete`. A wall that returns nothing has a response of zero."""
    lower, upper = _at_walls(work, layout, plane)
    across = (
        exits[1] * _at_walls(work, layout, RESPONSES)[1],
        exits[0] * _at_walls(work, layout, RESPONSES + 1)[0],
    )
    flows = _outflows((exits[0] * lower, exits[1] * upper), sunk, across)
    for row in range(len(layout.cells)):
        as_written()
        returned = flows[0] * load(work, (RESPONSES, row)) + flows[1] * load(
            work, (RESPONSES + 1, row)
        )
        store(work, (plane, row), load(work, (plane, row)) + returned)


@kernel
def exact_steps(
    work: Array,
    ring: Array,
    layout: Layout,
    faces: Faces,
    separable: SeparableDrift,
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
    (velocity, diffusion) = faces
    rows = cells.shape[0]
    share = layout.distinct / WIDTH
    (weights, shapes) = separable
    has_loss = exchange.loss.size > 0
    has_source = exchange.source.size > 0
    has_feed = feeds.lower.size + feeds.upper.size > 0
    places = (feeds.lower_return, feeds.upper_return)
    exit_steps = max(len(exchange.lower_exit), len(exchange.upper_exit))
    return_steps = max(len(places[0]), len(places[1]))
    varies = (
        max(
            len(velocity),
            len(diffusion),
            len(exchange.loss),
            len(weights),
            exit_steps,
            return_steps,
        )
        > 1
    )
    unforced = UNFORCED if len(shapes) else VELOCITY
    has_flows = has_loss or has_source or has_feed or exit_steps > 0
    added = factored = 0.0
    exits = fed = own_source = (0.0, 0.0)
    sunk = (1.0, 1.0)

    for member in range(len(state.now)):
        now = 0
        gather(work, now, state.now, member, cells)
        gather(work, 1 - now, state.before, member, cells)
        for k in range(len(shapes) if member < shapes.shape[1] else 0):
            gather(work, SHAPES + k, shapes[k], member, layout.faces)
        for step in range(len(steps.gamma)):
            if step == 0 or varies:
                if len(velocity) > 1 or (step == 0 and member < velocity.shape[1]):
                    gather(work, unforced, velocity[step], member, layout.faces)
                if len(shapes):
                    add_forcing(
                        work,
                        rows,
                        weights[min(step, len(weights) - 1), min(member, weights.shape[1] - 1)],
                    )
                if len(diffusion) > 1 and diffusion.shape[2] == 1:
                    level = diffusion[step, min(member, diffusion.shape[1] - 1), 0]
                    conduct_evenly(work, geometry, rows, level)
                elif len(diffusion) > 1 or (step == 0 and member < diffusion.shape[1]):
                    gather(work, CONDUCTANCE, diffusion[step], member, layout.faces)
                    conduct(work, geometry, rows)
                if has_loss and (len(exchange.loss) > 1 or step == 0):
                    gather(work, LOSS, exchange.loss[step], member, cells)
                assemble(work, geometry, rows, layout.largest_exponent)
                exits = (
                    entry(exchange.lower_exit, step, member),
                    entry(exchange.upper_exit, step, member),
                )
                if has_flows:
                    _set_leaks(work, layout, exits)
            if step == 0 or varies or steps.shift[step] != factored:
                factored = steps.shift[step]
                factor(work, geometry, ring, rows, factored)
                for wall in range(2 if return_steps else 0):
                    as_written()
                    if places[wall].size:
                        lost = _respond(
                            work, ring, layout, wall, entry(places[wall], step, member), factored
                        )
                        sunk = (sunk[0], lost) if wall else (lost, sunk[1])
            if has_source and (step == 0 or len(exchange.source) > 1):
                gather(work, SOURCE, exchange.source[step], member, cells)
                added = share * weighted_sum(work, rows, SOURCE, -1)
                own_source = _at_walls(work, layout, SOURCE)
            if has_feed:
                fed = entry(feeds.lower, step, member), entry(feeds.upper, step, member)
                _set_at_walls(work, layout, SOURCE, own_source[0] + fed[0], own_source[1] + fed[1])

            floor = 0.0 if step < steps.repair_until[member] else -np.inf
            used = _step(
                work,
                geometry,
                ring,
                rows,
                now,
                factored,
                steps.beta[step],
                floor,
                has_source or has_feed,
            )
            now = 1 - now
            output_index = steps.output_index[step]
            if return_steps:
                _reinject(work, layout, now, exits, sunk)
            # On a short line the totals cost as much as the step, and a closed one needs none.
            if has_flows or output_index >= 0:
                lower, upper = _at_walls(work, layout, now)
                lost = share * weighted_sum(work, rows, now, LOSS) if has_loss else 0.0
                flows = (exits[0] * lower - fed[0], exits[1] * upper - fed[1], lost, added)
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
