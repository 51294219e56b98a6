"""Which wall each trial ended at, from numbers, words or keys."""

from typing import Any

import numpy as np

from fpgpu import checks
from fpgpu.arrays import Array
from fpgpu.errors import ProblemError
from fpgpu.fitting.data.rows import is_missing, is_numeric, refuse_rows
from fpgpu.readers.cells import NUMBER, to_float

NO_RESPONSE = 2  # Derived: the code after those of the two walls
_ALWAYS = ((0.0, 1.0), ("left", "right"), ("lower", "upper"), ("false", "true"))
_PAIRS = (
    ("falsch", "wahr"),
    ("faux", "vrai"),
    ("no", "yes"),
    ("error", "correct"),
    ("incorrect", "correct"),
    ("wrong", "correct"),
)
_MOST_SHOWN = 4  # Free: labels in a message


def gist(cell: Any) -> float | str | None:
    """What a label means, whatever its letter case or its type."""
    if is_missing(cell):
        return None
    if is_numeric(cell):
        return float(cell)
    text = str(cell).strip()
    return to_float(text) if NUMBER.fullmatch(text) else text.casefold() or None


def walls_of(cells: Array, labels: Any, is_decided: Array) -> Array:
    """0 or 1 for each trial, NaN where it is missing, and NO_RESPONSE for PsychoPy's "None".

    Only the trials that are decided need a known label.
    """
    known: dict[Any, int] = {}
    codes = np.array([known.setdefault(each, len(known)) for each in cells.tolist()])
    gists = [gist(each) for each in known]
    seen = [gists[code] for code in np.flatnonzero(np.bincount(codes[is_decided], minlength=1))]
    seen = [each for each in seen if each not in (None, "none")]
    sides = _given(labels) if labels is not None else _usual(seen)
    meanings = {None: np.nan, "none": NO_RESPONSE} | sides
    walls = np.array([meanings.get(each, -1) for each in gists], float)[codes]

    def fault(row: int) -> str:
        shown = dict.fromkeys(f"{a:g}" if isinstance(a, float) else repr(a) for a in seen)
        return (
            f"the wall {checks.brief(cells[row : row + 1].tolist()[0])} is unknown. The choices "
            f"are {', '.join(list(shown)[:_MOST_SHOWN])}: give labels, with that of the left wall "
            "and then that of the right, or give 0 and 1."
        )

    refuse_rows(is_decided & (walls < 0), fault)
    return np.asarray(walls)


def _given(labels: Any) -> dict[Any, int]:
    sides = [gist(each) for each in labels] if checks.is_sequence(labels) else []
    if len(sides) != 2 or len(set(sides) - {None}) != 2:
        raise ProblemError(
            f"labels is {checks.brief(labels)}. Give two that differ: that of the left wall, and "
            "that of the right."
        )
    return {label: side for side, label in enumerate(sides)}


def _usual(seen: list[Any]) -> dict[Any, int]:
    """The pair that explains the most. Beside −1 and 1, a 0 may mean no choice at all."""
    best = max(_PAIRS, key=lambda pair: len(set(pair) & set(seen)))
    if -1.0 in seen:
        return {-1.0: 0, 1.0: 1}
    return {label: side for pair in (*_ALWAYS, best) for side, label in enumerate(pair)}
