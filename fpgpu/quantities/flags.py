"""The reasons for which an answer may be inaccurate."""

from enum import IntFlag

import numpy as np

from fpgpu.arrays import Array
from fpgpu.quantities import declared as q
from fpgpu.quantities.quantity import Answer


class Flag(IntFlag):
    """The bits of a result's `warnings`. Result files store them, so their values are fixed."""

    COARSE_GRID = 1
    STRONG_DRIFT = 2  # This and the next are only in files of format version 1.
    WALL_LAYER = 4
    LONG_STEP = 8
    MASS_DRIFT = 16
    OUT_OF_BUDGET = 32
    FEW_CELLS = 64


def raise_flag(answer: Answer, flag: Flag, members: Array) -> None:
    """Set a flag for the members that are marked."""
    bits = members * np.int8(flag)
    answer[q.WARNINGS] = answer[q.WARNINGS] | bits if q.WARNINGS in answer else bits


def flagged(answer: Answer, flag: Flag, members: int) -> Array:
    """Which of its `members` have a flag, on the host."""
    return np.broadcast_to(np.asarray(answer.get(q.WARNINGS, 0)) & int(flag) > 0, members)
