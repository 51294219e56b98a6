"""The Chang–Cooper flux, as the rates at which mass jumps between cells.

Chang and Cooper (1970), and section 3 of Butt (2020). Scharfetter and Gummel (1969) found the
same flux for semiconductors.
"""

from typing import Any

import numpy as np

from fpgpu.arrays import Array, along, at, typed
from fpgpu.flux.coefficients import Coefficients
from fpgpu.grid.axes import Axis, Grid

# Derived: below this Péclet number w/(eʷ − 1) is 1 to rounding, and at 0 it would be 0/0.
LEAST_PECLET = 1e-17


def face_speeds(velocity: Array, conductance: Array, xp: Any = np) -> tuple[Array, Array]:
    """The speeds (forward, backward) in flux = forward·u_below − backward·u_above.

    The conductance is D/h. With the Péclet number w = velocity/conductance and the Bernoulli
    function B(w) = w/(eʷ − 1), the speeds are conductance·B(∓w). Since B(−w) = B(w) + w, one
    exponential gives both, and no step subtracts. A conductance of zero gives upwinding.
    """
    speed = xp.abs(velocity)
    with np.errstate(all="ignore"):
        peclet = speed / conductance
        against = xp.where(peclet > LEAST_PECLET, speed / xp.expm1(peclet), conductance)
    return against + xp.maximum(velocity, 0), against - xp.minimum(velocity, 0)


def jump_rates(velocity: Array, diffusion: Array, axis: Axis, position: int) -> tuple[Array, Array]:
    """The rates (down, up) at which each cell's mass jumps to its two neighbours on one axis."""

    def geometry(values: Array) -> Array:
        return along(values.astype(velocity.dtype, copy=False), position)

    forward, backward = face_speeds(velocity, diffusion / geometry(axis.spacing))
    down_scale, up_scale = axis.rate_scales
    return (
        backward[at(position, slice(-1))] * geometry(down_scale),
        forward[at(position, slice(1, None))] * geometry(up_scale),
    )


def _wall_speeds(
    coefficients: Coefficients, axis: Axis, index: int, position: int, xp: Any
) -> tuple[Array, Array]:
    """The `face_speeds` on the first and the last face of an axis."""
    velocity, diffusion = (
        each[index][at(position, np.s_[:: max(each[index].shape[position] - 1, 1)])]
        for each in (coefficients.velocity, coefficients.diffusion)
    )
    spacing = xp.asarray(axis.spacing[:: axis.cells].astype(velocity.dtype))
    return face_speeds(velocity, diffusion / along(spacing, position), xp)


def wall_rates(
    coefficients: Coefficients, grid: Grid, xp: Any = np
) -> tuple[list[Array | None], list[Array | None]]:
    """For the cells along each wall: their rates of leaving by it, and the mass that it feeds them.

    Each is None if there is none, and leaves the wall's own axis out of its shape.
    """
    exits, feeds = (list[Array | None]([None] * len(grid.walls)) for _ in range(2))
    speeds: dict[int, tuple[Array, Array]] = {}
    for index, wall in enumerate(grid.walls):
        if not (wall.leaks or wall.feeds):
            continue
        axis, position, end = grid.beside(index)
        if position not in speeds:
            speeds[position] = _wall_speeds(coefficients, axis, index // 2, position, xp)
        up, down = (each[at(position, end)] for each in speeds[position])
        outward, inward = (up, down) if end else (down, up)
        arguments = [each[at(position, 0)] for each in coefficients.walls[index]]
        if wall.leaks:
            exits[index] = wall.exit_speed(outward, inward, *arguments) * float(
                1 / axis.widths[end]
            )
        if wall.feeds:
            feeds[index] = flux = wall.feed(inward, *arguments)
            if grid.ndim > 1:
                feeds[index] = flux * xp.asarray(grid.wall_areas(index).astype(flux.dtype))
        if cuts := coefficients.cuts:
            scale, room = (each[at(position, end)] for each in (cuts.scales[index], cuts.room))
            exits[index] = None if (rate := exits[index]) is None else rate * scale
            feeds[index] = None if (feed := feeds[index]) is None else feed * scale * room
    return exits, feeds


def currents(
    coefficients: Coefficients,
    grid: Grid,
    density: Array,
    closed_at_rest: bool = False,
    stride: int = 1,
) -> list[Array]:
    """For each axis, the flux through every `stride`-th face, from wall to wall."""
    fluxes = []
    for index, (position, axis) in enumerate(zip(grid.cell_axes, grid.axes, strict=True)):
        faces = at(position, np.s_[::stride])
        conductance = coefficients.diffusion[index][faces] / along(axis.spacing[::stride], position)
        forward, backward = face_speeds(coefficients.velocity[index][faces], conductance)
        sinking = rising = density
        if cuts := coefficients.cuts:
            sinking, rising = (density * cuts.scales[2 * index + upper] for upper in (0, 1))
        below = [rising[at(position, each)] for each in (np.s_[-1:], np.s_[stride - 1 :: stride])]
        above = [sinking[at(position, each)] for each in (np.s_[::stride], np.s_[:1])]
        flux = forward * np.concatenate(below, axis=position)
        returning = backward * np.concatenate(above, axis=position)
        traffic = flux + returning if closed_at_rest else None
        flux -= returning
        if traffic is not None:
            flux = _same_through_all_sections(flux, traffic, grid, index)
        fluxes.append(flux.astype(density.dtype, copy=False))
    for index, (rate, feed) in enumerate(zip(*wall_rates(coefficients, grid), strict=True)):
        axis, position, end = grid.beside(index)
        if not axis.periodic:
            outflow = (0.0 if rate is None else rate * axis.widths[end]) * density[
                at(position, end)
            ]
            if feed is not None:
                outflow = outflow - feed / grid.wall_areas(index)
            fluxes[index // 2][at(position, end)] = outflow if end else 0.0 - outflow
    return fluxes


def _same_through_all_sections(flux: Array, traffic: Array, grid: Grid, index: int) -> Array:
    """At rest the same net flux crosses every section of an axis, and between walls none does.

    In a well it is the difference of two large one-way fluxes, and a tiny one is lost to rounding.
    So it is taken from the section with the least traffic, and the others are brought into line.
    """
    position = grid.cell_axes[index]
    ring = grid.axes[index].periodic
    net = flux
    through = traffic
    if grid.ndim > 1:
        across = tuple(grid.cell_axes[other] for other in grid.others(index))
        areas = grid.face_areas(index)
        net, through = ((each * areas).sum(across, keepdims=True) for each in (flux, traffic))
    quietest = through.argmin(axis=position, keepdims=True)
    true = np.take_along_axis(net, quietest, position) * ring
    if grid.ndim == 1:
        return np.broadcast_to(true, flux.shape).copy()
    share = np.divide(traffic, through, out=np.zeros(traffic.shape), where=through > 0)
    return typed((flux - net * share) + true * share)
