"""Signs that an answer is inaccurate, and the one warning that reports them."""

import warnings
from collections import Counter, defaultdict
from enum import IntFlag

import numpy as np

from fpgpu.arrays import Array, along, at
from fpgpu.backends.base import Backend
from fpgpu.discretization.coefficients import Coefficients
from fpgpu.discretization.grid import Grid
from fpgpu.errors import AccuracyWarning
from fpgpu.model.sweep import Sweep


class Flag(IntFlag):
    """The bits of a result's `warnings`. Result files store them, so their values are fixed."""

    COARSE_GRID = 1
    STRONG_DRIFT = 2
    WALL_LAYER = 4
    LONG_STEP = 8
    MASS_DRIFT = 16


_ADVICE = {
    Flag.COARSE_GRID: "The grid is too coarse for the density, which has features under two "
    "cells wide. Use more cells, a smaller domain, or fp.graded_edges.",
    Flag.STRONG_DRIFT: "The drift is so strong that the scheme's own diffusion exceeds the true "
    "one, and the density spreads too fast. Use more cells or a smaller domain.",
    Flag.WALL_LAYER: "The density is under-resolved at a wall. Use graded edges, as in "
    "edges=fp.graded_edges(domain, cells, toward='left', power=3).",
    Flag.LONG_STEP: "The step is so long that BDF2 needed a real repair to stay positive. "
    "Use a smaller dt, or leave dt out for automatic steps.",
    Flag.MASS_DRIFT: "Rounding moved the mass by over 0.1%, and the density may be as far off. "
    "Use dtype='float64', or fewer steps.",
}

_ROUGH = 0.3  # A Gaussian is this rough at a std of 1.8 cells.
_DOUBLING_PECLET = 3.83  # Solves (w/2)·coth(w/2) = 2, the scheme's diffusion over the true one.
_WALL_ERROR = 3e-3
REAL_REPAIR = REAL_DRIFT = 1e-3


def unresolved(backend: Backend, density: Array, grid: Grid, size: Array) -> Array:
    """WarningLog about densities shaped (member, output, *cells), whose masses are about `size`."""
    flags = (backend.roughness(density, grid) > _ROUGH * size).any(axis=1) * int(Flag.COARSE_GRID)
    for position, axis in zip(grid.cell_axes, grid.axes, strict=True):
        ends = at(position, slice(None, None, axis.cells - 1))
        masses = np.abs(density[ends]) * grid.volumes[ends]
        # Most densities leave the walls all but empty, and need no closer look.
        if (
            not axis.periodic
            and axis.cells > 2
            and (masses.sum(grid.cell_axes) > _WALL_ERROR * size).any()
        ):
            error = (masses * _wall_shape(density, position)).sum(grid.cell_axes)
            flags |= (error > _WALL_ERROR * size).any(axis=1) * int(Flag.WALL_LAYER)
    return np.asarray(flags)


def _wall_shape(density: Array, position: int) -> Array:
    """About what share of its mass each wall cell misplaces by standing for its centre value.

    A thin layer shows in the slope of log u, and a singularity in its curvature.
    """
    first, second, third = (np.abs(density[at(position, [k, -1 - k])]) + 1e-37 for k in range(3))
    slope = np.log(first / second)
    return np.asarray(np.minimum(np.abs(slope - np.log(second / third)) + slope * slope / 12, 1))


def transport(coefficients: Coefficients, grid: Grid) -> list[tuple[Array, Array]]:
    """For each axis, |velocity|·spacing and the diffusion in the cells, as (time, member, *cells).

    Their ratio is the Péclet number.
    """

    def in_cells(values: Array, position: int) -> Array:
        if values.shape[position] > 1:
            values = (values[at(position, slice(1, None))] + values[at(position, slice(-1))]) / 2
        return values

    parts = zip(coefficients.velocity, coefficients.diffusion, grid.axes, strict=True)
    return [
        (
            in_cells(np.abs(velocity) * along(axis.spacing, position), position),
            in_cells(diffusion, position),
        )
        for position, (velocity, diffusion, axis) in zip(grid.cell_axes, parts, strict=True)
    ]


def weighted(values: Array, masses: Array) -> Array:
    """The size of the sum of a `transport` term over masses shaped (member, output, *cells)."""
    cells = [2, 3][: masses.ndim - 2]
    return np.abs(np.einsum(masses, [0, 1, *cells], values, [1, 0, *cells], [0, 1]))  # type: ignore[no-any-return]


def smeared(terms: list[tuple[Array, Array]], masses: Array) -> Array:
    """For each member and output, whether the scheme adds more diffusion than there is."""
    excess = [
        weighted(advection, masses) - _DOUBLING_PECLET * weighted(diffusion, masses)
        for advection, diffusion in terms
    ]
    return np.asarray(sum(excess) > 0)


class WarningLog:
    """Collects the `warnings` of a run, chunk by chunk."""

    def __init__(self, sweep: Sweep) -> None:
        self._sweep = sweep
        self._counts: Counter[Flag] = Counter()
        self._examples: defaultdict[Flag, list[int]] = defaultdict(list)

    def add(self, first: int, flags: Array) -> None:
        """Take the flags of the members from flat index `first` on."""
        for flag in Flag if flags.any() else ():
            members = first + np.flatnonzero(flags & int(flag))
            self._counts[flag] += len(members)
            self._examples[flag] = sorted(self._examples[flag] + members[:3].tolist())[:3]

    def messages(self) -> list[str]:
        """One paragraph for each kind of flag that arose."""
        return [_ADVICE[flag] + self._members(flag) for flag in Flag if self._counts[flag]]

    def warn(self, stacklevel: int) -> None:
        """Issue the run's one warning, if there is cause."""
        if any(self._counts.values()):
            warnings.warn("\n".join(self.messages()), AccuracyWarning, stacklevel=stacklevel + 1)

    def _members(self, flag: Flag) -> str:
        if not self._sweep.values:
            return ""
        names = [self._sweep.describe(at) for at in self._examples[flag]]
        more = ", ..." if self._counts[flag] > len(names) else "."
        count = f"{self._counts[flag]:,} of {self._sweep.size:,}"
        return f" This affects {count}: {', '.join(names)}{more}"
