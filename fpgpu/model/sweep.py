"""Sweeps: which parameter values each member has."""

import copy
import math
import os
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from fpgpu import checks, limits
from fpgpu.arrays import Array
from fpgpu.errors import FpgpuError, ProblemError, public
from fpgpu.expressions.parser import spelling
from fpgpu.readers.cells import MISSING, NUMBER
from fpgpu.readers.columns import Origin
from fpgpu.readers.delimited import read_columns

_LABEL_TITLE = re.compile(
    r"(.*[_ ])?(id|index|label|name|date|run|member|sample)|unnamed: \d+", re.I
)


class Members:
    """A sweep with one member for each row of a table, such as a Latin hypercube.

    Results get one leading axis, "member", where a plain mapping gives one axis per key.

    Parameters
    ----------
    columns : dict of str to array_like, or a data frame
        Values of "sigma" or of names in `params`, all of one length. A data frame's columns of
        words or dates, and its index, are kept as labels of the members.

    Examples
    --------
    >>> len(Members({"sigma": [0.4, 0.5], "a": [1, 2]}))
    2
    """

    def __init__(self, columns: Mapping[str, ArrayLike]) -> None:
        self.labels: dict[str, list[str]] = {}  # A file's other columns, as text
        self.origin: Origin | None = None
        self._numeric_labels: dict[str, Array] = {}  # In case a parameter has such a name
        self.columns = _columns(self._without_labels(columns) if _is_frame(columns) else columns)
        if len({len(values) for values in self.columns.values()}) != 1:
            raise ProblemError("Members needs at least one column, and all of one length.")

    def _without_labels(self, frame: Any) -> dict[str, Array]:
        """The columns of a data frame that are swept. The others become labels."""
        if len(set(frame.columns)) < len(frame.columns):
            raise ProblemError("The data frame has two columns of one name. Rename one.")
        columns = {str(name): np.asarray(frame[name]) for name in frame.columns}
        index: Any = getattr(frame, "index", range(0))
        titles = getattr(index, "names", [None])
        for level, title in enumerate(titles if any(titles) else ()):
            columns.setdefault(str(title), np.asarray(index.get_level_values(level)))
        indexed = set(map(str, titles)) - set(map(str, frame.columns))
        if not any(titles) and len(titles) == 1 and np.asarray(index).dtype.kind not in "fiu":
            columns.setdefault("index", np.asarray(index))
        for name, values in list(columns.items()):
            is_numeric = values.dtype.kind in "fiu"
            if not is_numeric or _LABEL_TITLE.fullmatch(name) or name in indexed:
                self.labels[name] = list(map(str, columns.pop(name)))
                if is_numeric or all(map(checks.is_number, values)):
                    self._numeric_labels[name] = checks.real_array(
                        f"The column {name}", values.tolist()
                    )
        return columns

    @classmethod
    @public
    def from_csv(cls, path: str | os.PathLike[str]) -> "Members":
        """Read members from a file whose header names the parameters.

        Parameters
        ----------
        path : path
            The file. Words, dates and columns such as "id" are kept as labels of the members, and a
            row index with no title is passed over.

        Returns
        -------
        Members
        """
        table = read_columns(path, lambda title: title.lower() in ("sigma", "σ"), limits.FILE_ROWS)
        if not table.header:
            raise ProblemError(f"{path} has no header. Add a line that names each column.")
        for name in filter(None, table.header):
            table.find(name)  # Refuses a repeated name.
        titled = [(at, name) for at, name in enumerate(table.header) if name]
        words = {at for at, name in titled if not _holds_numbers(table.texts(at))}
        numeric = {
            name: table.numbers(at)
            for at, name in titled
            if at not in words and not _LABEL_TITLE.fullmatch(name)
        }
        if not numeric:
            raise ProblemError(f"{path} has no column of numbers to sweep. Add one, with a title.")
        members = cls(numeric)
        members.labels = {name: table.texts(at) for at, name in titled if name not in numeric}
        for at, name in titled:
            if name in members.labels and all(map(NUMBER.fullmatch, table.texts(at))):
                members._numeric_labels[name] = table.numbers(at)
        kept = f"; labels {', '.join(map(repr, members.labels))}" * bool(members.labels)
        members.origin = table.origin(f"columns {', '.join(map(repr, numeric))}{kept}")
        return members

    @property
    def notes(self) -> list[str]:
        """The titles of the labels."""
        return list(self.labels)

    def without(self, names: Collection[str]) -> "Members | None":
        """The same rows without the columns of some parameters, or None if none is left."""
        members = copy.copy(self)
        dropped = {_folded(name) for name in names}

        def kept(columns: dict[str, Any]) -> dict[str, Any]:
            exact = dropped - {_folded(name) for name in names if name in columns}
            return {k: v for k, v in columns.items() if k not in names and _folded(k) not in exact}

        members.columns = kept(self.columns)
        members.labels = kept(self.labels)
        return members if members.columns else None

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    def __repr__(self) -> str:
        return f"Members({len(self)} rows of {', '.join(self.columns)})"


SweepLike: TypeAlias = Mapping[str, ArrayLike] | Members | None


def _holds_numbers(cells: list[str]) -> bool:
    """Whether numbers outnumber words, so that a word among them is a mistake."""
    numbers = sum(bool(NUMBER.fullmatch(cell)) for cell in cells)
    return 2 * numbers > sum(not MISSING.fullmatch(cell) for cell in cells)


def _folded(name: object) -> str:
    return "sigma" if name == "σ" else spelling(str(name)).lower()


def _is_frame(given: object) -> bool:
    return hasattr(given, "columns") and not isinstance(given, Members | Mapping)


def _columns(given: Any) -> dict[str, Array]:
    if hasattr(given, "data_vars") and not given.data_vars:  # An xarray Dataset of coordinates
        given = given.coords
    if not isinstance(given, Mapping):
        raise ProblemError(f"sweep is {checks.brief(given)}. Give a mapping of names to values.")
    return {
        checks.name_of(name): checks.vector(f"The sweep over {name}", values, limits.MEMBERS)
        for name, values in given.items()
    }


def match_name(name: object, known: Collection[str], what: str = "sweep name") -> str:
    """The one of `known` that a user means. Letter case counts only to break a tie."""
    typed = "sigma" if name == "σ" and name not in known else str(name)
    matches = (
        [typed] if typed in known else [each for each in known if _folded(each) == _folded(typed)]
    )
    if len(matches) == 1:
        return matches[0]
    if typed == "sigma":
        raise ProblemError(
            "sigma can be varied only when it is one number. Put a parameter in it, as in "
            "sigma='s*sqrt(x)' with params={'s': 1}, and vary that."
        )
    raise checks.unknown(what, name, known)


@dataclass(frozen=True)
class Sweep:
    """Checked sweep values: the axes of a grid, or the columns of a table."""

    values: dict[str, Array]
    is_table: bool = False
    labels: dict[str, Array] = field(default_factory=dict)  # Text for each member of a table
    origin: Origin | None = None

    @classmethod
    def of(cls, given: SweepLike, known: Collection[str]) -> "Sweep":
        """Check what the user gave against the names that the problem has."""
        if given is None:
            return cls({}, False, {})
        given = Members(given) if _is_frame(given) else given  # type: ignore[arg-type]
        columns = given.columns if isinstance(given, Members) else _columns(given)
        labels = {}
        origin = None
        if isinstance(given, Members):
            origin = given.origin
            parameters = set(map(_folded, known)) | {"sigma"}
            for name, texts in given.labels.items():
                if _folded(name) not in parameters:
                    labels[name] = np.array(texts, object)
                elif name in given._numeric_labels:
                    columns = columns | {name: given._numeric_labels[name]}
                else:
                    word = next(each for each in texts if not NUMBER.fullmatch(each))
                    raise ProblemError(
                        f"The members' column {name!r} holds {checks.brief(word)} in row "
                        f"{texts.index(word) + 1}. Give it plain numbers, with no words or gaps."
                    )
        values = {match_name(name, known): column for name, column in columns.items()}
        if len(values) < len(columns):
            raise ProblemError(f"The sweep names a parameter twice in {list(columns)}. Keep one.")
        sweep = cls(values, isinstance(given, Members), labels, origin)
        if sweep.size > limits.MEMBERS or len(sweep.shape) > limits.SWEEP_AXES:
            raise ProblemError(
                f"The sweep has {sweep.size:,} members on {len(sweep.shape)} axes, over the limit "
                f"of {limits.MEMBERS:,} on {limits.SWEEP_AXES}. Sample it with a table of members."
            )
        return sweep

    @property
    def shape(self) -> tuple[int, ...]:
        """The leading axes of every result."""
        lengths = tuple(len(values) for values in self.values.values())
        return lengths[:1] if self.is_table else lengths

    @property
    def size(self) -> int:
        """The number of members."""
        return math.prod(self.shape)

    def describe(self, member: int) -> str:
        """A member as messages name it."""
        return self.block(member, member + 1).describe(0)

    def block(self, start: int, stop: int) -> "Block":
        """The members with flat indices from `start` up to `stop`."""
        return self.pick(np.arange(start, stop))

    def pick(self, index: Array) -> "Block":
        """The members with these flat indices."""
        if self.is_table or len(self.values) < 2:
            picks: Any = [index] * len(self.values)
        else:
            picks = np.unravel_index(index, self.shape)
        pairs = zip(self.values.items(), picks, strict=True)
        return Block(index, {name: values[pick] for (name, values), pick in pairs})


@dataclass(frozen=True)
class Block:
    """Some members of a sweep, solved as one batch."""

    index: Array
    values: dict[str, Array]
    internal: frozenset[str] = frozenset()  # Values that the solver added, and messages leave out

    def __len__(self) -> int:
        return len(self.index)

    def extended(self, values: dict[str, Array]) -> "Block":
        """The same with further values for each member."""
        added = {name: np.broadcast_to(each, len(self)) for name, each in values.items()}
        return Block(self.index, self.values | added, self.internal | set(added))

    def take(self, rows: Array | slice) -> "Block":
        """A part of this block."""
        values = {name: each[rows] for name, each in self.values.items()}
        return Block(self.index[rows], values, self.internal)

    def describe(self, row: int) -> str:
        """A member as messages name it."""
        values = ", ".join(
            f"{name}={each[row]:g}"
            for name, each in self.values.items()
            if name not in self.internal
        )
        return f"member {self.index[row]} ({values})" if values else "the solution"

    def refuse(
        self, wrong: Array, kind: type[FpgpuError], reason: str | Callable[[int], str]
    ) -> None:
        """Raise `kind` if `wrong`, which has one row or a row per member, marks any."""
        if wrong.any():
            raise self.error(wrong, kind, reason)

    def error(
        self, wrong: Array, kind: type[FpgpuError], reason: str | Callable[[int], str]
    ) -> FpgpuError:
        """The error for the members that `wrong` marks. A callable `reason` gets its row."""
        rows = np.flatnonzero(np.broadcast_to(wrong.reshape(len(wrong), -1).any(axis=1), len(self)))
        reasons = {
            int(self.index[row]): reason if isinstance(reason, str) else reason(row % len(wrong))
            for row in rows.tolist()
        }
        message = next(iter(reasons.values()))
        if self.values.keys() - self.internal:
            others = f" and {len(rows) - 1:,} more" if len(rows) > 1 else ""
            message += f" This concerns sweep {self.describe(rows[0])}{others}."
        return kind(message, reasons)
