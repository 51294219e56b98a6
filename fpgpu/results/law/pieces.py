"""A smooth function through values at nodes, as one polynomial between each two, with its error.

Each piece takes the stencil that interpolates it best: around it or to one side of it, of high or
low order, for the values or for their logarithm. So no stencil crosses a kink that it could avoid
(Harten, Engquist, Osher and Chakravarthy, Journal of Computational Physics 71, 1987). A stencil's
error follows from what its last four points have each added.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from fpgpu.arrays import Array, typed
from fpgpu.grid.resampling import lagrange_weights, neighbourhoods

ORDER = 10  # Free: points in the longest stencil, and coefficients of each piece
_SHORTER = (6, 4)  # Free: points in the other stencils
_DOUBT = 3.0  # Free: any other stencil must seem so many times better than the long centred one.
_SLOWEST_DECAY = 0.85  # Measured: so the estimate beside a kink or a jump is about its true error.
NODES, WEIGHTS = legendre.leggauss(ORDER)
# From the values at those nodes to the coefficients of Legendre's polynomials on (−1, 1)
TO_SERIES = legendre.legvander(NODES, ORDER - 1) * WEIGHTS[:, None] * (np.arange(ORDER) + 0.5)


class Stencil(NamedTuple):
    """For each piece: its points, and their weights for its nodes and for its error."""

    indices: Array  # (piece, point)
    turns: Array  # How often each has gone round a ring
    at_nodes: Array  # (piece, point, node)
    for_error: Array  # (piece, point, term)


class Pieces:
    """The pieces between `breaks`, for values at `points`. Piece k begins at point k − `lead`."""

    def __init__(self, points: Array, breaks: Array, lead: int, period: float) -> None:
        self._points = points
        self._lead = lead
        self._period = period
        self.breaks = breaks
        self.halves = np.diff(breaks) / 2
        self.middles = breaks[:-1] + self.halves
        self._stencils: dict[tuple[int, int], Stencil] = {}

    @cached_property
    def _choices(self) -> list[tuple[int, int]]:
        """Each stencil's number of points, and how many of them lie before its piece."""
        counts = sorted({min(each, len(self._points)) for each in (ORDER, *_SHORTER)}, reverse=True)
        sides = [(count, before) for count in counts for before in (count - 2, 0)]
        return list(dict.fromkeys([(count, count // 2 - 1) for count in counts] + sides))

    def _stencil(self, count: int, before: int) -> Stencil:
        if (count, before) not in self._stencils:
            own = np.arange(len(self.middles)) - self._lead
            indices, places = neighbourhoods(self._points, own - before, count, self._period)
            turns = np.rint((places - self._points[indices]) / (self._period or 1))
            offsets = (places - self.middles[:, None]) / self.halves[:, None]
            at_nodes = np.stack(
                [lagrange_weights(offsets, np.full(len(own), x)) for x in NODES], -1
            )
            orders = np.stack([_at_middle(offsets, count - k) for k in range(5)], axis=-1)
            for_error = np.diff(orders)
            for_error *= 1 if before == count // 2 - 1 and count == self._choices[0][0] else _DOUBT
            self._stencils[count, before] = Stencil(indices, turns, at_nodes, for_error)
        return self._stencils[count, before]

    def fitted(
        self, values: Array, enough: Array, by_logarithm: bool, rise: Array | float = 0.0
    ) -> tuple[Array, Array]:
        """The values at each piece's nodes, (row, piece, node), and each piece's error.

        The search ends once the errors are below `enough`. On a ring, values `rise` with each turn.
        """
        best = np.zeros((len(self.middles), len(values), ORDER))
        errors = np.full(best.shape[:2], np.inf)
        forms = [(np.log(values).T, True)] * by_logarithm + [(values.T, False)]
        pieces = np.arange(len(best))
        for choice in self._choices:
            for form, is_logarithm in forms:
                indices, turns, at_nodes, for_error = (a[pieces] for a in self._stencil(*choice))
                near = (form[indices] + turns[..., None] * rise).swapaxes(1, 2)
                fit = near @ at_nodes
                error = _rest_of_series(np.abs(near @ for_error))
                if is_logarithm:
                    fit = np.exp(fit)
                    error = np.expm1(error) * fit.max(axis=2)
                better = error < errors[pieces]
                best[pieces] = np.where(better[..., None], fit, best[pieces])
                errors[pieces] = np.where(better, error, errors[pieces])
                pieces = pieces[(errors[pieces] > enough).any(axis=1)]
                if not pieces.size:
                    return best.swapaxes(0, 1), errors.T
        return best.swapaxes(0, 1), errors.T


def _rest_of_series(terms: Array) -> Array:
    """The last two terms, and as many more as their slow decay beside a kink suggests."""
    last = terms[..., 0] + terms[..., 1]
    return typed(last / (1 - np.fmin(last / (terms[..., 2] + terms[..., 3]), _SLOWEST_DECAY)))


def _at_middle(offsets: Array, count: int) -> Array:
    """The weights with which only the nearest `count` of each row's points give the value at 0."""
    nearest = np.argsort(np.abs(offsets), axis=1)[:, : max(count, 1)]
    weights = np.zeros(offsets.shape)
    inner = lagrange_weights(np.take_along_axis(offsets, nearest, 1), np.zeros(len(offsets)))
    np.put_along_axis(weights, nearest, inner, 1)
    return weights


def series_at(series: Array, rows: Array, pieces: Array, offsets: Array) -> Array:
    """Legendre series, (row, piece, term), in some of their pieces. By Clenshaw's recurrence."""
    later = latest = np.zeros(())
    for k in reversed(range(series.shape[-1])):
        value = series[rows, pieces, k] + (2 * k + 1) / (k + 1) * offsets * later
        value -= (k + 1) / (k + 2) * latest
        latest = later
        later = value
    return later
