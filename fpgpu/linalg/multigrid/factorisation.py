"""Short time steps in the plane, by approximate factorisation (Beam and Warming 1978).

With L = Lx + Ly, the matrix (s − Lx)(s − Ly)/s differs from s − L by Lx Ly/s alone. So two batches
of tridiagonal solves remove nearly all of a smooth residual, and keep the mass. The corrections are
repeated until the true residual is small enough, or shrinks too slowly to get there.
"""

from typing import Any, NamedTuple

from fpgpu.arrays import Array, at
from fpgpu.flux.generator import Generator
from fpgpu.grid.axes import Grid

MOST_CORRECTIONS = 48  # Free: these cost about as much as a solve by V-cycles.
GOING, SOLVED, TOO_SLOW = range(3)


class Splitting(NamedTuple):
    """A system, and the factors of its lines along x and y."""

    system: Generator
    diagonal: Array
    shift: float
    along_x: Any
    along_y: Any


class FactorisationState(NamedTuple):
    """Where the corrections stand. All but the residual are (member, 1, 1), and all change."""

    residual: Array
    size: Array  # Of the residual
    limit: Array  # The size to get below
    verdict: Array  # int32. Only members that are GOING are touched.
    made: Array  # Corrections so far, int32


def line_sinks(xp: Any, grid: Grid, generator: Generator, sink: Array, shift: float) -> list[Array]:
    """The two factors' shares of `sink`. Each wall belongs to its own axis, and the loss to x."""
    if generator.transfers:  # Resets belong to neither axis. Any split of the sink converges.
        return [sink, xp.full(sink.shape, shift, sink.dtype)]
    if generator.loss is None and all(each is None for each in generator.exits):
        return [sink] * 2
    along_y = xp.full(sink.shape, shift, sink.dtype)
    along_x = along_y.copy() if generator.loss is None else along_y + generator.loss
    for wall, rate in enumerate(generator.exits):
        if rate is not None:
            (along_x, along_y)[wall // 2][at(*grid.beside(wall)[1:])] += rate
    return [along_x, along_y]
