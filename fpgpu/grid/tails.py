"""The part of an integral that lies beyond a window, from the way in which its integrand falls.

The logarithm of the integrand is continued as a parabola, in the distance or in the logarithm of
the distance. That is exact for exponential and normal tails, and for powers and log-normal ones.
"""

from typing import NamedTuple

import numpy as np

from fpgpu.arrays import Array
from fpgpu.grid.axes import Axis

OUTER_SHARE = 1 / 9  # Free: of the cells. These feel the window's end, and the fit replaces them.
FEWEST_TO_FIT = 20  # Derived: on fewer cells, a fit has none of its own within the tail.
_FIT_SHARE = 1 / 27  # Free: of the cells, between the three points of the fit
_BIAS = 0.6  # Measured: cells that widen by the factor e^Δ misjudge a power by up to this · Δ².
_STRAIGHT = 1e-3  # Free: a parabola that bends by less than this between them is a line.


class Tail(NamedTuple):
    """Each is shaped like the terms, without their cells."""

    correction: Array  # What to add to the sum of all terms. It is infinite if the tail diverges.
    slope: Array  # Of the integrand's logarithm, in the fit's coordinate
    is_straight: Array


def power_bias(axis: Axis, upper: int) -> float:
    """By how much a solve on these cells may misjudge the power of a tail."""
    last, before = axis.widths[:-3:-1] if upper else axis.widths[:2]
    return float(_BIAS * np.log(last / before) ** 2)


def tail(terms: Array, axis: Axis, upper: int, as_power: bool, outer: float = OUTER_SHARE) -> Tail:
    """Beyond one end. `terms` are the integrals over the cells, along their last axis."""
    outward = np.s_[:: 1 if upper else -1]
    terms = terms[..., outward]
    centre = axis.stretch.centre if axis.stretch else axis.edges[upper - 1]
    edges, centres = (np.abs(each[outward] - centre) for each in (axis.edges, axis.centres))
    cut = axis.cells - max(round(outer * axis.cells), 1)
    cells = cut - 1 - max(round(_FIT_SHARE * axis.cells), 1) * np.arange(3)
    integrand = terms[..., cells] / axis.widths[outward][cells]
    places = centres[cells] - edges[cut]
    if as_power:
        integrand = integrand * centres[cells]
        places = np.log(centres[cells] / edges[cut])
    span = places[0] - places[2]
    inverse = np.linalg.inv(np.vander(places / span, 3))
    bend, slope, level = np.moveaxis(np.log(np.abs(integrand)) @ inverse.T, -1, 0)
    is_straight = np.abs(bend) < _STRAIGHT
    whole = np.where(slope < 0, -1 / slope, np.inf)
    if (curved := bend <= -_STRAIGHT).any():
        from scipy.special import erfcx

        # ∫ exp(s·y − a²y²) dy from 0 on is √π/(2a) · erfcx(−s/(2a)).
        twice = 2 * np.sqrt(np.abs(bend))
        whole = np.where(curved, np.sqrt(np.pi) / twice * erfcx(-slope / twice), whole)
    beyond = np.sign(integrand[..., 0]) * np.exp(level) * whole * span
    return Tail(beyond - terms[..., cut:].sum(axis=-1), slope / span, is_straight)
