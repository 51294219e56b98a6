"""How mass enters and leaves the cells: the loss, the source, and the arguments of the walls."""

from collections.abc import Callable

import numpy as np

from fpgpu.arrays import Array, typed
from fpgpu.assembly.terms import Terms
from fpgpu.errors import ProblemError
from fpgpu.model.coefficient import Coefficient


def loss(terms: Terms, term: Coefficient, times: Array) -> Array:
    """The killing rate, as (time, member, *cells). Where it is negative, mass grows."""
    samples = terms.sample(term, times)
    masses = terms.integrals(term, times, samples, keep_mean=True)
    return samples if masses is None else typed(masses / terms.grid.volumes)


def source(terms: Terms, times: Array, placed: Callable[..., Array]) -> Array:
    """The mass that each cell gains in unit time. `placed` is `Equation.placed`."""
    problem = terms.problem
    grid = terms.grid
    assert problem.source_term is not None
    if problem.injection is None:
        return terms.masses(problem.source_term, times)
    scope = terms.parameters((1, -1)) | {"t": times[:, None]}
    arguments = [
        [term(scope, 2) for term in given_terms] for given_terms in problem.injection_arguments
    ]
    rows = np.broadcast_shapes(*(each.shape for given in arguments for each in given))
    columns = [
        [np.broadcast_to(each, rows).reshape(-1, 1) for each in given] for given in arguments
    ]
    masses = placed("source", problem.injection.shape, columns, rows[1])
    masses = masses.reshape(*rows, *grid.shape)
    inside = masses.sum(axis=grid.cell_axes, keepdims=True)
    reason = "The source lies on an absorbing wall, which takes it at once. Move it inside."
    terms.block.refuse(~(inside > 0).swapaxes(0, 1), ProblemError, reason)
    advice = "Make it 0 or more, and take mass away with a loss."
    return typed(masses / inside * terms.sample(problem.source_term, times, advice=advice))


def wall_arguments(terms: Terms, times: Array) -> tuple[tuple[Array, ...], ...]:
    """Each as (time, member, 1, ...). A point of return counts cells from the first centre."""
    by_wall = []
    for index, wall in enumerate(terms.grid.walls):
        given_terms = terms.problem.wall_arguments[index]
        arguments = [terms.sample(term, times, advice=wall.advice) for term in given_terms]
        if wall.returns:
            (axis,) = terms.grid.axes
            at = np.asarray(arguments[0])
            outside = (at < axis.edges[0]) | (at > axis.edges[-1]) | (at == axis.edges[-index])
            terms.block.refuse(
                outside.swapaxes(0, 1),
                ProblemError,
                "The return point is outside the domain, or on the wall that it leaves by. Keep "
                "it inside at all times.",
            )
            arguments = [np.interp(at, axis.centres, np.arange(axis.cells))]
        by_wall.append(tuple(arguments))
    return tuple(by_wall)
