"""Differences of order six on evenly spaced nodes, of which the first and last lie on walls.

They sum by parts as derivatives integrate by parts (Kreiss and Scherer 1974; Mattsson and
Nordström, Journal of Computational Physics 199, 2004). With the quadrature weights H, the slope is
H⁻¹Q and the curvature H⁻¹(boundary terms − A), where Q + Qᵀ lives on the walls and A is symmetric.
So the operator keeps the mass, and its transpose is as good a stencil for the backward equation.
The rows beside a wall are of order three. They are derived here, by least squares.
"""

import math
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from fpgpu.arrays import Array, typed

RADIUS = 3  # Derived: of central differences of order six
_SLOPE = np.array([-1, 9, -45, 0, 45, -9, 1]) / 60
_STIFFNESS = np.array([-2, 27, -270, 490, -270, 27, -2]) / 180
CLOSURE = 6  # Derived: the fewest rows beside a wall that can be of order three
_WALL_POINTS = 5  # Derived: from which the slope on a wall is good to degree four
FEWEST_NODES = 2 * CLOSURE + 2  # Derived: the closures of two walls must not overlap.
_PENALTY = 1.2  # Free: Nitsche's penalty, over the least that keeps the operator dissipative


class Differences(NamedTuple):
    """Dense matrices for one axis. `value` and `slope` read the lower wall, the latter outward."""

    weights: Array  # H
    skew: Array  # Q
    stiffness: Array  # A
    damping: Array  # The square of the third difference
    value: Array
    slope: Array


def _circulant(stencil: Array, count: int, ring: bool) -> Array:
    matrix = np.zeros((count, count))
    for offset, entry in enumerate(stencil, -RADIUS):
        matrix += entry * (np.roll(np.eye(count), offset, 1) if ring else np.eye(count, k=offset))
    return matrix


def _powers(count: int, degree: int, derivative: int = 0) -> Array:
    """The derivative of each power of the distance from the wall, as (node, power)."""
    places = np.arange(float(count))[:, None]
    factors = [math.perm(power, derivative) for power in range(degree + 1)]
    return typed(factors * places ** np.maximum(np.arange(degree + 1) - derivative, 0))


def _nearest_block(matrix: Array, sign: int, powers: Array, wanted: Array) -> Array:
    """The least change of the corner, with this symmetry, after which matrix @ powers is wanted."""
    units = np.eye(CLOSURE**2).reshape(-1, CLOSURE, CLOSURE)
    units = units + sign * units.swapaxes(1, 2)
    effects = (units @ powers[:CLOSURE]).reshape(len(units), -1).T
    misses = (wanted - matrix @ powers)[:CLOSURE].ravel()
    return np.tensordot(np.linalg.lstsq(effects, misses, rcond=1e-11)[0], units, 1)


@cache
def _closure() -> tuple[Array, ...]:
    """The weights, the changes in the corners of Q and A, and the value and slope on the wall."""
    count = CLOSURE + 2 * RADIUS
    value = np.eye(count)[0]
    inward = np.linalg.inv(_powers(_WALL_POINTS, _WALL_POINTS - 1))[1]
    slope = np.pad(-inward, (0, count - _WALL_POINTS))
    # By Euler and Maclaurin, a plain sum lacks −f/2 + f′/12 − f‴/720 + f⁽⁵⁾/30240 at a wall.
    # The last power also makes up for the slope's own error, f⁽⁷⁾/140, in the sum of x³·(x³)′.
    lacking = [-1 / 2, 1 / 12, 0, -1 / 120, 0, 1 / 252 - 3 / 70]
    ends = np.linalg.solve(_powers(CLOSURE, len(lacking) - 1).T, lacking)
    weights = 1 + np.pad(ends, (0, count - CLOSURE))
    boundary = -np.outer(value, value) / 2
    slopes = weights[:, None] * _powers(count, 3, 1)
    skew = _nearest_block(
        _circulant(_SLOPE, count, False) + boundary, -1, _powers(count, 3), slopes
    )
    bends = np.outer(value, slope @ _powers(count, 4)) - weights[:, None] * _powers(count, 4, 2)
    stiffness = _nearest_block(_circulant(_STIFFNESS, count, False), 1, _powers(count, 4), bends)
    corner = np.s_[:CLOSURE]
    return weights[corner], skew + boundary[corner, corner], stiffness, value[corner], slope[corner]


@lru_cache(maxsize=32)
def differences(count: int, ring: bool) -> Differences:
    """For so many nodes."""
    weights = np.ones(count)
    skew = _circulant(_SLOPE, count, ring)
    stiffness = _circulant(_STIFFNESS, count, ring)
    rows = np.arange(count + 3 * ring) % count
    third = np.diff(np.eye(count)[rows], 3, axis=0)
    own_weights, own_skew, own_stiffness, value, slope = _closure()
    for step in () if ring else (1, -1):
        weights[::step][:CLOSURE] = own_weights
        skew[::step, ::step][:CLOSURE, :CLOSURE] += step * own_skew
        stiffness[::step, ::step][:CLOSURE, :CLOSURE] += own_stiffness
    value, slope = (np.pad(each, (0, count - CLOSURE)) for each in (value, slope))
    return Differences(weights, skew, stiffness, third.T @ third, value, slope)


@lru_cache(maxsize=32)
def roughness(count: int, ring: bool, power: int, is_odd: bool) -> Array:
    """The matrix of (2 − 2cos k)^power, and if it `is_odd` times i·sin k. It keeps the mass."""
    rises = np.diff(np.eye(count)[np.arange(count + power * ring) % count], power, axis=0)
    central = _circulant(np.array([0, 0, -0.5, 0, 0.5, 0, 0]), len(rises), ring)
    return typed(rises.T @ (central @ rises if is_odd else rises))


@cache
def along_diagonal() -> tuple[Array, Array]:
    """What a curvature along the diagonal has beyond those along the axes and two slopes.

    With A = 2 − 2cos a and B = 2 − 2cos b, that is Σ (even[p, q] + odd[p, q] sin a sin b) Aᵖ Bᵠ.
    """
    cosine = np.polynomial.Polynomial([1, -0.5])
    even = np.zeros((RADIUS + 1, RADIUS + 1))
    slope = np.zeros(RADIUS + 1)
    odd = np.zeros(even.shape)
    for offset in range(1, RADIUS + 1):
        wave = np.polynomial.Chebyshev.basis(offset)
        cosines = np.pad(typed(wave(cosine).coef), (0, RADIUS - offset))
        sines = np.pad(typed(wave.deriv()(cosine).coef) / offset, (0, RADIUS + 1 - offset))
        even += 2 * _STIFFNESS[RADIUS + offset] * np.outer(cosines, cosines)
        odd -= 2 * _STIFFNESS[RADIUS + offset] * np.outer(sines, sines)
        slope += 2 * _SLOPE[RADIUS + offset] * sines
    even[0] = even[:, 0] = 0
    return even.round(12), (odd - 2 * np.outer(slope, slope)).round(12)


@cache
def penalty() -> float:
    """The speed, in D over the spacing, with which the density on a wall is drawn to its value."""
    line = differences(4 * CLOSURE, False)
    return _PENALTY * float(line.slope @ np.linalg.pinv(line.stiffness) @ line.slope)


@cache
def stiffness_at_wall(leaks: bool) -> float:
    """The spectral radius of the curvature beside a wall."""
    weights, _, stiffness, _, value, slope = differences(4 * CLOSURE, False)
    if leaks:
        crossed = np.outer(value, slope)
        stiffness = stiffness + penalty() * np.outer(value, value) - crossed - crossed.T
    return float(np.abs(np.linalg.eigvals(stiffness / weights[:, None])).max())
