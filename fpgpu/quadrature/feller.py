"""How a process behaves at a wall or a pole: Feller's (1952) test, on local powers of distance.

Near the point, at a distance d, let D ∝ d^q, and let κ = f·d/D for the drift f away from it. With
the slope share c, the density at rest goes as d^(κ − c·q), and the resistance to a flux as
d^−(κ + (1 − c)·q). The point is reached if that resistance is integrable, and if the time to
cover the distance, d²/(D + |f|·d), shrinks with it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fpgpu.arrays import Array

# Free: the powers are measured from this distance in cell widths, where regular terms do not count,
_NEAR = 1e-7
_RATIO = 4.0  # Free: to so many times that distance.
# Derived: the nearer distance is at least so many spacings of floats, to have five digits.
_FLOAT_SPACINGS = 1e5
_SLACK = 2e-3  # Free: powers closer than this to a limit are taken to be on it.


class BoundaryClass(NamedTuple):
    """Each array has the shape of the coefficients there."""

    reachable: Array
    attracting: Array  # Mass tends to it, even if that takes for ever.
    singular: Array  # The noise vanishes there, or the drift is infinite.
    density_power: Array
    natural: Array  # Mass leaves it, but would take for ever to get away from the very point.
    order: Array  # The power of d with which that resistance or that time shrinks, if it does


def boundary_class(
    drift: Callable[[Array], Array],
    noise: Callable[[Array], Array],
    slope_share: float,
    point: Array,
    width: Array,
) -> BoundaryClass:
    """The behaviour at `point`, on the side to which the cell width `width` points."""
    least = np.maximum(_NEAR * np.abs(width), _FLOAT_SPACINGS * np.spacing(np.abs(point)))
    places = [point + np.sign(width) * least * factor for factor in (1, _RATIO)]
    with np.errstate(all="ignore"):
        near, far = (np.abs(each - point) for each in places)
        away, away_far = (drift(each) * np.sign(width) for each in places)
        diffusion, diffusion_far = (noise(each) ** 2 / 2 for each in places)

        def power(at_near: Array, at_far: Array) -> Array:
            return np.asarray(np.log(at_far / at_near) / np.log(far / near))

        q = np.nan_to_num(power(diffusion, diffusion_far), nan=0, posinf=2)
        kappa = away * near / diffusion
        attracting = kappa + (1 - slope_share) * q < 1 - _SLACK
        pace = power(diffusion + np.abs(away) * near, diffusion_far + np.abs(away_far) * far)
        singular = (q > _SLACK) | (power(np.abs(away), np.abs(away_far)) < -_SLACK)
        quick = pace < 2 - _SLACK
        natural = singular & ~attracting & ~quick
        order = np.minimum(2 - pace, 1 - kappa - (1 - slope_share) * q)
        return BoundaryClass(
            attracting & quick, attracting, singular, kappa - slope_share * q, natural, order
        )
