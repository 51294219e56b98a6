"""How far apart the answers on two grids are."""

import math

import numpy as np

from fpgpu.arrays import Array, along, at, beside, typed
from fpgpu.flux.coefficients import Coefficients
from fpgpu.grid.axes import Grid
from fpgpu.grid.resampling import interpolate, regroup
from fpgpu.tasks.fields import Fields

# Refining by three shrinks an error of second order ninefold, and one of first order threefold.
SECOND_ORDER, FIRST_ORDER = 9.0, 3.0
_TAIL, _TAIL_ERROR = 1e-2, 0.02  # A tail lies below the first share of the peak.


def worst(values: Array) -> Array:
    """Each member's largest value. What is undefined, such as the mean of no mass, counts as 0."""
    return np.fmax.reduce(np.abs(values).reshape(len(values), -1), axis=1, initial=0.0)  # type: ignore[no-any-return]


def relative(fine: Array, coarse: Array, floor: Array | float = 0.0) -> Array:
    """Each member's largest relative difference. Values below `floor` are measured against that."""
    return worst((fine - coarse) / np.maximum(np.abs(fine), floor))


def l1_norm(density: Array, grid: Grid) -> Array:
    """∫ |density| over the last axes."""
    flat = np.abs(density).reshape(*density.shape[: -grid.ndim], -1)
    return typed(np.vecdot(flat, grid.volumes.ravel()))


def on_coarser(fine: Array, grid: Grid, coarser: Grid) -> Array:
    """A density as it is compared with that on a coarser grid.

    Values are compared at the coarse centres, which are fine centres too. On graded cells a density
    may be infinite at a wall, and masses are compared instead.
    """
    if any(axis.stretch and any(axis.stretch.graded) for axis in grid.axes):
        return typed(regroup(fine * grid.volumes, grid, coarser) / coarser.volumes)
    return interpolate(fine, grid, coarser, points=4)


def beside_walls(difference: Array, grid: Grid, walls: list[int]) -> Array:
    """The L1 norm of a difference in the cells along some walls."""
    inside = np.zeros(grid.shape)
    for wall in walls:
        inside[at(*grid.beside(wall)[1:])] = 1
    return l1_norm(difference * inside, grid)


def moment_errors(fine: Fields, coarse: Fields) -> Array:
    """The differences in mean and standard deviation, relative to the latter, and in mass.

    They are shaped like the mass.
    """
    # Moments mean little where nearly all mass has gone, or where its signs cancel.
    weight = (fine["mass"] / fine["size"]) ** 2
    spread = np.sqrt(np.abs(fine["variance"]))
    shift = np.fmax(
        np.abs(fine["mean"] - coarse["mean"]), np.abs(spread - np.sqrt(np.abs(coarse["variance"])))
    )
    # A density in one cell has no spread on any grid, and its L1 distance shows that.
    errors = np.where((spread > 0) & np.isfinite(spread), shift / spread, 0)
    errors = errors.max(axis=-1) if errors.ndim > weight.ndim else errors
    return typed(np.fmax(errors * weight, np.abs(fine["mass"] - coarse["mass"]) / fine["size"]))


def added_diffusion(advection: Array, diffusion: Array) -> Array:
    """What Chang–Cooper adds to D: (a/2)·coth(a/2D) − D, for a = |velocity|·spacing.

    That is O(h²) where diffusion rules, and O(h) where drift does.
    """
    half = advection / 2
    added = half / np.tanh(half / diffusion) - diffusion
    return np.where(half < 1e-3 * diffusion, half * half / (3 * diffusion), added)


def peclet_gain(coefficients: Coefficients, grid: Grid, density: Array) -> Array:
    """How much less diffusion the scheme adds on the next finer grid, where the mass lies.

    `density` is shaped (member, output, *cells), with an output for each of the coefficients'
    times, or any number if there is one time.
    """
    masses = np.abs(density * grid.volumes).reshape(*density.shape[:2], -1)

    def mean(values: Array, position: int) -> Array:
        if values.shape[position] > 1:
            values = (values[at(position, slice(1, None))] + values[at(position, slice(-1))]) / 2
        if math.prod(values.shape[2:]) == 1:
            return typed(masses.sum(axis=2) * values.reshape(values.shape[:2]).T)
        values = np.broadcast_to(values, (*values.shape[:2], *grid.shape)).swapaxes(0, 1)
        return typed(np.vecdot(masses, values.reshape(*values.shape[:2], -1)))

    added = [np.zeros(1), np.zeros(1)]
    for index, (axis, position) in enumerate(zip(grid.axes, grid.cell_axes, strict=True)):
        advection = np.abs(beside(coefficients.velocity[index], density)) * along(
            axis.spacing, position
        )
        advection, diffusion = (
            mean(advection, position),
            mean(coefficients.diffusion[index], position),
        )
        added = [
            a + added_diffusion(advection / k, diffusion)
            for a, k in zip(added, (1, 3), strict=True)
        ]
    gain = np.nan_to_num(added[0] / added[1], nan=SECOND_ORDER)
    return typed(np.clip(gain, FIRST_ORDER, SECOND_ORDER).min(axis=1))


def smooth_gain(fine: Array, grid: Grid, coarse: Array, coarser: Grid) -> Array:
    """The gain of a second-order scheme, as (member, 1), judged from two levels' smoothness.

    Third differences shrink 27-fold in a smooth density, ninefold at a kink and threefold at a
    jump. The error shrinks by about that factor to the power 2/3.
    """

    def roughness(density: Array, cells: Grid) -> Array:
        found = []
        for position in cells.cell_axes:
            values, volumes = density, cells.volumes[at(position, slice(1, -2))]
            for _ in range(3):
                values = values[at(position, slice(1, None))] - values[at(position, slice(-1))]
            found.append((np.abs(values) * volumes).sum(axis=cells.cell_axes))
        return typed(np.add(*found).reshape(len(density), -1).max(axis=1, keepdims=True))

    shrinkage = np.nan_to_num(roughness(coarse, coarser) / roughness(fine, grid))
    return typed(np.minimum(shrinkage ** (2 / 3), SECOND_ORDER))


def tail_floor(density: Array, other: Array, gain: float) -> Array:
    """For each output, the value below which a density's far tails are off by more than 2%.

    `other` is on the same cells, with `gain` times the error in its logarithm. An L1 error says
    nothing of the tails, but a small probability may rest on them alone.
    """
    ours = density.reshape(*density.shape[:2], -1)
    ratio, allowed = other.reshape(*other.shape[:2], -1) / ours, (1 + _TAIL_ERROR) ** (gain - 1)
    off = (ratio > allowed) | (ratio < 1 / allowed)
    off &= ours < _TAIL * ours.max(axis=2, keepdims=True)
    return typed((ours * off).max(axis=2))
