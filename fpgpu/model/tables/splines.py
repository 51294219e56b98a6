"""Values on a grid of points, joined by B-splines along each axis."""

from collections.abc import Callable, Sequence

import numpy as np

from fpgpu.arrays import Array, along, typed

_MONOTONE = 3.0  # Derived: a cubic does not overshoot if its slopes are within so many secants.
_AT_EXTREME = 1.5  # Derived: at a smooth extreme, a slope may be so many times the parabola's.
_WRAPPED = 8  # Derived: a spline feels a point that is so many away by 3e-5.


def linear(points: Sequence[Array], values: Array) -> Callable[[Array], Array]:
    """From places, with the axes last, to the values between the points."""
    from scipy.interpolate import NdBSpline

    return NdBSpline(tuple(np.pad(x, 1, "edge") for x in points), values, 1)  # type: ignore[no-any-return]


def cubic(
    points: Sequence[Array], values: Array, rings: Sequence[bool]
) -> Callable[[Array], Array]:
    """The same by cubics with a continuous slope. They make no well of their own."""
    from scipy.interpolate import NdBSpline

    knots = []
    for index, (x, ring) in enumerate(zip(points, rings, strict=True)):
        lines = np.moveaxis(values, index, 0)
        slopes = _slopes_on_ring(x, lines) if ring else _slopes(x, lines)
        # With double knots, the coefficients lie on each point's tangent, a third of a step away.
        thirds = along(np.pad(np.diff(x), 1) / 3, -lines.ndim)
        pairs = np.stack([lines - slopes * thirds[:-1], lines + slopes * thirds[1:]], axis=1)
        values = np.moveaxis(pairs.reshape(-1, *lines.shape[1:]), 0, index)
        knots.append(np.pad(np.repeat(x, 2), 2, "edge"))
    return NdBSpline(tuple(knots), values, 3)  # type: ignore[no-any-return]


def _slopes_on_ring(x: Array, lines: Array) -> Array:
    """The last point is the first, a turn later. Values that differ there mean a tilt."""
    turns, rows = np.divmod(np.arange(-_WRAPPED, len(x) + _WRAPPED), len(x) - 1)
    tilted = lines[rows] + along(turns, -lines.ndim) * (lines[-1] - lines[0])
    return _slopes(x[rows] + turns * np.ptp(x), tilted)[_WRAPPED:-_WRAPPED]


def _slopes(x: Array, lines: Array) -> Array:
    """A spline's, but limited beside a step or a kink.

    See Dougherty, Edelman and Hyman, Mathematics of Computation 52, 1989.
    """
    from scipy.interpolate import CubicSpline

    ends = [(1, 1)] + [(0, 0)] * (lines.ndim - 1)
    secants = np.diff(lines, axis=0) / along(np.diff(x), -lines.ndim)
    if len(x) < 3:
        return np.concatenate([secants, secants])
    around = np.pad(secants, ends, "edge")
    bends = np.pad(np.pad(np.diff(secants, axis=0), ends, "edge"), ends, "edge")
    is_smooth = (bends[:-2] * bends[1:-1] > 0) & (bends[1:-1] * bends[2:] > 0)
    gentlest = np.minimum(np.minimum(abs(bends[:-2]), abs(bends[1:-1])), abs(bends[2:]))
    most = _MONOTONE * np.minimum(np.abs(around[:-1]), np.abs(around[1:]))
    most = np.maximum(most, _AT_EXTREME * gentlest * is_smooth)
    return typed(np.clip(CubicSpline(x, lines)(x, 1), -most, most))
