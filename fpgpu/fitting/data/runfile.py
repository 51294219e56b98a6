"""Run files for fits: a problem, the columns of a data file, and the free parameters."""

import contextlib
import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fpgpu import checks, limits
from fpgpu.arrays import Array
from fpgpu.batch.document import Layout, arranged, parse
from fpgpu.errors import ProblemError
from fpgpu.expressions.parser import spelling
from fpgpu.fitting.data.observations import Data, ExitTimes, RowError, Samples, Series
from fpgpu.model.parameters import constant
from fpgpu.model.problem import ARGUMENTS, Problem
from fpgpu.model.spec import path_from, problem_from_spec
from fpgpu.readers.cells import NUMBER, plain_text, to_float
from fpgpu.readers.delimited import Columns, Origin, read_columns, without_unit
from fpgpu.readers.textfile import read_text

_INFINITE = re.compile(r"\+?(inf(inity)?|∞)", re.I)
_PLAIN_NUMBER = re.compile(r"[+-]?\d+(\.\d*)?")
_DATE = re.compile(r"\d{1,4}([-/.])\w{1,3}\1\d{1,4}\b.*")


class Group(NamedTuple):
    """Some rows, as data and as the file has them."""

    data: Data
    columns: Columns


@dataclass(frozen=True)
class FitFile:
    """The arguments of `fit` that a run file gives. Rows that are not grouped stand under None."""

    problem: Problem
    free: dict[str, Any]
    options: dict[str, Any]
    groups: dict[str | None, Group]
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
    kind = _KINDS[checks.choice("kind of data", given["kind"], _KINDS)]
    checks.section(f"[data] for {given['kind']}", given, (*_COMMON, *kind.needed, *kind.optional))
    checks.require("[data]", given, *kind.needed)

    named = {without_unit(each) for each in map(given.get, kind.needed) if isinstance(each, str)}
    source = path_from(path.parent, given["file"])
    most_rows = limits.FILE_ROWS if "group" in given else limits.OBSERVATIONS
    columns = read_columns(source, lambda title: without_unit(title) in named, most_rows)
    title = "group"
    parts = dict[str | None, Columns]({None: columns})
    if "group" in given:
        by = columns.pick(given["group"])
        title = (columns.header[by] if columns.header else "") or title
        parts = _split(columns, by)
    groups = {}
    for label, part in parts.items():
        with naming_lines(part):
            groups[label] = Group(kind.read(part, given), part)
    taken = f"{kind.needed[0]} from the column {columns.title(columns.pick(given[kind.needed[0]]))}"
    return FitFile(problem, document["free"], document["fit"], groups, title, columns.origin(taken))


@contextlib.contextmanager
def naming_lines(columns: Columns) -> Iterator[None]:
    """Turn the row of an error into the line of the file."""
    try:
        yield
    except RowError as error:
        ((row, fault),) = error.reasons.items()
        raise ProblemError(f"{columns.path}, line {columns.rows[row].line}: {fault}") from None


def _split(columns: Columns, by: int) -> dict[str | None, Columns]:
    """The rows with each label, in the order in which the labels first appear."""
    rows = dict[str, list[int]]()
    spellings = dict[str | Decimal, str]()
    as_typed = dict[str, str]()
    for at, cell in enumerate(columns.texts(by)):
        # The same letters may be stored composed or not.
        label = as_typed.setdefault(unicodedata.normalize("NFC", cell), cell)
        where = f"{columns.path}, line {columns.rows[at].line}"
        if not label:
            raise ProblemError(f"{where}: {columns.title(by)} is empty. Give every row its group.")
        if label not in rows:
            plain = spelling(plain_text(label))
            gist = (
                Decimal(plain) if _PLAIN_NUMBER.fullmatch(plain) else plain.casefold().rstrip(".")
            )
            if (other := spellings.setdefault(gist, label)) != label:
                raise ProblemError(
                    f"{where}: {checks.brief(label)} and {checks.brief(other)} may be one group "
                    "or two. Spell them alike, or more differently."
                )
        rows.setdefault(label, []).append(at)
    return {label: columns.only(each) for label, each in rows.items()}


def _numbers(columns: Columns, given: object) -> Array:
    at = columns.pick(given)
    if _DATE.fullmatch(first := columns.rows[0].cells[at]):
        raise ProblemError(
            f"The column {columns.title(at)} of {columns.path} holds dates, such as "
            f"{checks.brief(first)}. Give the times as numbers in the model's unit, or for an "
            "evenly spaced series give dt in place of t."
        )
    return columns.numbers(at)


def _constant_or_name(what: str, given: Any) -> float | str:
    return given if isinstance(given, str) and given.isidentifier() else constant(what, given)


def _is_a_side(columns: Columns, given: object) -> bool:
    """Whether one wall is named for all trials, in place of a column."""
    return (
        isinstance(given, str)
        and given.lower() in ("left", "right")
        and columns.find(given) is None
    )


def _exit_times(columns: Columns, given: dict[str, Any]) -> ExitTimes:
    cells = columns.texts(columns.pick(given["times"]))
    decided = [at for at, cell in enumerate(cells) if not _INFINITE.fullmatch(cell)]
    times = np.full(len(cells), np.inf)
    if decided:
        times[decided] = _numbers(columns.only(decided), given["times"])
    walls: Any = given["wall"]
    if not _is_a_side(columns, walls):
        cells = columns.texts(columns.pick(walls))
        walls = [to_float(cell) if NUMBER.fullmatch(cell) else cell for cell in cells]
    conditions = given.get("conditions", {})
    if not isinstance(conditions, dict):  # Columns that have their parameters' names
        listed = conditions if isinstance(conditions, list) else [conditions]
        conditions = {str(name): name for name in listed}
    return ExitTimes(
        times,
        walls,
        {name: _numbers(columns, column) for name, column in conditions.items()},
        _constant_or_name("delay", given.get("delay", 0.0)),
        _constant_or_name("lapse", given.get("lapse", 0.0)),
        constant("window", given["window"]) if "window" in given else None,
    )


def _series(columns: Columns, given: dict[str, Any]) -> Series:
    if ("t" in given) == ("dt" in given):
        raise ProblemError(
            "[data] needs either t, the column of the times, or dt, the time between rows."
        )
    if columns.gaps:
        raise ProblemError(
            f"{columns.path}, line {columns.gaps[0]}: an empty line may be a missing value, and "
            "the path would be joined across it. Add a column of times, or remove the line."
        )
    x = _numbers(columns, given["x"])
    if "t" in given:
        return Series(_numbers(columns, given["t"]), x)
    return Series(checks.positive("dt", constant("dt", given["dt"])) * np.arange(len(x)), x)


def _samples(columns: Columns, given: dict[str, Any]) -> Samples:
    if "t" in given and "at" in given:
        raise ProblemError("[data] has both t, a column of times, and at, one time. Keep one.")
    x = _numbers(columns, given["x"])
    if "t" in given:
        return Samples(x, _numbers(columns, given["t"]))
    return Samples(x, constant("at", given["at"]) if "at" in given else None)


class _Kind(NamedTuple):
    read: Callable[[Columns, dict[str, Any]], Data]
    needed: tuple[str, ...]
    optional: tuple[str, ...]


_KINDS = {
    "exit-times": _Kind(_exit_times, ("times", "wall"), ("conditions", "delay", "lapse", "window")),
    "series": _Kind(_series, ("x",), ("t", "dt")),
    "samples": _Kind(_samples, ("x",), ("t", "at")),
}
_COMMON = ("file", "kind", "group")
_DATA_KEYS = (*_COMMON, *(key for each in _KINDS.values() for key in each.needed + each.optional))
_LAYOUT = Layout(
    {
        "problem": ARGUMENTS,
        "data": dict.fromkeys(_DATA_KEYS),
        "fit": ("seed", "backend", "threads"),
    },
    "free",
)
