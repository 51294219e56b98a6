"""The equation sampled on a grid: all that a backend learns about a problem."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fpgpu.arrays import Array, along, at
from fpgpu.discretization.grid import Axis, Grid

_NOISE_JUMP = 4  # D that grows by this factor from one centre to the next is taken to jump.


@dataclass(frozen=True)
class Coefficients:
    """The flux velocity·u − diffusion·∂u on the faces of each axis, and loss and source in cells.

    Arrays are shaped (time, member, *cells), with length 1 on any axis along which they are
    constant. A sweep over σ thus costs one row of velocities and one diffusion per member.
    The source is a mass per cell and unit time. `walls` holds the arguments of each wall.
    """

    velocity: tuple[Array, ...]
    diffusion: tuple[Array, ...]
    walls: tuple[tuple[Array, ...], ...]
    loss: Array | None = None
    source: Array | None = None

    @property
    def rates_vary(self) -> bool:
        """Whether each step needs its own operator."""
        parts = (*self.velocity, *self.diffusion, *sum(self.walls, ()), self.loss)
        return any(part is not None and len(part) > 1 for part in parts)

    def map(self, function: Callable[[Array], Array]) -> "Coefficients":
        """Apply `function` to every array."""
        return Coefficients(
            tuple(map(function, self.velocity)),
            tuple(map(function, self.diffusion)),
            tuple(tuple(map(function, arguments)) for arguments in self.walls),
            None if self.loss is None else function(self.loss),
            None if self.source is None else function(self.source),
        )

    def at_step(self, step: int) -> "Coefficients":
        """The arrays for one time, without the time axis."""
        return self.map(lambda values: values[step if len(values) > 1 else 0])

    def coarsened(self, grid: Grid, xp: Any) -> "Coefficients":
        """The same operator on the coarse grid, whose faces are every third fine face."""

        def shrink(values: Array, face_axis: int | None) -> Array:
            for position, axis in zip(grid.cell_axes, grid.axes, strict=True):
                if values.shape[position] > 1 and position == face_axis:
                    values = values[at(position, xp.asarray(axis.coarse_faces))]
            for position, axis in zip(grid.cell_axes, grid.axes, strict=True):
                if values.shape[position] > 1 and position != face_axis:
                    values = _middle_cells(values, axis, position, xp)
            return values

        return Coefficients(
            tuple(map(shrink, self.velocity, grid.cell_axes)),
            tuple(map(shrink, self.diffusion, grid.cell_axes)),
            self.walls,
            None if self.loss is None else shrink(self.loss, None),
        )


def _middle_cells(values: Array, axis: Axis, position: int, xp: Any) -> Array:
    """The mean of the first, middle and last fine cell in each coarse cell."""
    first, last = axis.coarse_faces[:-1], axis.coarse_faces[1:] - 1
    picks = [
        values[at(position, xp.asarray(cells))] for cells in (first, (first + last) // 2, last)
    ]
    mean: Array = (picks[0] + picks[1] + picks[2]) / 3
    return mean


def face_coefficients(
    drift: Array, diffusion: Array, slope_share: float, axis: Axis, position: int
) -> tuple[Array, Array]:
    """Velocity and diffusion on the faces, from the drift there and D on the axis's nodes.

    The flux is (f − slope_share·D′) u − D u′. With the logarithmic mean of D on a face,
    Chang–Cooper is exact for a linear D, also one that vanishes at a wall.
    """
    if diffusion.shape[position] == 1:
        return drift, diffusion
    below, above = diffusion[at(position, slice(-1))], diffusion[at(position, slice(1, None))]
    spacing = along(axis.spacing, position)
    velocity = drift - slope_share * (above - below) / spacing
    mean = _logarithmic_mean(below, above)
    if slope_share == 0:
        return velocity, mean

    # Where the noise jumps up from next to nothing, its slope would block a drift that in truth
    # carries mass straight across. There the two fluxes are added instead of their velocities.
    least = np.minimum(below, above)
    blocked = np.maximum(below, above) > _NOISE_JUMP * least
    if not axis.periodic:
        blocked[at(position, [0, -1])] = False
    if blocked.any():
        blocked = blocked & (np.abs(drift) * spacing > least)
        forward = np.maximum(drift, 0) * spacing + slope_share * below + (1 - slope_share) * mean
        backward = np.maximum(-drift, 0) * spacing + slope_share * above + (1 - slope_share) * mean
        mean = np.where(blocked, _logarithmic_mean(forward, backward), mean)
    return velocity, mean


def _logarithmic_mean(a: Array, b: Array) -> Array:
    """(a − b)/log(a/b), which is h/∫dx/D for a D that is linear between a and b."""
    low, gap = np.minimum(a, b), np.abs(a - b)
    with np.errstate(all="ignore"):
        return np.where(gap > 0, gap / np.log1p(gap / low), low)
