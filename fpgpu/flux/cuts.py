"""How regions change the rates of the cells that they cut."""

from collections.abc import Callable
from typing import NamedTuple

from fpgpu.arrays import Array


class Cuts(NamedTuple):
    """Its arrays are shaped as those of `Coefficients`, and go by wall: down and up each axis.

    Attributes
    ----------
    room
        The share of each cell that holds its mass. It is 0 in a cell that is left out.
    scales
        The factor of each cell's rate through one face: its open share, over the room.
    escapes
        The rates at which a cell inside an obstacle passes on whatever lands in it.
    exits
        For each region, the rates at which it absorbs, or None if it reflects.
    """

    room: Array
    scales: tuple[Array, ...]
    escapes: tuple[Array, ...]
    exits: tuple[Array | None, ...]

    def map(self, function: Callable[[Array], Array]) -> "Cuts":
        """Apply `function` to every array."""
        return Cuts(
            function(self.room),
            tuple(map(function, self.scales)),
            tuple(map(function, self.escapes)),
            tuple(None if each is None else function(each) for each in self.exits),
        )
