"""How two densities on the same cells differ: as a whole, and in their far tails."""

from typing import NamedTuple

from fpgpu.arrays import Array, typed
from fpgpu.grid.moments import TAIL_ERROR
from fpgpu.quantities.declared import l1_norm

TAIL = 1e-2  # Free: a tail lies below this share of the peak.


class Contrast(NamedTuple):
    """For each member and output."""

    distance: Array  # In the L1 norm
    tail_floor: Array | None


def allowed_ratio(factor: float) -> float:
    """Of two densities, if the second has `factor` times the first one's error in its logarithm."""
    return float((1 + TAIL_ERROR) ** (factor - 1))


def contrast(density: Array, other: Array, volumes: Array, ratio: float | None) -> Contrast:
    """The tails are compared only if a `ratio` is given."""
    distance = l1_norm(density - other, volumes)
    return Contrast(distance, None if ratio is None else tail_floor(density, other, ratio))


def tail_floor(density: Array, other: Array, ratio: float) -> Array:
    """For each output, the highest value in the tails at which the two differ by over this ratio.

    An L1 error says nothing of the tails, but a small probability may rest on them alone.
    """
    if density.ndim > 3:
        density = density.reshape(*density.shape[:2], -1)
        other = other.reshape(*other.shape[:2], -1)
    ratios = other / density
    off = (ratios > ratio) | (ratios < 1 / ratio)
    off &= density < TAIL * density.max(axis=2, keepdims=True)
    return typed((density * off).max(axis=2))
