"""The slowest modes, with their eigenfunctions."""

import numpy as np

from fpgpu.arrays import Array
from fpgpu.assembly.equation import Equation
from fpgpu.grid.axes import Axis, Grid
from fpgpu.grid.resampling import interpolate
from fpgpu.job.context import Context
from fpgpu.job.job import Job, Solved
from fpgpu.linalg.eigenspaces import Space
from fpgpu.quantities import declared as q
from fpgpu.quantities.quantity import Answer, Quantity
from fpgpu.results.summaries import Modes
from fpgpu.solvers.at_rest.spectrum import is_plain_line
from fpgpu.tasks.relaxation import RelaxationTask, rates_of
from fpgpu.tasks.shared import frames_at_start

_TIE = 1e-3  # Free: peaks within this share of the highest are as high, and the last sets the sign.
# Free: in cell updates. It affords a fine accuracy one more level, which takes about a minute.
_PLANE_WORK = 500.0


class ModesTask(RelaxationTask):
    """An eigenfunction has no scale of its own, and a repeated rate has a whole space of them.

    So each level takes, from its own spaces, the functions that are nearest those of the level
    before. Its distance from them is then that between the spaces.
    """

    name = "modes"
    result = Modes

    def quantities(self, job: Job) -> list[Quantity]:
        request = job.request
        may_turn = request.grid.can_circulate or not request.problem.is_stencil
        return [
            q.RATES,
            q.FREQUENCIES,
            *q.IMAGINARY_PARTS,
            *[*q.IMAGINARY_PARTS.values()] * may_turn,
        ]

    def _solved(
        self, job: Job, context: Context, equation: Equation, previous: Solved | None
    ) -> Answer:
        answer, spaces = rates_of(job, context, equation, vectors=True)
        members = len(equation.block)
        if equation.grid.ndim > 1 and job.extrapolates:
            answer[q.NEXT_WORK] = np.array([_PLANE_WORK])
        reported = _reported_cells(job, equation)
        earlier = [_joined(previous.answer, each) for each in q.IMAGINARY_PARTS] if previous else []
        found = [
            _functions(equation.grid, reported[row % len(reported)], own, [a[row] for a in earlier])
            for row, own in enumerate(spaces)
        ]
        density, observable, overlap = map(np.array, zip(*found, strict=True))
        weights = np.abs(density) * np.array([each.volumes for each in reported])[:, None]
        products = (weights * np.abs(observable)).sum(equation.grid.cell_axes, keepdims=True)
        # A density is one in the user's own x, where the walls may lie further apart.
        stretch = job.request.user_grid.volumes / np.array([each.volumes for each in reported])
        density = density / stretch[:, None]
        for (quantity, imaginary), values in zip(
            q.IMAGINARY_PARTS.items(), (density, observable), strict=True
        ):
            answer[quantity] = values.real
            answer |= {} if is_plain_line(equation) else {imaginary: values.imag}
        answer[q.MODE_DENSITY.floor] = job.request.user_grid.volumes[None, None]
        answer[q.OBSERVABLE.floor] = weights / products
        answer[q.MODE_DENSITY.error] = answer[q.OBSERVABLE.error] = overlap.reshape(members)
        return answer


def _reported_cells(job: Job, equation: Equation) -> list[Grid]:
    """The user's cells in the equation's frame: once, or between swept walls for each member."""
    grid = job.request.user_grid
    if not job.request.mapping:
        return [grid]
    members = len(equation.block)
    by_axis = [
        [Axis(own, axis.walls) for own in (axis.edges - offset) / length + np.zeros((members, 1))]
        for axis, (offset, length) in zip(grid.axes, frames_at_start(job, equation), strict=True)
    ]
    return [*map(Grid, zip(*by_axis, strict=True))]


def _joined(answer: Answer, quantity: Quantity) -> Array:
    imaginary = answer.get(q.IMAGINARY_PARTS[quantity])
    return answer[quantity] if imaginary is None else answer[quantity] + 1j * imaginary


def _functions(
    grid: Grid, reported: Grid, spaces: list[Space], earlier: list[Array]
) -> tuple[Array, Array, float]:
    """One member's densities and observables, and how far those of two spaces overlap."""
    volumes = reported.volumes.ravel()

    def shown(rows: Array) -> Array:
        return interpolate(rows.reshape(-1, *grid.shape), grid, reported).reshape(len(rows), -1)

    rights = []
    lefts = []
    for modes, right, left in spaces:
        densities = shown(right / grid.volumes.ravel())
        if earlier and len(right) > 1:
            before = [each[modes].reshape(len(modes), -1) for each in earlier]
            weights = np.abs(before[0]).sum(axis=0) * volumes
            is_real = not np.iscomplexobj(right)
            mixture = _nearest(densities, before[0], volumes, is_real)
            left = _nearest(shown(left), before[1], weights, is_real) @ left
        elif earlier:
            before_one = earlier[0][modes].reshape(1, -1)
            mixture = _nearest(densities, before_one, volumes, not np.iscomplexobj(right))
        else:
            mixture = np.eye(len(modes), len(right)) / _peaks(densities[: len(modes)])[:, None]
            left = np.linalg.solve(left @ right.T, left)[: len(modes)]
        right = (mixture / (np.abs(mixture @ densities) @ volumes)[:, None]) @ right
        rights.append(right)
        lefts.append(np.linalg.solve(left @ right.T, left))
    order = np.argsort(np.concatenate([each.modes for each in spaces]))
    right, left = (np.vstack(each)[order] for each in (rights, lefts))
    overlap = np.abs(left @ right.T - np.eye(len(right))) / (np.abs(left) @ np.abs(right.T))
    shape = (-1, *reported.shape)
    densities = shown(right / grid.volumes.ravel())
    return densities.reshape(shape), shown(left).reshape(shape), float(np.nan_to_num(overlap).max())


def _nearest(basis: Array, wanted: Array, weights: Array, is_real: bool) -> Array:
    """The mixtures of a basis that come nearest some functions."""
    weighted = basis.conj() * weights
    mixture = np.linalg.solve(weighted @ basis.T, weighted @ wanted.T).T
    mixture = mixture.real if is_real else mixture
    # Functions that have nothing in common with the basis show a large distance in any mixture.
    return mixture if np.linalg.matrix_rank(mixture) == len(mixture) else np.eye(*mixture.shape)


def _peaks(rows: Array) -> Array:
    sizes = np.abs(rows)[:, ::-1]
    last = (sizes >= (1 - _TIE) * sizes.max(axis=1, keepdims=True)).argmax(axis=1)
    return np.asarray(rows[np.arange(len(rows)), -1 - last])
