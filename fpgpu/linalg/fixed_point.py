"""The fixed point of x ↦ g(x), for many members at once.

This is Picard's iteration with Anderson's acceleration (Walker and Ni, SIAM Journal on Numerical
Analysis 49, 2011). The next x is the mix of the last images g(x) for which the same mix of the
residuals g(x) − x is least.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fpgpu.arrays import Array, typed

_RIDGE = 1e-12  # Free: it keeps the least-squares problem regular once its columns agree.
_MOST_ITERATIONS = 120  # Free


class Iterate(NamedTuple):
    """One evaluation of g. Arrays are (member, value), and `going` is on the host.

    The `point` may differ from the one that was proposed, for example to keep its sign. `going`
    marks the members that have neither converged nor failed, and `weights` scale the residuals.
    """

    point: Array
    image: Array
    going: Array
    weights: Array | None = None


def fixed_point(
    iterate: Callable[[Array, Array, int], Iterate], start: Array, going: Array, depth: int
) -> Array:
    """Iterate the members that are `going`, and return those that still are after the most rounds.

    `iterate` gets the proposed points, those members and the round's number, and keeps what it
    needs of the result. `depth` is the number of earlier images in each mix.
    """
    image_changes: list[Array] = []
    residual_changes: list[Array] = []
    last: tuple[Array, Array] | None = None
    proposal = start
    for count in range(1, _MOST_ITERATIONS + 1):
        point, image, going, weights = iterate(proposal, going, count)
        if not going.any():
            break
        residual = image - point
        proposal = image
        if last is not None:
            image_changes = [*image_changes, image - last[0]][-depth:]
            residual_changes = [*residual_changes, residual - last[1]][-depth:]
            mix = _least_squares(np.stack(residual_changes, axis=1), residual, weights)
            proposal = image - sum(mix[:, [k]] * each for k, each in enumerate(image_changes))
        last = image, residual
        proposal = np.where(going[:, None], proposal, point)
    return going


def _least_squares(columns: Array, residual: Array, weights: Array | None) -> Array:
    """The mix of each member's columns that comes closest to its residual."""
    if weights is not None:
        columns = columns * weights[:, None]
        residual = residual * weights
    count = columns.shape[1]
    gram = np.asarray(np.stack([np.vecdot(columns, columns[:, [k]]) for k in range(count)], 1))
    sizes = np.sqrt(np.diagonal(gram, 0, 1, 2)) + 1e-150
    gram = gram / sizes[:, None] / sizes[..., None] + _RIDGE * np.eye(count)
    pulls = np.asarray(np.vecdot(columns, residual[:, None])) / sizes
    return typed(np.nan_to_num(np.linalg.solve(gram, pulls[..., None])[..., 0] / sizes))
