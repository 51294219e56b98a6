"""Densities on a line as functions of x. Each is a row, and points broadcast against the rows."""

from functools import cached_property, lru_cache

import numpy as np
from numpy.polynomial import legendre

from fpgpu.arrays import Array, typed
from fpgpu.grid.axes import Axis
from fpgpu.results.law.pieces import ORDER, TO_SERIES, Pieces, series_at

_ENOUGH = 1e-2  # Free: a piece that errs by this share of the accuracy needs no better stencil.
_UNDERESTIMATE = 10  # Free: a piece's mass may be off by so many times its measured error.
_MASS_CHANGED = 0.05  # Free: a density that is so far from its mass was changed by the user.
_MOST_ITERATIONS = 60  # Derived: so many halvings of a piece reach rounding.
_MOST_SWEEPS = 16  # Derived: each one shrinks the miss in the means about fourfold.
_SETTLED = 1e-14  # Derived: a step of Newton's that is this short, in half pieces, is rounding.


@lru_cache(maxsize=4)
def _pieces(axis: Axis, of_means: bool) -> Pieces:
    period = axis.length * axis.periodic
    if of_means:  # The mass below each edge is known.
        return Pieces(axis.edges[:-1] if period else axis.edges, axis.edges, 0, period)
    breaks = np.concatenate([axis.edges[:1], axis.centres, axis.edges[-1:]])
    return Pieces(axis.centres, breaks, 1, period)


class Line:
    """`values` are those at the centres, or `of_means` the means over the cells.

    Attributes
    ----------
    errors
        Of the density in each piece, as (row, piece).
    """

    def __init__(self, axis: Axis, values: Array, mass: Array, of_means: bool, goal: float) -> None:
        self._axis = axis
        self._pieces = pieces = _pieces(axis, of_means)
        self._rows = np.arange(len(values))[:, None]
        self._mass = mass
        self._summed = values @ axis.widths
        self._floor = np.where(values.min(axis=1, keepdims=True) < 0, -np.inf, 0)
        self.peak = np.abs(values).max(axis=1)
        if of_means:
            below = np.zeros((len(values), axis.cells + 1))
            np.cumsum(values * axis.widths, axis=1, out=below[:, 1:])
            known = below[:, :-1] if axis.periodic else below
            enough = _ENOUGH * goal * np.abs(self._summed) / axis.cells
            nodes, errors = pieces.fitted(known, enough, False, self._summed)
            self._series = legendre.legder(nodes @ TO_SERIES, axis=-1) / pieces.halves[:, None]
            self._series[..., 0] = values  # Differences of sums lose the digits of a far tail.
            # A slope that would take the density below zero is not believed.
            spread = np.abs(self._series[..., 1:]).sum(axis=-1)
            room = np.where((spread > values) & (self._floor == 0), values / spread, 1)
            self._series[..., 1:] *= room[..., None]
            self.errors = np.maximum(2 * errors / pieces.halves, (1 - room) * spread / ORDER)
        else:
            enough = _ENOUGH * goal * np.minimum(self.peak, np.abs(self._summed) / axis.length)
            nodes, self.errors = pieces.fitted(values, enough, by_logarithm=True)
            self._series = np.maximum(nodes, self._floor[..., None]) @ TO_SERIES
        self._series[np.isnan(self._summed)] = np.nan

    def _located(self, x: Array) -> tuple[Array, Array]:
        """The piece that holds each point, and where in it, from −1 to 1."""
        pieces = self._pieces
        piece = np.clip(np.searchsorted(pieces.breaks, x) - 1, 0, len(pieces.halves) - 1)
        return piece, np.clip((x - pieces.middles[piece]) / pieces.halves[piece], -1, 1)

    def pdf(self, x: Array) -> tuple[Array, Array]:
        """The density, and its error relative to its peak."""
        lo, hi = self._axis.edges[[0, -1]]
        x = lo + np.mod(x - lo, hi - lo) if self._axis.periodic else x
        piece, offset = self._located(x)
        values = np.maximum(series_at(self._series, self._rows, piece, offset), self._floor)
        inside = ~((x < lo) | (x > hi))
        return values * inside, self.errors[self._rows, piece] * inside / self.peak[:, None]

    @cached_property
    def _shares(self) -> tuple[Array, Array]:
        """Each piece's series with the mass scaled to 1, and the share of it below each break.

        The solver knows the mass better than the pieces do. What they miss of it goes to those
        that are in doubt, such as one with a jump.
        """
        lengths = 2 * self._pieces.halves
        masses = self._series[..., 0] * lengths
        doubts = np.minimum(_UNDERESTIMATE * self.errors * lengths, np.abs(masses))
        is_known = np.abs(self._mass / self._summed - 1) < _MASS_CHANGED
        missing = np.where(is_known, self._mass - masses.sum(axis=1), 0)
        added = np.clip(np.nan_to_num(missing / doubts.sum(axis=1)), -1, 1)[:, None] * doubts
        below = np.zeros((len(masses), masses.shape[1] + 1))
        np.cumsum(masses + added, axis=1, out=below[:, 1:])
        total = below[:, -1:]
        scale = (1 + np.nan_to_num(added / masses)) / total
        return self._series * scale[..., None], below / total

    @cached_property
    def _integrals(self) -> Array:
        """The series of the share that lies in each piece below a point."""
        halves = self._pieces.halves[:, None]
        return typed(legendre.legint(self._shares[0], lbnd=-1, axis=-1) * halves)

    @property
    def cell_means(self) -> Array:
        """Of a line through values at the centres. Each edge cuts one of its pieces in two."""
        axis = self._axis
        halves = self._pieces.halves
        pieces = np.arange(len(halves))
        integrals = legendre.legint(self._series, lbnd=-1, axis=-1) * halves[:, None]
        below = series_at(
            integrals, self._rows, pieces, (axis.edges - self._pieces.middles) / halves
        )
        above = 2 * halves * self._series[..., 0] - below
        return typed((above[:, :-1] + below[:, 1:]) / axis.widths)

    @property
    def total(self) -> Array:
        """The integral of each row."""
        return typed(self._series[..., 0] @ (2 * self._pieces.halves))

    @property
    def pdf_error(self) -> Array:
        """The largest error of each row, relative to its peak."""
        return typed(self.errors.max(axis=1) / self.peak)

    @property
    def cdf_error(self) -> Array:
        """The most by which one piece may move the cdf of each row."""
        return typed((self.errors * 2 * self._pieces.halves).max(axis=1) / np.abs(self._summed))

    def cdf(self, x: Array) -> Array:
        """The share of the mass that lies below."""
        piece, offset = self._located(x)
        lower, upper = (self._shares[1][self._rows, piece + k] for k in (0, 1))
        share = lower + series_at(self._integrals, self._rows, piece, offset)
        share = np.where(self._floor == 0, np.clip(share, lower, upper), share)
        return typed(np.where(offset == 1, upper, np.where(offset == -1, lower, share)))

    def quantile(self, levels: Array) -> Array:
        """By Newton's method, which halves the bracket wherever it would leave it."""
        series, below = self._shares
        levels = np.broadcast_to(levels, (len(below), levels.shape[-1]))
        piece = np.array([np.searchsorted(*pair) for pair in zip(below, levels, strict=True)])
        piece = np.clip(piece - 1, 0, series.shape[1] - 1).ravel()
        row = np.repeat(self._rows, levels.shape[1])
        wanted = levels.ravel() - below[row, piece]
        offset = np.nan_to_num(2 * wanted / (below[row, piece + 1] - below[row, piece])) - 1
        low, high = np.outer([-1.0, 1.0], np.ones(len(row)))
        halves = self._pieces.halves[piece]
        going = np.arange(len(row))
        for _ in range(_MOST_ITERATIONS):
            at = (row[going], piece[going], offset[going])
            excess = series_at(self._integrals, *at) - wanted[going]
            low[going] = np.where(excess < 0, at[2], low[going])
            high[going] = np.where(excess > 0, at[2], high[going])
            new = at[2] - excess / (series_at(series, *at) * halves[going])
            is_inside = (new >= low[going]) & (new <= high[going])
            offset[going] = np.where(is_inside, new, (low[going] + high[going]) / 2)
            going = going[np.abs(offset[going] - at[2]) > _SETTLED]
            if not going.size:
                break
        x = (self._pieces.middles[piece] + halves * offset).reshape(levels.shape)
        x = np.where(levels % 1 == 0, self._axis.edges[-(levels == 1).astype(int)], x)
        return typed(x + 0 * (levels + below[:, -1:]))  # That keeps what is undefined so.


def centre_values(axis: Axis, means: Array, goal: float) -> tuple[Array, Array]:
    """The values whose pieces have these means, and how far they still miss, relative to the peak.

    Values can be interpolated by their logarithm, which suits wide cells and kinks far better.
    """
    values = means
    unknown = np.full(len(means), np.nan)
    for _ in range(_MOST_SWEEPS):
        line = Line(axis, values, unknown, False, goal)
        own = line.cell_means
        misses = np.abs(own - means).max(axis=1) / means.max(axis=1)
        if not (misses > _ENOUGH * goal).any():
            break
        values = values * np.where(own > 0, means / own, 1)
    return values, misses
