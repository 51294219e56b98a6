"""The generator L of the jump process that stands for the equation: dm/dt = L m + source."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from fpgpu.arrays import Array
from fpgpu.flux.jumps import Spread


class Transfer(NamedTuple):
    """A part of L of rank one: mass leaves each cell at `rates`, and is shared out as `landing`.

    Both are shaped (member, *cells), and `landing` sums to 1. A reinjecting wall is one, and so
    is a reset.
    """

    rates: Array
    landing: Array


@dataclass(frozen=True)
class Generator:
    """L for a block of members, held as rates. Only a loss may be negative.

    The diagonal is not stored. It is the sum of all rates out of a cell, so an elimination can
    build its pivots by addition, and conserves mass at any step size (Grassmann, Taksar and Heyman,
    Operations Research 33, 1985).

    Attributes
    ----------
    down, up
        For each axis, the rates at which a cell's mass jumps to its two neighbours.
    sink
        Each cell's total rate of leaving the stencil: by a wall, the loss or a transfer.
    exits, feeds
        For each wall, the rates into it from the cells along it, and the mass that it gives them
        in unit time. Either may be None.
    loss
        The killing rate, or None.
    transfers
        The parts of the sink that land again.
    final_sink
        With transfers or spreads, the rest of the sink. It is kept apart, for subtracting would
        lose it.
    spreads
        The jumps by an amount, which land again too.
    overshoots
        For each wall, the rates at which all cells jump past it, and then for each region those at
        which it absorbs. Each may be None, and all may be left out.
    room
        With regions, the share of each cell that holds its mass.
    """

    down: tuple[Array, ...]
    up: tuple[Array, ...]
    sink: Array
    exits: tuple[Array | None, ...] = ()
    feeds: tuple[Array | None, ...] = ()
    loss: Array | None = None
    transfers: tuple[Transfer, ...] = ()
    final_sink: Array | None = None
    spreads: tuple[Spread, ...] = ()
    overshoots: tuple[Array | None, ...] = ()
    room: Array | None = None

    @property
    def cell_axes(self) -> tuple[int, ...]:
        """Where the cell axes lie, counted from the end."""
        return tuple(range(-len(self.up), 0))

    def shifted(self, shift: float) -> "Generator":
        """L − shift: the same process, killed at one more rate."""
        final_sink = None if self.final_sink is None else self.final_sink + shift
        return dataclasses.replace(self, sink=self.sink + shift, final_sink=final_sink)

    def unfed(self) -> "Generator":
        """The same without what the walls supply."""
        return dataclasses.replace(self, feeds=(None,) * len(self.feeds))

    def stencil(self) -> "Generator":
        """L without the landing of its transfers, which then only take mass away."""
        return Generator(self.down, self.up, self.sink, room=self.room)

    def map(self, function: Callable[[Array], Array]) -> "Generator":
        """The matrix alone, with `function` applied to each of its arrays."""
        return Generator(
            tuple(map(function, self.down)),
            tuple(map(function, self.up)),
            function(self.sink),
            transfers=tuple(Transfer(*map(function, each)) for each in self.transfers),
            final_sink=None if self.final_sink is None else function(self.final_sink),
            spreads=tuple(
                Spread(function(a), function(b), relays) for a, b, relays in self.spreads
            ),
            room=None if self.room is None else function(self.room),
        )

    def member(self, row: int) -> "Generator":
        """The matrix of one member."""
        own = self.map(lambda values: values[row : row + 1])
        spreads = (a._replace(relays=(a.relays[row % len(a.relays)],)) for a in own.spreads)
        return dataclasses.replace(own, spreads=tuple(spreads))

    def diagonal(self) -> Array:
        """Each cell's total outflow."""
        total = self.sink + self.down[0]
        for rates in (*self.down[1:], *self.up):
            total += rates
        return total
