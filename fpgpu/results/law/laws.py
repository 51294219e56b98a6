"""All densities of a result as probability laws, a few at a time."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from fpgpu.arrays import Array
from fpgpu.errors import ProblemError, ResolutionWarning, warn
from fpgpu.grid.axes import Grid
from fpgpu.results.law import space
from fpgpu.results.law.line import Line, centre_values

_VALUES_AT_ONCE = 2**17  # Free
_STENCIL_VALUES = 64  # Derived: that one point in the plane is interpolated from
_SLACK = 2  # Free: errors of interpolation are measured high, so they warn at this times the goal.


@dataclass
class Laws:
    """Each row is one member at one output.

    Attributes
    ----------
    of_means
        Whether a row holds the means over its cells, and no values at their centres.
    is_checked
        Whether a row may cause a warning. The start does not, nor a member that has had one.
    """

    grid: Grid
    density: Array
    mass: Array
    of_means: Array
    is_checked: Array
    goal: float

    def lines(self, points: int) -> Iterator[tuple[Array, Line]]:
        """Some rows at a time, few enough to be taken at so many points.

        A row may come twice, and its later line is then the better one.
        """
        size = max(_VALUES_AT_ONCE // max(self.grid.size, points), 1)
        for of_means in (False, True):
            rows = np.flatnonzero(self.of_means == of_means)
            for some in (rows[first : first + size] for first in range(0, len(rows), size)):
                values = self.density[some].astype(float)
                line = Line(self.grid.axes[0], values, self.mass[some], of_means, self.goal)
                yield some, line
                if of_means:
                    yield from self._sharpened(some, line)

    def _sharpened(self, rows: Array, line: Line) -> Iterator[tuple[Array, Line]]:
        """Some rows of means again, where values at the centres give them a smaller error."""
        (axis,) = self.grid.axes
        errors = line.pdf_error
        doubted = self.is_checked[rows] & (errors > self.goal)
        if not doubted.any():
            return
        rows = rows[doubted]
        values, misses = centre_values(axis, self.density[rows].astype(float), self.goal)
        better = Line(axis, values, self.mass[rows], False, self.goal).pdf_error + misses
        if (won := better < errors[doubted]).any():
            yield rows[won], Line(axis, values[won], self.mass[rows[won]], False, self.goal)

    def _of_lines(
        self, what: str, points: int, work: Callable[[Array, Line], tuple[Array, Array]]
    ) -> Array:
        if self.grid.ndim > 1:
            raise ProblemError(f"A {what} belongs to one axis. Take that of marginal('x') first.")
        values = np.empty((len(self.density), points))
        errors = np.zeros(len(values))
        with np.errstate(all="ignore"):
            for rows, line in self.lines(points):
                values[rows], errors[rows] = work(rows, line)
        self._check(what, errors)
        return values

    def _check(self, what: str, errors: Array) -> None:
        worst = np.fmax.reduce(errors[self.is_checked], initial=0.0)
        if worst > _SLACK * self.goal:
            warn(
                f"The cells are too wide for this {what}: between them its measured error is up to "
                f"{worst:.1e}. Solve with more cells, and with accuracy={self.goal:g}.",
                ResolutionWarning,
            )

    def _refuse_signed(self) -> None:
        if (self.density < 0).any():
            raise ProblemError(
                "This density is negative in places, so it is no law to draw from or to invert. "
                "Remove the negative source, or use its pdf."
            )

    def pdf(self, points: Sequence[Array]) -> Array:
        """As (row, point)."""
        if self.grid.ndim > 1:
            return self._pdf_in_space(points)

        def work(rows: Array, line: Line) -> tuple[Array, Array]:
            values, errors = line.pdf(points[0][None])
            return values, np.fmax.reduce(errors, axis=1, initial=0.0)

        return self._of_lines("pdf", len(points[0]), work)

    def _pdf_in_space(self, points: Sequence[Array]) -> Array:
        values = np.empty((len(self.density), len(points[0])))
        errors = np.zeros(len(values))
        size = max(_VALUES_AT_ONCE // _STENCIL_VALUES // len(values), 1)
        with np.errstate(all="ignore"):
            for some in (slice(first, first + size) for first in range(0, values.shape[1], size)):
                values[:, some], own = space.pdf(self.grid, self.density, [x[some] for x in points])
                errors = np.fmax(errors, np.fmax.reduce(own, axis=1))
        self._check("pdf", errors)
        return values

    def cdf(self, x: Array) -> Array:
        """The same."""
        return self._of_lines("cdf", len(x), lambda _, line: (line.cdf(x[None]), line.cdf_error))

    def quantile(self, levels: Array, what: str = "quantile") -> Array:
        """The same. There may be a row of `levels` for each row."""
        self._refuse_signed()

        def work(rows: Array, line: Line) -> tuple[Array, Array]:
            return line.quantile(levels[rows] if levels.ndim > 1 else levels), line.cdf_error

        return self._of_lines(what, levels.shape[-1], work)

    def sample(self, count: int, random: np.random.Generator) -> Array:
        """As (row, draw), and in the plane with one more axis."""
        if self.grid.ndim == 1:
            return self.quantile(random.random((len(self.density), count)), "sample")
        self._refuse_signed()
        with np.errstate(all="ignore"):
            pairs = zip(self.density, self.of_means, strict=True)
            return np.array([space.sample(self.grid, *pair, count, random) for pair in pairs])
