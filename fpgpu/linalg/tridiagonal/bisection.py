"""The decay rates of a line with no transfers, each accurate relative to its own size.

Such a generator is similar to a symmetric one. So its rates are real, and Sturm's count of negative
pivots brackets each of them (Parlett, The Symmetric Eigenvalue Problem, 1998, chapter 3).
"""

import math

import numpy as np

from fpgpu.arrays import Array
from fpgpu.flux.generator import Generator

SMALLEST_RATE = 1e-290  # Derived: floats lose digits soon below it.
PRECISION = 1e-16  # Derived: bisection narrows the range of the logarithm to rounding.
HALVINGS = math.ceil(-math.log2(PRECISION))


def _count_below(system: Generator, trial: Array) -> Array:
    """How many rates lie below each trial value: the negative pivots of (−L − trial).

    The recurrence carries each pivot's excess over its onward rate, like the differential qd
    algorithm of Fernando and Parlett (1994). Large rates then never swamp a tiny trial value.
    """
    down, up, sink = (values.T[:, :, None] for values in (*system.down, *system.up, system.sink))
    count = np.zeros(trial.shape, np.int64)
    share = np.zeros(trial.shape)
    for cell in range(len(sink)):
        excess = sink[cell] - trial + down[cell] * share
        pivot = excess + up[cell]
        count += pivot < 0
        share = excess / np.where(pivot == 0, 1e-16 * trial + 1e-16 * up[cell], pivot)
    return count


def line_rates(system: Generator, orders: Array) -> Array:
    """Each member's rates with the given ranks, counted from 0, by bisection on their logarithm."""
    members = len(system.sink)
    # Few members leave NumPy idle, so cut each interval into many parts at once.
    parts = int(np.clip(2048 // orders.size, 2, 64))
    low = np.full((*orders.shape, 1), np.log(SMALLEST_RATE / 2))
    width = np.log(2 * system.diagonal().max(axis=1) + 1)[:, None, None] - low
    for _ in range(int(np.ceil(-np.log(PRECISION) / np.log(parts)))):
        width = width / parts
        trial = np.exp(low + width * np.arange(1, parts))
        below = _count_below(system, trial.reshape(members, -1)).reshape(trial.shape)
        low = low + width * (below <= orders[..., None]).sum(axis=2, keepdims=True)
    return np.asarray(np.exp(low + width / 2)[:, :, 0])
