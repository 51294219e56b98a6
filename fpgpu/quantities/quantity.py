"""A quantity, and an answer: the values of some quantities for a block of members."""

from collections.abc import Callable, Sequence
from enum import Enum
from typing import TypeAlias

import numpy as np

from fpgpu.arrays import Array, beside, typed

# Dimensions. At rest there is no TIME, on a line no AXIS, and in the plane no PAIR of axes.
# CELLS stands for all cell axes.
TIME = "t"
CELLS = "cells"
AXIS = "axis"
PAIR = "pair"
WALL = "wall"
MODE = "mode"
QUANTITY = "quantity"

# Each array has one row for each member, or one for all.
Answer: TypeAlias = dict["Quantity", Array]
# Rows of a block, and their answer
Part: TypeAlias = tuple[Array, Answer]
# From the quantity, two answers and the cells' volumes to relative distances, as (member, ...)
Norm: TypeAlias = Callable[["Quantity", Answer, Answer, Array], Array]


class Extrapolation(Enum):
    """How a quantity takes Richardson's correction."""

    NONE = "It stays as the finest level gave it."
    LINEAR = "It may have either sign."
    KEEPS_SIGN = "The correction is left out where it would change the sign."
    LOGARITHMIC = "Its logarithm is corrected, which keeps far tails positive."
    RELATIVE = "So it is wherever it has no floor. Elsewhere it may have either sign."


class Quantity:
    """One array of an answer. Files, errors and extrapolation all read this declaration.

    Attributes
    ----------
    dims
        The axes after that of the members.
    dtype
        Its type in a result, or None for the float type of the solve.
    norm
        How far apart two values are. A quantity that has one is judged, and has a measured error.
    face_axis
        For a flux, the axis on whose faces it lies.
    error
        The quantity that holds each member's error in this one.
    floor
        The quantity that holds the size below which this one is not followed relative to itself.
        With `needs_floor`, this one is judged only in an answer that has its floor.
    """

    error: "Quantity"
    floor: "Quantity"

    def __init__(
        self,
        name: str,
        dims: tuple[str, ...] = (),
        dtype: str | None = "float64",
        norm: Norm | None = None,
        extrapolation: Extrapolation = Extrapolation.NONE,
        face_axis: int | None = None,
        needs_floor: bool = False,
    ) -> None:
        self.name = name
        self.dims = dims
        self.dtype = dtype
        self.norm = norm
        self.extrapolation = extrapolation
        self.face_axis = face_axis
        self.needs_floor = needs_floor
        if norm:
            self.error = Quantity(f"error of {name}")  # No stored field has such a name.
            self.floor = Quantity(f"floor of {name}")

    def __repr__(self) -> str:
        return self.name

    def distance(self, fine: Answer, coarse: Answer, volumes: Array) -> Array:
        """The relative distances between two answers on the same cells, as (member, ...)."""
        assert self.norm is not None
        return self.norm(self, fine, coarse, volumes)


def worst(values: Array) -> Array:
    """Each member's largest value. What is undefined, such as the mean of no mass, counts as 0."""
    if values.ndim > 2:
        values = values.reshape(values.shape[0], -1)
    if values.ndim == 1:
        return typed(np.fmax(values, 0.0))
    return typed(np.fmax.reduce(values, axis=1, initial=0.0))


def tabulate(columns: Sequence[Array | float], members: int) -> Array:
    """Numbers for each member side by side, on the host. A device sends them in one piece.

    Each column is contiguous, for NumPy is slow along a short last axis.
    """
    table = np.zeros_like(columns[0], float, "C", shape=(len(columns), members))
    for at, column in enumerate(columns):
        table[at] = column
    return np.asarray(table).T


def take(answer: Answer, rows: Array) -> Answer:
    """The answer of some members. Rising `rows` go to a device only once."""
    if rows[-1] - rows[0] == len(rows) - 1:
        run = slice(int(rows[0]), int(rows[-1]) + 1)
        return {name: each[run] if each.shape[0] > 1 else each for name, each in answer.items()}
    placed = _Placed(rows)
    return {name: each[placed(each)] if len(each) > 1 else each for name, each in answer.items()}


def merged(parts: list[Part], members: int) -> Answer:
    """The answer of a block, from those of its rows. All must hold the same quantities."""
    if len(parts) == 1:
        return parts[0][1]
    whole: Answer = {}
    for quantity in parts[0][1]:
        values = [answer[quantity] for _, answer in parts]
        dtype = np.result_type(*(each.dtype for each in values))
        like = min(values, key=lambda each: isinstance(each, np.ndarray))  # A device's, if any
        whole[quantity] = np.zeros_like(like, dtype, "C", shape=(members, *like.shape[1:]))
    for rows, answer in parts:
        placed = _Placed(rows)
        for quantity, target in whole.items():
            target[placed(target)] = answer[quantity]
    return whole


def at_outputs(answer: Answer, outputs: Array | slice) -> Answer:
    """The answer at some of its times."""
    return {name: each[:, outputs] if TIME in name.dims else each for name, each in answer.items()}


class _Placed:
    """Rows, as an index that lies beside the array that it is used on."""

    def __init__(self, rows: Array) -> None:
        self._rows = rows
        self._copies: dict[type, Array] = {}

    def __call__(self, values: Array) -> Array:
        if type(values) not in self._copies:
            self._copies[type(values)] = beside(self._rows, values)
        return self._copies[type(values)]
