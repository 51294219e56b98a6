"""The bounds of the free parameters, as the unit box."""

from collections.abc import Callable

import numpy as np

from fpgpu.arrays import Array
from fpgpu.fitting.likelihoods.base import Bounds
from fpgpu.fitting.likelihoods.members import Points
from fpgpu.fitting.optimize.trust_region import Objective

_WIDE = 30  # Free: positive bounds that are this factor apart get a logarithmic scale.


class UnitCube:
    """Positive bounds that are `_WIDE` times apart get a logarithmic scale.

    The levels of a factor have the same number among the `ties`, and start with one value.
    """

    def __init__(self, bounds: Bounds, ties: Array | None = None) -> None:
        self.names = list(bounds)
        self.ties = np.arange(len(bounds)) if ties is None else ties
        (self.lower, self.upper) = np.array(list(bounds.values())).T
        self._logarithmic = (self.lower > 0) & (self.upper > _WIDE * self.lower)
        self._ratio = np.where(
            self._logarithmic, self.upper / np.where(self.lower > 0, self.lower, 1), 1
        )

    def values(self, unit: Array) -> Array:
        """The parameters at points of the box."""
        linear = self.lower * (1 - unit) + self.upper * unit
        geometric = self.lower * self._ratio**unit
        return np.asarray(np.where(self._logarithmic & (unit != 1), geometric, linear))

    def slopes(self, unit: Array) -> Array:
        """How fast each changes there."""
        return np.where(
            self._logarithmic, self.values(unit) * np.log(self._ratio), self.upper - self.lower
        )

    def shrunk(self, unit: Array, shares: Array) -> Array:
        """Points moved toward zero by up to three decades, for cautious bounds are far too wide."""
        zero = np.clip(self.lower / (self.lower - self.upper), 0, 1)
        return np.asarray(np.where(self._logarithmic, unit, zero + (unit - zero) * 1e-3**shares))

    def nearby(self, unit: Array, shares: Array) -> Array:
        """Points whose values differ from those of one point by up to half, for shares of ±1."""
        return np.asarray(np.clip(unit + shares * self.values(unit) / self.slopes(unit) / 2, 0, 1))

    def points(self, unit: Array) -> Points:
        """The same by name."""
        return dict(zip(self.names, self.values(np.atleast_2d(unit)).T.copy(), strict=True))

    def objective(self, logs: Callable[[Points], Array]) -> Objective:
        """A function of named values, as one of the box."""
        return lambda unit: logs(self.points(unit))
