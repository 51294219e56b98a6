"""Kernels that pass once over each density: closed steady states, and moments."""

from typing import NamedTuple

import numpy as np

from fpgpu.arrays import Array
from fpgpu.backends.cpu.compiler import helper, kernel
from fpgpu.backends.cpu.lanes import (
    FLUSH_SUBNORMALS,
    WIDTH,
    as_written,
    if_less,
    lane_min,
    lane_sum,
    larger,
    load,
    magnitude,
    neighbour,
    spread,
    store,
    swap_float_mode,
)
from fpgpu.backends.cpu.special import bernoulli, exp_parts
from fpgpu.backends.fused import Faces
from fpgpu.flux.chang_cooper import LEAST_PECLET
from fpgpu.linalg.equilibrium import IN_RANGE

_LEAST_EXPONENT = -707.0  # Derived: below this an exponential is subnormal.


@helper
def _sum_outward(logs: Array, cells: int) -> None:
    """Turn the rises across the faces into levels in the cells, with the highest at zero."""
    middle = cells // 2
    # From the middle, so that two chains of additions overlap.
    rising = 0.0
    falling = 0.0
    pending = logs[middle]
    logs[middle] = 0.0
    for offset in range(1, middle + 1):
        falling -= pending
        pending = logs[middle - offset]
        logs[middle - offset] = falling
        rising += logs[middle + offset]
        logs[middle + offset] = rising
    for spare in range(cells, len(logs)):
        logs[spare] = 0.0

    peak = spread(logs, 0.0)
    for cell in range(0, cells, WIDTH):
        peak = larger(load(logs, cell), peak)
    for level in range(4):
        peak = larger(peak, neighbour(peak, 1 << level))
    for cell in range(0, cells, WIDTH):
        store(logs, cell, load(logs, cell) - peak)


@kernel
def zero_flux(
    out: Array,
    logs: Array,
    unscaled: Array,
    widths: Array,
    spacing: Array,
    velocity: Array,
    diffusion: Array,
) -> None:
    """As `linalg.equilibrium.zero_flux`. Arrays 2 to 4 are padded to vectors."""
    mode = swap_float_mode(FLUSH_SUBNORMALS)
    cells = out.shape[1]
    even_noise = diffusion.shape[1] == 1
    for member in range(out.shape[0]):
        speeds = velocity[min(member, velocity.shape[0] - 1)]
        noise = diffusion[min(member, diffusion.shape[0] - 1)]
        # Even noise only scales the potential, so a sweep over it sums that once.
        inverse_diffusion = 1 / noise[0] if even_noise else 1.0
        if not even_noise:
            for face in range(cells):
                logs[face] = speeds[face] * spacing[face] / noise[face]
        elif member < velocity.shape[0]:
            for face in range(cells):
                logs[face] = speeds[face] * spacing[face]
        if member < velocity.shape[0] or not even_noise:
            _sum_outward(logs, cells)

        mass = spread(logs, 0.0)
        for cell in range(0, cells, WIDTH):
            exponent = load(logs, cell) * inverse_diffusion
            scale, series = exp_parts(exponent)
            density = if_less(exponent, _LEAST_EXPONENT, 0.0, scale + scale * series)
            store(unscaled, cell, density)
            mass += density * load(widths, cell)
        inverse = 1 / lane_sum(mass)
        for cell in range(cells):
            out[member, cell] = unscaled[cell] * inverse
    swap_float_mode(mode)


class Weights(NamedTuple):
    """Of the cells. The last two are the widths of the first and last few that lie by a wall."""

    widths: Array
    centres: Array
    lower_strip: Array
    upper_strip: Array


@kernel
def moments(density: Array, weights: Weights, out: Array) -> None:
    """As `grid.moments.moments` on a line, in the order of `fused.named_moments`."""
    mode = swap_float_mode(FLUSH_SUBNORMALS)
    widths, centres, lower, upper = weights
    cells = len(widths)
    whole = cells - cells % WIDTH
    for row in range(len(density)):
        masses = firsts = seconds = spread(density, 0.0)
        lowest = spread(density, density[row, 0])
        for cell in range(0, whole, WIDTH):
            values = load(density, (row, cell))
            lowest = if_less(values, lowest, values, lowest)
            masses += values * load(widths, cell)
            firsts += values * load(widths, cell) * load(centres, cell)
        mass = lane_sum(masses)
        first = lane_sum(firsts)
        least = lane_min(lowest)
        for cell in range(whole, cells):
            least = min(least, density[row, cell])
            mass += density[row, cell] * widths[cell]
            first += density[row, cell] * widths[cell] * centres[cell]
        # About the mean, in a second pass: ⟨x²⟩ − ⟨x⟩² would cancel far from the origin.
        mean = first / mass
        for cell in range(0, whole, WIDTH):
            offsets = load(centres, cell) - mean
            seconds += load(density, (row, cell)) * load(widths, cell) * (offsets * offsets)
        second = lane_sum(seconds)
        below = 0.0
        above = 0.0
        for cell in range(whole, cells):
            second += density[row, cell] * widths[cell] * (centres[cell] - mean) ** 2
        for cell in range(len(lower)):
            as_written()
            below += density[row, cell] * lower[cell]
        for cell in range(len(upper)):
            as_written()
            above += density[row, cells - len(upper) + cell] * upper[cell]
        out[0, row] = mass
        out[1, row] = mean
        out[2, row] = second / mass
        out[3, row] = least
        out[4, row] = below
        out[5, row] = above
    swap_float_mode(mode)


# Planes of a ring's scratch, with a value for the upper face of each cell
PECLET, SCALE, RATIO, SUM = range(4)
RING_PLANES = 4


@kernel
def constant_flux(
    out: Array, current: Array, work: Array, spacing: Array, widths: Array, faces: Faces
) -> None:
    """As `linalg.equilibrium.constant_flux`. A member out of range gets a NaN current.

    With a current of 1, u_i = 1/forward + exp(−Péclet)·u_(i+1) across cell i's upper face.
    """
    cells = len(widths)
    for member in range(len(out)):
        speeds = faces.velocity[min(member, len(faces.velocity) - 1)]
        noise = faces.diffusion[min(member, len(faces.diffusion) - 1)]
        turn = climb = 0.0
        for cell in range(cells):
            as_written()
            work[SCALE, cell] = spacing[cell + 1] / noise[min(cell + 1, len(noise) - 1)]
            work[PECLET, cell] = speeds[min(cell + 1, len(speeds) - 1)] * work[SCALE, cell]
            turn = turn + work[PECLET, cell]
            climb = climb + abs(work[PECLET, cell])
        for cell in range(0, cells, WIDTH):
            peclet = load(work, (PECLET, cell))
            against = bernoulli(larger(magnitude(peclet), LEAST_PECLET))
            inverse = 1.0 / (against + larger(peclet, 0.0))
            store(work, (RATIO, cell), (against + larger(0.0 - peclet, 0.0)) * inverse)
            store(work, (SUM, cell), inverse * load(work, (SCALE, cell)))
        ahead = 0.0
        onward = 1.0
        for cell in range(cells - 1, -1, -1):
            ahead = out[member, cell] = work[SUM, cell] + work[RATIO, cell] * ahead
            onward = work[SCALE, cell] = onward * work[RATIO, cell]
        behind = 0.0
        onward = 1.0
        mass = 0.0
        for cell in range(cells):
            out[member, cell] += work[SCALE, cell] * behind
            mass += out[member, cell] * widths[cell]
            behind = behind + onward * work[SUM, cell]
            onward = onward * work[RATIO, cell]
        inverse_mass = 1 / mass
        for cell in range(cells):
            out[member, cell] *= inverse_mass
        in_range = climb < 2 * IN_RANGE and 1e-150 < mass < 1e300
        current[member] = -np.expm1(-turn) / mass if in_range else np.nan
