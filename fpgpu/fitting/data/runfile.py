"""Run files for fits: a problem, the columns of a data file, and the free parameters."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fpgpu import checks, limits
from fpgpu.arrays import Array
from fpgpu.batch.document import Layout, arranged, parse
from fpgpu.errors import ProblemError
from fpgpu.fitting.data import kinds
from fpgpu.fitting.data.observations import Data
from fpgpu.fitting.data.rows import RowError
from fpgpu.fitting.data.selection import chosen_rows
from fpgpu.fitting.data.sheet import Sheet
from fpgpu.model.problem import ARGUMENTS, Problem
from fpgpu.model.spec import path_from, problem_from_spec
from fpgpu.readers.columns import Origin, without_unit
from fpgpu.readers.delimited import read_columns
from fpgpu.readers.textfile import read_text

_COMMON = ("file", "kind", "group", "by", "rows", "scale", "values", "thousands", "dayfirst")
_OWN = (key for each in kinds.KINDS.values() for key in each.needed + each.optional)
_LAYOUT = Layout(
    {
        "problem": ARGUMENTS,
        "data": dict.fromkeys((*_COMMON, *_OWN)),
        "fit": ("seed", "backend", "threads", "intervals"),
    },
    "free",
)


class Group(NamedTuple):
    """The `data` and the `by` of one fit."""

    sets: list[Data]
    by: dict[str, list[Array]]


@dataclass(frozen=True)
class FitFile:
    """The arguments of `fit` that a run file gives. Rows that are not grouped stand under None.

    A group whose rows cannot be read has the reason.
    """

    problem: Problem
    free: dict[str, Any]
    options: dict[str, Any]
    intervals: bool
    groups: dict[str | None, Group | str]
    title: str  # Of the column that groups the rows
    origin: Origin


def read_fit_file(path: Path, overrides: Sequence[str] = ()) -> FitFile:
    """Read a run file and its data, with `key=value` overrides."""
    raw = parse(read_text(path, limits.RUN_FILE_BYTES), str(path))
    if not {"data", "free"} <= {name.strip().lower() for name in raw}:
        raise ProblemError(
            f"{path} describes no fit. Add [data], which names a file and its columns, and "
            "[free], with bounds such as k = [0, 10]."
        )
    document = arranged(raw, _LAYOUT, overrides)[0]
    problem = problem_from_spec(document["problem"], path.parent)
    given = document["data"]
    checks.require("[data]", given, "file", "kind")
    kind = kinds.KINDS[checks.choice("kind of data", given["kind"], kinds.KINDS)]
    checks.section(f"[data] for {given['kind']}", given, (*_COMMON, *kind.needed, *kind.optional))
    checks.require("[data]", given, *kind.needed)

    named = {without_unit(each) for each in map(given.get, kind.needed) if isinstance(each, str)}
    source = path_from(path.parent, given["file"])
    most_rows = limits.FILE_ROWS if {"group", "rows"} & given.keys() else limits.OBSERVATIONS
    columns = read_columns(source, lambda title: without_unit(title) in named, most_rows, True)
    sheet = Sheet(kinds.with_blanks(columns, given), given)
    observed = columns.pick(given[kind.needed[0]])
    title = "group"
    if "group" in given and columns.header:
        title = columns.header[columns.pick(given["group"])] or title
    groups = _Groups(sheet, given, observed, kind.reader(sheet, given)).read()
    origin = columns.origin(f"{kind.needed[0]} from the column {columns.title(observed)}")
    options = document["fit"]
    intervals = checks.flag("intervals", options.pop("intervals", False))
    return FitFile(problem, document["free"], options, intervals, groups, title, origin)


class _Groups:
    """Cuts the rows into groups, and those into paths."""

    def __init__(
        self, sheet: Sheet, given: dict[str, Any], observed: int, reader: kinds.Reader
    ) -> None:
        self._sheet = sheet
        self._given = given
        self._reader = reader
        self._is_empty = np.isnan(sheet.read(observed)[0])
        self._is_chosen = np.ones(len(sheet.lines), bool)
        if "rows" in given:
            late = {observed: np.inf} if "times" in given else {}  # A missed trial is a slow one.
            self._is_chosen = chosen_rows(sheet, given["rows"], late)
        if not self._is_chosen.any():
            raise ProblemError(f"No row meets rows = {given['rows']!r}. It applies after scale.")
        by = given.get("by", {})
        if not isinstance(by, dict):
            raise ProblemError(f'by is {checks.brief(by)}. Give it as {{ PARAMETER = "COLUMN" }}.')
        self._by = {name: sheet.levels(column) for name, column in by.items()}
        self._is_summary = self._summaries()
        self._paths = self._labels("path")

    def _summaries(self) -> Array:
        """A total under a column of dates is surely no observation. Any other needs asking."""
        sheet = self._sheet
        doubted = sheet.columns.summaries
        is_sure = np.zeros(len(sheet.lines), bool)
        dated = [*filter(sheet.holds_dates, range(sheet.columns.width))] if doubted else []
        for row in np.flatnonzero(np.isin(sheet.lines, list(doubted)) & self._is_chosen).tolist():
            line, cells = sheet.columns.rows[row]
            is_sure[row] = any(not any(map(str.isdigit, cells[column])) for column in dated)
            if not is_sure[row]:
                remedy = f'To pass it over, set rows = "line != {line}".'
                raise sheet.error(row, f"{doubted[line]} {remedy}")
        return is_sure

    def _labels(self, key: str) -> Array:
        """Each row's group or path. A row that is no observation needs none."""
        sheet = self._sheet
        if key not in self._given:
            return np.full(len(sheet.lines), "", object)
        labels = sheet.labels(self._given[key])
        is_wanted = self._is_chosen & ~self._is_empty & ~self._is_summary
        for row in np.flatnonzero(is_wanted & ~labels.astype(bool))[:1].tolist():
            title = sheet.columns.title(sheet.columns.pick(self._given[key]))
            raise sheet.error(row, f"{title} is empty. Give every row its {key}.")
        return labels

    def read(self) -> dict[str | None, Group | str]:
        """The groups that have a row left."""
        groups: dict[str | None, Group | str] = {}
        labels = self._labels("group")
        for label, rows in _split(labels, np.arange(len(labels))).items():
            if label is None or not (self._is_chosen & ~self._is_summary)[rows].any():
                continue
            try:
                groups[label or None] = self._group(rows)
            except ProblemError as error:
                groups[label or None] = str(error)
        return groups

    def _group(self, rows: Array) -> Group:
        sheet = self._sheet
        skipped = Counter({"it sums up the others": int(self._is_summary[rows].sum())})
        rows = rows[~self._is_summary[rows]]
        skipped["rows does not choose it"] = int((~self._is_chosen[rows]).sum())
        for row in sorted(sheet.faults.keys() & set(rows[self._is_chosen[rows]].tolist()))[:1]:
            raise sheet.error(row, sheet.faults[row])
        sets = []
        taken = []
        for label, own in _split(self._paths, rows).items():
            is_seen = self._is_chosen[own] & ~self._is_empty[own]
            if label is None or (label and is_seen.sum() < 2):
                skipped["its path has no step"] += int(self._is_chosen[own].sum())
                continue
            kept, make = self._reader(own, self._is_chosen)
            sets.append(self._naming_lines(kept, make))
            taken.append(kept)
        if not sets:
            raise ProblemError("No path has two values. Check the column that path names.")
        sets[0].skipped += skipped
        by = {name: [labels[each] for each in taken] for name, labels in self._by.items()}
        return Group(sets, by)

    def _naming_lines(self, rows: Array, make: Callable[[], Data]) -> Data:
        sheet = self._sheet
        try:
            data = make()
        except RowError as error:
            ((row, fault),) = error.reasons.items()
            raise sheet.error(rows[row], fault) from None
        data._file = sheet.columns.path, sheet.lines[rows]
        return data


def _split(labels: Array, rows: Array) -> dict[str | None, Array]:
    """The rows with each label, in the order in which the labels first appear."""
    parts: dict[str | None, list[int]] = {}
    for row in rows.tolist():
        parts.setdefault(labels[row], []).append(row)
    return {label: np.array(each) for label, each in parts.items()}
