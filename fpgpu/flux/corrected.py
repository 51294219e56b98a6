"""The corrected flux in the plane: Chang–Cooper's, times a positive factor φ on each face.

Chang–Cooper is exact where the flux is constant along an axis. Where mass circulates it is not, and
with little noise the error is of first order. φ comes from ℓ = log u, and makes the flux exact for
an exponential density too. Both rates of a face take it, so a solve still keeps mass and sign.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fpgpu.arrays import Array, along, at, frozen, typed
from fpgpu.grid.axes import Axis

STEEPEST = 3.0  # Free: ℓ counts as changing by at most this from one cell to the next.
# Derived: Péclet numbers are held within these, beyond which nothing changes to rounding.
PECLET_RANGE = (1e-17, 1e30)
# Derived: below this Péclet number θ comes from its series, which is then good to 1e-10.
SERIES_BELOW = 0.05
# Free: the share of an axis over which the correction fades out beside an open wall
_FADE_REACH = 0.2


class Slopes(NamedTuple):
    """On each face: the rise d of ℓ, and how much it bends in the cells below and above."""

    rise: Array
    bend_below: Array
    bend_above: Array


def slopes(logs: Array, axis: Axis, position: int) -> Slopes:
    """Beyond a wall, ℓ goes on in a straight line."""
    ahead = np.roll(logs, -1, position) - logs
    cells = np.arange(-2, axis.cells + 1)
    rises = np.clip(ahead, -STEEPEST, STEEPEST).take(
        cells % axis.cells if axis.periodic else np.clip(cells, 0, axis.cells - 2), position
    )
    before, rise, after = (rises[at(position, slice(k, k + axis.cells + 1))] for k in range(3))
    return Slopes(rise, rise - before, after - rise)


def bernoulli(z: Array) -> Array:
    """B(z) = z/(eᶻ − 1)."""
    size = np.maximum(np.abs(z), PECLET_RANGE[0])
    with np.errstate(over="ignore"):
        return typed(size / np.expm1(size) + np.maximum(-z, 0))


@lru_cache(maxsize=8)
def wall_fade(axis: Axis) -> Array:
    """The share of the correction that each face takes where noise rules.

    Beside an open wall the density is linear and ℓ singular, so φ would be of first order there.
    """
    share = np.ones(axis.cells + 1)
    for wall, end in zip(axis.walls, axis.edges[[0, -1]], strict=True):
        if wall.leaks:
            share = np.minimum(share, ((axis.edges - end) / (_FADE_REACH * axis.length)) ** 2)
    return frozen(share)


def flux_factor(velocity: Array, diffusion: Array, logs: Array, axis: Axis, position: int) -> Array:
    """φ = exp(−[(1 + θ) c_below + (1 − θ) c_above]/12) · B(−d) · B(d − w)/B(−w), and 1 on a wall.

    w is the Péclet number, θ = coth(w/2) − 2/w, and c the bends. For w < 0, d and w change sign.
    """

    def geometry(values: Array) -> Array:
        return along(values.astype(logs.dtype), position)

    profile = slopes(logs, axis, position)
    backward = velocity < 0
    with np.errstate(all="ignore"):
        peclet = np.abs(velocity) / (diffusion / geometry(axis.spacing))
    peclet = np.minimum(np.fmax(peclet, PECLET_RANGE[0]), PECLET_RANGE[1])
    against = bernoulli(peclet)
    small = np.minimum(peclet, SERIES_BELOW)
    theta = np.where(
        peclet < SERIES_BELOW, small / 6 - small**3 / 360, 1 - 2 * (1 - against) / peclet
    )
    lean = np.where(backward, -theta, theta)
    rise = np.where(backward, -profile.rise, profile.rise)
    factor = np.exp(((1 + lean) * profile.bend_below + (1 - lean) * profile.bend_above) / -12)
    factor *= bernoulli(-rise) * bernoulli(rise - peclet) / (against + peclet)
    inner = axis.periodic | (np.arange(axis.cells + 1) % axis.cells > 0)
    return typed(1 + (factor - 1) * np.maximum(theta, geometry(wall_fade(axis))) * geometry(inner))
