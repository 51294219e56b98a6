"""Measured coefficients: values at points, joined by straight lines."""

import os

import numpy as np
from numpy.typing import ArrayLike

from fpgpu import checks, limits
from fpgpu.arrays import Array, frozen
from fpgpu.errors import ProblemError
from fpgpu.readers.delimited import Columns, read_columns


class Table:
    """A drift, noise, source, loss or start measured at points, and linear between them.

    Parameters
    ----------
    x : array_like
        Positions in any order. They must cover the problem's domain.
    values : array_like
        The value at each position.

    Examples
    --------
    >>> float(Table([1, 0], [4, 2])(0.5))
    3.0
    """

    def __init__(self, x: ArrayLike, values: ArrayLike) -> None:
        points = checks.vector("The table's x", x, limits.CELLS)
        heights = checks.vector("The table's values", values, limits.CELLS)
        if len(points) != len(heights):
            raise ProblemError(
                f"The table has {len(points)} positions and {len(heights)} values. "
                "Give one value for each position."
            )
        clash = _first_clash(points, heights)
        if clash is not None:
            raise ProblemError(f"The table has two values at x = {points[clash]:g}. Keep one.")
        points, kept = np.unique(points, return_index=True)
        self.x, self.values = frozen(points), frozen(heights[kept])
        if len(self.x) < 2:
            raise ProblemError("The table has only one position. Give at least two.")

    @classmethod
    def from_csv(
        cls, path: str | os.PathLike[str], column: str | None = None, *, x: str | None = None
    ) -> "Table":
        """Read a table from a text file with any common encoding and separator.

        Parameters
        ----------
        path : path
            The file.
        column : str, optional
            The header of the values. Not needed if there are only two columns of numbers.
        x : str, optional
            The header of the positions. By default "x", or else the first column of numbers.

        Returns
        -------
        Table
        """
        columns = read_columns(path)
        numeric = [at for at in range(columns.width) if not columns.is_notes(at)]
        x_at = _column(columns, x) if x is not None else columns.find("x")
        x_at = min(numeric, default=0) if x_at is None else x_at
        others = [at for at in numeric if at != x_at]
        if column is None and len(others) != 1:
            raise ProblemError(
                f"{path} has {columns.width} columns ({', '.join(columns.header) or 'no header'}). "
                "A table needs two of numbers, or a header and column=NAME to pick the values."
            )
        points = columns.numbers(x_at)
        heights = columns.numbers(others[0] if column is None else _column(columns, column))
        clash = _first_clash(points, heights)
        if clash is not None:
            raise ProblemError(
                f"{path}, line {columns.rows[clash][0]}: a second value at "
                f"x = {points[clash]:g}. Keep one."
            )
        return cls(points, heights)

    def __call__(self, x: ArrayLike) -> Array:
        """The values at `x`."""
        return np.asarray(np.interp(np.asarray(x, dtype=float), self.x, self.values))

    def __repr__(self) -> str:
        return f"Table({len(self.x)} points on [{self.x[0]:g}, {self.x[-1]:g}])"


def _column(columns: Columns, name: object) -> int:
    found = columns.find(name) if isinstance(name, str) else None
    if found is None:
        raise checks.unknown(f"column of {columns.path}:", name, columns.header)
    return found


def _first_clash(points: Array, heights: Array) -> int | None:
    order = np.argsort(points, kind="stable")
    earlier, later = order[:-1], order[1:]
    clashes = later[(points[earlier] == points[later]) & (heights[earlier] != heights[later])]
    return int(clashes[0]) if clashes.size else None
