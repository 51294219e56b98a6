"""An answer between fixed walls, mapped back to the user's own x."""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from fpgpu.arrays import Array
from fpgpu.assembly.equation import Equation
from fpgpu.grid.axes import Axis, Grid
from fpgpu.grid.resampling import MASS_DEFECT
from fpgpu.mapping.frame import Frame
from fpgpu.mapping.moving_walls import STOP, STOPPING_AXIS
from fpgpu.quantities import declared as q
from fpgpu.quantities.flags import Flag, raise_flag
from fpgpu.quantities.quantity import Answer, Quantity, worst

_FEWEST_CELLS = 8  # Free: fewer reported cells than these between the walls warn,
_NOTABLE_MASS = 1e-3  # Free: while this share of the most mass is left.
_FINE_GOAL = 1e-3  # Free: below this accuracy, interpolation takes six points and not four.
_MOST_SCALING = 0.05  # Free: by which interpolated masses are scaled to their known sum
_MAPPED = (q.MASS, q.MEAN, q.VARIANCE, q.COVARIANCE, q.WALL_MASS, q.ABSORBED, q.OUTFLOW)
_ON_CELLS = (q.DENSITY, *q.CURRENTS, q.CELL_MEANS, q.TAIL_FLOOR)


class _Lines(NamedTuple):
    """A density along the axis that is mapped. Each array starts with (member, time, line)."""

    density: Array
    mass: Array
    of_means: Array
    areas: Array  # Of each line's faces


def from_reference(
    mapping: Frame, equation: Equation, answer: Answer, grid: Grid, goal: float, warns: bool
) -> Answer:
    """The answer of an equation in ξ, in x. Its density, if it has one, comes on the user's `grid`.

    `goal` is the accuracy. If it `warns`, it flags members that fall between the user's cells.
    """
    if q.MEAN not in answer:  # Odds, times and rates are the same in any frame.
        return answer
    timed = mapping.times.size > 0
    times = mapping.times[None] if timed else np.zeros((1, 1))
    fields = {each: np.asarray(answer[each]) for each in (*_MAPPED, *_ON_CELLS) if each in answer}
    fields = fields if timed else {quantity: each[:, None] for quantity, each in fields.items()}
    scope = equation.parameters((-1, 1)) | {"t": times}
    met = np.broadcast_to(times >= scope.get(STOP, np.inf), (len(equation.block), times.size))
    offsets = np.zeros((*met.shape, grid.ndim))
    lengths = np.ones(offsets.shape)
    too_few = np.zeros(met.shape, bool)
    errors = np.zeros(met.shape)
    axes = list(equation.grid.axes)
    for change in mapping.changes:
        index = change.axis
        motion = np.broadcast_arrays(times, *(each(scope) for each in change[:4]))[1:]
        offsets[..., index], lengths[..., index] = motion[:2]
        if q.DENSITY in fields:
            few, more = _onto_cells(fields, Grid(tuple(axes)), index, grid, motion, goal)
            too_few |= few
            errors += more
            axes[index] = grid.axes[index]
    _map_moments(fields, offsets, lengths)

    answer = dict(answer)
    if q.DENSITY in fields:
        most = max(np.abs(fields[each]).max() for each in (q.MASS, q.ABSORBED) if each in fields)
        notable = (np.abs(fields[q.MASS]) > _NOTABLE_MASS * most) & ~met
        answer[q.RESAMPLING_ERROR] = worst(np.where(met | (times == 0) & timed, 0, errors))
        raise_flag(answer, Flag.FEW_CELLS, (too_few & notable).any(axis=1) & warns)
    if mapping.meet:
        _absorb_the_rest(grid, fields, met, scope[STOPPING_AXIS])
    if q.DENSITY in fields:
        answer[q.LEAST_DENSITY] = fields[q.DENSITY].min(axis=(1, *grid.cell_axes))
    else:
        answer[q.LEAST_DENSITY] = answer[q.LEAST_DENSITY] / lengths.prod(axis=2).max(axis=1)
    return answer | (fields if timed else {name: each[:, 0] for name, each in fields.items()})


def _map_moments(fields: Answer, offsets: Array, lengths: Array) -> None:
    """Those two are (member, time, axis). A moment may have no last axis."""

    def like(quantity: Quantity, values: Array) -> Array:
        return values.reshape(*values.shape[:2], *fields[quantity].shape[2:])

    fields[q.MEAN] = like(q.MEAN, offsets) + like(q.MEAN, lengths) * fields[q.MEAN]
    fields[q.VARIANCE] = like(q.VARIANCE, lengths * lengths) * fields[q.VARIANCE]
    if q.COVARIANCE in fields:
        areas = lengths[..., q.pairs(lengths.shape[2])].prod(axis=-1)
        fields[q.COVARIANCE] = like(q.COVARIANCE, areas) * fields[q.COVARIANCE]


def _onto_cells(
    fields: Answer, source: Grid, index: int, target: Grid, motion: Sequence[Array], goal: float
) -> tuple[Array, Array]:
    """Resample the density and its currents along one axis.

    Returns where too few cells lie between the walls, and the density's error from resampling. Two
    orders of interpolation measure that.
    """
    inner = source.axes[index]
    axis = target.axes[index]
    position = source.cell_axes[index]
    offset, length, speed, stretching = (each[..., None, None] for each in motion)
    points = 6 if goal < _FINE_GOAL else 4
    edges = (axis.edges - offset) / length
    centres = (axis.centres - offset) / length
    between = (centres > inner.edges[0]) & (centres < inner.edges[-1])

    def lines(quantity: Quantity) -> Array:
        values = np.moveaxis(fields[quantity], position, -1)
        return values.reshape(*values.shape[:2], -1, values.shape[-1])

    def restore(quantity: Quantity, values: Array) -> None:
        across = np.delete(fields[quantity].shape[2:], index)
        fields[quantity] = np.moveaxis(values.reshape(*values.shape[:2], *across, -1), -1, position)

    density = lines(q.DENSITY)
    for at, current in enumerate(q.currents(source.ndim)):
        if current in fields and at == index:  # J = J̃ + u (a′ + L′ξ)
            carried = _values(density, inner.centres, edges, points) / length
            relative = _values(lines(current), inner.edges, edges, points)
            velocity = np.nan_to_num(speed + stretching * edges, posinf=0, neginf=0)
            slack = 1e-9 * inner.widths.min()
            within = (edges >= inner.edges[0] - slack) & (edges <= inner.edges[-1] + slack)
            restore(current, (relative + carried * velocity) * within)
        elif current in fields:
            restore(
                current, _values(lines(current), inner.centres, centres, points) * between / length
            )

    # The solver knows the whole mass better than its cells sum it.
    areas = source.face_areas(index).ravel()
    sizes = np.abs(density) @ inner.widths
    mass = density @ inner.widths
    mass = (
        mass + np.nan_to_num((fields[q.MASS] - mass @ areas) / (sizes @ areas))[..., None] * sizes
    )
    given = _Lines(density, mass, np.asarray(fields.get(q.CELL_MEANS, 0) > 0)[..., None], areas)
    masses, means = _cell_masses(goal, inner, given, edges, centres, points)
    higher = _cell_masses(goal, inner, given, edges, centres, points + 2, means)[0]
    errors = np.abs(higher - masses).sum(axis=-1) @ areas / (np.abs(masses).sum(axis=-1) @ areas)
    fields[q.CELL_MEANS] = means[..., 0]
    restore(q.DENSITY, masses / axis.widths)
    if q.TAIL_FLOOR in fields:
        fields[q.TAIL_FLOOR] = fields[q.TAIL_FLOOR] / motion[1]
    return np.asarray(between.sum(axis=(2, 3)) < _FEWEST_CELLS), errors


def _values(values: Array, nodes: Array, places: Array, points: int) -> Array:
    """Interpolate along the last axis, at `places` that may differ from row to row."""
    count = min(points, len(nodes))
    places = np.clip(places, 2 * nodes[0] - nodes[1], 2 * nodes[-1] - nodes[-2])
    first = np.clip(np.searchsorted(nodes, places) - count // 2, 0, len(nodes) - count)
    differences = [values]  # Newton's form, which needs no weights for each place
    for k in range(1, count):
        differences.append(np.diff(differences[-1]) / (nodes[k:] - nodes[:-k]))
    rows = np.arange(values[..., 0].size).reshape(*values.shape[:-1], 1)
    interpolated = np.zeros(1)
    for k, each in reversed(list(enumerate(differences))):
        interpolated = interpolated * (places - nodes[first + k]) + each.take(
            first + rows * each.shape[-1]
        )
    return interpolated


def _cell_masses(
    goal: float,
    inner: Axis,
    lines: _Lines,
    edges: Array,
    centres: Array,
    points: int,
    means: Array | None = None,
) -> tuple[Array, Array]:
    """The mass in each reported cell, and at which outputs that is no centre value times a width.

    A cell that a wall cuts holds the mass that is in it, unless the density vanishes at that wall.
    """
    (density, mass, of_means, areas) = lines
    (lo, hi) = inner.edges[[0, -1]]
    masses = _values(density, inner.centres, centres, points) * np.diff(edges)
    masses *= (centres > lo) & (centres < hi)
    floor = np.where(density.min(axis=(2, 3), keepdims=True) < 0, -np.inf, 0)
    masses = np.maximum(masses, floor)

    @cache
    def exact() -> Array:  # It costs more than all else here, and is often not needed.
        return np.maximum(_integrals(lines, inner, np.clip(edges, lo, hi), points), floor)

    for wall, end in zip(inner.walls, (lo, hi), strict=True):
        if wall.feeds or not wall.vanishes:
            margin = 1e-9 * np.diff(edges)
            masses = np.where(
                (edges[..., :-1] < end - margin) & (edges[..., 1:] > end + margin), exact(), masses
            )
    summed = masses.sum(axis=-1)
    size = q.l1_norm(density, inner.widths)
    defect = np.nan_to_num(np.abs(summed - mass) / size)
    masses *= np.where(
        (defect <= goal / 2) & (summed > 0) & (floor[..., 0] == 0), mass / summed, 1
    )[..., None]
    if means is None:
        means = ((defect * size) @ areas > MASS_DEFECT * (size @ areas))[..., None] | of_means
    return np.where(means[..., None], exact(), masses) if means.any() else masses, means


def _integrals(lines: _Lines, inner: Axis, edges: Array, points: int) -> Array:
    """The mass between `edges`, by interpolating the mass below each face."""
    density = lines.density
    nodes, weights = np.polynomial.legendre.leggauss(points // 2)
    places = inner.centres + nodes[:, None] * inner.widths / 2
    values = [_values(density, inner.centres, each, points) for each in places]
    means = np.tensordot(weights / 2, values, 1)
    # Interpolation must not turn the sign, as it would beside a jump.
    given = lines.of_means[..., None] | (means * density <= 0)
    masses = np.where(given, density, means) * inner.widths
    below = np.concatenate([0 * density[..., :1], np.cumsum(masses, axis=-1)], -1)
    smooth = _values(below, inner.edges, edges, points)
    cells = np.clip(np.searchsorted(inner.edges, edges) - 1, 0, inner.cells - 1)
    cells = np.broadcast_to(cells, smooth.shape)
    around = [
        np.take_along_axis(
            np.broadcast_to(below, (*smooth.shape[:-1], inner.cells + 1)), cells + k, -1
        )
        for k in (0, 1)
    ]
    integrals = np.diff(np.clip(smooth, np.minimum(*around), np.maximum(*around)))
    # The sum is the solver's own, unless signs cancel in it.
    factor = lines.mass / below[..., -1]
    return np.asarray(
        integrals * np.where(np.abs(factor - 1) < _MOST_SCALING, factor, 1)[..., None]
    )


def _absorb_the_rest(grid: Grid, fields: Answer, met: Array, axis: Array) -> None:
    """Walls that have met take what is left: those that leak in equal shares, or else both."""
    have_met = np.arange(len(grid.exits)) // 2 == axis
    takes = have_met & np.array([wall.leaks and not wall.returns for wall in grid.exits])
    takes = np.where(takes.any(axis=1, keepdims=True), takes, have_met)
    shares = (takes / takes.sum(axis=1, keepdims=True))[:, None]
    fields[q.ABSORBED] = fields.get(q.ABSORBED, 0) + (met * fields[q.MASS])[..., None] * shares
    moments = (q.MEAN, q.VARIANCE, q.COVARIANCE)
    for name in {q.MASS, q.WALL_MASS, q.OUTFLOW, q.DENSITY, *q.CURRENTS, *moments} & set(fields):
        mask = met.reshape(*met.shape, *[1] * (fields[name].ndim - 2))
        fields[name] = np.where(mask, np.nan if name in moments else 0, fields[name])
