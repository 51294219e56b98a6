"""The eigenvectors of a line with no transfers, from its rates, by twisted factorisation.

Elimination from each end gives the ratios of neighbouring entries, and the two meet where the
vector is largest (Dhillon and Parlett, Linear Algebra and its Applications 387, 2004). The
recurrence is that of `bisection`, so tiny rates and far tails keep their digits.
"""

import numpy as np

from fpgpu.arrays import Array
from fpgpu.flux.generator import Generator

# Derived: a pivot of zero moves by this share of its terms, below their rounding.
_OFF_ZERO = 1e-18
_ASIDE = 10  # Free: twin rates are seen from so many times their distance,
_LEAST_OFFSET = 1e-11  # Derived: and from this share of them, which is well above their rounding.


class Twisted:
    """The eliminations of −L − rate, for rates shaped (member, mode).

    `weights` is the size of the inverse's diagonal, as (member, mode, cell). It is largest where
    the product of a rate's two vectors is.
    """

    def __init__(self, system: Generator, rates: Array) -> None:
        down, up, sink = (each.T[:, :, None] for each in (*system.down, *system.up, system.sink))
        excess = sink - rates
        # Both directions go in one loop, side by side.
        pairs = (down, up), (up, down), (excess, excess)
        behind, ahead, own = (np.stack([a, b[::-1]], axis=1) for a, b in pairs)
        returned = np.empty(own.shape)
        pivots = np.empty(own.shape)
        nudge = _OFF_ZERO * (ahead + np.abs(own))
        share = np.zeros(own.shape[1:])
        for cell in range(len(own)):
            left_over = own[cell] + np.multiply(behind[cell], share, returned[cell])
            pivot = np.add(left_over + ahead[cell], nudge[cell], pivots[cell])
            share = left_over / pivot
        residuals = np.abs(excess + returned[:, 0] + returned[::-1, 1])
        self.weights = np.moveaxis(np.nan_to_num(1 / residuals), 0, -1)
        self._couplings = down[1:], up[:-1]
        self._pivots = pivots[:-1, 0], pivots[-2::-1, 1]

    def vectors(self, twist: Array) -> tuple[Array, Array]:
        """The right and the left ones, as (member, mode, cell), which are 1 in the cell `twist`."""
        below, above = self._pivots
        is_below = np.arange(len(below))[:, None, None] < twist

        def vector(from_above: Array, from_below: Array) -> Array:
            entries = np.ones((len(below) + 1, *twist.shape))
            entries[:-1] = np.where(is_below, from_above / below, 1)[::-1].cumprod(axis=0)[::-1]
            entries[1:] *= np.where(is_below, 1, from_below / above).cumprod(axis=0)
            return np.moveaxis(entries, 0, -1)

        return vector(*self._couplings), vector(*self._couplings[::-1])


def line_vectors(system: Generator, rates: Array) -> tuple[Array, Array]:
    """Those of rates that are not repeated."""
    twisted = Twisted(system, rates)
    return twisted.vectors(twisted.weights.argmax(axis=-1))


def twin_vectors(system: Generator, rates: Array) -> tuple[Array, Array]:
    """Bases, in rows, for one member's rates that are nearly the same.

    From a little further off, those act as one. Each next twist lies where the vectors so far leave
    the most weight, which is in another well.
    """
    offset = max(_ASIDE * np.ptp(rates), _LEAST_OFFSET * rates[0])
    twisted = Twisted(system, rates[None, :1] - offset)
    weights = twisted.weights.copy()
    pairs = []
    for _ in rates:
        right, left = twisted.vectors(weights.argmax(axis=-1))
        weights -= weights.max() * np.abs(right * left)
        pairs.append((right[0, 0], left[0, 0]))
    rights, lefts = map(np.array, zip(*pairs, strict=True))
    return rights, lefts
