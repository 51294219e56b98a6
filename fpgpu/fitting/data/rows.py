"""What all kinds of data share: columns of numbers, and a record of the rows passed over."""

import copy
from collections import Counter
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from fpgpu import checks, limits
from fpgpu.arrays import Array, frozen
from fpgpu.errors import ProblemError

Fault = str | Callable[[int], str]


class RowError(ProblemError):
    """An observation is wrong. `reasons` holds its row and the fault."""

    @classmethod
    def at(cls, row: int, fault: str) -> Self:
        """For a row, as the rows were given."""
        return cls(f"Row {row} of the data, counted from 0: {fault}", {row: fault})


def first_fault(wrong: Array, fault: Fault) -> tuple[int, str] | None:
    """The first row that `wrong` marks, and what to say of it."""
    if not len(rows := np.flatnonzero(wrong)):
        return None
    text = fault if isinstance(fault, str) else fault(int(rows[0]))
    return int(rows[0]), text + f" {len(rows):,} rows have this fault." * (len(rows) > 1)


def refuse_rows(wrong: Array, fault: Fault) -> None:
    """Raise for the first of the rows, as they were given, that `wrong` marks."""
    if found := first_fault(wrong, fault):
        raise RowError.at(*found)


class Rows:
    """Observations that know which of the given rows they are.

    Attributes
    ----------
    rows : ndarray of int
        For each observation, its place among the rows that were given.
    skipped : Counter
        How many rows were passed over, by the reason.
    notes, cautions : list of str
        How the rows were read, and what may be wrong with them. A fit repeats both.
    """

    def __init__(self, given: int) -> None:
        self._given = given
        self._file: tuple[str, Array] | None = None  # Its path, and the line of each given row
        self.rows = np.arange(given)
        self.skipped = Counter[str]()
        self.notes: list[str] = []
        self.cautions: list[str] = []

    def __len__(self) -> int:
        return len(self.rows)

    def _pass_over(self, marks: Array, reason: str) -> None:
        """The `marks` are for the given rows. Each counts for the first reason only."""
        gone = marks[self.rows]
        if gone.all():
            raise ProblemError(f"No row is left to fit, for {reason}. Check the columns.")
        self.skipped += Counter({reason: int(gone.sum())})
        self.rows = self.rows[~gone]

    def _kept(self, values: Array) -> Array:
        return frozen(values[self.rows])

    def _with(self, **columns: Any) -> Self:
        """New observations in the same rows."""
        other = copy.copy(self)
        vars(other).update(columns, _file=None, skipped=Counter(), notes=[], cautions=[])
        return other


def cells_of(what: str, given: Any, rows: int | None) -> Array:
    """A flat array. If the number of `rows` is known, one value may stand for all."""
    is_sized = hasattr(given, "__len__") and getattr(given, "ndim", True)
    if is_sized and len(given) > limits.OBSERVATIONS:
        raise ProblemError(
            f"The data has more rows than the limit of {limits.OBSERVATIONS:,}. Fit a part of it."
        )
    cells = np.asarray(given, dtype=object if isinstance(given, list | tuple) else None)
    if np.ma.is_masked(given):
        cells = np.where(np.ma.getmaskarray(given), np.array(None), cells.astype(object))
    if cells.ndim == 0:
        cells = np.repeat(cells, rows or 1)
    if cells.ndim != 1 or not len(cells):
        raise ProblemError(
            f"The data's {what} has shape {cells.shape}. Give a flat list that is not empty."
        )
    if len(cells) != (rows or len(cells)):
        raise ProblemError(
            f"The data has {rows:,} rows, but its {what} has {len(cells):,}. Give one for each row."
        )
    return cells


def is_missing(cell: Any) -> bool:
    """Whether a cell is None, NaN, or one of the marks that pandas has for a gap."""
    return cell is None or type(cell).__name__ == "NAType" or bool(cell != cell)


def is_numeric(cell: Any) -> bool:
    """Whether a cell is a number, or true or false."""
    is_real = checks.is_number(cell) and not isinstance(cell, np.timedelta64)
    return is_real or isinstance(cell, bool | np.bool_)


def numbers_of(what: str, given: Any, rows: int | None = None, infinite: bool = False) -> Array:
    """A column of numbers, with NaN where one is missing."""
    cells = cells_of(what, given, rows)
    if cells.dtype.kind not in "fiub":
        refuse_rows(
            np.array([not (is_numeric(each) or is_missing(each)) for each in cells]),
            lambda row: (
                f"the {what} is {checks.brief(cells[row])}, which is no number. Give a number, or "
                "NaN if it is missing."
            ),
        )
        cells = np.array([each if is_numeric(each) else np.nan for each in cells])
    values = cells.astype(float)
    refuse_rows(np.isinf(values) & (not infinite), f"the {what} is infinite. Mend the row.")
    return values
