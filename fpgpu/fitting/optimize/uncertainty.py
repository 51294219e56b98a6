"""Standard errors from the curvature at a maximum, and what stands in their way."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from fpgpu.arrays import Array
from fpgpu.fitting.optimize.trust_region import Objective, TrustRegion

_ON_BOUND = 1e-9  # Free: the distance in the unit cube that counts as on a bound
# Free: a direction is flat if the scores' correlation has an eigenvalue below this along it,
_FLAT = 1e-8
_NEARLY_FLAT = 1e-4  # Free: and nearly flat below this.
_PART = 0.02  # Free: a parameter takes part in a direction from this share on.
_NO_EFFECT = 1e-6  # Free: the information across the whole box of a parameter that changes nothing
_STEP = 0.1  # Free: of the second differences, in standard errors
_LONGEST_STEP = 0.01  # Free: the same in the unit cube
_ROWS_FOR_A_BEND = 4  # Free: for each parameter
_SHORTER = 20  # Free: steps that meet a kink are shortened by this factor.
_POINTS_AT_ONCE = 16  # Free


class Uncertainty(NamedTuple):
    """The covariance in the unit box, and masks of the parameters.

    It is NaN for one that is `on_bound`, and infinite for one that is `flat`.
    """

    covariance: Array
    on_bound: Array
    flat: Array
    vague: Array  # Nearly flat, or less certain than its bounds
    curved: bool  # Whether the Hessian is that of a maximum. If not, the scores stand in for it.


def uncertainty(within: Callable[[Array], Objective], peak: TrustRegion) -> Uncertainty:
    """The inverse of the observed information. `within` gives the objective for some steps.

    Differences along the axes would be lost in a narrow ridge. So they are taken along the
    directions in which the scores are uncorrelated, with the same effect in each.
    """
    count = len(peak.point)
    outer = peak.scores @ peak.scores.T
    flat = np.diag(outer) < _NO_EFFECT
    on_bound = (np.minimum(peak.point, 1 - peak.point) < _ON_BOUND) & ~flat
    # A ridge often ends on a bound, which must not hide it.
    sizes, axes = _directions(outer, ~flat)[:2]
    flat |= (np.abs(axes[:, sizes < _FLAT]) > _PART).any(axis=1)
    vague = (np.abs(axes[:, sizes < _NEARLY_FLAT]) > 10 * _PART).any(axis=1)

    sizes, axes, scale = _directions(outer, ~on_bound & (np.diag(outer) >= _NO_EFFECT))
    whitened = (axes[:, sizes >= _FLAT] / np.sqrt(sizes[sizes >= _FLAT])).T / scale
    covariance = np.zeros((count, count))
    curved = True
    if len(whitened):
        steps = whitened * np.minimum(
            _STEP, _LONGEST_STEP / np.abs(whitened).max(axis=1, keepdims=True)
        )
        information = _second_differences(within(steps), peak, steps)
        if not np.isfinite(information).all():  # A step has left what can be solved.
            steps /= _SHORTER
            information = _second_differences(within(steps), peak, steps)
        curved = bool(np.isfinite(information).all() and np.linalg.eigvalsh(information).min() > 0)
        covariance = (
            steps.T @ np.linalg.solve(information, steps) if curved else whitened.T @ whitened
        )
    vague = (vague | (np.diag(covariance) > 1)) & ~flat
    unknown = on_bound | flat
    covariance[unknown] = covariance[:, unknown] = np.nan
    covariance[flat, flat] = np.inf
    return Uncertainty(covariance, on_bound, flat, vague, curved)


def _directions(outer: Array, used: Array) -> tuple[Array, Array, Array]:
    """The eigenvalues and eigenvectors of the `used` scores' correlation, and their scales."""
    scale = np.where(used, np.sqrt(np.diag(outer)), 1)
    sizes, vectors = np.linalg.eigh((outer / np.outer(scale, scale))[np.ix_(used, used)])
    axes = np.zeros((len(used), len(sizes)))
    axes[used] = vectors
    return sizes, axes, scale


def _second_differences(objective: Objective, peak: TrustRegion, steps: Array) -> Array:
    """Minus the Hessian at the maximum near the `peak`, in units of the `steps`.

    A straight step leaves a bent ridge, by as much as a move c would. Then the second difference
    gains slope·c − c·information·c/4, though neither belongs to the Hessian at the maximum. So
    each row's second difference is regressed on its scores, which gives c, and both are taken out.
    """
    point = peak.point
    centre = peak.logs

    def differences(moves: Array) -> Iterator[tuple[Array, Array]]:
        for batch in np.array_split(moves, -(-2 * len(moves) // _POINTS_AT_ONCE)):
            ahead, behind = np.split(objective(np.vstack([point + batch, point - batch])), 2)
            yield (ahead - behind) / 2, ahead + behind - 2 * centre

    scores, seconds = map(np.vstack, zip(*differences(steps), strict=True))
    if not np.isfinite(scores).all():
        return np.full((len(steps), len(steps)), np.nan)
    outer = scores @ scores.T
    regressed = len(centre) > _ROWS_FOR_A_BEND * len(steps)

    def falls_of(seconds: Array) -> Array:
        bends = seconds @ scores.T @ np.linalg.pinv(outer) * regressed
        strays = bends @ scores.sum(axis=1) - (bends @ outer * bends).sum(axis=1) / 4
        return np.asarray(strays - seconds.sum(axis=1))

    falls = falls_of(seconds)
    matrix = np.diag(falls)
    (a, b) = np.triu_indices(len(steps), 1)
    if len(a):
        both = np.concatenate([falls_of(each) for _, each in differences(steps[a] + steps[b])])
        matrix[a, b] = matrix[b, a] = (both - falls[a] - falls[b]) / 2
    return matrix
