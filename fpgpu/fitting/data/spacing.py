"""With a fixed dt, a column of dates still shows the rows' order, and whether some are missing."""

import re

import numpy as np

from fpgpu.arrays import Array
from fpgpu.fitting.data import dates
from fpgpu.fitting.data.rows import RowError
from fpgpu.fitting.data.sheet import Sheet
from fpgpu.readers.columns import without_unit

_TIME_TITLE = re.compile(r"t|time|timestamp|date|day|week|month|year")
_UNEVEN = 1.5  # Free: a step of so many times the usual one has a gap. Months differ by less.
_HOLIDAYS = 5  # Free: a market may be shut for so many working days.


def clocks_of(sheet: Sheet, values: int) -> list[Array]:
    """Each way to read the first column of dates. Failing that, a column that is called a time."""
    columns = [each for each in range(sheet.columns.width) if each != values]
    for column in filter(sheet.holds_dates, columns):
        readings = []
        faults = dict(sheet.faults)
        for dayfirst in (None, False, True):
            try:
                readings.append(sheet.dates(column, dayfirst))
            except RowError:
                continue
            if dayfirst is None:
                break
        if readings:
            return readings
        sheet.faults = faults
    titles = map(without_unit, sheet.columns.header)
    named = [at for at, title in enumerate(titles) if at != values and _TIME_TITLE.fullmatch(title)]
    return [sheet.read(at)[0] for at in named[:1] if not sheet.columns.is_notes(at)]


def in_order(sheet: Sheet, clocks: list[Array], rows: Array) -> tuple[Array, list[str]]:
    """Some rows from the earliest on, and a warning of any gaps, by the most regular reading."""
    found = [_by_clock(sheet, each, rows) for each in clocks] or [(0, rows, [])]
    return min(found, key=lambda each: each[0])[1:]


def _by_clock(sheet: Sheet, clock: Array, rows: Array) -> tuple[int, Array, list[str]]:
    is_date = clock.dtype.kind == "M"
    times = dates.in_days(clock[rows]) if is_date else clock[rows]
    is_known = ~np.isnan(times)
    steps = np.diff(times[is_known])
    shuffled = int(min((steps < 0).sum(), (steps > 0).sum()))
    if shuffled and not is_date:  # A month or a time of day starts again and again.
        return 0, rows, []
    order = np.arange(len(rows))
    if shuffled:
        order = order[is_known][np.argsort(times[is_known], kind="stable")]
    elif (steps < 0).any():
        order = order[::-1]
    # A row with no date still takes a step, so the steps across it are not judged.
    steps = np.diff(times[order])
    if not is_date or not (steps > 0).any() or not (usual := np.nanmedian(steps)):
        return shuffled, rows[order], []
    is_gap = steps > _UNEVEN * usual
    days = clock[rows[order]].astype("M8[D]")
    days = np.where(np.isnat(days), days[~np.isnat(days)][0], days)
    if usual >= 1 and np.is_busday(days).all() and usual < 7:
        is_gap &= np.busday_count(days[:-1], days[1:]) > 1 + _HOLIDAYS
    if not is_gap.any():
        return shuffled, rows[order], []
    worst = int(np.argmax(np.where(is_gap, steps, 0)))
    first, second = sheet.lines[rows[order][worst : worst + 2]]
    caution = (
        f"The dates have gaps that dt counts as one step each ({is_gap.sum():,} in all). The "
        f"longest is of {steps[worst]:g} days, between lines {first} and {second}, where a step "
        f"is usually {usual:.3g}. Give the dates as t in place of dt."
    )
    return shuffled + int(is_gap.sum()), rows[order], [caution]
