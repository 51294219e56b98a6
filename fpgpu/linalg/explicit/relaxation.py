"""Linear solves at rest by stencil passes alone, for grids that are too large to factor.

Running in time for a while removes all of a residual but its slowest modes. Conjugate residuals
(Eisenstat, Elman and Schultz, SIAM Journal on Numerical Analysis 20, 1983) combine such runs so as
to remove those too. A state at rest does not depend on the clock, so each cell gets a clock of its
own, under which all are equally stiff.
"""

from collections.abc import Callable
from functools import reduce

import numpy as np

from fpgpu.arrays import Array, typed
from fpgpu.flux.banded import Banded
from fpgpu.linalg.explicit.passes import Passes
from fpgpu.linalg.explicit.propagator import Diverged, Propagator

_PRECISION = 1e-4  # Free: of a run. Its error slows the iteration, and does not enter the answer.
_FIRST_PASSES = 1.5  # Measured: in the first runs, for each cell along the longest axis
_RUNS = 16  # Free: that are combined, before the iteration starts again
_LONGER = 3.0  # Free: with runs that are so many times as long.
_MOST_PASSES = 600  # Free: for each cell along the longest axis
TOLERANCE = 1e-12  # Derived: of the first residual. Rounding leaves little less.
_ROUNDING = 1e-14  # Derived: of the rates times the solution, where that is more
_AGREEMENT = 1e-6  # Free: how close the steady states from two starts must come, in the L1 norm
_LEAST_PACE = 1e-9  # Free: of the quickest. It keeps the clock of a cell with no rates finite.
# Free: the slope and the bend of a start along each axis. They only need to be unequal.
_TILTS = ((0.9, 0.7), (0.5, -0.8), (-0.7, 0.4))


class Stalled(Exception):
    """The iteration does not converge, as behind a high barrier."""


class Relaxation:
    """Solves −L x = b, or its transpose, for one member. `passes_for` is a backend's."""

    def __init__(self, matrix: Banded, passes_for: Callable[[Banded], Passes]) -> None:
        paces = matrix.depths + matrix.heights
        self._clock = 1 / np.maximum(paces, _LEAST_PACE * paces.max())
        self._matrix = matrix.slowed(self._clock)
        self._passes_for = passes_for
        self._runs: dict[bool, Propagator] = {}
        self.count = 0

    def solve(self, rhs: Array, transpose: bool = False) -> Array:
        """On the host. A closed system needs a right-hand side that sums to zero."""
        rhs = rhs.reshape(self._clock.shape)
        if transpose:
            return self._solved(np.zeros(rhs.shape), rhs * self._clock, True)
        return typed(self._solved(np.zeros(rhs.shape), rhs, False) * self._clock)

    def steady_state(self, starts: list[Array]) -> Array:
        """The masses at rest, which sum to 1. Two `starts` must agree on the wells' weights."""
        nothing = np.zeros(self._clock.shape)
        found = [self._solved(each / self._clock, nothing, False) * self._clock for each in starts]
        first, second = (each / each.sum() for each in found)
        if not np.abs(first - second).sum() < _AGREEMENT:
            raise Stalled
        return typed(first)

    def _solved(self, x: Array, rhs: Array, transpose: bool) -> Array:
        if transpose not in self._runs:
            matrix = self._matrix.transposed() if transpose else self._matrix
            self._runs[transpose] = Propagator(self._passes_for(matrix), _PRECISION)
        run = self._runs[transpose]
        before = run.count
        try:
            return np.asarray(_by_conjugate_residuals(run, *map(run.passes.place, (x, rhs))))
        except Diverged:
            raise Stalled from None
        finally:
            self.count += run.count - before


def two_starts(volumes: Array) -> list[Array]:
    """Even masses, and masses tilted so that no symmetry of a problem can hide a well."""
    places = np.ix_(*(np.linspace(-1, 1, cells) for cells in volumes.shape))
    # The tilt is exp(0.9x + 0.7x² + 0.5y − 0.8y²)·(1.5 + xy), and likewise with a third axis.
    tilts = (np.exp(a * x + b * x * x) for (a, b), x in zip(_TILTS, places, strict=False))
    tilted = reduce(np.multiply, tilts) * (1.5 + reduce(np.multiply, places)) * volumes
    return [(each / each.sum())[None] for each in (volumes, tilted)]


def _dot(a: Array, b: Array) -> float:
    return float(np.vecdot(a.ravel(), b.ravel()))


def _by_conjugate_residuals(run: Propagator, x: Array, rhs: Array) -> Array:
    multiply = run.passes.multiply
    cells = max(x.shape)
    last_pass = run.count + _MOST_PASSES * cells
    span = 1.0
    while run.cost(span) < _FIRST_PASSES * cells:
        span *= 2
    nothing = 0 * x
    residual = rhs + multiply(x)
    goal = TOLERANCE**2 * _dot(residual, residual)
    steps: list[tuple[Array, Array]] = []
    while not _dot(residual, residual) <= max(goal, _ROUNDING**2 * _dot(x, x)):
        if run.count > last_pass:
            raise Stalled
        if len(steps) == _RUNS:
            steps.clear()
            span *= _LONGER
            residual = rhs + multiply(x)
        step = run.advance(nothing, residual, span).values
        image = -multiply(step)
        for earlier, its_image in steps:
            overlap = _dot(image, its_image)
            step -= overlap * earlier
            image -= overlap * its_image
        if not (size := _dot(image, image) ** 0.5) > 0:
            raise Stalled
        steps.append((step / size, image / size))
        gain = _dot(residual, steps[-1][1])
        x = x + gain * steps[-1][0]
        residual = residual - gain * steps[-1][1]
    return x
