"""`grid.contrast` in one pass over both densities."""

from fpgpu.arrays import Array
from fpgpu.backends.cpu.compiler import kernel
from fpgpu.grid.contrast import TAIL


@kernel
def contrast_densities(
    out: Array, density: Array, other: Array, volumes: Array, ratio: float
) -> None:
    """`out` is (distance or tail floor, member, output). A density may have one row for all."""
    for member in range(out.shape[1]):
        for output in range(out.shape[2]):
            ours = density[min(member, len(density) - 1), output]
            theirs = other[min(member, len(other) - 1), output]
            distance = peak = floor = 0.0
            for cell in range(len(volumes)):
                distance += abs(ours[cell] - theirs[cell]) * volumes[cell]
                peak = max(peak, ours[cell])
            for cell in range(len(volumes)):
                own = ours[cell]
                off = (theirs[cell] > ratio * own) | (theirs[cell] * ratio < own)
                floor = max(floor, own if off & (own < TAIL * peak) else 0.0)
            out[0, member, output] = distance
            out[1, member, output] = floor
