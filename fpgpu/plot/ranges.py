"""The part of the cells, and the heights, that a picture of densities should show."""

import numpy as np

from fpgpu.arrays import Array, typed

_BULK = 0.01  # Free: the share of each density's mass that may lie beyond each end of its bulk
_MARGIN = 0.15  # Free: of the bulk's width, that is shown beyond it
_MOSTLY = 0.5  # Free: a range that takes this share of the cells' span becomes all of it.
_BINS = 60  # Free: a peak counts as far as it shows in a histogram with so many bins,
_ABOVE_BINS = 1.5  # Free: or this much higher.
_SPIKE = 3.0  # Free: a start that is so many times higher than all later densities is cut off.


def _below(edges: Array, densities: Array) -> Array:
    """The mass below each edge, with one row for each density."""
    masses = np.nan_to_num(np.abs(densities)).reshape(-1, len(edges) - 1) * np.diff(edges)
    return np.pad(masses.cumsum(axis=1), ((0, 0), (1, 0)))


def span(edges: Array, densities: Array) -> tuple[float, float]:
    """The range of x that holds the mass of all these densities."""
    levels = np.array([_BULK, 1 - _BULK])
    bulks = [np.interp(levels * row[-1], row, edges) for row in _below(edges, densities) if row[-1]]
    lo, hi = (np.min(bulks), np.max(bulks)) if bulks else edges[[0, -1]]
    if hi - lo > _MOSTLY * (edges[-1] - edges[0]):
        return edges[0], edges[-1]
    margin = _MARGIN * (hi - lo)
    return max(lo - margin, edges[0]), min(hi + margin, edges[-1])


def heights(edges: Array, densities: Array, shown: tuple[float, float]) -> Array:
    """How high each density is, without a spike that holds little mass."""
    bins = np.linspace(*shown, _BINS + 1)
    rows = densities.reshape(-1, len(edges) - 1)
    binned = np.array([np.diff(np.interp(bins, edges, row)).max() for row in _below(edges, rows)])
    return typed(np.fmin(np.fmax.reduce(rows, axis=1), _ABOVE_BINS * binned / (bins[1] - bins[0])))


def top(highest: Array, is_start: Array) -> float | None:
    """The greatest of some heights, unless it is that of a point start."""
    later = highest[~is_start].max(initial=0)
    greatest = highest.max()
    return float(later if 0 < _SPIKE * later < greatest else greatest) or None


def peak(
    edges: tuple[Array, ...], density: Array, shown: list[tuple[float, float]]
) -> float | None:
    """As `heights`, for one density on several axes."""
    binned = np.abs(density)
    for own, ends in zip(edges, shown, strict=True):
        bins = np.linspace(*ends, _BINS + 1)
        rows = _below(own, np.moveaxis(binned, 0, -1))
        means = np.diff([np.interp(bins, own, row) for row in rows]) / (bins[1] - bins[0])
        binned = means.reshape(*binned.shape[1:], _BINS)
    return float(min(density.max(), _ABOVE_BINS ** len(edges) * binned.max())) or None
