"""Smooth maps from equal cells to the unequal ones that the solver chooses for itself.

Cells that are equal in some smooth coordinate keep the error's expansion in their size, so such
grids can be refined and extrapolated as equal ones can.
"""

from dataclasses import dataclass

import numpy as np

from fpgpu.arrays import Array

_FINEST = 1e-7  # Free: graded cells shrink geometrically down to this share of the axis's scale,
# Free: and to no less than so many spacings of floats, which leaves room to refine them.
_FLOAT_SPACINGS = 1e8
_TABLE_POINTS = 2000  # Free: of the first guess at the inverse map
_NEWTON_STEPS = 4  # Derived: from that guess, so many reach rounding.


@dataclass(frozen=True)
class Stretch:
    """The coordinate ξ = asinh((x − centre)/scale), or x itself for no scale, over (lo, hi).

    Each `graded` wall adds the logarithm of the distance from it, with as many cells again.
    """

    lo: float
    hi: float
    centre: float = 0.0
    scale: float | None = None
    graded: tuple[bool, bool] = (False, False)

    def edges(self, cells: int) -> Array:
        """The edges of cells that are equal in ξ."""
        even = np.linspace(0, 1, cells + 1)
        edges = self._inverse_bulk(even)
        if any(self.graded):
            table = [self._inverse_bulk(np.linspace(0, 1, _TABLE_POINTS))]
            for wall, side in self._graded_walls():
                near = np.geomspace(self._finest(wall) / 100, self.hi - self.lo, _TABLE_POINTS)
                table.append(wall + side * near)
            x = np.unique(np.clip(np.concatenate(table), self.lo, self.hi))
            levels = self._coordinate(x)[0]
            wanted = levels[0] + even * (levels[-1] - levels[0])
            edges = np.interp(wanted, levels, x)
            for _ in range(_NEWTON_STEPS):
                level, slope = self._coordinate(edges)
                edges = np.clip(edges - (level - wanted) / slope, self.lo, self.hi)
        edges[[0, -1]] = self.lo, self.hi
        return edges

    def _graded_walls(self) -> list[tuple[float, int]]:
        walls = [(self.lo, 1), (self.hi, -1)]
        return [wall for wall, graded in zip(walls, self.graded, strict=True) if graded]

    def _finest(self, wall: float) -> float:
        bulk = min(self.scale or np.inf, self.hi - self.lo)
        return float(max(_FINEST * bulk, _FLOAT_SPACINGS * np.spacing(abs(wall))))

    def _ends(self, scale: float) -> Array:
        return np.asarray(np.arcsinh((np.array([self.lo, self.hi]) - self.centre) / scale))

    def _inverse_bulk(self, even: Array) -> Array:
        if self.scale is None:
            return np.asarray(self.lo + even * (self.hi - self.lo))
        first, last = self._ends(self.scale)
        return np.asarray(self.centre + self.scale * np.sinh(first + even * (last - first)))

    def _coordinate(self, x: Array) -> tuple[Array, Array]:
        """ξ and its slope. The bulk and each graded wall span a range of one."""
        length = self.hi - self.lo
        level = (x - self.lo) / length
        slope = np.full(len(x), 1 / length)
        if self.scale is not None:
            span = np.ptp(self._ends(self.scale))
            level = np.arcsinh((x - self.centre) / self.scale) / span
            slope = 1 / (span * np.hypot(x - self.centre, self.scale))
        for wall, side in self._graded_walls():
            finest = self._finest(wall)
            distance = np.abs(x - wall)
            span = np.log1p(length / finest)
            level = level + side * np.log1p(distance / finest) / span
            slope = slope + 1 / (span * (finest + distance))
        return level, slope
