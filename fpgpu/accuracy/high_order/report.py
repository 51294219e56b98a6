"""An answer on nodes, put on the reported cells with its sign restored."""

import numpy as np

from fpgpu.accuracy import report
from fpgpu.arrays import Array, along, at, typed
from fpgpu.assembly.equation import Equation
from fpgpu.grid.axes import Grid
from fpgpu.grid.contrast import allowed_ratio, tail_floor
from fpgpu.grid.nodes import Nodes, along_axes
from fpgpu.job.context import Context
from fpgpu.job.job import Job, Solved
from fpgpu.quantities import declared as q
from fpgpu.quantities.flags import Flag, raise_flag
from fpgpu.quantities.quantity import Answer, Quantity, worst
from fpgpu.stencil.equation import NodalEquation
from fpgpu.stencil.operator import fluxes
from fpgpu.stencil.projection import finer_cells

_TAIL_FACTOR = 3.0  # Free: by which the error of a far tail is taken to shrink on each rung
_BEYOND_NOISE = 4.0  # Free: a negative part is real if it is so many times the error.
_JUST_AFTER_START = 1e-14  # Free: as a share of the run. Terms may be singular at t = 0 itself.


def _at(values: Array, nodes: Grid, places: list[Array]) -> Array:
    axes = [axis for axis in nodes.axes if isinstance(axis, Nodes)]
    return along_axes([axis.reading(own) for axis, own in zip(axes, places, strict=True)], values)


def on_nodes(solved: Solved, grid: Grid) -> Answer:
    """An answer with its density at the centres of another grid."""
    equation, answer = solved
    if q.DENSITY not in answer:
        return answer
    places = [axis.centres for axis in grid.axes]
    return answer | {q.DENSITY: _at(answer[q.DENSITY], equation.grid, places)}


def reported(
    job: Job,
    context: Context,
    solved: Solved,
    earlier: Solved,
    judged: list[Quantity],
    errors: Array,
) -> tuple[Answer, Array]:
    """The answer with its errors, and those as (member, quantity)."""
    answer = dict(solved.answer)
    if q.DENSITY in answer:
        answer = _with_density(job, context, solved, earlier, errors)
    for each in (q.PROBABILITY, q.ABSORBED, q.OUTFLOW):  # Noise must not turn a trickle's sign.
        if each in answer and not solved.equation.problem.is_fed:
            answer[each] = np.maximum(answer[each], 0)
    answer = report.with_errors(job, answer, judged, errors)
    raise_flag(answer, Flag.OUT_OF_BUDGET, ~(errors.max(axis=1) <= job.target.goal))
    return answer | dict.fromkeys((q.REFINEMENT, q.HIGH_ORDER), np.ones(1, np.int8)), errors


def _with_density(
    job: Job, context: Context, solved: Solved, earlier: Solved, errors: Array
) -> Answer:
    """What restoring the sign and the mass changes is added to the `errors`."""
    equation, answer = solved
    assert isinstance(equation, NodalEquation)
    grid = job.request.grid
    density = on_nodes(solved, grid)[q.DENSITY]
    cut = worst(q.l1_norm(np.minimum(density, 0), grid.volumes) / answer[q.SIZE])
    signed = equation.problem.is_fed & (cut > _BEYOND_NOISE * errors[:, 0])
    floor = along(np.where(signed, -np.inf, 0), -density.ndim)
    np.maximum(density, floor, out=density)
    errors[:, 0] += np.where(signed, 0, cut)
    moved = answer | {q.DENSITY: density, q.LEAST_DENSITY: np.where(signed, -1.0, 0.0)}
    moved[q.TAIL_FLOOR] = _tail_floor(solved, earlier)

    def fine_masses() -> tuple[Array, Grid]:
        cells = finer_cells(equation)
        return np.maximum(on_nodes(solved, cells)[q.DENSITY], floor) * cells.volumes, cells

    moved = report.carried(job, context, fine_masses, moved)
    errors[:, 0] = np.maximum(errors[:, 0], moved[q.RESCALED])
    moved[q.WALL_MASS] = context.backend.moments(moved[q.DENSITY], grid)[q.WALL_MASS]
    return moved | _currents(job, equation, answer) if job.request.keep == "all" else moved


def _tail_floor(solved: Solved, earlier: Solved) -> Array:
    equation, answer = solved
    pair = answer[q.DENSITY], on_nodes(earlier, equation.grid)[q.DENSITY]
    outputs = answer[q.MASS].shape
    density, other = (each.reshape(len(each), -1, equation.grid.size) for each in pair)
    floor = tail_floor(density, other, allowed_ratio(_TAIL_FACTOR)).reshape(outputs)
    return np.maximum(floor, answer.get(q.TIME_TAIL_FLOOR, 0.0))


def node_fluxes(equation: NodalEquation, times: Array, density: Array) -> list[Array]:
    """Along each axis, shaped like the density. At rest there are no `times`."""
    if not times.size:
        return fluxes(equation, equation.fields(0.0), density)
    moments = np.maximum(times, _JUST_AFTER_START * times[-1]).tolist()
    by_time = [fluxes(equation, equation.fields(t), density[:, k]) for k, t in enumerate(moments)]
    return [np.stack(each, axis=1) for each in zip(*by_time, strict=True)]


def _currents(job: Job, equation: NodalEquation, answer: Answer) -> Answer:
    grid = job.request.grid
    on_faces = []
    for index, flux in enumerate(node_fluxes(equation, job.request.times, answer[q.DENSITY])):
        places = [a.edges if k == index else a.centres for k, a in enumerate(grid.axes)]
        on_faces.append(_at(flux, equation.grid, places))
    for wall, kind in enumerate(grid.walls):
        if not (kind.periodic or kind.leaks or kind.feeds):
            on_faces[wall // 2][at(*grid.beside(wall)[1:])] = 0
    return dict(zip(q.currents(grid.ndim), on_faces, strict=True))


def net_currents(equation: Equation, density: Array) -> Array:
    """At rest, the mean flux through the sections of each axis, as (member, axis)."""
    assert isinstance(equation, NodalEquation)
    grid = equation.grid
    pairs = zip(node_fluxes(equation, np.empty(0), density), grid.axes, strict=True)
    nets = [(a * grid.volumes).sum(grid.cell_axes) / b.length * b.periodic for a, b in pairs]
    return typed(np.stack(nets, axis=1))
