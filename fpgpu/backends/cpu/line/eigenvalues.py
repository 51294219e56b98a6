"""Bisection for the decay rates of a line, with a member in each lane."""

import math

from fpgpu.arrays import Array
from fpgpu.backends.cpu.compiler import kernel
from fpgpu.backends.cpu.lanes import WIDTH, if_less, load, magnitude, spread, store
from fpgpu.backends.cpu.special import exp_parts
from fpgpu.backends.fused import Jumps
from fpgpu.linalg.tridiagonal.bisection import HALVINGS, PRECISION, SMALLEST_RATE

_LOWEST = math.log(SMALLEST_RATE / 2)


@kernel
def line_rates(logs: Array, jumps: Jumps, orders: Array, highest: Array) -> None:
    """The logarithms of `linalg.tridiagonal.bisection.line_rates`. `highest` bounds each member's.

    Every array is shaped (group of members, mode or cell, lane).
    """
    for group in range(len(logs)):
        down = jumps.down[group]
        up = jumps.up[group]
        sink = jumps.leak[group]
        for mode in range(logs.shape[1]):
            low = spread(logs, _LOWEST)
            width = load(highest, group * WIDTH) - _LOWEST
            for _ in range(HALVINGS):
                width *= 0.5
                scale, series = exp_parts(low + width)
                trial = scale + scale * series
                count = share = spread(logs, 0.0)
                for cell in range(len(sink)):
                    excess = (load(sink, cell) - trial) + load(down, cell) * share
                    pivot = excess + load(up, cell)
                    count += if_less(pivot, 0.0, 1.0, 0.0)
                    share = excess / if_less(
                        0.0, magnitude(pivot), pivot, PRECISION * (trial + load(up, cell))
                    )
                low += if_less(count, load(orders, (group, mode)) + 0.5, width, 0.0)
            store(logs, (group, mode), low + width * 0.5)
