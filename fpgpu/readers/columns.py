"""The columns of a table that was found in a file: by their titles, and as numbers."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fpgpu import checks
from fpgpu.arrays import Array
from fpgpu.errors import ProblemError
from fpgpu.readers.cells import MISSING, NUMBER, Row, plain_text, to_float
from fpgpu.readers.headers import Sampling
from fpgpu.readers.textfile import without_sheet

_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[,.]\d{3}")
_INFINITE = re.compile(r"[+-]?inf(inity)?", re.I)
_INDEX_TITLE = re.compile(r"|unnamed: \d+|index|idx|id|row|level_0|\.\.\.\d+|x\.1", re.I)


class Origin(NamedTuple):
    """Where some columns were read, and what was taken, in words."""

    path: Path
    taken: str


@dataclass
class Columns:
    """The cells of a file, kept as text until a column is asked for.

    `others` are further lines that could be the header, and `guessed` says that it was a comment.
    `gaps` are the empty lines in a single column, each of which may be a missing value.
    `summaries` says of some lines that they may sum up the others.
    """

    path: str
    header: list[str]
    others: list[list[str]]
    guessed: bool
    rows: list[Row]
    separator: str
    samplings: list[Sampling]
    gaps: list[int]
    summaries: dict[int, str]

    @property
    def width(self) -> int:
        """The number of columns."""
        return len(self.rows[0].cells)

    def sampling(self, column: int) -> Sampling:
        """What the file says of the positions in a column."""
        return self.samplings[column] if column < len(self.samplings) else Sampling()

    def title(self, column: int) -> str:
        """A column as messages name it."""
        return repr(self.header[column]) if self.header and self.header[column] else str(column)

    def origin(self, taken: str) -> Origin:
        """The note of what was taken from this file."""
        return Origin(
            without_sheet(self.path)[0].expanduser().resolve(), f"{taken}, {len(self.rows):,} rows"
        )

    def find(self, name: str) -> int | None:
        """The column called `name`. Letter case and a unit count only to break a tie."""
        for titles in (self.header, *self.others):
            for same in (str.strip, str.casefold, without_unit):
                columns = [at for at, title in enumerate(titles) if same(title) == same(name)]
                if len(columns) > 1:
                    raise ProblemError(
                        f"{self.path} has two columns called {name!r}. Rename one, or pick it by "
                        f"its number: {' or '.join(map(str, columns))}."
                    )
                if columns:
                    return columns[0]
        return None

    def pick(self, given: object) -> int:
        """The column that a user gives by its name or its number."""
        if checks.is_number(given):
            return checks.whole(f"The column of {self.path}", given, 0, self.width - 1)
        column = self.find(given) if isinstance(given, str) else None
        if column is None:
            error = checks.unknown(f"column of {self.path}:", given, filter(None, self.header))
            raise ProblemError(f"{error} A number, counted from 0, picks one too.")
        return column

    def texts(self, column: int) -> list[str]:
        """The cells of one column."""
        return [row.cells[column] for row in self.rows]

    def is_empty(self, column: int) -> bool:
        """Whether a column holds only marks for missing values."""
        return all(map(MISSING.fullmatch, self.texts(column)))

    def is_notes(self, column: int) -> bool:
        """Whether a column holds mostly words."""
        cells = [cell for cell in self.texts(column) if not MISSING.fullmatch(cell)]
        return 2 * sum(not NUMBER.fullmatch(cell) for cell in cells) > len(cells)

    def is_index(self, column: int) -> bool:
        """Whether a column only numbers the rows, as pandas and R write it."""
        untitled = bool(self.header and _INDEX_TITLE.fullmatch(self.header[column]))
        cells = self.texts(column)
        return untitled and all(re.fullmatch(r"\d+(\.0*)?", cell) for cell in cells)

    def numbers(self, column: int, infinite: bool = False) -> Array:
        """The values in one column. They are finite, unless they may be `infinite`."""
        cells = [(line, row[column]) for line, row in self.rows]
        for line, cell in cells:
            is_number = NUMBER.fullmatch(cell) and not math.isinf(to_float(cell))
            if not (is_number or (infinite and _INFINITE.fullmatch(cell))):
                shown = checks.brief(cell) if cell else "an empty cell"
                raise self._error(line, f"{shown} is not a finite number. Mend or remove the row")
        if doubt := self.doubtful_mark(cells):
            raise self._error(*doubt)
        return np.array([to_float(cell) for _, cell in cells])

    def doubtful_mark(self, cells: list[tuple[int, str]]) -> tuple[int, str] | None:
        """The line at which a point or a comma in some numbers may group digits, and why."""
        commas = [(line, cell) for line, cell in cells if "," in cell]
        points = [(line, cell) for line, cell in cells if "." in cell]
        if commas and points:
            line, cell = commas[0]
            return line, f"{cell!r} has a comma, but other rows have points. Use one decimal mark"
        if commas:
            may_group = self.separator != ";" and all(map(_GROUPED.fullmatch, self._with(",")))
        else:  # Points may, in a file that has decimal commas.
            may_group = bool(points) and all(_GROUPED.fullmatch(cell) for _, cell in points)
            may_group = may_group and not all(map(_GROUPED.fullmatch, self._with(",")))
        if not may_group:
            return None
        line, cell = (commas or points)[0]
        return line, (
            f"{cell!r} is ambiguous: the {'comma' if commas else 'point'} may mark decimals or "
            "thousands. Use decimal points and no grouping"
        )

    def _with(self, mark: str) -> Iterable[str]:
        return (a for _, row in self.rows for a in row if mark in a and NUMBER.fullmatch(a))

    def _error(self, line: int, problem: str) -> ProblemError:
        return ProblemError(f"{self.path}, line {line}: {problem}.")


def without_unit(title: str) -> str:
    """A title in lower case, without a unit in brackets."""
    return re.sub(r"\s*[\[(].*[\])]$", "", plain_text(title)).casefold()
