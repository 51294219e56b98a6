"""The columns of a data file as numbers, dates and labels, after the keys of [data]."""

import re
import unicodedata
from collections.abc import Mapping
from decimal import Decimal
from functools import cache
from typing import Any

import numpy as np

from fpgpu import checks
from fpgpu.arrays import Array
from fpgpu.errors import ProblemError
from fpgpu.expressions.parser import spelling
from fpgpu.fitting.data import dates
from fpgpu.fitting.data.choices import gist
from fpgpu.fitting.data.rows import RowError
from fpgpu.model.parameters import constant
from fpgpu.readers.cells import MISSING, NUMBER, plain_text, to_float
from fpgpu.readers.columns import Columns

_INFINITE = re.compile(r"([-+]?)(inf(inity)?|∞)", re.I)
_NO_LABEL = re.compile(r"|\.|n/?a|nan|null|<na>|#n/?[av]", re.I)
_PLAIN_NUMBER = re.compile(r"[+-]?\d+(\.\d*)?")
_SAMPLED = 20  # Free: cells that show whether a column holds dates
_MOST_SHOWN = 3  # Free: words in an example


class Sheet:
    """Each column is read once, for all rows. A bad cell is noted in `faults`, by its row."""

    def __init__(self, columns: Columns, given: Mapping[str, Any]) -> None:
        self.columns = columns
        self.lines = np.array([row.line for row in columns.rows])
        self.faults: dict[int, str] = {}
        self._scales = {
            column: checks.positive("A scale", constant("A scale", each))
            for column, each in self.by_column("scale", given).items()
        }
        self._values = {
            column: self._meanings(column, each)
            for column, each in self.by_column("values", given).items()
        }
        self._thousands = given.get("thousands", "")
        if self._thousands not in ("", ".", ",", " ", "'"):
            raise ProblemError(f'thousands is {checks.brief(self._thousands)}. Give "." or ",".')
        self.dayfirst = checks.flag("dayfirst", given["dayfirst"]) if "dayfirst" in given else None
        self.read = cache(self._read)

    def by_column(self, key: str, given: Mapping[str, Any]) -> dict[int, Any]:
        """A key whose own keys are columns. TOML has cut a title such as key_resp.rt in parts."""
        table = given.get(key, {})
        if not isinstance(table, dict):
            raise ProblemError(f"{key} is {checks.brief(table)}. Give it as {{ COLUMN = ... }}.")
        found: dict[int, Any] = {}
        for name, value in table.items():
            if self.columns.find(name) is None and isinstance(value, dict) and value:
                inner = {f"{name}.{part}": each for part, each in value.items()}
                if any(title.startswith(f"{name}.") for title in self.columns.header):
                    found |= self.by_column(key, {key: inner})
                    continue
            is_position = name.isdigit() and self.columns.find(name) is None
            found[self.columns.pick(int(name) if is_position else name)] = value
        return found

    def _meanings(self, column: int, given: object) -> dict[Any, float]:
        if not isinstance(given, dict):
            raise ProblemError(
                f"values gives {checks.brief(given)} for {self.columns.title(column)}. Give each "
                "label's number, as in { low = 0, high = 1 }."
            )
        return {
            gist(label): number if number != number else constant(f"The value of {label}", number)
            for label, number in given.items()
        }

    def error(self, row: int, fault: str) -> ProblemError:
        """The error for a row, by its line."""
        return ProblemError(f"{self.columns.path}, line {self.lines[row]}: {fault}")

    def _read(self, column: int) -> tuple[Array, Array]:
        """The numbers, with NaN for all else, and the marks of the cells that are words."""
        meanings = self._values.get(column, {})
        cells = self.columns.texts(column)
        known = {cell: self._number(cell, meanings) for cell in set(cells)}
        written = [(a, b) for a, b in zip(self.lines, cells, strict=True) if NUMBER.fullmatch(b)]
        if not self._thousands and (doubt := self.columns.doubtful_mark(written)):
            raise ProblemError(
                f"{self.columns.path}, line {doubt[0]}: {doubt[1]}, or set thousands to the mark "
                'that groups digits, as in thousands = ".".'
            )
        numbers = np.array([np.nan if known[cell] is None else known[cell] for cell in cells])
        is_word = np.array([known[cell] is None for cell in cells])
        return numbers * self._scales.get(column, 1.0), is_word

    def _number(self, cell: str, meanings: dict[Any, float]) -> float | None:
        if meanings and gist(cell) in meanings:
            return meanings[gist(cell)]
        text = plain_text(cell)
        if self._thousands:
            grouped = rf"[-+]?[1-9]\d{{0,2}}({re.escape(self._thousands)}\d{{3}})+(?!\d).*"
            text = text.replace(self._thousands, "") if re.fullmatch(grouped, text) else text
        if infinite := _INFINITE.fullmatch(text):
            return -np.inf if infinite[1] == "-" else np.inf
        if NUMBER.fullmatch(share := text.removesuffix("%").rstrip()):
            return to_float(share) / (100 if share != text else 1)
        # A label such as "none" must not vanish, while others of its column have their numbers.
        return np.nan if (_NO_LABEL if meanings else MISSING).fullmatch(text) else None

    def numbers(self, given: object) -> Array:
        """A column in which every word is a fault."""
        column = self.columns.pick(given)
        numbers, is_word = self.read(column)
        cells = self.columns.texts(column)
        words = list(dict.fromkeys(cells[row] for row in np.flatnonzero(is_word)))
        pairs = ", ".join(f"{_key(word)} = {at}" for at, word in enumerate(words[:_MOST_SHOWN]))
        title = _key(self.columns.header[column] if self.columns.header else str(column))
        for row in np.flatnonzero(is_word).tolist():
            self.faults.setdefault(
                row,
                f"{checks.brief(cells[row])} in the column {self.columns.title(column)} is no "
                f"number (cells like that: {is_word.sum():,}). Mend it, give words their numbers "
                f"with values = {{ {title} = {{ {pairs} }} }}, or pass it over with "
                f'rows = "line != {self.lines[row]}".',
            )
        return numbers

    def choices(self, given: object) -> Array:
        """A column of numbers or words, with None where a cell is missing."""
        column = self.columns.pick(given)
        numbers = self.read(column)[0]
        cells = self.columns.texts(column)
        kept = [None if _NO_LABEL.fullmatch(cell) else cell for cell in cells]
        return np.where(np.isnan(numbers), np.array(kept, object), numbers)

    def labels(self, given: object) -> Array:
        """A column of labels as they were typed, with None where one is missing."""
        spellings = dict[str | Decimal, str]()
        as_typed = dict[str, str]()
        labels = np.full(len(self.lines), None)
        for row, cell in enumerate(self.columns.texts(self.columns.pick(given))):
            if not cell:
                continue
            # The same letters may be stored composed or not.
            labels[row] = label = as_typed.setdefault(unicodedata.normalize("NFC", cell), cell)
            plain = spelling(plain_text(label))
            is_number = _PLAIN_NUMBER.fullmatch(plain)
            meaning = Decimal(plain) if is_number else plain.casefold().rstrip(".")
            if (other := spellings.setdefault(meaning, label)) != label:
                raise self.error(
                    row,
                    f"{checks.brief(label)} and {checks.brief(other)} may be one group or two. "
                    "Spell them alike, or more differently.",
                )
        return labels

    def levels(self, given: object) -> Array:
        """The same for a factor, of which NA is no level."""
        labels = self.labels(given)
        return np.array([a if a and not _NO_LABEL.fullmatch(a) else None for a in labels], object)

    def holds_dates(self, column: int) -> bool:
        """Whether most of a column's first cells are dates."""
        cells = [a for a in self.columns.texts(column) if not MISSING.fullmatch(a)]
        if 2 * sum(map(dates.looks_like_date, cells[:_SAMPLED])) > len(cells[:_SAMPLED]):
            return True
        return dates.packing([cell for cell in cells if NUMBER.fullmatch(cell)]) is not None

    def dates(self, column: int, dayfirst: bool | None = None) -> Array:
        """As datetime64, with NaT for a gap. A cell that is no date is a fault."""
        cells = np.array(self.columns.texts(column), object)
        is_date = np.array([bool(dates.looks_like_date(a) or a.isdigit()) for a in cells])
        is_word = ~is_date & np.array([not MISSING.fullmatch(each) for each in cells])
        try:
            found = dates.dates_in(
                np.where(is_date, cells, np.array(None)),
                self.dayfirst if dayfirst is None else dayfirst,
            )
        except RowError as error:
            ((row, fault),) = error.reasons.items()
            raise RowError(str(self.error(row, fault))) from None
        assert found is not None
        for row in np.flatnonzero(is_word).tolist():
            self.faults.setdefault(
                row,
                f"{checks.brief(cells[row])} in the column {self.columns.title(column)} is no "
                f'date. Mend it, or pass it over with rows = "line != {self.lines[row]}".',
            )
        return found


def _key(word: str) -> str:
    return word if re.fullmatch(r"\w+", word) else f'"{word[:40]}"'
