"""Measured coefficients: values at points, joined by straight lines."""

import os
import re

import numpy as np
from numpy.typing import ArrayLike

from fpgpu import checks, limits
from fpgpu.arrays import Array, FloatArray, frozen
from fpgpu.errors import ProblemError, public
from fpgpu.readers.delimited import Columns, Origin, read_columns, without_unit
from fpgpu.readers.headers import Sampling

_POSITION = re.compile(r"x|x[_ /]\w+|pos|position|coor|coord|coordinate")
# Free: positions are printed to a few digits, so they may miss an end by this share of their
# spacing.
_PRINTED = 2e-3
_DIED_AWAY = 1e-6  # Free: a start that ends below this share of its peak is zero from there on.
# R titles a column of values "x", and that of their groups like this.
_GROUPS_IN_R = re.compile(r"|group\.\d+|pos|position")


class Table:
    """A drift, noise, source, loss or start measured at points, and linear between them.

    Parameters
    ----------
    x : array_like
        Positions in any order. They must cover the problem's domain, or be the centres of equal
        bins that do. On a ring the last point may be left out.
    values : array_like
        The value at each position. It may be infinite where the domain does not need it.

    Examples
    --------
    >>> float(Table([1, 0], [4, 2])(0.5))
    3.0
    """

    origin: Origin | None = None  # Of a table that was read from a file
    _sampling = Sampling()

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
        x: str | int | None = None,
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
            else in the first column of numbers that is no row index.

        Returns
        -------
        Table

        Raises
        ------
        ProblemError
            If the file can be read in two ways. The message names the choice.
        """
        columns = read_columns(path, _names_a_position, limits.FILE_ROWS)
        named = (None if each is None else columns.pick(each) for each in (x, column))
        x_at, values_at = _choose(columns, *named)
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
        table._sampling = columns.sampling if x_at == 0 else Sampling()
        return table

    def __call__(self, x: ArrayLike) -> FloatArray:
        """The values at `x`."""
        period = np.ptp(self.x) + self.x[1] - self.x[0] if self._sampling.periodic else None
        return np.asarray(np.interp(np.asarray(x, dtype=float), self.x, self.values, period=period))

    def __repr__(self) -> str:
        return f"Table({len(self.x)} points on [{self.x[0]:g}, {self.x[-1]:g}])"

    def covering(self, what: str, lo: float, hi: float, ring: bool, is_start: bool) -> "Table":
        """A read-only copy with points up to both ends of a domain, or an error for `what`."""
        x = self.x.copy()
        values = self.values.copy()
        if is_start and not ring:
            x, values = _start_to_its_ends(x, values, lo, hi)
            lo = max(lo, x[0]) if values[0] == 0 else lo
            hi = min(hi, x[-1]) if values[-1] == 0 else hi
        steps = np.diff(x)[[0, -1]]
        short = np.array([x[0] - lo, hi - x[-1]])
        slack = _PRINTED * steps
        period = hi - lo if ring else np.ptp(x) + steps[0]
        gap = period - np.ptp(x)
        if (short <= slack).all():
            pass
        elif (
            (ring or self._sampling.periodic)
            and -slack.max() <= gap <= steps.max() + slack.max()
            and hi - lo <= period + slack.max()
        ):
            once = slice(None if gap > slack.max() else -1)
            turns = np.floor((lo - x[0]) / period) + np.arange(3)[:, None]
            x = (x[once] + turns * period).ravel()
            values = np.tile(values[once], 3)
        else:
            # A bin has its centre's value up to its edge.
            at_edges = (np.abs(short - steps / 2) <= slack) | (short <= slack)
            within_bins = self._sampling.binned and (short <= steps / 2 + slack).all()
            if not (within_bins or (at_edges.all() and len(x) > 2 and _is_even(x))):
                raise ProblemError(
                    f"The table for {what} spans [{x[0]:g}, {x[-1]:g}] and does not cover the "
                    f"domain [{lo:g}, {hi:g}]. Extend the table or shrink the domain."
                )
            x = np.concatenate([x[:1] - steps[0] / 2, x, x[-1:] + steps[1] / 2])
            values = np.pad(values, 1, "edge")
        table = Table(*_finite_part(what, x, values, lo, hi))
        table.x = frozen(table.x)
        table.values = frozen(table.values)
        table.origin = self.origin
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

    def __call__(self, x: ArrayLike) -> FloatArray:
        return np.asarray(self._cubics(np.clip(np.asarray(x, float), self.x[0], self.x[-1])))


def _start_to_its_ends(x: Array, values: Array, lo: float, hi: float) -> tuple[Array, Array]:
    """A start may be given at the centres of any cells, and may stop where it has died away."""
    for end, wall in ((0, lo), (-1, hi)):
        step = x[-1] - x[-2] if end else x[0] - x[1]
        steps_short = (wall - x[end]) / step
        if 0 < steps_short <= 1 / 2 + _PRINTED:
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
    slack = _PRINTED * np.diff(x).min()
    first = max(int(np.searchsorted(x, lo + slack, "right")) - 1, 0)
    last = int(np.searchsorted(x, hi - slack))
    if (needed := infinite[(infinite >= first) & (infinite <= last)]).size:
        raise ProblemError(
            f"The table for {what} is infinite at x = {x[needed[0]]:g}, which the domain "
            f"[{lo:g}, {hi:g}] needs. Shrink the domain, or give a finite value there."
        )
    kept = slice(
        infinite[infinite < first].max(initial=-1) + 1,
        infinite[infinite > last].min(initial=len(x)),
    )
    return x[kept], values[kept]


def _names_a_position(title: str) -> bool:
    return bool(_POSITION.fullmatch(without_unit(title)))


def _is_even(values: Array) -> bool:
    steps = np.diff(values)
    return bool(steps[0] != 0 and np.ptp(steps) <= 10 * _PRINTED * abs(steps[0]))


def _choose(columns: Columns, x: int | None, values: int | None) -> tuple[int, int]:
    """The columns of the positions and of the values, where the user has not named them."""
    usable = [at for at in range(columns.width) if not columns.is_notes(at)]
    for useless in (columns.is_empty, columns.is_index):
        if len(kept := [at for at in usable if at in (x, values) or not useless(at)]) >= 2:
            usable = kept
    if x is None:
        x = _positions(columns, [at for at in usable if at != values], values)
    others = [at for at in usable if at != x]
    if values is None and len(others) != 1:
        raise ProblemError(
            f"{columns.path} has {len(usable)} columns of numbers "
            f"({', '.join(map(columns.title, usable))}). A table takes two: pick the values with "
            "column=NAME or by number from 0, and if need be the positions with x=."
        )
    return x, others[0] if values is None else values


def _positions(columns: Columns, free: list[int], values: int | None) -> int:
    def numbers(at: int) -> Array:
        try:
            return columns.numbers(at)
        except ProblemError:  # It may be a column that is not needed.
            return np.array([0.0, 1.0, 0.0])

    def is_sorted(at: int) -> bool:
        steps = np.diff(numbers(at))
        return bool((steps > 0).all() or (steps < 0).all())

    def is_grid(at: int) -> bool:
        return len(columns.rows) > 3 and _is_even(numbers(at))

    if not free:
        raise ProblemError(f"{columns.path} has one column of numbers. Add one of positions.")
    titles = [without_unit(title) for title in columns.header] or [""] * columns.width
    named = [at for at in free if titles[at] == "x"] or [
        at for at in free if _names_a_position(titles[at])
    ]
    chosen = (named or free)[0]
    rivals = named[1:]
    if len(free) == 2 and titles[free[1]] == "x":
        if _GROUPS_IN_R.fullmatch(titles[free[0]]):
            return free[0]
        if is_grid(free[0]) and numbers(free[0])[1] > numbers(free[0])[0]:
            rivals = free[:1]
    if named:  # A remark in a comment may merely look like a header.
        if columns.guessed and chosen != free[0] and is_grid(free[0]) and not is_grid(chosen):
            rivals = free[:1]
    elif len(free) > 1:
        first = numbers(chosen)
        counts = values is not None and first[0] in (0, 1) and (np.diff(first) == 1).all()
        if counts or (values is not None and values < chosen):
            rivals = [at for at in free[1:] if is_sorted(at) or not columns.header]
        elif not is_sorted(chosen):
            rivals = [at for at in free[1:] if is_grid(at) and (np.diff(numbers(at)) != 1).any()]
    if rivals:
        raise ProblemError(
            f"In {columns.path}, the positions could be column {columns.title(chosen)} or "
            f"{columns.title(rivals[0])}. Say which, as in x={columns.title(chosen)}."
        )
    return chosen


def _first_clash(points: Array, heights: Array) -> int | None:
    order = np.argsort(points, kind="stable")
    earlier = order[:-1]
    later = order[1:]
    clashes = later[(points[earlier] == points[later]) & (heights[earlier] != heights[later])]
    return int(clashes[0]) if clashes.size else None
