"""The discrete operator L, held as jump rates, and the linear systems made from it."""

from collections.abc import Callable
from dataclasses import dataclass

from fpgpu.arrays import Array


@dataclass(frozen=True)
class System:
    """The equations (sink + outflow)·x − inflow from neighbours = b.

    `sink` is the matrix's column sum. Keeping it apart from the rates lets every
    elimination build its pivots by addition, which conserves mass at any step size
    (Grassmann, Taksar and Heyman 1985).
    """

    down: tuple[Array, ...]
    up: tuple[Array, ...]
    sink: Array

    @property
    def cell_axes(self) -> tuple[int, ...]:
        """Where the cell axes lie, counted from the end."""
        return tuple(range(-len(self.up), 0))

    def map(self, function: Callable[[Array], Array]) -> "System":
        """Apply `function` to every array."""
        down, up = (tuple(map(function, rates)) for rates in (self.down, self.up))
        return System(down, up, function(self.sink))

    def diagonal(self) -> Array:
        """Each cell's total outflow."""
        total = self.sink + self.down[0]
        for rates in (*self.down[1:], *self.up):
            total += rates
        return total


@dataclass(frozen=True)
class Rates:
    """Jumps between cells, and the ways out of the domain.

    `exits` holds the rates into each wall from the cells along it, or None, and `feeds` the mass
    that each wall gives them. `leak` is each cell's total rate of leaving, by a wall or by `loss`.
    """

    down: tuple[Array, ...]
    up: tuple[Array, ...]
    exits: tuple[Array | None, ...]
    feeds: tuple[Array | None, ...]
    loss: Array | None
    leak: Array

    def system(self, shift: float) -> System:
        """The system (shift − L) x = b, where L generates the jumps."""
        return System(self.down, self.up, self.leak + shift)
