"""Jumps, as rates out of each cell and the shares in which that mass lands."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fpgpu.arrays import Array

RELAY_ENTRIES = 64  # Derived: about what the relays of a jump hold for each cell


class Relays(NamedTuple):
    """Where one member's jumps by an amount land: from cells to relays, and on from those to cells.

    Every cell may reach every other, but both sparse matrices have only some tens of entries for
    each cell. None is negative, and each column of `onward` sums to 1.
    """

    collect: Any  # (relay, cell)
    onward: Any  # (cell, relay)


class Spread(NamedTuple):
    """Jumps by an amount, as a part of the generator. `relays` are each member's, or shared."""

    rates: Array
    landed: Array  # The rates of those that land in a cell
    relays: tuple[Relays, ...]

    def arrivals(self, masses: Array) -> Array:
        """The mass that lands in each cell in unit time."""
        return self._each(
            lambda relays, x: relays.onward @ (relays.collect @ x), self.rates * masses
        )

    def gains(self, values: Array) -> Array:
        """The transpose: each cell's rate of jumping, times the mean value where that lands."""
        means = self._each(lambda relays, x: (x.T @ relays.onward @ relays.collect).T, values)
        return np.asarray(self.rates * means)

    def _each(self, apply: Callable[[Relays, Array], Array], rows: Array) -> Array:
        if len(self.relays) == 1:
            return apply(self.relays[0], rows.T).T.astype(rows.dtype, copy=False)
        return np.array(list(map(apply, self.relays, rows)), rows.dtype)


class JumpRates(NamedTuple):
    """One kind of jump on a grid. Its arrays are shaped as those of `Coefficients`.

    Attributes
    ----------
    rates
        At which mass jumps from each cell.
    inside, past
        The share of those jumps that lands in a cell, and for each wall the share that it absorbs.
    landing
        For a reset, the shares of the cells in what lands. They sum to 1.
    relays
        For a jump by an amount, those of each time and member. Either may be one for all.
    """

    rates: Array
    inside: Array
    past: tuple[Array | None, ...]
    landing: Array | None = None
    relays: tuple[tuple[Relays, ...], ...] = ()

    def map(self, function: Callable[[Array], Array]) -> "JumpRates":
        """Apply `function` to every array."""
        return JumpRates(
            function(self.rates),
            function(self.inside),
            tuple(None if each is None else function(each) for each in self.past),
            None if self.landing is None else function(self.landing),
            self.relays,
        )

    def with_relays_at(self, step: int) -> "JumpRates":
        """The same with the relays of one time."""
        return self._replace(relays=self.relays[step : step + 1]) if self.relays[1:] else self
