"""The Thomas algorithm: tridiagonal elimination, one cell at a time for all members at once."""

import numpy as np

from fpgpu.arrays import Array
from fpgpu.flux.generator import Generator


class Thomas:
    """The factors of systems whose ends are not joined.

    It does a third of the arithmetic of the recursive exact cycle, but calls NumPy for every
    cell. That pays once a batch is some hundreds of members wide.
    """

    def __init__(self, system: Generator) -> None:
        down = system.down[0].T
        up = system.up[0].T
        sink = system.sink.T
        self._inverse = np.empty(sink.shape, sink.dtype)
        sinking = np.zeros_like(sink[0])
        for cell in range(len(sink)):
            # The pivot is what sinks here or further back, plus what goes on.
            excess = sink[cell] + down[cell] * sinking
            self._inverse[cell] = 1 / (excess + up[cell])
            sinking = excess * self._inverse[cell]
        self._onward = list(up[:-1] * self._inverse[:-1])
        self._back = list(down[1:] * self._inverse[:-1])[::-1]

    def solve(self, rhs: Array) -> Array:
        """The solution, which overwrites `rhs`."""
        rows = list(rhs.T)
        carried = np.empty_like(rhs[:, 0])
        for row, previous, onward in zip(rows[1:], rows, self._onward, strict=False):
            row += np.multiply(onward, previous, carried)
        rhs *= self._inverse.T
        for row, previous, back in zip(rows[-2::-1], rows[::-1], self._back, strict=False):
            row += np.multiply(back, previous, carried)
        return rhs
