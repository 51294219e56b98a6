"""Short time steps on several axes, by approximate factorisation (Beam and Warming 1978).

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
    """A system, and the factors of its lines along each axis."""

    system: Generator
    diagonal: Array
    shift: float
    lines: tuple[Any, ...]


class FactorisationState(NamedTuple):
    """Where the corrections stand. All but the residual are (member, 1, ...), and all change."""

    residual: Array
    size: Array  # Of the residual
    limit: Array  # The size to get below
    verdict: Array  # int32. Only members that are GOING are touched.
    made: Array  # Corrections so far, int32


def line_sinks(xp: Any, grid: Grid, generator: Generator, sink: Array, shift: float) -> list[Array]:
    """The factors' shares of `sink`. Each wall belongs to its own axis, and the loss to x."""
    is_closed = generator.loss is None and all(each is None for each in generator.exits)
    if is_closed and generator.final_sink is None and not generator.overshoots:
        return [sink] * grid.ndim
    sinks = [xp.full(sink.shape, shift, sink.dtype) for _ in grid.axes]
    if generator.final_sink is not None or generator.overshoots:
        return [sink, *sinks[1:]]  # Such parts belong to no axis. Any split of the sink converges.
    if generator.loss is not None:
        sinks[0] += generator.loss
    for wall, rate in enumerate(generator.exits):
        if rate is not None:
            sinks[wall // 2][at(*grid.beside(wall)[1:])] += rate
    return sinks
