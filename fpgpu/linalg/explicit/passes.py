"""Passes over a stencil, each of which makes one term of a three-term recurrence."""

from typing import NamedTuple

import numpy as np

from fpgpu.arrays import Array, typed
from fpgpu.flux.banded import Banded


class Recurrence(NamedTuple):
    """For each pass: next = scale·(L now) + shift·now − damping·before + supply·source.

    Each sum then gains its weight times that term.
    """

    scale: float
    shift: float
    damping: Array
    supply: Array
    weights: Array  # (pass, sum)


class Passes:
    """The NumPy reference, always in float64. Arrays come and go shaped (member, *cells)."""

    def __init__(self, matrix: Banded) -> None:
        self.matrix = matrix

    def place(self, values: Array) -> Array:
        """`values`, where the passes run."""
        return np.asarray(values, float)

    def begin(self, first: Array, source: Array | None, weights: Array) -> None:
        """Take the first term, and start each sum with its weight."""
        self._now = first
        self._before = np.zeros(first.shape)
        self._source = source
        self._sums = np.multiply.outer(weights, first)

    def advance(self, recurrence: Recurrence) -> None:
        """Make some more terms."""
        (scale, shift, *by_pass) = recurrence
        for damping, supply, weights in zip(*by_pass, strict=True):
            term = scale * (self.matrix @ self._now) + shift * self._now - damping * self._before
            if self._source is not None:
                term += supply * self._source
            self._before = self._now
            self._now = term
            self._sums += np.multiply.outer(weights, term)

    def latest(self) -> Array:
        """The last term, until the next is made."""
        return self._now

    def sums(self) -> Array:
        """As (sum, member, *cells)."""
        return typed(self._sums)

    def multiply(self, values: Array) -> Array:
        """L times some values."""
        self.begin(values, None, np.zeros(1))
        self.advance(Recurrence(1.0, 0.0, np.zeros(1), np.zeros(1), np.ones((1, 1))))
        return self.sums()[0]  # type: ignore[no-any-return]
