"""A sparse direct solve for one member that stays accurate across high barriers.

Plain LU builds pivots by subtraction. In a deep well the escape rate is then lost to
rounding, and the wells get wrong weights with a tiny residual. So one cell in each well is
pinned and left out of the LU, which makes the rest well conditioned. The pins form a small
system of rates, and that is eliminated by addition alone.
"""

from typing import Any

import numpy as np

from fpgpu import on_cpu
from fpgpu.arrays import Array
from fpgpu.flux.generator import Generator
from fpgpu.linalg.chains import Chain

# Derived: LU loses about one rounding error for each jump that mass makes before it is pinned or
# sunk.
_MOST_JUMPS = 1e8
_PINS_PER_ROUND = 16  # Free
_MOST_PINS = 600  # Free


class Trapped(Exception):
    """The system is singular in a way that the caller did not allow for."""

    row = 0  # The member in its block


class SparseDirect:
    """The factors of one member's system. With no sink anywhere it has a steady state.

    The `pins` of a similar system save the search for its wells.
    """

    def __init__(self, system: Generator, pins: Array | None = None) -> None:
        on_cpu.note(on_cpu.Work.SPARSE_SOLVES)
        self._shape = system.sink.shape
        self._chain = Chain.of(system)
        jumps, sink = self._chain[:2]
        self._closed = not sink.any()
        self._factor_free_cells(pins)
        free = self._free
        pins = self.pins
        if pins.size:
            from_pins = jumps[:, pins]
            self._into_pins = jumps[pins][:, free]
            self._response = self._lu.solve(from_pins[free].toarray())
            self._eliminate_pins(
                from_pins[pins].toarray() + self._into_pins @ self._response,
                sink[pins] + sink[free] @ self._response,
            )

    def solve(self, rhs: Array, transpose: bool = False) -> Array:
        """The solution. A closed system needs a right-hand side that sums to zero."""
        flat = self._chain.padded(rhs.ravel().astype(np.float64, copy=False))
        if not self.pins.size:
            return self._in_cells(self._lu.solve(flat, "T" if transpose else "N"))
        if transpose:
            return self._in_cells(self._solve_transposed(flat))
        own = self._lu.solve(flat[self._free])
        reduced = flat[self.pins] + self._into_pins @ own
        for pin, pivot, outflow, _ in self._steps:
            reduced += outflow * (reduced[pin] / pivot)
        return self._substitute(own, reduced, np.zeros(len(reduced)))

    def _solve_transposed(self, rhs: Array) -> Array:
        """The same eliminations, with inflows and outflows exchanged."""
        x = np.zeros(len(rhs))
        own = rhs[self._free]
        reduced = rhs[self.pins] + own @ self._response
        at_pins = np.zeros(len(reduced))
        for pin, pivot, _, inflow in self._steps:
            reduced += inflow * (reduced[pin] / pivot)
        for pin, pivot, outflow, _ in self._steps[::-1]:
            at_pins[pin] = (reduced[pin] + outflow @ at_pins) / pivot
        x[self.pins] = at_pins
        x[self._free] = self._lu.solve(own + at_pins @ self._into_pins, "T")
        return x

    def steady_state(self) -> Array:
        """The masses at rest, which sum to 1."""
        at_pins = np.zeros(len(self.pins))
        at_pins[self._last] = 1
        masses = self._substitute(0.0, np.zeros(len(at_pins)), at_pins)
        return np.asarray(masses / masses.sum())

    def _substitute(self, own: Any, reduced: Array, at_pins: Array) -> Array:
        for pin, pivot, _, inflow in self._steps[::-1]:
            at_pins[pin] = (reduced[pin] + inflow @ at_pins) / pivot
        x = np.empty(len(self._chain.sink))
        x[self.pins] = at_pins
        x[self._free] = own + self._response @ at_pins
        return self._in_cells(x)

    def _in_cells(self, x: Array) -> Array:
        return x[: self._chain.cells].reshape(self._shape)

    def _factor_free_cells(self, pins: Array | None) -> None:
        sink, cells = self._chain[1:3]
        matrix = self._chain.matrix()
        diagonal = matrix.diagonal()
        pinned = diagonal == 0
        if pins is not None:
            pinned[pins] = True
        pinned[diagonal[:cells].argmin()] |= self._closed and (pins is None or not len(pins))
        while pinned.sum() <= _MOST_PINS:
            self._free = np.flatnonzero(~pinned)
            self.pins = np.flatnonzero(pinned)
            free = matrix[self._free][:, self._free] if self.pins.size else matrix
            self._lu = self._chain.factors(free, self._free)
            if (sink * _MOST_JUMPS > diagonal)[:cells].all():
                return
            jumps_to_go = self._lu.solve(diagonal[self._free], "T")
            if ((jumps_to_go > 0.5) & (jumps_to_go < _MOST_JUMPS)).all():
                return
            pinned[self._deepest_cells(diagonal)] = True
        raise Trapped(f"it has more than {_MOST_PINS} separate wells or resting cells")

    def _deepest_cells(self, diagonal: Array) -> Array:
        """Where mass piles up. Even ruined factors show that, as in inverse iteration."""
        from scipy.ndimage import maximum_filter

        pile = np.zeros(diagonal.size)
        pile[self._free] = np.nan_to_num(np.abs(self._lu.solve(np.ones(len(self._free)))))
        pile[self.pins] = -1
        pile = pile[: self._chain.cells]
        peaks = pile == maximum_filter(pile.reshape(self._shape), 3, mode="wrap").ravel()
        candidates = np.flatnonzero(peaks & (pile > 1e-6 * pile.max()))
        return candidates[np.argsort(-pile[candidates])[:_PINS_PER_ROUND]]

    def _eliminate_pins(self, rates: Array, sink: Array) -> None:
        """Grassmann–Taksar–Heyman elimination, quickest pin first."""
        self._steps = []
        remaining = np.ones(len(sink), bool)
        for _ in range(len(sink) - self._closed):
            np.fill_diagonal(rates, 0)
            pivots = np.where(remaining, sink + rates.sum(axis=0), 0)
            pin = int(pivots.argmax())
            if not pivots[pin] > 1e-300:
                raise Trapped("mass never leaves some well, or more slowly than floats can express")
            outflow = rates[:, pin].copy()
            inflow = rates[pin].copy()
            self._steps.append((pin, pivots[pin], outflow, inflow))
            rates[:, pin] = rates[pin] = remaining[pin] = False
            rates += np.outer(outflow / pivots[pin], inflow)
            sink += sink[pin] / pivots[pin] * inflow
        self._last = int(remaining.argmax())
