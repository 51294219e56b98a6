"""How mass enters and leaves the cells: the loss, the source, and the arguments of the walls."""

from typing import TYPE_CHECKING

import numpy as np

from fpgpu.arrays import Array, along, typed
from fpgpu.assembly.start import placed_shape
from fpgpu.errors import ProblemError
from fpgpu.model.coefficient import Coefficient

if TYPE_CHECKING:
    from fpgpu.assembly.equation import Equation

LOSS_ADVICE = "A loss is a killing rate: use a source to add mass."


def loss(equation: "Equation", term: Coefficient, times: Array) -> Array:
    """The killing rate, as (time, member, *cells)."""
    samples = equation.sample(term, times, advice=LOSS_ADVICE)
    masses = equation.integrals(term, times, samples, keep_mean=True)
    if masses is None:
        return samples
    equation.block.refuse(
        masses.swapaxes(0, 1) < 0, ProblemError, f"loss is negative. {LOSS_ADVICE}"
    )
    return typed(masses / equation.grid.volumes)


def source(equation: "Equation", times: Array) -> Array:
    """The mass that each cell gains in unit time."""
    problem, grid = equation.problem, equation.grid
    assert problem.source_term is not None
    if problem.injection is None:
        return equation.masses(problem.source_term, times)
    scope = equation.parameters((1, -1)) | {"t": times[:, None]}
    arguments = [[term(scope, 2) for term in terms] for terms in problem.injection_arguments]
    rows = np.broadcast_shapes(*(each.shape for given in arguments for each in given))
    columns = [
        [np.broadcast_to(each, rows).reshape(-1, 1) for each in given] for given in arguments
    ]
    masses = placed_shape(equation, "source", problem.injection.shape, columns, rows[1])[0]
    masses = masses.reshape(*rows, *grid.shape)
    inside = masses.sum(axis=grid.cell_axes, keepdims=True)
    reason = "The source lies on an absorbing wall, which takes it at once. Move it inside."
    equation.block.refuse(~(inside > 0).swapaxes(0, 1), ProblemError, reason)
    advice = "Make it 0 or more, and take mass away with a loss."
    return typed(masses / inside * equation.sample(problem.source_term, times, advice=advice))


def wall_arguments(equation: "Equation", times: Array) -> tuple[tuple[Array, ...], ...]:
    """Each as (time, member, 1, ...). A point of return counts cells from the first centre."""
    found = []
    for index, wall in enumerate(equation.grid.walls):
        terms = equation.problem.wall_arguments[index]
        arguments = [equation.sample(term, times, advice=wall.advice) for term in terms]
        if wall.returns:
            (axis,), at = equation.grid.axes, np.asarray(arguments[0])
            outside = (at < axis.edges[0]) | (at > axis.edges[-1]) | (at == axis.edges[-index])
            equation.block.refuse(
                outside.swapaxes(0, 1),
                ProblemError,
                "The return point is outside the domain, or on the wall that it leaves by. Keep "
                "it inside at all times.",
            )
            arguments = [np.interp(at, axis.centres, np.arange(axis.cells))]
        found.append(tuple(arguments))
    return tuple(found)


def first_negative(equation: "Equation", times: Array, source: Array | None) -> Array:
    """For each member, the first of `times` at which the source or a given flux takes mass."""
    grid, parts = equation.grid, [source]
    if grid.takes_mass_at_walls:
        pairs = zip(grid.walls, equation.walls(times), strict=True)
        parts += [each for wall, arguments in pairs if wall.feeds for each in arguments]
    first = np.full(1, len(times))
    for values in parts:
        if values is not None:
            negative = np.asarray(values.min(axis=grid.cell_axes) < 0)
            steps = np.where(negative, along(np.arange(len(negative)), -2), len(times))
            first = np.minimum(first, steps.min(axis=0))
    return first
