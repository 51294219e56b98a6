"""Kernels that pass once over each density: the zero-flux state, and moments."""

from typing import NamedTuple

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
    neighbour,
    spread,
    store,
    swap_float_mode,
)
from fpgpu.backends.cpu.special import exp_parts

_LEAST_EXPONENT = -707.0  # Below this an exponential is subnormal.


@helper
def _sum_outward(logs: Array, cells: int) -> None:
    """Turn the rises across the faces into levels in the cells, with the highest at zero."""
    middle = cells // 2
    # From the middle, so that two chains of additions overlap.
    rising, falling, pending = 0.0, 0.0, logs[middle]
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
    """As `discretization.equilibrium.zero_flux`. Arrays 2 to 4 are padded to vectors."""
    mode = swap_float_mode(FLUSH_SUBNORMALS)
    cells, even_noise = out.shape[1], diffusion.shape[1] == 1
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


class Moments(NamedTuple):
    """One row for each density."""

    mass: Array
    mean: Array
    variance: Array
    least_density: Array
    wall_mass: Array


@kernel
def moments(density: Array, weights: Weights, out: Moments) -> None:
    """As `discretization.moments.moments`, on a line."""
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
        mass, first, least = lane_sum(masses), lane_sum(firsts), lane_min(lowest)
        for cell in range(whole, cells):
            least = min(least, density[row, cell])
            mass += density[row, cell] * widths[cell]
            first += density[row, cell] * widths[cell] * centres[cell]
        # About the mean, in a second pass: ⟨x²⟩ − ⟨x⟩² would cancel far from the origin.
        mean = first / mass
        for cell in range(0, whole, WIDTH):
            offsets = load(centres, cell) - mean
            seconds += load(density, (row, cell)) * load(widths, cell) * (offsets * offsets)
        second, below, above = lane_sum(seconds), 0.0, 0.0
        for cell in range(whole, cells):
            second += density[row, cell] * widths[cell] * (centres[cell] - mean) ** 2
        for cell in range(len(lower)):
            as_written()
            below += density[row, cell] * lower[cell]
        for cell in range(len(upper)):
            as_written()
            above += density[row, cells - len(upper) + cell] * upper[cell]
        out.mass[row], out.mean[row], out.variance[row] = mass, mean, second / mass
        out.least_density[row], out.wall_mass[row, 0], out.wall_mass[row, 1] = least, below, above
    swap_float_mode(mode)
