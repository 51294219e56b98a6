"""Kernels that pass once over each density: the zero-flux state, and roughness."""

from fpgpu.arrays import Array
from fpgpu.backends.cpu.compiler import helper, kernel
from fpgpu.backends.cpu.lanes import (
    FLUSH_SUBNORMALS,
    WIDTH,
    if_less,
    lane_sum,
    larger,
    load,
    magnitude,
    neighbour,
    spread,
    store,
    swap_float_mode,
)
from fpgpu.backends.cpu.special import exp_parts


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
    """As `scheme.equilibrium.zero_flux`. The three arrays after `out` are padded to vectors."""
    mode = swap_float_mode(FLUSH_SUBNORMALS)
    cells, even_noise = out.shape[1], diffusion.shape[1] == 1
    for member in range(out.shape[0]):
        speeds = velocity[min(member, velocity.shape[0] - 1)]
        noise = diffusion[min(member, diffusion.shape[0] - 1)]
        # Even noise only scales the potential, so a sweep over it sums that once.
        coldness = 1 / noise[0] if even_noise else 1.0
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
            exponent = load(logs, cell) * coldness
            scale, series = exp_parts(exponent)
            density = if_less(exponent, -707.0, 0.0, scale + scale * series)
            store(unscaled, cell, density)
            mass += density * load(widths, cell)
        inverse = 1 / lane_sum(mass)
        for cell in range(cells):
            out[member, cell] = unscaled[cell] * inverse
    swap_float_mode(mode)


@kernel
def roughness(density: Array, weights: Array, out: Array) -> None:
    """As `scheme.roughness.roughness`, on a line."""
    mode = swap_float_mode(FLUSH_SUBNORMALS)
    inner = weights.shape[1]
    whole = inner - inner % WIDTH
    for row in range(density.shape[0]):
        total = spread(density, 0.0)
        for cell in range(0, whole, WIDTH):
            second = spread(density, 0.0)
            for k in range(3):
                second += load(weights, (k, cell)) * load(density, (row, cell + k))
            total += magnitude(second)
        out[row] = lane_sum(total)
        for cell in range(whole, inner):
            rest = 0.0
            for k in range(3):
                rest += weights[k, cell] * density[row, cell + k]
            out[row] += abs(rest)
    swap_float_mode(mode)
