"""The flux's velocity and diffusion on the faces of one axis.

Where the drift and the noise are smooth, they are sampled, as in the paper. Where they are rough,
the stretch between two centres is cut into thin panels, each with its own Chang–Cooper flux. The
points between them are then eliminated, as the exact cycle eliminates cells. So a barrier thinner
than a cell has its true resistance, and a well its true capacity.
"""

from typing import NamedTuple

import numpy as np

from fpgpu.arrays import Array
from fpgpu.flux.chang_cooper import face_speeds
from fpgpu.grid.axes import Axis
from fpgpu.model.coefficient import Coefficient
from fpgpu.quadrature import feller
from fpgpu.quadrature.panels import (
    Integrands,
    Panels,
    batches,
    cell_variation,
    cut_evenly,
    run_starts,
    widened,
)

_NOISE_JUMP = 4  # Free: D that changes by this factor from one centre to the next is rough.
_SEAM_JUMP = 1e-6  # Free: a term on a ring jumps at the seam if its ends differ by this share.
# Derived: speeds stay above this and capacities below its reciprocal, so that products are finite.
_TINY = 1e-140
_NO_SPEED = 1e-130  # Derived: a speed below this has only that floor in it.
_LEAST_NOISE = 1e-100  # Free: a smaller diffusion counts as none.
_LARGEST_PECLET = 1e6  # Free: of a thin panel
# Free: thin panels in each smooth one. They shrink with the cells, so that refining sees their
# error.
_PARTS = 27
_MOST_PARTS = 243  # Free: the most that they become
_MOST_THIN_PANELS = 2**19  # Free: in all, at once
_MOST_DIP_CUTS = 8  # Free: how often a panel is cut in four where the noise dips
_MOST_DIP_PANELS = 2**13  # Free: more panels than these hold waves, which refining must resolve.
_INSET = 1e-7  # Free: the noise is looked at this share of a panel inside its ends.
_DEEPEST_DIP = 1e-10  # Free: a D that falls to this share within a panel has a zero there.
_SPAN = 1.5  # Free: near a point, a potential is differenced over this factor in distance.
_LEAST_FALL = 1e-5  # Free: a fall below this share of D is regular, and may be only rounding.


class Face(NamedTuple):
    """The terms of one axis. The flux is (drift − slope_share·D′) u − D u′, with D = noise²/2."""

    drift: Coefficient
    noise: Coefficient
    slope_share: float
    potential: Coefficient | None  # It adds −U′ to the drift, or with a temperature −D U′/kT.
    temperature: Coefficient | None

    @property
    def terms(self) -> list[Coefficient]:
        """Those that there are."""
        return [self.drift, self.noise, *filter(None, (self.potential, self.temperature))]

    def fall(self, lines: Integrands, rows: Array, lo: Array, hi: Array, diffusion: Array) -> Array:
        """The integral from `lo` to `hi` of the drift that the potential adds."""
        assert self.potential is not None
        fall = lines.values(self.potential, rows, [lo]) - lines.values(self.potential, rows, [hi])
        if self.temperature is None:
            return np.asarray(fall)
        return np.asarray(fall * diffusion / lines.values(self.temperature, rows, [lo]))

    def boundary_class(
        self, lines: Integrands, rows: Array, point: Array, width: Array
    ) -> feller.BoundaryClass:
        """Feller's test at a point, on the side to which the cell width `width` points."""

        def noise(x: Array) -> Array:
            return lines.values(self.noise, rows, [x])

        def drift(x: Array) -> Array:
            own = lines.values(self.drift, rows, [x])
            if self.potential is None:
                return own
            # A difference in the logarithm of the distance is exact for U = κ log d.
            distance = x - point
            diffusion = noise(x) ** 2 / 2
            fall = self.fall(
                lines, rows, point + distance / _SPAN, point + distance * _SPAN, diffusion
            )
            fall = np.where(np.abs(fall) > _LEAST_FALL * diffusion, fall, 0)
            return np.asarray(own + fall / (2 * np.log(_SPAN) * distance))

        return feller.boundary_class(drift, noise, self.slope_share, point, width)


def from_speeds(top: Array, peclet: Array, spacing: Array | float) -> tuple[Array, Array]:
    """The velocity and diffusion whose larger speed is `top`, at this Péclet number."""
    size = np.maximum(np.abs(peclet), _TINY)
    conductance = top * -np.expm1(-size) / size
    return conductance * peclet, conductance * spacing


class _Conductor(NamedTuple):
    """A stretch that carries the flux forward·v_below − backward·v_above, with v = D^c·u."""

    forward: Array
    backward: Array
    peclet: Array  # log(forward/backward), which stays exact where a speed underflows
    below: Array  # The mass inside that belongs to each end, for v = 1 there
    above: Array
    broken: Array  # Above zero if some part of it has no noise, or cannot be crossed

    def take(self, index: Array | slice | int) -> "_Conductor":
        return _Conductor(*(each[..., index] for each in self))


def _joined(lower: _Conductor, upper: _Conductor) -> _Conductor:
    """Eliminate the point between two stretches. Its mass goes to the end that it reaches first."""
    leaving = lower.backward + upper.forward
    mass = lower.above + upper.below
    from_below = lower.forward / leaving
    from_above = upper.backward / leaving
    return _Conductor(
        np.maximum(from_below * upper.forward, _TINY),
        np.maximum(from_above * lower.backward, _TINY),
        lower.peclet + upper.peclet,
        np.minimum(lower.below + mass * from_below, 1 / _TINY),
        np.minimum(upper.above + mass * from_above, 1 / _TINY),
        lower.broken + upper.broken,
    )


def _join_runs(conductor: _Conductor, run: Array) -> _Conductor:
    """One stretch for each run of equal labels, by joining neighbours in pairs."""
    while len(starts := run_starts(run)) < len(run):
        place = np.arange(len(run)) - np.repeat(starts, np.diff(starts, append=len(run)))
        odd = np.flatnonzero(place % 2)
        even = place % 2 == 0
        for whole, pair in zip(
            conductor, _joined(conductor.take(odd - 1), conductor.take(odd)), strict=True
        ):
            whole[..., odd - 1] = pair
        conductor = conductor.take(even)
        run = run[even]
    return conductor


def _thin_conductors(face: Face, integrands: Integrands, rows: Array, panels: Panels) -> _Conductor:
    """Each panel's own flux, with the coefficients at its middle."""
    width = panels.hi[0] - panels.lo[0]
    middle = (panels.lo[0] + panels.hi[0]) / 2
    width = np.maximum(width, _LEAST_NOISE)
    drift = integrands.values(face.drift, rows, [middle])
    diffusion = integrands.values(face.noise, rows, [middle]) ** 2 / 2
    if face.potential:
        drift = drift + face.fall(integrands, rows, panels.lo[0], panels.hi[0], diffusion) / width
    drift = np.where(np.isnan(drift) & panels.singular, 0, np.clip(drift, -1 / _TINY, 1 / _TINY))
    broken = ~(diffusion > _LEAST_NOISE)
    diffusion = np.clip(diffusion, _LEAST_NOISE, 1 / _LEAST_NOISE)
    scale = diffusion**-face.slope_share
    forward, backward = (
        np.clip(speed * scale, _TINY, 1 / _TINY) for speed in face_speeds(drift, diffusion / width)
    )
    peclet = drift * width / diffusion
    below, above = (width * scale * _downstream_share(each) for each in (-peclet, peclet))
    peclet = np.clip(peclet, -_LARGEST_PECLET, _LARGEST_PECLET)
    return _Conductor(forward, backward, peclet, below, above, broken * 1.0)


def _downstream_share(peclet: Array) -> Array:
    """The mean of a panel's steady profile that is 1 at its upper end and 0 at its lower.

    It is 1/w − 1/(eʷ − 1): half without drift, and nothing where the drift sweeps the panel clean.
    """
    return np.where(np.abs(peclet) < 1e-3, 0.5 - peclet / 12, 1 / peclet - 1 / np.expm1(peclet))


def _close_poles(
    conductor: _Conductor,
    face: Face,
    integrands: Integrands,
    rows: Array,
    panels: Panels,
    widths: Array,
) -> None:
    """Let no mass into a pole from a side from which it cannot be reached."""
    poles = np.flatnonzero(panels.singular)
    rows = rows[:, poles] if rows.shape[1] > 1 else rows
    middle = (panels.lo[0, poles] + panels.hi[0, poles]) / 2
    for side, speeds in ((-1, conductor.forward), (1, conductor.backward)):
        width = side * widths[panels.cell[poles]]
        boundary = face.boundary_class(integrands, rows, middle, width)
        closed = boundary.singular & ~boundary.reachable
        speeds[:, poles] = np.where(closed, _TINY, speeds[:, poles])
        conductor.broken[:, poles] += closed


def _half_cells(
    face: Face, integrands: Integrands, halves: Array, chosen: Array, level: int
) -> tuple[_Conductor, Array]:
    """The chains of the chosen half cells, as (row, column), and each half cell's column.

    All that no row has chosen share column 0. What is not chosen holds ones.
    """
    column = np.cumsum(chosen.any(axis=0)) * chosen.any(axis=0)
    conductors = _Conductor(*np.ones((len(_Conductor._fields), integrands.rows, column.max() + 1)))
    for panels in integrands.panels([halves], chosen):
        rejoins = np.append(False, ~panels.needed[1:] & ~panels.needed[:-1])
        rejoins[run_starts(panels.row, panels.cell)] = False
        kept = np.flatnonzero(~rejoins)
        last = np.append(kept[1:], len(rejoins)) - 1
        panels = panels.take(kept)._replace(hi=panels.hi[:, last])
        panels = _cut_at_dips(face.noise, integrands, panels)
        whole = panels.hi[0] - panels.lo[0] >= np.diff(halves)[panels.cell]
        parts = np.where(whole, _PARTS // 9, min(round(_PARTS * 3.0**level), _MOST_PARTS))
        parts = np.minimum(parts, max(_MOST_THIN_PANELS // len(kept), 1))
        panels, _ = cut_evenly(panels, 0, np.where(panels.singular, 1, parts))
        starts = run_starts(panels.row, panels.cell)
        for rows, index in batches(integrands, panels, len(_Conductor._fields)):
            conductor = _thin_conductors(face, integrands, rows, panels)
            if panels.singular.any():
                _close_poles(conductor, face, integrands, rows, panels, np.diff(halves))
            joined = _join_runs(conductor, panels.row * len(halves) + panels.cell)
            where = index if integrands.shared else index[starts]
            for whole, values in zip(conductors, joined, strict=True):
                whole[where, column[panels.cell[starts]]] = (
                    values if integrands.shared else values[0]
                )
    return conductors, column


def _cut_at_dips(noise: Coefficient, integrands: Integrands, panels: Panels) -> Panels:
    """Panels on which D varies little. A noise may be linear where the resistance 1/D is steep."""
    for _ in range(_MOST_DIP_CUTS if integrands.along[0] in noise.names else 0):
        if len(panels.row) > _MOST_DIP_PANELS:
            break
        inset = _INSET * (panels.hi[0] - panels.lo[0])
        ends = np.stack([panels.lo[0] + inset, panels.hi[0] - inset])
        least, most = np.sort(integrands.values(noise, panels.row[None], [ends]) ** 2, axis=0)
        # Beside a zero or a jump, cutting would never end.
        steep = (most > _NOISE_JUMP * least) & (least > _DEEPEST_DIP * most)
        steep &= panels.needed & ~panels.singular & (inset > np.spacing(np.abs(ends[0])))
        if not steep.any():
            break
        panels, _ = cut_evenly(panels, 0, np.where(steep, 4, 1))
    return panels


def _by_faces(halves: Array, ring: bool) -> Array:
    """The faces that have a marked half cell on either side."""
    ends = halves[:, [-1, 0]] if ring else np.zeros((len(halves), 2), bool)
    padded = np.hstack([ends[:, :1], halves, ends[:, 1:]])
    return np.asarray(padded[:, ::2] | padded[:, 1::2])


def off_walls(marks: Array) -> Array:
    """Marks without the runs that start at a wall. The sampled scheme copes with those poles."""
    from_lower = np.logical_and.accumulate(marks, axis=1)
    return np.asarray(marks & ~from_lower & ~np.logical_and.accumulate(marks[:, ::-1], 1)[:, ::-1])


def _rough_faces(
    face: Face, integrands: Integrands, axis: Axis, halves: Array, diffusion: Array, level: int
) -> tuple[Array, Array] | None:
    """The faces with a jump, and those with a steep feature, as (row, face)."""
    jump = steep = np.zeros((1, axis.cells + 1), bool)
    keep = (lambda marks: marks) if axis.periodic else off_walls
    if verdict := integrands.suspects([halves], cell_variation(level) / 2):
        jump = _by_faces(verdict.jump, axis.periodic)
        steep = _by_faces(verdict.steep | keep(verdict.pole), axis.periodic)
    if diffusion.shape[-1] > 1:
        below = diffusion[..., :-1]
        above = diffusion[..., 1:]
        leaps = np.zeros((1, 1), bool)
        if diffusion.max() > _NOISE_JUMP * diffusion.min():
            leaps = np.maximum(below, above) > _NOISE_JUMP * np.minimum(below, above)
        if leaps[..., 1:-1].any():
            leaps = np.broadcast_to(np.asarray(leaps), (*integrands.shape, axis.cells + 1))
            jump = jump | keep(leaps.reshape(-1, axis.cells + 1))
    if axis.periodic:
        points = axis.edges[[0, -1]] + _SEAM_JUMP**2 * axis.length * np.array([1, -1])
        points = np.append(points, axis.centres[:: max(axis.cells // 3, 1)])
        for term in (each for each in face[:2] if integrands.along[0] in each.names):
            values = integrands.values(term, np.arange(integrands.rows)[:, None], [points])
            differs = ~(np.abs(values[:, 0] - values[:, 1]) <= _SEAM_JUMP * np.abs(values).max(1))
            if differs.any():
                jump = jump | (differs[:, None] & (np.arange(axis.cells + 1) % axis.cells == 0))
    return np.broadcast_arrays(jump, steep) if (jump | steep).any() else None  # type: ignore[return-value]


def integrated_faces(
    face: Face,
    integrands: Integrands,
    axis: Axis,
    sampled: tuple[Array, Array],
    diffusion: Array,
    level: int,
    capacities: bool,
) -> tuple[Array, Array] | None:
    """The `sampled` faces with the rough ones replaced, or None if there are none.

    `diffusion` is D on the nodes, and `level` is that of the grid. Without `capacities`, every
    cell holds its width times its density.
    """
    if not (integrands.may_be_rough or diffusion.shape[-1] > 1 or axis.periodic):
        return None
    halves = np.empty(2 * axis.cells + 1)
    halves[::2] = axis.edges
    halves[1::2] = axis.centres
    marks = _rough_faces(face, integrands, axis, halves, diffusion, level)
    if marks is None:
        return None
    rough = marks[0] | marks[1]
    beside = rough[:, :-1] | rough[:, 1:]  # The cells whose capacity is worked out
    chosen = _by_faces(np.repeat(beside, 2, axis=1), axis.periodic)
    chosen |= widened(marks[1], level, ring=axis.periodic)
    if axis.periodic:
        chosen[:, [0, -1]] = chosen[:, [0, -1]].any(axis=1, keepdims=True)
    needed = np.repeat(chosen, 2, axis=1)[:, 1:-1]
    needed = np.asarray(needed.any(axis=0, keepdims=True)) if integrands.shared else needed
    needed = np.broadcast_to(needed, (1 if integrands.shared else integrands.rows, len(halves) - 1))

    some = np.flatnonzero(chosen.any(axis=0))
    cells = np.flatnonzero(beside.any(axis=0))

    def in_rows(values: Array, length: int) -> Array:
        return np.array(np.broadcast_to(values, (*integrands.shape, length))).reshape(-1, length)

    with np.errstate(all="ignore"):
        conductor = _between_nodes(
            *_half_cells(face, integrands, halves, needed, level), some, axis
        )
        scale = np.maximum(np.asarray(diffusion), _LEAST_NOISE) ** face.slope_share
        scale = in_rows(scale, axis.cells + 2)
        if capacities:
            own = axis.widths[cells] / _capacities(conductor, some, cells, axis)
            scale[:, cells + 1] = np.where(beside[:, cells], own, scale[:, cells + 1])
            if axis.periodic:
                scale[:, [0, -1]] = scale[:, [-2, 1]]
        replaced = _as_faces(conductor, scale[:, some], scale[:, some + 1], axis.spacing[some])
    velocity, noise = (in_rows(each, axis.cells + 1) for each in sampled)
    for values, new in zip((velocity, noise), replaced, strict=True):
        values[:, some] = np.where(chosen[:, some], new, values[:, some])
    return velocity.reshape(*integrands.shape, -1), noise.reshape(*integrands.shape, -1)


def _between_nodes(halves: _Conductor, column: Array, some: Array, axis: Axis) -> _Conductor:
    """The chain across `some` faces, from those of the half cells."""
    lower, upper = (halves.take(column[(2 * some + side) % len(column)]) for side in (-1, 0))
    conductor = _joined(lower, upper)
    if not axis.periodic:
        for values, below, above in zip(conductor, lower, upper, strict=True):
            values[:, some == 0] = above[:, some == 0]
            values[:, some == axis.cells] = below[:, some == axis.cells]
    return conductor


def _capacities(conductor: _Conductor, faces: Array, cells: Array, axis: Axis) -> Array:
    """The mass of some cells for v = 1 at their centres, with the share of a closed wall."""
    lower = np.searchsorted(faces, cells)
    total = conductor.above[:, lower] + conductor.below[:, lower + 1]
    first = conductor.take(0)
    last = conductor.take(-1)
    if cells[0] == 0 and not (axis.periodic or axis.walls[0].vanishes):
        total[:, 0] += first.below * first.backward / first.forward
    if cells[-1] == axis.cells - 1 and not (axis.periodic or axis.walls[1].vanishes):
        total[:, -1] += last.above * last.forward / last.backward
    return np.asarray(np.minimum(total, 1 / _TINY))


def _as_faces(
    conductor: _Conductor, below: Array, above: Array, spacing: Array
) -> tuple[Array, Array]:
    """Velocity and diffusion, where v is the density times `below` and `above` on the two sides."""
    forward = conductor.forward * below
    backward = conductor.backward * above
    peclet = conductor.peclet + np.log(below / above)
    velocity, diffusion = from_speeds(np.maximum(forward, backward), peclet, spacing)
    one_way = forward * (conductor.forward > _NO_SPEED) - backward * (
        conductor.backward > _NO_SPEED
    )
    return np.where(conductor.broken > 0, one_way, velocity), np.where(
        conductor.broken > 0, 0, diffusion
    )
