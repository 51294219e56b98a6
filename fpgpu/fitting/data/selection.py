"""The key `rows`: a condition on the columns of a data file."""

import re
from collections.abc import Mapping

import numpy as np

from fpgpu import checks, limits
from fpgpu.arrays import Array
from fpgpu.errors import ProblemError
from fpgpu.expressions.functions import CONSTANTS
from fpgpu.fitting.data import dates
from fpgpu.fitting.data.choices import gist
from fpgpu.fitting.data.delays import Formula
from fpgpu.fitting.data.sheet import Sheet
from fpgpu.readers.columns import without_unit

# A word in quotes, a title in backticks, or a name, which may hold points
_TOKEN = re.compile(r"""'([^']*)'|"([^"]*)"|`([^`]*)`|(?<![\w.])([^\W\d][\w.]*)(?![\w.]|\s*\()""")
_WORDS = ("and", "or", "not", "if", "else", *CONSTANTS)
_CODE = -1e300  # Derived: words are multiples of it, and so equal no number in the data.


def chosen_rows(sheet: Sheet, given: object, late: Mapping[int, float]) -> Array:
    """Where the condition holds. In the columns of `late`, a gap takes that value."""
    if not isinstance(given, str) or len(given) > limits.EXPRESSION_LENGTH:
        raise ProblemError(f'rows is {checks.brief(given)}. Give a condition, such as "rt > 0.1".')
    scope: dict[str, Array] = {}
    codes: dict[object, float] = {}
    quoted: list[str] = []

    def code(word: str) -> float:
        return codes.setdefault(gist(word), _CODE * (len(codes) + 1))

    def values(name: str) -> Array:
        if name == "line" and sheet.columns.find(name) is None:
            return sheet.lines.astype(float)
        titles = [re.sub(r"\W+", "_", without_unit(each)) for each in sheet.columns.header]
        is_plain = sheet.columns.find(name) is None and name.casefold() in titles
        column = titles.index(name.casefold()) if is_plain else sheet.columns.pick(name)
        cells = sheet.columns.texts(column)
        if sheet.holds_dates(column) and not cells[0].isdigit():
            return dates.in_days(sheet.dates(column))
        numbers = sheet.read(column)[0]
        if column in late:
            return np.where(np.isnan(numbers), late[column], numbers)
        if sheet.columns.is_notes(column) and quoted:  # Even if `values` gives them numbers
            return np.array([code(cell) if cell else np.nan for cell in cells])
        return numbers

    def literal(word: str) -> Array:
        if dates.looks_like_date(word):
            found = dates.dates_in(np.array([word], object), sheet.dayfirst)
            assert found is not None
            return dates.in_days(found)
        if isinstance(meaning := gist(word), float):
            return np.array([meaning])
        if meaning not in codes:
            raise checks.unknown("word in rows:", word, map(str, codes))
        return np.array([codes[meaning]])

    tokens: dict[str, re.Match[str]] = {}

    def renamed(match: re.Match[str]) -> str:
        if match[4] in _WORDS and sheet.columns.find(match[4]) is None:
            return match[0]
        tokens[name := f"column{len(tokens)}"] = match
        return name

    text = _TOKEN.sub(renamed, given)
    quoted += [name for name, match in tokens.items() if match[0][0] in "'\""]
    scope |= {name: values(a[3] or a[4]) for name, a in tokens.items() if name not in quoted}
    scope |= {name: literal(tokens[name][0][1:-1]) for name in quoted}
    try:
        condition = Formula("rows", text)
    except ProblemError as error:
        raise ProblemError(str(error).replace(checks.brief(text), checks.brief(given))) from None
    held = condition.ends(scope)[0][0] + np.zeros(len(sheet.lines))
    return np.asarray(np.nan_to_num(held) != 0)
