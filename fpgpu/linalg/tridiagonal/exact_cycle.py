"""The exact cycle: a direct tridiagonal solve that coarsens by three.

Cells 3I and 3I + 1 form a pair, and the cells between pairs are coarse. Relaxing each pair
exactly gives a restriction, a prolongation and a coarse operator that is again a set of
rates, so the cycle recurses. The one or two cells left over at the end stay coarse too.
Every quantity is a sum or product of non-negative numbers, so tails keep their accuracy.
"""

from typing import NamedTuple

import numpy as np

from fpgpu.arrays import Array
from fpgpu.flux.generator import Generator


class Pairs(NamedTuple):
    """What eliminating each pair (a, b) between its coarse neighbours leaves behind."""

    # The pair on its own: y_b = (b_b + onward·b_a)·inverse_b, y_a = b_a·inverse_a + back·y_b
    onward: Array
    back: Array
    inverse_a: Array
    inverse_b: Array
    # The rates from the pair into its neighbours
    out_below: Array
    out_above: Array
    # The pair's response to unit mass in either neighbour
    a_from_below: Array
    a_from_above: Array
    b_from_below: Array
    b_from_above: Array


def _triples(values: Array) -> tuple[Array, Array, Array]:
    """The pairs' two cells, and a copy of the coarse ones."""
    end = values.shape[-1] // 3 * 3
    coarse = np.empty_like(values[..., : values.shape[-1] - 2 * (end // 3)])
    coarse[..., : end // 3] = values[..., 2:end:3]
    coarse[..., end // 3 :] = values[..., end:]
    return values[..., 0:end:3], values[..., 1:end:3], coarse


def _below(coarse: Array, pairs: int) -> Array:
    """The value in the coarse cell below each pair. The first pair's is the last cell."""
    values = np.empty_like(coarse[..., :pairs])
    values[..., 0] = coarse[..., -1]
    values[..., 1:] = coarse[..., : pairs - 1]
    return values


def _add_below(coarse: Array, values: Array) -> None:
    coarse[..., -1] += values[..., 0]
    coarse[..., : values.shape[-1] - 1] += values[..., 1:]


def eliminate(system: Generator) -> tuple[Pairs, Generator]:
    """Eliminate the pairs. The coarse system is the Schur complement."""
    down_a, down_b, down = _triples(system.down[0])
    up_a, up_b, up = _triples(system.up[0])
    sink_a, sink_b, sink = _triples(system.sink)
    count = down_a.shape[-1]

    inverse_a = 1 / (sink_a + down_a + up_a)
    onward = up_a * inverse_a
    back = down_b * inverse_a
    inverse_b = 1 / (sink_b + up_b + back * (sink_a + down_a))
    from_below = _below(up, count)
    from_above = down[..., :count]
    b_from_below = from_below * onward * inverse_b
    b_from_above = from_above * inverse_b
    a_from_below = from_below * inverse_a + back * b_from_below
    a_from_above = back * b_from_above

    # Mass that enters a pair sinks there, crosses it, or returns. Returning is no jump at all.
    sink[..., :count] += sink_a * a_from_above + sink_b * b_from_above
    _add_below(sink, sink_a * a_from_below + sink_b * b_from_below)
    down[..., :count] = down_a * a_from_above
    crossing = up_b * b_from_below
    up[..., -1] = crossing[..., 0]
    up[..., : count - 1] = crossing[..., 1:]
    pairs = Pairs(
        *(onward, back, inverse_a, inverse_b),
        *(down_a.copy("K"), up_b.copy("K")),
        *(a_from_below, a_from_above, b_from_below, b_from_above),
    )
    return pairs, Generator((down,), (up,), sink)


def reduce_pairs(pairs: Pairs, rhs: Array) -> tuple[tuple[Array, Array], Array]:
    """Solve each pair on its own, and hand what flows out to the coarse right-hand side."""
    rhs_a, rhs_b, coarse = _triples(rhs)
    own_b = (rhs_b + pairs.onward * rhs_a) * pairs.inverse_b
    own_a = rhs_a * pairs.inverse_a + pairs.back * own_b
    coarse[..., : own_b.shape[-1]] += pairs.out_above * own_b
    _add_below(coarse, pairs.out_below * own_a)
    return (own_a, own_b), coarse


def expand_pairs(pairs: Pairs, own: tuple[Array, Array], coarse: Array) -> Array:
    """The fine solution, from the coarse one and each pair's own."""
    count = own[0].shape[-1]
    below = _below(coarse, count)
    above = coarse[..., :count]
    fine = np.empty((*coarse.shape[:-1], coarse.shape[-1] + 2 * count), coarse.dtype, order="F")
    end = 3 * count
    np.add(own[0] + pairs.a_from_below * below, pairs.a_from_above * above, out=fine[..., 0:end:3])
    np.add(own[1] + pairs.b_from_below * below, pairs.b_from_above * above, out=fine[..., 1:end:3])
    fine[..., 2:end:3] = above
    fine[..., end:] = coarse[..., count:]
    return fine


def reduce_transposed(pairs: Pairs, rhs: Array) -> Array:
    """The coarse right-hand side of the transposed system."""
    rhs_a, rhs_b, coarse = _triples(rhs)
    coarse[..., : rhs_a.shape[-1]] += pairs.a_from_above * rhs_a + pairs.b_from_above * rhs_b
    _add_below(coarse, pairs.a_from_below * rhs_a + pairs.b_from_below * rhs_b)
    return coarse


def expand_transposed(pairs: Pairs, rhs: Array, coarse: Array) -> Array:
    """Its fine solution, from the coarse one and the fine right-hand side."""
    count = pairs.back.shape[-1]
    end = 3 * count
    given_a = rhs[..., 0:end:3] + pairs.out_below * _below(coarse, count)
    given_b = rhs[..., 1:end:3] + pairs.out_above * coarse[..., :count]
    fine = np.empty_like(rhs)
    fine[..., 1:end:3] = (given_b + pairs.back * given_a) * pairs.inverse_b
    fine[..., 0:end:3] = given_a * pairs.inverse_a + pairs.onward * fine[..., 1:end:3]
    fine[..., 2:end:3] = coarse[..., :count]
    fine[..., end:] = coarse[..., count:]
    return fine


def solve_smallest(system: Generator, rhs: Array, transpose: bool = False) -> Array:
    """Solve a ring of one or two cells."""
    if rhs.shape[-1] == 1:
        return np.asarray(rhs / system.sink)
    across = system.down[0] + system.up[0]
    # Of what enters the other cell, this share comes over, and the rest sinks there.
    other_total = (system.sink + across)[..., ::-1]
    comes = (across if transpose else across[..., ::-1]) / other_total
    sinks = system.sink[..., ::-1] / other_total
    return np.asarray((rhs + comes * rhs[..., ::-1]) / (system.sink + across * sinks))
