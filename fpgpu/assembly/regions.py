"""A problem's regions on a grid: their geometry, and the rates that follow from it."""

from collections.abc import Iterator, Mapping
from functools import lru_cache, partial
from typing import Any

import numpy as np

from fpgpu.arrays import Array, along, at
from fpgpu.assembly.terms import Terms, region_at
from fpgpu.errors import ProblemError
from fpgpu.flux.chang_cooper import face_speeds
from fpgpu.flux.cuts import Cuts
from fpgpu.grid.axes import Axis, Grid
from fpgpu.model.coefficient import Coefficient
from fpgpu.model.problem import Problem
from fpgpu.quadrature.cut_cells import FREE, Geometry, Links, cut
from fpgpu.quadrature.panels import Integrands

# Free: a cut cell's rates stay within so many times a whole one's. That moves an edge by a few
# thousandths of a cell on average, and keeps the series in time short.
_STIFFEST = 16.0
_NEAREST = 0.03  # Free: an absorbing edge is at least this share of a cell from a centre, likewise.


def geometries(terms: Terms) -> list[Geometry]:
    """For each member, or for all."""
    problem = terms.problem
    names = frozenset().union(*(each.condition.names for each in problem.region_terms))
    swept = {name: each for name, each in terms.block.values.items() if name in names}
    rows = range(len(terms.block) if swept else 1)
    values = [tuple((name, float(each[row])) for name, each in swept.items()) for row in rows]
    found = [_geometry(problem, terms.grid.axes, own) for own in values]
    terms.block.refuse(
        np.array([(each.owner != FREE).all() for each in found]),
        ProblemError,
        "The regions cover the whole domain. A condition holds where the process cannot be: for "
        "a disc, give 'hypot(x, y) > 1'.",
    )
    return found


@lru_cache(maxsize=4)  # The start, the rates and the payoffs all ask.
def _geometry(
    problem: Problem, axes: tuple[Axis, ...], swept: tuple[tuple[str, float], ...]
) -> Geometry:
    grid = Grid(axes, tuple(each.wall for each in problem.region_terms))
    scope = {**problem.fixed_scope, **{name: np.float64(value) for name, value in swept}}
    parsed = [each.condition for each in problem.region_terms if each.condition.tree]
    verdict = Integrands(parsed, problem.axes, scope, 1).suspects([axis.edges for axis in axes])
    suspects = np.zeros(grid.shape, bool) if verdict is None else verdict.jump[0].copy()
    return cut(grid, partial(_located, problem, scope), suspects)


def _located(problem: Problem, scope: Mapping[str, Any], places: list[Array]) -> Array:
    shape = np.broadcast_shapes(*(each.shape for each in places))
    if not all(shape):
        return np.full(shape, FREE)
    found = region_at(
        problem, {**scope, **dict(zip(problem.axes, places, strict=True))}, len(shape)
    )
    return np.broadcast_to(found, shape)


def owners(terms: Terms) -> Array:
    """The region that each cell is left to, or FREE, as (member, *cells)."""
    return np.array([each.owner for each in geometries(terms)])


def free_shares(terms: Terms) -> Array:
    """The share of each cell that lies in the domain, as (member, *cells)."""
    is_obstacle = np.array([not wall.leaks for wall in terms.grid.regions] + [False])
    return np.array([each.free * ~is_obstacle[each.owner] for each in geometries(terms)])


def cuts(terms: Terms, velocity: tuple[Array, ...], diffusion: tuple[Array, ...]) -> Cuts:
    """Given the terms on the faces of each axis."""
    grid = terms.grid
    found = geometries(terms)
    owner = np.array([each.owner for each in found])
    room = np.array([each.room for each in found]) * (owner == FREE)
    # In a cell that is left out, nothing may be as slow as a mode of the domain.
    paces = (
        (np.abs(v) / axis.widths.min()).max(grid.cell_axes, keepdims=True)
        + (2 * d / axis.widths.min() ** 2).max(grid.cell_axes, keepdims=True)
        for v, d, axis in zip(velocity, diffusion, grid.axes, strict=True)
    )
    pace = sum(paces, next(paces))
    exits = [
        pace * (owner == region) + np.zeros((len(pace), len(terms.block), *grid.shape))
        for region in range(len(grid.regions))
    ]
    for row, links, rates in link_rates(terms, velocity, diffusion):
        for region in np.unique(links.regions):
            cells = (each[links.regions == region] for each in links.cells)
            exits[region][:, row, *cells] += rates[..., links.regions == region]
    scales = zip(*(_scales(grid, each) for each in found), strict=True)
    ways = zip(*(_ways_out(grid, each.owner) for each in found), strict=True)
    return Cuts(
        room[None],
        tuple(np.array(each)[None] for each in scales),
        tuple(pace * np.array(each) for each in ways),
        tuple(a if wall.leaks else None for a, wall in zip(exits, grid.regions, strict=True)),
    )


def _scales(grid: Grid, geometry: Geometry) -> Iterator[Array]:
    """A face is narrowed for both its cells alike, so that the state at rest stays as it is."""
    room = np.where(geometry.owner == FREE, geometry.room, 1)
    for wall, (aperture, links) in enumerate(zip(geometry.apertures, geometry.links, strict=True)):
        (axis, position, end) = grid.beside(wall)
        beyond = np.roll(room, -1 if end else 1, position)
        if not axis.periodic:
            beyond[at(position, end)] = 1
        scale = np.minimum(aperture, _STIFFEST * np.minimum(room, beyond)) / room
        scale[links.cells] = 0
        yield scale


def _ways_out(grid: Grid, owner: Array) -> Iterator[Array]:
    """For each wall, the cells of obstacles whose nearest way out is toward it."""
    from scipy.ndimage import distance_transform_cdt

    is_obstacle = np.array([not wall.leaks for wall in grid.regions] + [False])[owner]
    if not is_obstacle.any():
        yield from [np.zeros((1,) * grid.ndim)] * len(grid.walls)
        return
    depth = distance_transform_cdt(owner != FREE, "taxicab")
    for wall in range(len(grid.walls)):
        (_, position, end) = grid.beside(wall)
        is_nearer = is_obstacle & (np.roll(depth, -1 if end else 1, position) < depth)
        is_nearer[at(position, end)] = False
        is_obstacle = is_obstacle & ~is_nearer
        yield is_nearer


def link_rates(
    terms: Terms, velocity: tuple[Array, ...], diffusion: tuple[Array, ...]
) -> Iterator[tuple[slice, Links, Array]]:
    """Some members, their links along one side, and the rates of those as (time, member, link).

    Each is the Chang–Cooper flux from a centre to the edge, where the density is zero.
    """
    grid = terms.grid
    found = geometries(terms)
    for row, geometry in enumerate(found):
        rows = slice(row, row + 1) if found[1:] else slice(None)
        for wall, links in enumerate(geometry.links):
            (index, upper) = divmod(wall, 2)
            axis = grid.axes[index]
            faces: list[Any] = [own + upper * (at == index) for at, own in enumerate(links.cells)]
            shape = (len(terms.block), *(a.cells + (at == index) for at, a in enumerate(grid.axes)))
            speed, spreading = (
                np.broadcast_to(each[index], (len(each[index]), *shape))[:, rows, *faces]
                for each in (velocity, diffusion)
            )
            distance = axis.spacing[faces[index]] * np.maximum(links.shares, _NEAREST)
            outward = face_speeds(speed, spreading / distance)[1 - upper]
            share = geometry.apertures[wall][links.cells] / geometry.room[links.cells]
            yield (
                rows,
                links,
                outward * np.minimum(share, _STIFFEST) / axis.widths[links.cells[index]],
            )


def payoff_at(terms: Terms, term: Coefficient, times: Array, rows: slice, links: Links) -> Array:
    """A term on the ends of some members' links, as (time, member, link)."""
    own = Terms(terms.problem, terms.grid, terms.block.take(rows))
    scope = own.parameters((1, -1, 1)) | {"t": along(times, -3)}
    return term(scope | dict(zip(terms.problem.axes, links.points, strict=True)), 3)
