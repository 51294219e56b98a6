"""The error of the last answer on a ladder of ever finer ones. Steps, grids and fits all use it.

If each rung shrinks the error g-fold, two answers that lie d apart leave the finer with the error
d/(g − 1), and adding (fine − coarse)/(g − 1) removes it (Richardson, Philosophical Transactions A
210, 1911). Repeating that for the further terms of the error gives Romberg's table, whose column j
has j terms removed (Deuflhard and Hohmann, Numerical Analysis in Modern Scientific Computing, 2003,
section 9.4).

Theory gives the convergence factor g only in the limit. So it is believed only as far as the gap
before bears it out, a greater one is taken for chance, and a column counts only if
the one before it converges as it should.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fpgpu.arrays import Array, typed

LEAST_FACTOR = 1.25  # Free: the least convergence factor that is believed, whatever the gaps show
# Free: a column converges as it should if its factor is above this share of that in theory,
_LEAST_REGULAR = 6 / 9
_MOST_REGULAR = 13 / 9  # Free: and below this one.
_BEYOND_CHANCE = 1e4  # Free: two answers do not come so many times closer by accident.
_CANCELLING = 1.5  # Measured: on exits over random barriers, so that few estimates fall short
_CAUTION = 0.5  # Free: the share of a later term's factor that is believed before it has been seen


class Estimate(NamedTuple):
    """Errors in the norm of the gaps, and shaped like them."""

    error: Array  # Of the last answer as it was solved
    factor: Array | float  # The convergence factor that was believed for it
    extrapolated: Array | None = None  # Of the last column of Romberg's table


def correction(fine: Array, coarse: Array, factor: float) -> Array:
    """What Richardson's extrapolation adds to the finer of two answers."""
    return typed((fine - coarse) / (factor - 1))


def _unless_chance(gap: Array, seen: Array, in_theory: float) -> Array:
    """The gap, or if it has shrunk by more than theory allows, what the one before predicts.

    Terms of the error that have opposite signs cancel in some gap, and not in the error itself.
    """
    lucky = (seen > _MOST_REGULAR * in_theory) & (seen < _BEYOND_CHANCE)
    return np.where(lucky, gap * seen / in_theory, gap)


def estimate(
    gaps: Sequence[Array],
    earlier: Sequence[Array] = (),
    factors: Sequence[float] = (),
    expected: Array | float = LEAST_FACTOR,
    least: float = LEAST_FACTOR,
    follows_first: bool = False,
    is_cautious: bool = False,
) -> Estimate:
    """The errors of the last rung.

    Parameters
    ----------
    gaps
        For each column of Romberg's table, the distance between the last two rungs.
    earlier
        The same one rung before, for as many columns as there were.
    factors
        In theory, the convergence factor of each term of the error.
    expected
        The factor to believe while there is no earlier gap.
    least
        The least factor to believe.
    follows_first
        Whether the gaps are (member, quantity), and all quantities follow from the first.
    is_cautious
        Whether the second of the `factors` is already the least that it can be.
    """
    if not earlier:
        return Estimate(gaps[0] / (expected - 1), expected)
    seen = [np.nan_to_num(before / now) for before, now in zip(earlier, gaps, strict=False)]
    factor = np.clip(seen[0], least, factors[0])
    error = _unless_chance(gaps[0], seen[0], factors[0]) / (factor - 1)
    if len(gaps) == 1:
        return Estimate(error, factor)
    regular = (seen[0] > _LEAST_REGULAR * factors[0]) & (seen[0] < _MOST_REGULAR * factors[0])
    if follows_first:  # A moment's first term may cancel, and its gaps then show no order.
        regular |= regular[:, :1] & (error <= error[:, :1])
    if len(seen) == 1:
        left = gaps[1] / ((1 if is_cautious else _CAUTION) * factors[1] - 1)
    else:
        # Terms of odd order may be missing, so the factor after the next is no accident.
        gap = _unless_chance(gaps[1], seen[1], factors[0] * factors[1])
        left = gap / (np.clip(seen[1], least, factors[1]) - 1)
        if len(gaps) > 2 and len(factors) > 2:
            # The third correction is made in any case, and does harm unless it is the next term.
            third = gaps[2] / (factors[2] - 1)
            is_next = (seen[1] > _CAUTION * factors[1]) & (factors[1] > 2 * factors[0])
            left = np.where(is_next, third / _CAUTION, left + third)
    # Without regular convergence the correction may as well add to the error.
    return Estimate(error, factor, np.where(regular, left, error + gaps[0] / (factors[0] - 1)))


def with_cancelled(gap: Array, earlier: Array, factor: float) -> Array:
    """A gap with what further terms of the error may have cancelled of it.

    `earlier` is the gap between two rungs that may be too coarse to show a convergence factor. Its
    distance from `factor` times the gap shows how large those terms are.
    """
    return typed(gap + _CANCELLING * np.abs(earlier / factor - gap) * (earlier > 0))
