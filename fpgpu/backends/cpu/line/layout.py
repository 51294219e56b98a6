"""How the exact cycle's kernel lays a member out, and the passes that move and sum its planes.

The lanes of a vector share one member's cells, as `backends.segments` partitions them. A member
then stays in the first-level cache for all its steps, and one member is as fast as many.
`work` holds planes of (row, lane), named by the constants below.
"""

from typing import Any, NamedTuple

import numpy as np

from fpgpu.arrays import Array
from fpgpu.backends.cpu.compiler import helper
from fpgpu.backends.cpu.lanes import (
    WIDTH,
    as_written,
    if_less,
    lane_min,
    lane_sum,
    load,
    spread,
    store,
)
from fpgpu.flux.coefficients import MOST_SHAPES

# Planes 0 and 1 hold the masses now and before, in turns. Then come the factors:
ONWARD = 2
INVERSE = 3
BACK = 4
FROM_BELOW = 5
# The rates and the source, and the coefficients on each row's lower face:
DOWN, UP, LEAK, LOSS, SOURCE, HISTORY, VELOCITY, CONDUCTANCE, RESISTANCE = range(6, 15)
# The velocity without its separable part, and the first of that part's shapes:
UNFORCED = 15
SHAPES = 16
RESPONSES = SHAPES + MOST_SHAPES  # One for each wall that reinjects
# A separable noise: its `slopes`, and for each shape the nodes below and above each face
SLOPES = RESPONSES + 2
NOISE_SHAPES = SLOPES + 1
PLANES = NOISE_SHAPES + 2 * MOST_SHAPES
# Planes of `geometry`. REAL is 0 in a gap, and 1 elsewhere.
INVERSE_SPACING, DOWN_SCALE, UP_SCALE, REAL = range(4)
# For the moments: OFFSET is from the middle cell, and there is a plane of STRIPS for each wall.
INVERSE_WIDTH = 4
OFFSET = 5
STRIPS = 6
INDEX = 8
SPACING = 9
GEOMETRY_PLANES = 10  # INDEX is the number of each cell.
# Rows of `ring`: two multipliers for each round of cyclic reduction, and then
FINAL = 8
FIRST_BACK = 9
RING_ROWS = 10
ROUNDS = WIDTH.bit_length() - 1  # Of cyclic reduction


class Layout(NamedTuple):
    """Where a line's cells lie in the lanes."""

    geometry: Array
    cells: Array  # From `segments.partition`
    faces: Array  # Each row's lower face, and then the last row's upper one
    distinct: int  # From `segments.distinct_lanes`
    largest_exponent: float  # Of an exponential that the float type can hold
    middle: float  # Where OFFSET is zero


class Summary(NamedTuple):
    """What to record in each output."""

    places: Array  # Where its masses go in the `Record`, or -1
    sums: Array  # (what `summarise` finds, member, output), or absent


@helper
def gather(work: Array, plane: int, values: Array, member: int, table: Array) -> None:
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
def scatter(work: Array, plane: int, table: Array, out: Array) -> None:
    """Collect a plane from the lanes."""
    for lane in range(WIDTH):
        first = table[table.shape[0] - 1, lane] - table.shape[0] + 1
        for row in range(1 if table[0, lane] < 0 else 0, table.shape[0]):
            as_written()
            out[np.uintp(first + row)] = work[plane, row, lane]


@helper
def summarise(work: Array, geometry: Array, rows: int, plane: int, share: float) -> Any:
    """As `grid.moments.moments`: mass, mean offset, variance, least, and two strips."""
    masses = firsts = seconds = lower = upper = spread(work, 0.0)
    for row in range(rows):
        as_written()
        values = load(work, (plane, row))
        masses = masses + values
        firsts = firsts + values * load(geometry, (OFFSET, row))
    mass = lane_sum(masses)
    mean = lane_sum(firsts) / mass
    least = if_less(0.0, load(geometry, (REAL, 0)), load(work, (plane, 0)), np.inf)
    least *= load(geometry, (INVERSE_WIDTH, 0))
    for row in range(rows):
        as_written()
        values = load(work, (plane, row))
        offsets = load(geometry, (OFFSET, row)) - mean
        seconds += values * offsets * offsets
        if row:
            density = values * load(geometry, (INVERSE_WIDTH, row))
            least = if_less(least, density, least, density)
    for row in range(rows):
        as_written()
        lower += load(work, (plane, row)) * load(geometry, (STRIPS, row))
        upper += load(work, (plane, row)) * load(geometry, (STRIPS + 1, row))
    variance = lane_sum(seconds) / mass
    strips = (share * lane_sum(lower), share * lane_sum(upper))
    return (
        share * mass,
        np.float64(mean),
        np.float64(variance),
        np.float64(lane_min(least)),
        *strips,
    )


@helper
def weighted_sum(work: Array, rows: int, plane: int, weights: int) -> float:
    """The sum of a plane, times another if `weights` is not negative."""
    total = spread(work, 0.0)
    for row in range(rows):
        values = load(work, (plane, row))
        total += values if weights < 0 else values * load(work, (weights, row))
    return np.float64(lane_sum(total))
