"""From the columns of a file to each kind of data."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from fpgpu import checks
from fpgpu.arrays import Array
from fpgpu.errors import ProblemError
from fpgpu.fitting.data import spacing
from fpgpu.fitting.data.observations import Data, ExitTimes, Samples, Series
from fpgpu.fitting.data.sheet import Sheet
from fpgpu.model.parameters import constant
from fpgpu.model.spec import term_from_spec
from fpgpu.readers.cells import Row
from fpgpu.readers.columns import Columns

# The rows that some data will hold, and what makes it
Pending: TypeAlias = tuple[Array, Callable[[], Data]]
# From some rows, and the marks of all that are chosen
Reader: TypeAlias = Callable[[Array, Array], Pending]


def with_blanks(columns: Columns, given: dict[str, Any]) -> Columns:
    """An empty line in a single column may be a missing value, and then takes a step of its own."""
    if "blanks" in given:
        if checks.choice("meaning of blanks", given["blanks"], ("missing", "nothing")) == "nothing":
            return columns
        rows = sorted(columns.rows + [Row(line, [""]) for line in columns.gaps])
        return dataclasses.replace(columns, rows=list({row.line: row for row in rows}.values()))
    if "dt" in given and set(columns.gaps) - {row.line for row in columns.rows}:
        raise ProblemError(
            f"{columns.path}, line {columns.gaps[0]}: an empty line may be a missing value, or "
            'nothing at all. Set blanks = "missing" if it takes a step, or else blanks = "nothing".'
        )
    return columns


def _exit_times(sheet: Sheet, given: dict[str, Any]) -> Reader:
    times = sheet.numbers(given["times"])
    side = given["wall"]
    is_side = str(side).lower() in ("left", "right") and sheet.columns.find(side) is None
    walls = None if is_side else sheet.choices(side)
    named = given.get("conditions", {})
    if not isinstance(named, dict):  # Columns that have their parameters' names
        named = {str(name): name for name in (named if isinstance(named, list) else [named])}
    conditions = {name: sheet.numbers(column) for name, column in named.items()}
    design = {
        "delay": term_from_spec("delay", given.get("delay", 0.0), None),
        "lapse": given.get("lapse", 0.0),
        "window": constant("window", given["window"]) if "window" in given else None,
        "labels": given.get("labels"),
    }

    def read(rows: Array, is_chosen: Array) -> Pending:
        rows = rows[is_chosen[rows]]
        own = {name: each[rows] for name, each in conditions.items()}
        return rows, lambda: ExitTimes(
            times[rows], side if walls is None else walls[rows], own, **design
        )

    return read


def _series(sheet: Sheet, given: dict[str, Any]) -> Reader:
    if ("t" in given) == ("dt" in given):
        raise ProblemError(
            "[data] needs either t, the column of the times, or dt, the time between rows."
        )
    x = sheet.numbers(given["x"])
    if "dt" in given:
        return _evenly_spaced(sheet, given, x)
    column = sheet.columns.pick(given["t"])
    times = sheet.dates(column) if sheet.holds_dates(column) else sheet.numbers(column)

    def read(rows: Array, is_chosen: Array) -> Pending:
        rows = rows[is_chosen[rows]]
        return rows, lambda: Series(times[rows], x[rows], given.get("unit"))

    return read


def _evenly_spaced(sheet: Sheet, given: dict[str, Any], x: Array) -> Reader:
    if "unit" in given:
        raise ProblemError("unit is for dates as t. With dt, leave it out.")
    dt = checks.positive("dt", constant("dt", given["dt"]))
    clocks = spacing.clocks_of(sheet, sheet.columns.pick(given["x"]))

    def read(rows: Array, is_chosen: Array) -> Pending:
        ordered, cautions = spacing.in_order(sheet, clocks, rows)
        steps = np.flatnonzero(is_chosen[ordered])  # A row that is left out keeps its time.

        def make() -> Series:
            data = Series(dt * steps, x[ordered[steps]])
            data.skipped["the date is missing"] += len(rows) - len(ordered)
            data.cautions += cautions
            if (np.diff(ordered) < 0).any():
                data.notes.append("The rows were put in the order of their dates.")
            return data

        return ordered[steps], make

    return read


def _samples(sheet: Sheet, given: dict[str, Any]) -> Reader:
    if "t" in given and "at" in given:
        raise ProblemError("[data] has both t, a column of times, and at, one time. Keep one.")
    x = sheet.numbers(given["x"])
    times = sheet.numbers(given["t"]) if "t" in given else None
    at = constant("at", given["at"]) if "at" in given else None

    def read(rows: Array, is_chosen: Array) -> Pending:
        rows = rows[is_chosen[rows]]
        return rows, lambda: Samples(x[rows], at if times is None else times[rows])

    return read


class Kind(NamedTuple):
    """The keys of [data] for one kind. The first that is needed names what was observed."""

    reader: Callable[[Sheet, dict[str, Any]], Reader]
    needed: tuple[str, ...]
    optional: tuple[str, ...]


KINDS = {
    "exit-times": Kind(
        _exit_times, ("times", "wall"), ("conditions", "delay", "lapse", "window", "labels")
    ),
    "series": Kind(_series, ("x",), ("t", "dt", "unit", "path", "blanks")),
    "samples": Kind(_samples, ("x",), ("t", "at")),
}
