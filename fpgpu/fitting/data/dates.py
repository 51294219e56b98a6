"""Dates as times. pandas parses them, once it is settled whether the day or the month is first."""

import datetime
import re
import warnings
from typing import Any

import numpy as np

from fpgpu import checks
from fpgpu.arrays import Array
from fpgpu.fitting.data.rows import RowError, is_missing, is_numeric, refuse_rows
from fpgpu.imports import FIRST_USE

DAY = np.timedelta64(86_400_000_000, "us")
UNITS = {"seconds": 1 / 86_400, "minutes": 1 / 1440, "hours": 1 / 24, "days": 1, "years": 365.25}
_YEAR = r"(1[6-9]|2[01])\d\d"
_MONTH = "(0[1-9]|1[0-2])"
_PACKED = {
    "%Y%m%d": re.compile(_YEAR + _MONTH + r"(0[1-9]|[12]\d|3[01])"),
    "%Y%m": re.compile(_YEAR + _MONTH),
}
_IN_THREE = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)(?!\d).*")
_SPELT = re.compile(
    rf"{_YEAR}([-/. ]\d\d?[-/. ]\d.*|[-/]\d\d?|[- ]?Q[1-4]|\d{{4}}T.*)|\d\d?/{_YEAR}"
    rf"|.*[a-z]{{3}}.*{_YEAR}.*|{_YEAR}.*[a-z]{{3}}.*|\d\d?[-/ ][a-z]{{3,9}}[-/ ]\d\d",
    re.I,
)
_MONTHS = 12  # Derived


def in_unit(given: Any) -> tuple[str, float]:
    """A unit's name, and its length in days."""
    name = f"{given.strip().lower().removesuffix('s')}s" if isinstance(given, str) else given
    name = checks.choice("unit", "days" if given is None else name, UNITS)
    return name, UNITS[name]


def in_days(dates: Array) -> Array:
    """Counted from 1970, with NaN for a gap."""
    return np.asarray((dates - np.datetime64(0, "us")) / DAY)


def looks_like_date(text: str) -> bool:
    """Whether a text is a date in one of the usual spellings, other than digits alone."""
    return bool(_IN_THREE.fullmatch(text) or _SPELT.fullmatch(text))


def dates_in(cells: Array, dayfirst: bool | None = None) -> Array | None:
    """The cells as datetime64 or timedelta64, with NaT for gaps, or None if they are numbers."""
    if cells.dtype.kind in "mM":
        return cells.astype(f"{cells.dtype.kind}8[us]")
    if cells.dtype.kind in "fiu" and not np.nanmin(cells, initial=10**9) > 10**5:
        return None
    is_there = np.array([not is_missing(each) for each in cells.tolist()])
    present = cells[is_there].tolist()
    if not present:
        return None
    with FIRST_USE:
        import pandas

    if all(isinstance(each, datetime.timedelta | np.timedelta64) for each in present):
        return np.asarray(pandas.to_timedelta(cells).to_numpy("m8[us]"))
    texts = np.full(len(cells), "", object)
    texts[is_there] = list(map(_as_text, present))
    packed = packing(texts[is_there].tolist())
    if not packed and all(map(is_numeric, present)):
        return None
    dates = np.full(len(cells), np.datetime64("NaT"), "M8[us]")
    in_three = np.array([bool(_IN_THREE.fullmatch(each)) for each in texts])
    spelt = np.array([bool(packed or _SPELT.fullmatch(each)) for each in texts]) & ~in_three
    if in_three.any():
        is_day_first = _order(texts, in_three) if dayfirst is None else dayfirst
        dates[in_three] = _parsed([_iso(each, is_day_first) for each in texts[in_three]], "mixed")
    if spelt.any():
        dates[spelt] = _parsed(texts[spelt].tolist(), packed or "mixed")
    # A year of two digits that would lie ahead is of the last century.
    is_short = np.array([not re.search(r"\d{4}", each) for each in texts])
    for row in np.flatnonzero(is_short & (dates > np.datetime64("today") + 366 * DAY)):
        dates[row] = pandas.Timestamp(dates[row]) - pandas.DateOffset(years=100)
    refuse_rows(
        is_there & np.isnat(dates),
        lambda row: (
            f"the time {checks.brief(texts[row])} is no number or date. Write dates as in "
            "2024-01-31, or check dayfirst."
        ),
    )
    return dates


def _as_text(cell: Any) -> str:
    if is_numeric(cell):
        return f"{float(cell):.17g}"
    cell = cell.to_timestamp() if hasattr(cell, "to_timestamp") else cell  # A period
    return str(cell).strip()


def packing(texts: list[str]) -> str | None:
    """The format, if all are dates in digits alone. Six digits might as well be a count."""
    for form, pattern in _PACKED.items():
        if texts and all(map(pattern.fullmatch, texts)):
            return form if form != "%Y%m" or len({each[:4] for each in texts}) > 1 else None
    return None


def _iso(text: str, is_day_first: bool) -> str:
    """The library would swap a day and a month that do not fit, in that row alone."""
    match = _IN_THREE.fullmatch(text)
    assert match
    (month, day) = (match[3], match[1]) if is_day_first else (match[1], match[3])
    year = match[4] if len(match[4]) == 4 else f"20{match[4]}"
    return f"{year}-{month:0>2}-{day:0>2}{text[match.end(4) :]}" if int(month) <= _MONTHS else ""


def _parsed(texts: list[str], form: str) -> Array:
    import pandas

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Of a time zone that it does not know
        parsed = pandas.to_datetime(texts, format=form, utc=True, errors="coerce")
    return np.asarray(parsed.tz_localize(None).to_numpy("M8[us]"))


def _order(texts: Array, in_three: Array) -> bool:
    """Whether the day comes first, as a field above 12 shows."""
    rows = np.flatnonzero(in_three)
    matches = filter(None, map(_IN_THREE.fullmatch, texts[rows]))
    first, second, last = np.array([[int(each[k]) for k in (1, 3, 4)] for each in matches]).T
    changes = [np.count_nonzero(np.diff(each)) for each in (first, second, last)]
    refuse_rows(
        in_three & (last.max() <= 31) & (changes[2] > max(changes[:2]) > 0),
        lambda row: f"the date {texts[row]!r} may begin with its year. Write years in full.",
    )
    is_day_first = bool(first.max() > _MONTHS)
    if is_day_first or second.max() > _MONTHS or (first == second).all():
        return is_day_first
    row = int(rows[np.argmax(first != second)])
    raise RowError.at(
        row,
        f"the date {texts[row]!r} is ambiguous: its day or its month may come first. Set dayfirst "
        "to true or to false.",
    )
