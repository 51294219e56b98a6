"""One member's operator in the lanes, with its walls, its loss and what is supplied to it."""

from typing import Any, NamedTuple

import numpy as np

from fpgpu.arrays import Array
from fpgpu.backends.cpu.compiler import helper
from fpgpu.backends.cpu.lanes import (
    WIDTH,
    as_written,
    lane_sum,
    larger,
    load,
    magnitude,
    spread,
    store,
)
from fpgpu.backends.cpu.line.elimination import (
    add_forcing,
    add_noise,
    assemble,
    conduct,
    conduct_evenly,
    factor,
    solve_stencil,
)
from fpgpu.backends.cpu.line.layout import (
    CONDUCTANCE,
    INDEX,
    LEAK,
    LOSS,
    NOISE_SHAPES,
    RESPONSES,
    SHAPES,
    SLOPES,
    SOURCE,
    UNFORCED,
    VELOCITY,
    Layout,
    gather,
    weighted_sum,
)
from fpgpu.backends.fused import Exchange, Faces, Feeds
from fpgpu.flux.coefficients import SeparableDrift, SeparableNoise


class Supply(NamedTuple):
    """The mass that arrives in unit time. The plane SOURCE holds all of it, cell by cell."""

    added: float  # By the source
    lower_source: float  # The source's part in the cell beside each wall
    upper_source: float
    lower_feed: float
    upper_feed: float


@helper
def entry(rates: Array, step: int, member: int) -> float:
    """A number for one step and member, from an array that may broadcast or be absent."""
    if not rates.size:
        return 0.0
    return np.float64(rates[min(step, rates.shape[0] - 1), min(member, rates.shape[1] - 1)])


@helper
def at_walls(work: Array, layout: Layout, plane: int) -> tuple[float, float]:
    """A plane's first and last cell."""
    lower = work[plane, int(layout.cells[0, 0] < 0), 0]
    return np.float64(lower), np.float64(work[plane, len(layout.cells) - 1, WIDTH - 1])


@helper
def _set_at_walls(work: Array, layout: Layout, plane: int, lower: float, upper: float) -> None:
    """Set a plane's first and last cell, in each copy of the line."""
    for lane in range(0, WIDTH, layout.distinct):
        as_written()
        work[plane, int(layout.cells[0, 0] < 0), lane] = lower
        work[plane, len(layout.cells) - 1, lane + layout.distinct - 1] = upper


@helper
def rates_vary(
    faces: Faces, separable: SeparableDrift, noise: SeparableNoise, exchange: Exchange, feeds: Feeds
) -> bool:
    """As `Coefficients.rates_vary`."""
    on_faces = max(
        len(faces.velocity), len(faces.diffusion), len(separable.weights), len(noise.weights)
    )
    sinks = max(len(exchange.loss), len(exchange.lower_exit), len(exchange.upper_exit))
    return max(on_faces, sinks, len(feeds.lower_return), len(feeds.upper_return)) > 1


@helper
def load_faces(
    work: Array, layout: Layout, faces: Faces, plane: int, step: int, member: int
) -> None:
    """Put the velocity in `plane`, and the conductance in its own. What is there already stays."""
    (velocity, diffusion) = faces
    rows = len(layout.cells)
    if len(velocity) > 1 or (step == 0 and member < velocity.shape[1]):
        gather(work, plane, velocity[step], member, layout.faces)
    if len(diffusion) > 1 or (step == 0 and member < diffusion.shape[1]):
        if diffusion.shape[2] == 1:
            level = diffusion[step, min(member, diffusion.shape[1] - 1), 0]
            conduct_evenly(work, layout.geometry, rows, level)
        else:
            gather(work, CONDUCTANCE, diffusion[step], member, layout.faces)
            conduct(work, layout.geometry, rows)


@helper
def load_separable_faces(
    work: Array,
    layout: Layout,
    faces: Faces,
    separable: SeparableDrift,
    noise: SeparableNoise,
    step: int,
    member: int,
) -> None:
    """The same, where a part of the velocity, or the noise, may be separable."""
    (weights, shapes) = separable
    rows = len(layout.cells)
    for k in range(len(shapes) if step == 0 and member < shapes.shape[1] else 0):
        gather(work, SHAPES + k, shapes[k], member, layout.faces)
    if step == 0 and member < noise.shapes.shape[1]:
        gather(work, SLOPES, noise.slopes[0], 0, layout.faces)
        for plane in range(2 * len(noise.shapes)):
            as_written()
            nodes = noise.shapes[plane // 2, member : member + 1, plane % 2 :]
            gather(work, NOISE_SHAPES + plane, nodes, 0, layout.faces)
    plain = len(shapes) + len(noise.shapes) == 0
    load_faces(work, layout, faces, VELOCITY if plain else UNFORCED, step, member)
    if len(shapes):
        add_forcing(work, rows, weights[_own(weights, step, member)])
    if len(noise.shapes):
        drift = VELOCITY if len(shapes) else UNFORCED
        own = noise.weights[_own(noise.weights, step, member)]
        add_noise(work, layout.geometry, rows, drift, own)


@helper
def _own(weights: Array, step: int, member: int) -> tuple[int, int]:
    return min(step, len(weights) - 1), min(member, weights.shape[1] - 1)


@helper
def load_rates(
    work: Array, layout: Layout, exchange: Exchange, step: int, member: int
) -> tuple[float, float]:
    """Assemble the jumps from the faces, and each cell's leak. Returns the rates into the walls."""
    rows = len(layout.cells)
    if exchange.loss.size and (len(exchange.loss) > 1 or step == 0):
        gather(work, LOSS, exchange.loss[step], member, layout.cells)
    assemble(work, layout.geometry, rows, layout.largest_exponent)
    exits = entry(exchange.lower_exit, step, member), entry(exchange.upper_exit, step, member)
    if exchange.loss.size + exchange.lower_exit.size + exchange.upper_exit.size:
        for row in range(rows):
            as_written()
            store(work, (LEAK, row), load(work, (LOSS, row)))
        lower, upper = at_walls(work, layout, LOSS)
        _set_at_walls(work, layout, LEAK, lower + exits[0], upper + exits[1])
    return exits


@helper
def factor_with_returns(
    work: Array, ring: Array, layout: Layout, feeds: Feeds, step: int, member: int, shift: float
) -> tuple[float, float]:
    """As `Resolvent.factor`. Returns how much is sunk of a unit flux that each wall returns."""
    factor(work, layout.geometry, ring, len(layout.cells), shift)
    places = (feeds.lower_return, feeds.upper_return)
    sunk = (1.0, 1.0)
    for wall in range(2 if places[0].size + places[1].size else 0):
        as_written()
        if places[wall].size:
            lost = _respond(work, ring, layout, wall, entry(places[wall], step, member), shift)
            sunk = (sunk[0], lost) if wall else (lost, sunk[1])
    return sunk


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
    solve_stencil(work, layout.geometry, ring, rows, plane, plane, 1.0)
    sunk = spread(work, 0.0)
    for row in range(rows):
        as_written()
        sunk += load(work, (plane, row)) * (load(work, (LOSS, row)) + shift)
    return np.float64(lane_sum(sunk) * layout.distinct / WIDTH)


@helper
def reinject(work: Array, layout: Layout, plane: int, exits: Any, sunk: Any) -> None:
    """As `Woodbury.complete`, for two walls. One that returns nothing has a response of zero."""
    lower, upper = at_walls(work, layout, plane)
    own = (exits[0] * lower, exits[1] * upper)  # The outflows before anything returns
    # Of what returns from each wall, so much goes across to the other.
    across = (
        exits[1] * at_walls(work, layout, RESPONSES)[1],
        exits[0] * at_walls(work, layout, RESPONSES + 1)[0],
    )
    determinant = sunk[0] * sunk[1] + sunk[0] * across[1] + sunk[1] * across[0]
    from_lower = ((sunk[1] + across[1]) * own[0] + across[1] * own[1]) / determinant
    from_upper = ((sunk[0] + across[0]) * own[1] + across[0] * own[0]) / determinant
    for row in range(len(layout.cells)):
        as_written()
        returned = from_lower * load(work, (RESPONSES, row))
        returned += from_upper * load(work, (RESPONSES + 1, row))
        store(work, (plane, row), load(work, (plane, row)) + returned)


@helper
def load_supply(
    work: Array,
    layout: Layout,
    exchange: Exchange,
    feeds: Feeds,
    step: int,
    member: int,
    last: Supply,
) -> Supply:
    """Fill the plane SOURCE, which holds the `last` supply."""
    (added, lower, upper) = last[:3]
    if exchange.source.size and (step == 0 or len(exchange.source) > 1):
        gather(work, SOURCE, exchange.source[step], member, layout.cells)
        added = layout.distinct / WIDTH * weighted_sum(work, len(layout.cells), SOURCE, -1)
        lower, upper = at_walls(work, layout, SOURCE)
    fed = entry(feeds.lower, step, member), entry(feeds.upper, step, member)
    if feeds.lower.size + feeds.upper.size:
        _set_at_walls(work, layout, SOURCE, lower + fed[0], upper + fed[1])
    return Supply(added, lower, upper, fed[0], fed[1])


@helper
def no_supply() -> Supply:
    """Nothing arrives."""
    return Supply(0.0, 0.0, 0.0, 0.0, 0.0)


@helper
def flows_of(
    work: Array, layout: Layout, plane: int, exits: Any, supply: Supply, has_loss: bool
) -> tuple[float, float, float, float]:
    """As `stepping.bdf.flow_rates`, for the masses in a plane."""
    lower, upper = at_walls(work, layout, plane)
    lost = 0.0
    if has_loss:
        lost = layout.distinct / WIDTH * weighted_sum(work, len(layout.cells), plane, LOSS)
    return (
        exits[0] * lower - supply.lower_feed,
        exits[1] * upper - supply.upper_feed,
        lost,
        supply.added,
    )
