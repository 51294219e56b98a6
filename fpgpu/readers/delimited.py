"""Read columns of numbers from a CSV-like file, whatever its separator and decimal mark."""

import csv
import math
import os
import re
from dataclasses import dataclass

import numpy as np

from fpgpu import checks, limits
from fpgpu.arrays import Array
from fpgpu.errors import ProblemError
from fpgpu.readers.textfile import read_text

_NUMBER = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
# A spreadsheet's error value starts with "#" too, and its row must not vanish as a comment.
_COMMENT = re.compile(r"\s*#(?!N/A|NV\b|[A-ZÀ-Þ/0]+[!?]|#+\s*[,;\t]\s*[-+.\d])")
_MISSING = re.compile(r"|[-?]+|n[./]?[adv]\.?|nan|null|none|[-+]?inf(inity)?|#.*", re.IGNORECASE)
_UNIT = re.compile(r"-?|\[.*\]|\(.*\)")
_TYPOGRAPHY = str.maketrans({"−": "-", "–": "-", "\xa0": " ", "\u202f": " ", "\u200b": ""})
# In order of trust: a comma may be a decimal mark, and a space may follow any separator.
_SEPARATORS = ("\t", ";", "|", ",", " ")

Row = tuple[int, list[str]]


@dataclass
class Columns:
    """The cells of a file, kept as text until a column is asked for."""

    path: str
    header: list[str]
    rows: list[Row]
    separator: str

    @property
    def width(self) -> int:
        """The number of columns."""
        return len(self.rows[0][1])

    def find(self, name: str) -> int | None:
        """The column called `name`. Letter case counts only to break a tie."""
        for same in (str.strip, str.casefold):
            found = [at for at, title in enumerate(self.header) if same(title) == same(name)]
            if len(found) > 1:
                raise ProblemError(f"{self.path} has two columns called {name!r}. Rename one.")
            if found:
                return found[0]
        return None

    def is_notes(self, column: int) -> bool:
        """Whether a column holds words, and neither numbers nor only marks for missing ones."""
        cells = [row[column] for _, row in self.rows]
        numeric = any(_NUMBER.match(cell) for cell in cells)
        return not numeric and not all(map(_MISSING.fullmatch, cells))

    def numbers(self, column: int) -> Array:
        """The values in one column."""
        cells = [(line, row[column]) for line, row in self.rows]
        for line, cell in cells:
            if not _NUMBER.fullmatch(cell) or math.isinf(float(cell.replace(",", "."))):
                found = checks.brief(cell) if cell else "an empty cell"
                raise self._error(line, f"{found} is not a finite number. Mend or remove the row")
        commas = [(line, cell) for line, cell in cells if "," in cell]
        if commas:
            line, cell = commas[0]
            if any("." in other for _, other in cells):
                raise self._error(
                    line, f"{cell!r} has a comma, but other rows have points. Use one decimal mark"
                )
            if self.separator != ";" and self._commas_may_group():
                raise self._error(
                    line,
                    f"{cell!r} is ambiguous: the comma may mark decimals or thousands. "
                    "Use decimal points and no grouping",
                )
        return np.array([float(cell.replace(",", ".")) for _, cell in cells])

    def _commas_may_group(self) -> bool:
        return all(
            _GROUPED.fullmatch(cell)
            for _, row in self.rows
            for cell in row
            if "," in cell and _NUMBER.fullmatch(cell)
        )

    def _error(self, line: int, problem: str) -> ProblemError:
        return ProblemError(f"{self.path}, line {line}: {problem}.")


def read_columns(path: str | os.PathLike[str]) -> Columns:
    """Split a file into an optional header and rows of equal width."""
    text = read_text(path, limits.TABLE_BYTES).translate(_TYPOGRAPHY)
    lines = [(at, line) for at, line in enumerate(text.split("\n"), 1) if line.strip(' \t,;|"')]
    body = [(at, line) for at, line in lines if not _COMMENT.match(line)]
    if not body:
        raise ProblemError(f"{path} holds no rows. Add rows of numbers.")
    separator = _separator([line for _, line in body])
    rows = [(at, _split(line, separator, f"{path}, line {at}")) for at, line in body]
    first = _first_data_row(rows)
    if first is None:
        raise ProblemError(f"{path} holds no row of numbers. Separate columns by , or ; or tabs.")

    above = [(at, line) for at, line in lines if at < rows[first][0]]
    data = rows[first:]
    width = max(_filled(cells) for _, cells in data)
    header: list[str] = []
    # The header is the nearest line above that names the columns. NumPy puts it behind a '#'.
    for at, line in reversed(above):
        titles = _split(line.lstrip("# "), separator, f"{path}, line {at}")
        if all(map(_UNIT.fullmatch, titles)):
            continue
        has_room = width > 1 or len(data[0][1]) >= _filled(titles)
        if _filled(titles) == width or (separator != " " and _filled(titles) > width and has_room):
            header, width = titles[: _filled(titles)], _filled(titles)
            break
    usual = _filled(header) or _filled(data[0][1])
    for at, cells in data:
        if len(cells) < width or _filled(cells) > usual:
            if len(cells) >= usual >= _filled(cells):
                continue
            raise ProblemError(
                f"{path}, line {at}: {len(cells)} cells where {usual} are expected. Mend the row; "
                "decimal commas need semicolons between the columns."
            )
    # Spreadsheets add empty columns where the table does not start in the first.
    used = [at for at in range(width) if any(cells[at] for _, cells in data)]
    used = sorted({*used, *(at for at, title in enumerate(header) if title)})
    return Columns(
        str(path),
        [header[at] for at in used] if header else [],
        [(line, [cells[at] for at in used]) for line, cells in data],
        separator,
    )


def _filled(cells: list[str]) -> int:
    return max((at + 1 for at, cell in enumerate(cells) if cell), default=0)


def _first_data_row(rows: list[Row]) -> int | None:
    def numeric(cells: list[str]) -> int:
        return sum(bool(_NUMBER.fullmatch(cell)) for cell in cells)

    for index, (_, cells) in enumerate(rows):
        # A title such as "Run 7" holds a number too, but a header follows it.
        header_follows = any(numeric(later) == 0 for _, later in rows[index + 1 : index + 4])
        all_numbers = numeric(cells) == sum(map(bool, cells)) > 1
        if numeric(cells) and (all_numbers or not header_follows):
            return index
    return None


def _separator(lines: list[str]) -> str:
    sample = [re.sub(r'"[^"]*"', "0", line).strip(" ") for line in lines[-20:]]
    sample = [line for line in sample if re.search(r"\d", line)][-10:] or sample
    for separator in _SEPARATORS:
        if 2 * sum(separator in line for line in sample) <= len(sample):
            continue
        if separator != ",":
            return separator
        cells = [cell for line in sample for cell in line.split()]
        if not all(_NUMBER.fullmatch(cell) for cell in cells):
            return ","
        if len(cells) > len(sample):
            return " "  # "0,5 1,5": spaces between decimal commas
        titles = [line for line in lines[:20] if re.search(r"[a-df-zA-DF-Z]", line)]
        if not titles or "," in titles[-1] or any("." in cell for cell in cells):
            return ","
        break  # One title over rows such as "0,5": a single column with decimal commas.
    return ";"


def _split(line: str, separator: str, where: str) -> list[str]:
    line = line.replace("\t", " ").strip() if separator == " " else line
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error as error:
        raise ProblemError(f"{where}: {error}. Mend the row.") from None
    return [cell.strip() for cell in cells]
