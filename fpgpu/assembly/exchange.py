"""How mass enters and leaves the cells: the loss, the source, and the arguments of the walls."""

from collections.abc import Callable

import numpy as np

from fpgpu.arrays import Array, typed
from fpgpu.assembly.faces import mean_across
from fpgpu.assembly.regions import free_shares
from fpgpu.assembly.terms import Terms
from fpgpu.errors import ProblemError
from fpgpu.model.coefficient import Coefficient


def loss(terms: Terms, term: Coefficient, times: Array) -> Array:
    """The killing rate, as (time, member, *cells). Where it is negative, mass grows."""
    samples = terms.sample(term, times)
    masses = terms.integrals(term, times, samples, keep_mean=True)
    rates = samples if masses is None else typed(masses / terms.grid.volumes)
    return typed(rates * (free_shares(terms) > 0)) if terms.problem.region_terms else rates


def source(terms: Terms, times: Array, placed: Callable[..., Array]) -> Array:
    """The mass that each cell gains in unit time. `placed` is `Equation.placed`."""
    problem = terms.problem
    grid = terms.grid
    assert problem.source_term is not None
    free = free_shares(terms) if problem.region_terms else None
    if problem.injection is None:
        masses = terms.masses(problem.source_term, times)
        return masses if free is None else typed(masses * free)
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
    masses = masses if free is None else masses * free
    inside = masses.sum(axis=grid.cell_axes, keepdims=True)
    reason = "The source lies on an absorbing wall, or in a region. Move it inside the domain."
    terms.block.refuse(~(inside > 0).swapaxes(0, 1), ProblemError, reason)
    advice = "Make it 0 or more, and take mass away with a loss."
    return typed(masses / inside * terms.sample(problem.source_term, times, advice=advice))


def wall_arguments(terms: Terms, times: Array) -> tuple[tuple[Array, ...], ...]:
    """Each with one cell across its wall. A point of return counts cells from the first centre."""
    by_wall = []
    for index, wall in enumerate(terms.grid.walls):
        (axis, _, end) = terms.grid.beside(index)
        fixed = {terms.problem.axes[index // 2]: axis.edges[end]}
        arguments = []
        for term in terms.problem.wall_arguments[index]:
            values = terms.sample(term, times, {index // 2: axis.edges[[end]]}, wall.advice)
            if not wall.returns:
                values, is_rough = mean_across(terms, term, times, values, fixed)
                terms.has_rough_wall |= is_rough
            arguments.append(values)
        by_wall.append(_in_cells(terms, index, arguments) if wall.returns else tuple(arguments))
    return tuple(by_wall)


def _in_cells(terms: Terms, wall: int, point: list[Array]) -> tuple[Array, ...]:
    """Along the wall it is wrapped around a ring, and otherwise stops at the domain's end."""
    (own, _, end) = terms.grid.beside(wall)
    at = np.asarray(point[wall // 2])
    terms.block.refuse(
        ((at < own.edges[0]) | (at > own.edges[-1]) | (at == own.edges[end])).swapaxes(0, 1),
        ProblemError,
        "The return point is outside the domain, or on the wall that it leaves by. Keep it inside "
        "at all times.",
    )
    places = []
    for axis, values in zip(terms.grid.axes, map(np.asarray, point), strict=True):
        if axis.periodic:
            values = axis.edges[0] + (values - axis.edges[0]) % axis.length
            places.append(np.interp(values, axis.nodes, np.arange(-1, axis.cells + 1)))
        else:
            places.append(np.interp(values, axis.centres, np.arange(axis.cells)))
    return tuple(places)
