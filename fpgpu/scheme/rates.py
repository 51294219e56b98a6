"""Chang–Cooper fluxes, as the rates at which mass jumps between cells."""

from dataclasses import dataclass

import numpy as np

from fpgpu.arrays import Array
from fpgpu.scheme.coefficients import Coefficients
from fpgpu.scheme.grid import Axis, Grid, along, at


def face_speeds(velocity: Array, conductance: Array) -> tuple[Array, Array]:
    """The speeds (forward, backward) in flux = forward·u_below − backward·u_above.

    With w = velocity/conductance and B(w) = w/(exp(w) − 1), they are conductance·B(∓w).
    Since B(−w) = B(w) + w, one exponential gives both, and no step subtracts. A conductance
    of zero gives upwinding.
    """
    speed = np.abs(velocity)
    with np.errstate(all="ignore"):
        peclet = speed / conductance
        against = np.where(peclet > 1e-17, speed / np.expm1(peclet), conductance)
    return against + np.maximum(velocity, 0), against - np.minimum(velocity, 0)


def assemble(velocity: Array, diffusion: Array, axis: Axis, position: int) -> tuple[Array, Array]:
    """The rates (down, up) at which each cell loses mass through its two faces on one axis."""

    def geometry(values: Array) -> Array:
        return along(values.astype(velocity.dtype, copy=False), position)

    forward, backward = face_speeds(velocity, diffusion / geometry(axis.spacing))
    down_scale, up_scale = axis.rate_scales
    return (
        backward[at(position, slice(-1))] * geometry(down_scale),
        forward[at(position, slice(1, None))] * geometry(up_scale),
    )


def currents(coefficients: Coefficients, grid: Grid, density: Array) -> list[Array]:
    """The flux through every face, for each axis."""
    fluxes = []
    for index, (position, axis) in enumerate(zip(grid.cell_axes, grid.axes, strict=True)):
        conductance = coefficients.diffusion[index] / along(axis.spacing, position)
        forward, backward = face_speeds(coefficients.velocity[index], conductance)
        beyond = [density[at(position, [end])] * axis.periodic for end in (-1, 0)]
        padded = np.concatenate([beyond[0], density, beyond[1]], axis=position)
        flux = forward * padded[at(position, slice(-1))]
        flux -= backward * padded[at(position, slice(1, None))]
        flux *= along(axis.open, position)
        fluxes.append(flux.astype(density.dtype, copy=False))
    return fluxes


@dataclass(frozen=True)
class System:
    """The equations (sink + outflow)·x − inflow from neighbours = b.

    `sink` is the matrix's column sum. Keeping it apart from the rates lets every
    elimination build its pivots by addition, which conserves mass at any step size.
    """

    down: tuple[Array, ...]
    up: tuple[Array, ...]
    sink: Array

    @property
    def cell_axes(self) -> tuple[int, ...]:
        """Where the cell axes lie, counted from the end."""
        return tuple(range(-len(self.up), 0))

    def diagonal(self) -> Array:
        """Each cell's total outflow."""
        total = self.sink + self.down[0]
        for rates in (*self.down[1:], *self.up):
            total += rates
        return total


@dataclass(frozen=True)
class Rates:
    """Jumps between cells, and the ways out of the domain.

    `exits` holds the rates into each wall from the cells along it, and `leak` is each
    cell's total rate of leaving, by a wall or by `loss`.
    """

    down: tuple[Array, ...]
    up: tuple[Array, ...]
    exits: tuple[Array, ...]
    loss: Array | None
    leak: Array

    def system(self, shift: float) -> System:
        """The system (shift − L) x = b, where L generates the jumps."""
        return System(self.down, self.up, self.leak + shift)
