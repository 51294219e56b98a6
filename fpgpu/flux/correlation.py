"""Correlated noise in the plane.

With D_xy = ρ σ_x σ_y/2, the flux along x gains −∂(D_xy u)/∂y, and that along y likewise. Divided by
u, that is one more velocity. So the stencil keeps its five points, and a solve its sign.
"""

import dataclasses
from functools import partial

import numpy as np

from fpgpu.arrays import Array, along, at, typed
from fpgpu.flux.coefficients import Coefficients
from fpgpu.flux.corrected import STEEPEST, Slopes, bernoulli, flux_factor, slopes
from fpgpu.grid.axes import Axis, Grid


def sides(values: Array, position: int) -> tuple[Array, Array]:
    """Values on the faces of an axis, as those below and above each cell."""
    if values.shape[position] == 1:
        return values, values
    return values[at(position, slice(-1))], values[at(position, slice(1, None))]


def _face_ratios(profile: Slopes, axis: Axis, position: int) -> tuple[Array, Array]:
    """u on the lower and the upper face of each cell, over u in it.

    u_face = u_below · B(−d) · exp(−(c_below + c_above)/12), whose differences are exact for an
    exponential. Both cells see the same face value, so the cross flux sums to zero over a section.
    """
    shape = np.exp((profile.bend_below + profile.bend_above) / -12)
    for wall, end in zip(axis.walls, (0, -1), strict=True):
        if wall.vanishes:
            shape[at(position, end)] = 0
    from_above = bernoulli(profile.rise)
    return (
        sides(shape * from_above, position)[0],
        sides(shape * (from_above + profile.rise), position)[1],
    )


def _between_cells(values: Array, lean: Array, axis: Axis, position: int) -> Array:
    """On each face, a mean of the cells beside it, in which the upper one has the share `lean`."""
    ends = [values[at(position, slice(1))], values[at(position, slice(-1, None))]]
    first, last = ends[::-1] if axis.periodic else ends
    below, above = sides(np.concatenate([first, values, last], position), position)
    return typed(below + lean * (above - below))


def with_cross_flux(coefficients: Coefficients, grid: Grid, logs: Array) -> Coefficients:
    """The coefficients with the cross flux of the density exp(logs) in their velocities."""
    velocities = []
    along_axes = [*map(partial(slopes, logs), grid.axes, grid.cell_axes)]
    for index, cross in enumerate(coefficients.cross):
        across = grid.axes[1 - index]
        position = grid.cell_axes[1 - index]
        (cross_below, cross_above) = sides(cross, position)
        (below, above) = _face_ratios(along_axes[1 - index], across, position)
        # An even mean where u is smooth. Beside a steep flank, the full cell alone counts.
        steepness = along_axes[index].rise / STEEPEST
        lean = (1 + steepness * steepness * steepness) / 2
        own = lean, grid.axes[index], grid.cell_axes[index]
        if cross.shape[grid.cell_axes[index]] == 1:
            fall = _between_cells(cross_below * below - cross_above * above, *own)
        else:
            fall = cross_below * _between_cells(below, *own)
            fall -= cross_above * _between_cells(above, *own)
        fall /= along(across.widths.astype(logs.dtype), position)
        velocities.append(coefficients.velocity[index] + fall)
    return dataclasses.replace(coefficients, velocity=tuple(velocities), cross=())


def frozen_at(coefficients: Coefficients, grid: Grid, logs: Array) -> Coefficients:
    """The linear equation that has the same flux as this one at the density exp(logs)."""
    terms = with_cross_flux(coefficients, grid, logs) if coefficients.cross else coefficients
    if not terms.corrected:
        return terms
    axes = zip(terms.velocity, terms.diffusion, grid.axes, grid.cell_axes, strict=True)
    factors = [flux_factor(v, d, logs, axis, position) for v, d, axis, position in axes]
    velocity, diffusion = (
        tuple(map(np.multiply, each, factors)) for each in (terms.velocity, terms.diffusion)
    )
    return dataclasses.replace(terms, velocity=velocity, diffusion=diffusion, corrected=False)
