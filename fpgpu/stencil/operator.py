"""The equation on nodes as a linear system for the masses M = H m.

It is the weak form, H dm/dt = Qᵀ(drift·m) − A(diffusion·m), in which a wall reflects unless a term
says otherwise. An open wall gets Nitsche's terms, with the density on it eliminated as
`Wall.exit_speed` describes (Juntunen and Stenberg, Mathematics of Computation 78, 2009).
"""

import math
from typing import Any

import numpy as np

from fpgpu.arrays import Array, along, at, typed
from fpgpu.assembly.equation import Equation
from fpgpu.flux.banded import Banded, Flow, LinearSystem
from fpgpu.grid.axes import ADDED, LOST, Grid
from fpgpu.grid.differences import CLOSURE, along_diagonal, penalty, stiffness_at_wall
from fpgpu.stencil.fields import Fields, node_axes
from fpgpu.stencil.matrix import Factor, Sum

# Measured: of the speed. Upwinding of order five has 1/60, and smears more.
_DAMPING = 1 / 400
_DAMPED_PECLET = 4.0  # Free: below this, the noise damps a sawtooth by itself.
_SMOOTHING = 3.0  # Free: in nodes, over which the size of the drift is rounded off at its zeros
_LAYER_PECLET = (1.0, 2.0)  # Free: over this range a layer at a wall becomes a heap on its node.
_STRONG_CORRELATION = 0.92  # Free: below this, the diagonal saves less than it costs to build.
_FADING = 0.12  # Free: it fades out over this share of an axis.
_STIFFNESS = 272 / 45  # Derived: the spectral radius of the curvature away from walls,
_SPEED = 1.586  # Derived: that of the slope,
_SIXTH_DIFFERENCE = 64  # Derived: and that of the damping
_WALL_DAMPING = 3.2  # Derived: the reciprocal of the least weight, which lies on a wall


def linear_system(equation: Equation, fields: Fields, time: float) -> LinearSystem:
    """At the time of the `fields`."""
    grid = equation.grid
    shape = (len(equation.block), *grid.shape)
    terms = Sum(shape, tuple(axis.periodic for axis in grid.axes))
    depths = np.zeros(shape)
    heights = np.zeros(shape)
    for index, (axis, position) in enumerate(zip(grid.axes, grid.cell_axes, strict=True)):
        drift, diffusion = (each[index] for each in (fields.drifts, fields.diffusions))
        damping, squeeze = _damping(drift, diffusion, position)
        stiffness = np.full(axis.cells, _STIFFNESS)
        for wall in () if axis.periodic else (2 * index, 2 * index + 1):
            leaks = grid.walls[wall].leaks
            stiffness[_slab(wall)] = stiffness_at_wall(leaks)
            if not leaks:
                free = _free_share(drift, diffusion, wall, position, axis.cells)
                drift = drift * free
                damping = damping * free
            on_wall = at(position, -(wall % 2))
            depths[on_wall] += (
                _WALL_DAMPING * np.broadcast_to(np.abs(drift), shape)[on_wall] * leaks
            )
        terms.add(drift, Factor(index, "transport"))
        terms.add(diffusion, Factor(index, "spreading"))
        terms.add(damping, Factor(index, "damping"))
        depths += along(stiffness, position) * diffusion + _SIXTH_DIFFERENCE * damping + squeeze
        heights += _SPEED * np.abs(drift)
    if fields.cross is not None:
        terms.add(-fields.cross, Factor(0, "transport"), Factor(1, "slope"))
        terms.add(-fields.cross, Factor(0, "slope"), Factor(1, "transport"))
        depths += _SPEED * np.abs(fields.cross)
        _turn_toward_diagonal(terms, grid, fields.cross, math.prod(fields.diffusions))
    flows = []
    growth = 0.0
    if fields.loss is not None:
        terms.add(-fields.loss)
        flows.append(Flow(LOST, (...,), fields.loss))
        depths += np.maximum(fields.loss, 0)
        growth = max(-float(fields.loss.min()), 0.0)
    given = np.zeros((shape[0], grid.flows))
    source = equation.source(np.array([time]))
    if source is not None:
        source = source[0] + np.zeros(shape)
        given[:, ADDED] = source.sum(axis=grid.cell_axes)
    for wall, kind in enumerate(grid.walls):
        if kind.leaks or kind.feeds:
            flow, feed = _open_wall(equation, fields, time, wall, terms)
            flows += [flow] if flow else []
            if feed is not None:
                source = feed + (np.zeros(shape) if source is None else source)
                given[:, wall] = -feed.sum(axis=grid.cell_axes)
    matrix = Banded(*terms.finished(), depths, heights, growth)
    return LinearSystem(matrix, source, tuple(flows), given)


def _turn_toward_diagonal(terms: Sum, grid: Grid, cross: Array, product: Array | int) -> None:
    """Take the cross term along the nodes' diagonal, as far as the correlation is near ±1.

    Two slopes differ from a curvature by a little, which would swamp the noise across a ridge.
    """
    share = np.nan_to_num(cross * cross / product)
    if share.max() < _STRONG_CORRELATION**2:
        return
    for axis, position in zip(grid.axes, grid.cell_axes, strict=True):
        if not axis.periodic:  # Beside a wall it would not be stable.
            inward = np.sin(np.linspace(0, np.pi, axis.cells)) / (np.pi * _FADING)
            share = share * along(-np.expm1(-(inward**6)), position)
    weights = -np.abs(cross) * share, cross * share
    for kind, table, field in zip(("even", "odd"), along_diagonal(), weights, strict=True):
        for p, q in np.argwhere(table).tolist():
            terms.add(table[p, q] * field, Factor(0, kind, power=p), Factor(1, kind, power=q))


def _slab(wall: int) -> slice:
    return slice(-CLOSURE, None) if wall % 2 else slice(CLOSURE)


def _on_wall(field: Array, wall: int, position: int) -> Array:
    return typed(field[at(position, [-(wall % 2)])])


def _damping(drift: Array, diffusion: Array, position: int) -> tuple[Array, Array]:
    """The weight of the sixth difference, which is smooth, and how quickly the drift squeezes."""
    squeeze = np.abs(np.gradient(drift, axis=position)) if drift.shape[position] > 1 else 0 * drift
    square = drift * drift + (_SMOOTHING * squeeze) ** 2
    speed = np.sqrt(square + (_DAMPED_PECLET * diffusion) ** 2)
    return _DAMPING * square / np.where(speed > 0, speed, 1), squeeze


def _free_share(drift: Array, diffusion: Array, wall: int, position: int, count: int) -> Array:
    """1, but on a wall that holds what the drift presses against it.

    The nodes cannot resolve so thin a layer. If its mass went on drifting, it would start waves.
    """
    outward = _on_wall(drift, wall, position) * (1 if wall % 2 else -1)
    peclet = np.nan_to_num(outward / _on_wall(diffusion, wall, position), posinf=np.inf)
    held = np.interp(peclet, _LAYER_PECLET, (0, 1))
    return typed(1 - held * along(np.arange(count) == (count - 1) * (wall % 2), position))


def _open_wall(
    equation: Equation, fields: Fields, time: float, wall: int, terms: Sum
) -> tuple[Flow | None, Array | None]:
    """Add a wall's terms. Returns its outflow, and the masses that it feeds in unit time.

    The flux into it is outward − inward·m_wall, where outward = pull·m − ∂(diffusion·m).
    """
    grid = equation.grid
    kind = grid.walls[wall]
    index, upper = divmod(wall, 2)
    position = grid.cell_axes[index]
    axes = node_axes(equation)
    line = axes[index].differences
    value, slope = (along(each[:: -1 if upper else 1], position) for each in line[-2:])
    diffusion = fields.diffusions[index]
    beside = _on_wall(diffusion, wall, position)
    toward = _on_wall(fields.drifts[index], wall, position) * (1 if upper else -1)
    pull = penalty() * beside + np.maximum(toward, 0)
    inward = penalty() * beside - np.minimum(toward, 0)
    step = axes[index].steps[-upper]
    areas = grid.face_areas(index)
    scale: Any = {"speed": 1 / step, "density": step, "flux": 1.0}[kind.quantity]
    arguments = [each[0] * scale for each in equation.walls(np.array([time]))[wall]]
    flow = feed = None
    if kind.leaks:
        share = kind.exit_speed(np.ones_like(inward), inward, *arguments)
        kept = beside * (1 - share) / np.where(inward > 0, inward, 1)
        terms.add(-share * pull, Factor(index, ("value", "value"), upper))
        terms.add(share * diffusion, Factor(index, ("value", "slope"), upper))
        terms.add(beside - kept * pull, Factor(index, ("slope", "value"), upper))
        if not kind.vanishes:
            terms.add(kept * diffusion, Factor(index, ("slope", "slope"), upper))
        rates = share * (pull * value - diffusion * slope) / along(line.weights, position)
        cells = at(position, _slab(wall))
        flow = Flow(wall, cells, rates[cells])
    if kind.feeds:
        held = kind.density(0 * beside, *arguments)
        feed = (value * kind.feed(inward, *arguments) - slope * beside * held) * areas
    return flow, feed


def fluxes(equation: Equation, fields: Fields, density: Array) -> list[Array]:
    """The flux along each axis, on the nodes. The density is (member, *nodes)."""
    axes = node_axes(equation)
    positions = equation.grid.cell_axes
    steps = [along(axis.steps, position) for axis, position in zip(axes, positions, strict=True)]
    volumes = math.prod(steps)
    masses = density * volumes

    def slope(values: Array, index: int) -> Array:
        line = axes[index].differences
        lines = values.swapaxes(positions[index], -1) @ (line.skew.T / line.weights)
        return typed(lines.swapaxes(positions[index], -1))

    found = []
    for index, (drift, diffusion) in enumerate(zip(fields.drifts, fields.diffusions, strict=True)):
        flux = drift * masses - slope(diffusion * masses, index)
        if fields.cross is not None:
            flux -= slope(fields.cross * masses, 1 - index)
        found.append(flux * (steps[index] / volumes))
    return found
