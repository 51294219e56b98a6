"""Measured coefficients: values at points, joined by straight lines."""

import copy
import os
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from fpgpu import checks, limits
from fpgpu.arrays import Array, FloatArray, frozen
from fpgpu.errors import ProblemError, public
from fpgpu.model.tables import columns as chosen
from fpgpu.model.tables import splines
from fpgpu.model.tables.covering import PRINTED, covering, needed
from fpgpu.readers.columns import Origin
from fpgpu.readers.delimited import read_columns
from fpgpu.readers.headers import Sampling

# Free: a start that ends below this share of its peak is zero from there on.
_DIED_AWAY = 1e-6

Ends = Sequence[tuple[float, float]]


class Table:
    """A drift, noise, source, loss or start measured at points, and linear between them.

    Parameters
    ----------
    x : array_like, or one for each of two or three axes
        Positions in any order. They must cover the problem's domain, or be the centres of equal
        bins that do. On a ring the last point may be left out.
    values : array_like
        The value at each position: on a grid, ``values[i, j]`` at ``(x[i], y[j])``. It may be
        infinite where the domain does not need it.

    Examples
    --------
    >>> float(Table([1, 0], [4, 2])(0.5))
    3.0
    """

    origin: Origin | None = None  # Of a table that was read from a file
    _samplings: tuple[Sampling, ...] = (Sampling(),)

    def __new__(cls, x: Any = None, values: Any = None) -> Self:
        has_axes = isinstance(x, list | tuple) and len(x) > 1 and all(np.ndim(a) for a in x[:2])
        return super().__new__(Surface if cls is Table and has_axes else cls)  # type: ignore[return-value]

    def __init__(self, x: ArrayLike, values: ArrayLike) -> None:
        points = checks.vector("The table's x", x, limits.CELLS)
        heights = checks.vector("The table's values", values, limits.CELLS, infinite=True)
        if len(points) != len(heights):
            raise ProblemError(
                f"The table has {len(points)} positions and {len(heights)} values. "
                "Give one value for each position."
            )
        clash = _first_clash(points, heights)
        if clash is not None:
            raise ProblemError(f"The table has two values at x = {points[clash]:g}. Keep one.")
        self.x, kept = np.unique(points, return_index=True)
        self.values = heights[kept]
        if len(self.x) < 2:
            raise ProblemError("The table has only one position. Give at least two.")

    @classmethod
    @public
    def from_csv(
        cls,
        path: str | os.PathLike[str],
        column: str | int | None = None,
        *,
        x: str | int | Sequence[str | int] | None = None,
    ) -> "Table":
        """Read a table from a file, as pandas, NumPy, R, PLUMED, GROMACS and others write it.

        Parameters
        ----------
        path : path
            A text file, which may be gzipped, or an .xlsx workbook.
        column : str or int, optional
            The title of the values, or their column's number from 0. Not needed if there are only
            two columns of numbers.
        x : str or int, optional
            The same for the positions. By default they are in the column "x" or "position", or
            else in the first column of numbers that is no row index. A grid with one row for each
            point, as PLUMED and Colvars write it, has one such column for each axis.

        Returns
        -------
        Table

        Raises
        ------
        ProblemError
            If the file can be read in two ways. The message names the choice.
        """
        columns = read_columns(path, chosen.names_a_position, limits.FILE_ROWS)
        named = None if column is None else columns.pick(column)
        if grid := chosen.on_grid(columns, x, named):
            axes, values_at = grid
            surface = Surface(*chosen.gridded(columns, axes, values_at))
            titles = ", ".join(map(columns.title, axes))
            taken = f"positions from columns {titles}, values from {columns.title(values_at)}"
            surface.origin = columns.origin(taken)
            surface._samplings = tuple(map(columns.sampling, axes))
            return surface
        x_at, values_at = chosen.on_line(columns, None if x is None else columns.pick(x), named)
        points = columns.numbers(x_at)
        heights = columns.numbers(values_at, infinite=True)
        clash = _first_clash(points, heights)
        if clash is not None:
            raise ProblemError(
                f"{path}, line {columns.rows[clash].line}: a second value at "
                f"x = {points[clash]:g}. Keep one, or pick other columns with x= and column=."
            )
        table = cls(points, heights)
        taken = f"x from column {columns.title(x_at)}, values from {columns.title(values_at)}"
        table.origin = columns.origin(taken)
        table._samplings = (columns.sampling(x_at),)
        return table

    def __call__(self, x: ArrayLike, *others: ArrayLike) -> FloatArray:
        """The values at `x`, and on a grid at the places on the further axes."""
        period = np.ptp(self.x) + self.x[1] - self.x[0] if self._samplings[0].periodic else None
        return np.asarray(np.interp(np.asarray(x, dtype=float), self.x, self.values, period=period))

    def __repr__(self) -> str:
        return f"Table({len(self.x)} points on [{self.x[0]:g}, {self.x[-1]:g}])"

    @property
    def points(self) -> tuple[Array, ...]:
        """The positions on each axis."""
        return (self.x,)

    def spec(self) -> dict[str, Any]:
        """The table as run files and result files hold it."""
        lines = [each.tolist() for each in self.points]
        return {"table": {"x": lines if lines[1:] else lines[0], "values": self.values.tolist()}}

    def covering(self, what: str, domain: Ends, rings: Sequence[bool], is_start: bool) -> "Table":
        """A read-only copy with points up to the ends of a domain, or an error for `what`."""
        ((lo, hi),) = domain
        x = self.x
        values = self.values
        if is_start and not rings[0]:
            x, values = _start_to_its_ends(x, values, lo, hi)
            lo = max(lo, x[0]) if values[0] == 0 else lo
            hi = min(hi, x[-1]) if values[-1] == 0 else hi
        x, rows = covering(what, x, self._samplings[0], (lo, hi), rings[0])
        table = Table(*_finite_part(what, x, values[rows], lo, hi))
        table.x = frozen(table.x)
        table.values = frozen(table.values)
        table.origin = self.origin
        return table

    def smoothed(self, rings: Sequence[bool]) -> "Table":
        """The same points, joined as those of a potential are."""
        return SmoothTable(self, rings[0])


class Surface(Table):
    """A table on several axes, as `Table` makes it."""

    def __init__(self, x: Any, values: ArrayLike) -> None:
        given = [checks.vector("The table's positions", each, limits.CELLS) for each in x]
        shape = tuple(map(len, given))
        if len(shape) not in (2, 3) or np.shape(values) != shape:
            raise ProblemError(
                f"The table's positions make a grid of shape {shape}, and its values have the "
                f"shape {np.shape(values)}. Give values[i, j] at (x[i], y[j]), on 2 or 3 axes."
            )
        heights = checks.vector("The table's values", np.ravel(values), limits.CELLS, infinite=True)
        self._points = tuple(map(np.unique, given))
        if tuple(map(len, self._points)) != shape or min(shape) < 2:
            raise ProblemError("Give a table two or more positions on each axis, and each once.")
        self.x = self._points[0]
        self.values = heights.reshape(shape)[np.ix_(*map(np.argsort, given))]
        self._samplings = (Sampling(),) * len(shape)

    @property
    def points(self) -> tuple[Array, ...]:
        return self._points

    @cached_property
    def _joined(self) -> Callable[[Array], Array]:
        return splines.linear(self.points, self.values)

    def __call__(self, x: ArrayLike, *others: ArrayLike) -> FloatArray:
        if 1 + len(others) != len(self.points):
            raise ProblemError(f"This table has {len(self.points)} axes. Give a place on each.")
        pairs = zip((x, *others), self.points, strict=True)
        places = [np.clip(np.asarray(own, float), line[0], line[-1]) for own, line in pairs]
        return np.asarray(self._joined(np.stack(np.broadcast_arrays(*places), axis=-1)))

    def __repr__(self) -> str:
        spans = " by ".join(f"[{each[0]:g}, {each[-1]:g}]" for each in self.points)
        return f"Table({' by '.join(map(str, self.values.shape))} points on {spans})"

    def covering(self, what: str, domain: Ends, rings: Sequence[bool], is_start: bool) -> Table:
        points = []
        values = self.values
        for index, (x, ends) in enumerate(zip(self.points, domain, strict=True)):
            x, rows = covering(what, x, self._samplings[index], ends, rings[index])
            kept = needed(x, ends)
            if rings[index] and len(rows) > len(self.points[index]):
                # Two whole turns hold the domain, wherever it begins.
                kept = slice(2 * len(rows) // 3 + 1)
            points.append(x[kept])
            values = values.take(rows[kept], index)
        if np.isinf(values).any():
            cell = np.argwhere(np.isinf(values))[0]
            place = ", ".join(f"{x[at]:g}" for x, at in zip(points, cell, strict=True))
            raise ProblemError(
                f"The table for {what} is infinite at ({place}), which the domain needs. Shrink "
                "the domain, or cap the values: fp.Table(table.points, table.values.clip(max=...))."
            )
        table = Surface(points, values)
        table.values = frozen(table.values)
        table.origin = self.origin
        return table

    def smoothed(self, rings: Sequence[bool]) -> Table:
        table = copy.copy(self)
        table._joined = splines.cubic(self.points, self.values, rings)
        return table


class SmoothTable(Table):
    """The same points, joined by monotone cubics (Fritsch and Butland 1984).

    They are far closer to a smooth profile than straight lines, and make no well of their own.
    """

    def __init__(self, table: Table, ring: bool) -> None:
        from scipy.interpolate import PchipInterpolator

        x = self.x = table.x
        values = self.values = table.values
        self.origin = table.origin
        if ring:  # One more point at each end gives both the same slope.
            period = x[-1] - x[0]
            rise = values[-1] - values[0]
            x = np.concatenate([x[-2:-1] - period, x, x[1:2] + period])
            values = np.concatenate([values[-2:-1] - rise, values, values[1:2] + rise])
        with np.errstate(over="ignore"):
            self._cubics = PchipInterpolator(x, values)

    def __call__(self, x: ArrayLike, *others: ArrayLike) -> FloatArray:
        return np.asarray(self._cubics(np.clip(np.asarray(x, float), self.x[0], self.x[-1])))


def _start_to_its_ends(x: Array, values: Array, lo: float, hi: float) -> tuple[Array, Array]:
    """A start may be given at the centres of any cells, and may stop where it has died away."""
    for end, wall in ((0, lo), (-1, hi)):
        step = x[-1] - x[-2] if end else x[0] - x[1]
        steps_short = (wall - x[end]) / step
        if 0 < steps_short <= 1 / 2 + PRINTED:
            place = wall
            value = values[end]
        elif steps_short > 0 and abs(values[end]) <= _DIED_AWAY * np.abs(values).max():
            place = x[end] + step * min(steps_short, 1)
            value = 0.0
        else:
            continue
        x = np.insert(x, len(x) * -end, place)
        values = np.insert(values, len(values) * -end, value)
    return x, values


def _finite_part(what: str, x: Array, values: Array, lo: float, hi: float) -> tuple[Array, Array]:
    """Without the rows beyond an infinite value that the domain does not need."""
    infinite = np.flatnonzero(np.isinf(values))
    if not infinite.size:
        return x, values
    first, beyond, _ = needed(x, (lo, hi)).indices(len(x))
    last = beyond - 1
    if (inside := infinite[(infinite >= first) & (infinite <= last)]).size:
        raise ProblemError(
            f"The table for {what} is infinite at x = {x[inside[0]]:g}, which the domain "
            f"[{lo:g}, {hi:g}] needs. Shrink the domain, or give a finite value there."
        )
    kept = slice(
        infinite[infinite < first].max(initial=-1) + 1,
        infinite[infinite > last].min(initial=len(x)),
    )
    return x[kept], values[kept]


def _first_clash(points: Array, heights: Array) -> int | None:
    order = np.argsort(points, kind="stable")
    earlier = order[:-1]
    later = order[1:]
    clashes = later[(points[earlier] == points[later]) & (heights[earlier] != heights[later])]
    return int(clashes[0]) if clashes.size else None
