"""Bisection for the decay rates of a line, with a trial value in each lane."""

import math

import numpy as np

from fpgpu.arrays import Array
from fpgpu.backends.cpu.compiler import kernel
from fpgpu.backends.cpu.lanes import WIDTH, if_less, lane_sum, load, magnitude, spread
from fpgpu.backends.cpu.special import exp_parts
from fpgpu.backends.fused import Jumps
from fpgpu.cycles.spectrum import PRECISION, SMALLEST_RATE

_LOWEST = math.log(SMALLEST_RATE / 2)
_ROUNDS = math.ceil(-math.log(PRECISION) / math.log(WIDTH + 1))


@kernel
def line_rates(rates: Array, jumps: Jumps, orders: Array, highest: Array, lanes: Array) -> None:
    """As `cycles.spectrum.line_rates`, for jumps shaped (member, cell).

    `highest` bounds the logarithm of each member's rates, and `lanes` counts from 1 to WIDTH.
    """
    for member in range(orders.shape[0]):
        down, up, sink = jumps.down[member], jumps.up[member], jumps.leak[member]
        for mode in range(orders.shape[1]):
            low, width = _LOWEST, highest[member] - _LOWEST
            for _ in range(_ROUNDS):
                width /= WIDTH + 1
                scale, series = exp_parts(low + width * load(lanes, 0))
                trial = scale + scale * series
                count = share = spread(rates, 0.0)
                for cell in range(len(sink)):
                    excess = (sink[cell] - trial) + down[cell] * share
                    pivot = excess + up[cell]
                    count += if_less(pivot, 0.0, 1.0, 0.0)
                    share = excess / if_less(
                        0.0, magnitude(pivot), pivot, PRECISION * (trial + up[cell])
                    )
                low += width * lane_sum(if_less(count, orders[member, mode] + 0.5, 1.0, 0.0))
            rates[member, mode] = np.exp(low + width / 2)
