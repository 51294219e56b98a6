"""The results of a block of members, by name."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from fpgpu.arrays import Array, beside

# A block's results by name, with one row for each member or one for all
Fields: TypeAlias = dict[str, Array]


def take(fields: Fields, rows: Array) -> Fields:
    """The fields of some members."""
    placed = _by_place(rows)
    return {name: each[placed(each)] if len(each) > 1 else each for name, each in fields.items()}


def _by_place(rows: Array) -> Callable[[Array], Array]:
    """A function that gives `rows` beside an array. They go to a device only once."""
    known: dict[type, Array] = {}

    def placed(values: Array) -> Array:
        if type(values) not in known:
            known[type(values)] = beside(rows, values)
        return known[type(values)]

    return placed


def merged(parts: list[tuple[Array, Fields]], members: int) -> Fields:
    """The fields of a block, from those of its rows. A field that some rows lack is 0 in them."""
    if len(parts) == 1:
        return parts[0][1]
    found: Fields = {}
    for rows, fields in parts:
        placed = _by_place(rows)
        for name, values in fields.items():
            if name not in found:
                given = [each[name] for _, each in parts if name in each]
                kind = np.result_type(*(each.dtype for each in given))
                like = min(given, key=lambda each: isinstance(each, np.ndarray))  # A device's
                found[name] = np.zeros_like(like, kind, "C", shape=(members, *values.shape[1:]))
            found[name][placed(found[name])] = values
    return found
