"""The sets of data in one fit. Their observations are numbered through, from set to set."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from fpgpu import checks, limits
from fpgpu.arrays import Array
from fpgpu.errors import ProblemError
from fpgpu.fitting.data.observations import Data, Series
from fpgpu.fitting.data.rows import Fault, cells_of, first_fault, is_missing, is_numeric

DataLike: TypeAlias = Data | Sequence[Data]
_MOST_NOTES = 5  # Free


class Factor(NamedTuple):
    """The labels of its `levels`, and each observation's level, or −1 if it has none."""

    levels: list[str]
    codes: Array


class DataSets:
    """One set, or a list of them."""

    def __init__(self, given: object) -> None:
        self.is_list = isinstance(given, list | tuple)
        self.sets: list[Data] = list(given) if isinstance(given, list | tuple) else [given]  # type: ignore[list-item]
        if not (self.sets and all(isinstance(each, Data) for each in self.sets)):
            raise ProblemError(
                f"data is {checks.brief(given)}. Give fp.ExitTimes, fp.Series or fp.Samples, or a "
                "list of them."
            )
        self.firsts = np.cumsum([0, *map(len, self.sets)])
        if self.firsts[-1] > limits.OBSERVATIONS:
            raise ProblemError(
                f"The data has more rows than the limit of {limits.OBSERVATIONS:,}. Fit a part."
            )

    def where(self, observation: int) -> str:
        """An observation as messages name it."""
        index = int(np.searchsorted(self.firsts, observation, "right")) - 1
        data = self.sets[index]
        row = data.rows[observation - self.firsts[index]]
        if data._file:
            return f"{data._file[0]}, line {data._file[1][row]}"
        return f"Row {row} of {f'data set {index}' if self.is_list else 'the data'}, counted from 0"

    def refuse(self, observations: Array, wrong: Array, fault: Fault) -> None:
        """Raise for the first of some `observations` that is `wrong`."""
        if found := first_fault(wrong, fault):
            raise ProblemError(f"{self.where(int(observations[found[0]]))}: {found[1]}")

    @property
    def skipped(self) -> Counter[str]:
        """How many rows were passed over, by the reason."""
        return sum((each.skipped for each in self.sets), Counter[str]())

    @property
    def notes(self) -> list[str]:
        """How the rows were read. Paths with their own first dates would say too much."""
        notes = list(dict.fromkeys(note for each in self.sets for note in each.notes))
        return notes[:_MOST_NOTES] + ["…"] * (len(notes) > _MOST_NOTES)

    @property
    def cautions(self) -> list[str]:
        """What may be wrong with the rows."""
        return [caution for each in self.sets for caution in each.cautions][:_MOST_NOTES]

    def __repr__(self) -> str:
        if len(self.sets) == 1:
            return repr(self.sets[0])
        kind = "paths" if all(isinstance(each, Series) for each in self.sets) else "sets of data"
        return f"{len(self.sets):,} {kind} ({self.firsts[-1]:,} rows)"

    def factors(self, by: object) -> dict[Any, Factor]:
        """From the labels of the rows, for each parameter."""
        if by is not None and not hasattr(by, "items"):
            raise ProblemError(f"by is {checks.brief(by)}. Give a mapping, as in {{'v': labels}}.")
        given: Mapping[Any, Any] = {} if by is None else by  # type: ignore[assignment]
        return {name: self._factor(f"by[{name!r}]", labels) for name, labels in given.items()}

    def _factor(self, what: str, labels: Any) -> Factor:
        sizes = [each._given for each in self.sets]
        if self.is_list and hasattr(labels, "__len__") and len(labels) == len(sizes):
            by_set = list(labels)  # One label, or a list of them, for each set
        else:
            by_set = np.split(cells_of(what, labels, sum(sizes)), np.cumsum(sizes)[:-1])
        levels: dict[str, int] = {}
        codes = [
            -1 if is_missing(cell) else levels.setdefault(_label(cell), len(levels))
            for data, own in zip(self.sets, by_set, strict=True)
            for cell in cells_of(what, own, data._given)[data.rows].tolist()
        ]
        if not levels:
            raise ProblemError(f"{what} holds no label. Give one for each row.")
        return Factor(list(levels), np.array(codes))


def _label(cell: Any) -> str:
    is_number = is_numeric(cell) and not isinstance(cell, bool | np.bool_)
    return f"{float(cell):.15g}" if is_number else str(cell).strip()
