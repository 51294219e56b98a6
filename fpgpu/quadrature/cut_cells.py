"""Where regions cut the cells of a grid, found from their conditions alone by bisection.

A reflecting edge takes a share of each cell and face (Purvis and Burkhalter, AIAA Journal 17,
1979). An absorbing one shortens the way from a centre to the next (Gibou, Fedkiw, Cheng and Kang,
Journal of Computational Physics 176, 2002). Both are of second order, and keep an M-matrix.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fpgpu.arrays import Array, at
from fpgpu.grid.axes import Grid

# From places on each axis, to the number of the region that they lie in, or FREE
Locate = Callable[[list[Array]], Array]
FREE = -1

_SAMPLES = 4  # Free: stretches of a line through a cell, at whose ends a region is looked for
_BISECTIONS = 16  # Derived: they place an edge to 4e-6 of a cell.
_LINES = (1, 8, 3)  # Free: along each axis across a box, by the number of those axes
_HAIR = 1e-9  # Free: of a cell. An edge that lies on a face or a wall counts as just beside it.
_LEAST_ROOM = 1e-4  # Free: a cell with a smaller share is left out.
_THIN = 0.15  # Free: an obstacle is thin if it lies inside this share of the cells that it cuts.


class Links(NamedTuple):
    """The ways from centres into absorbing regions, along one side of one axis."""

    cells: tuple[Array, ...]
    shares: Array  # Of the distance to the next centre or wall
    regions: Array
    points: list[Array]  # On the edge


class Geometry(NamedTuple):
    """Arrays are shaped like the cells, and lists go by wall: down and up each axis.

    Attributes
    ----------
    free, room
        The share of each cell that lies outside all regions, and outside the reflecting ones.
    owner
        The region that a cell is left to, or FREE for a cell that holds mass.
    apertures
        The open share of each cell's face. It is 0 toward a cell that is left out.
    is_resolved
        Whether the cells show all regions.
    """

    free: Array
    room: Array
    owner: Array
    apertures: list[Array]
    links: list[Links]
    is_resolved: bool


def cut(grid: Grid, locate: Locate, suspects: Array) -> Geometry:
    """`suspects` are cells that an edge may cross, beside those whose corners show one."""
    from scipy.ndimage import label, maximum_filter

    absorbs = np.array([wall.leaks for wall in grid.regions] + [False])
    at_centres = locate([*np.ix_(*(axis.centres for axis in grid.axes))])
    at_corners = locate([*np.ix_(*(axis.edges for axis in grid.axes))])
    crossed = suspects.copy()
    for corner in itertools.product((np.s_[:-1], np.s_[1:]), repeat=grid.ndim):
        crossed |= at_corners[corner] != at_centres
    cells = np.nonzero(crossed)

    def in_any(places: list[Array]) -> Array:
        return np.asarray(locate(places) != FREE)

    def in_obstacle(places: list[Array]) -> Array:
        found = locate(places)
        return np.asarray((found != FREE) & ~absorbs[found])

    free = (at_centres == FREE) * 1.0
    room = ((at_centres == FREE) | absorbs[at_centres]) * 1.0
    free[cells], thin = _open_shares(in_any, *_boxes(grid, cells))
    if absorbs[:-1].all():
        thin = thin[:0]
    elif absorbs.any():
        room[cells], thin = _open_shares(in_obstacle, *_boxes(grid, cells))
    else:
        room = free
    owner = np.where(absorbs[at_centres], at_centres, FREE)
    # Whichever obstacle it is, such a cell is treated alike.
    owner[(room < _LEAST_ROOM) & (owner == FREE)] = np.argmin(absorbs)
    near = maximum_filter(crossed, 3, mode="wrap") & (owner == FREE)
    seen = (free > 0) & (free < 1)
    apertures = []
    links = []
    for wall in range(2 * grid.ndim):
        (axis, position, end) = grid.beside(wall)
        aperture = (owner == FREE) * 1.0
        if not absorbs[:-1].all():
            aperture[near] = _open_shares(in_obstacle, *_boxes(grid, np.nonzero(near), wall))[0]
        along_wall = np.zeros(grid.shape, bool)
        along_wall[at(position, end)] = True
        links.append(_links(grid, locate, absorbs, (near | along_wall) & (owner == FREE), wall))
        beyond = np.roll(owner, -1 if end else 1, position)
        is_shut = (beyond != FREE) & (axis.periodic | ~along_wall)
        is_shut[links[-1].cells] = False
        seen[links[-1].cells] = True
        apertures.append(aperture * ~is_shut)
    seen |= maximum_filter(owner, 3) != -maximum_filter(-owner, 3)
    seen |= absorbs[owner]  # No mass gets to what lies within an absorbing region.
    parts, count = label(suspects, np.ones((3,) * grid.ndim))
    is_found = np.isin(np.arange(1, count + 1), parts[seen]).all()
    is_thin = thin.sum() > _THIN * np.count_nonzero((room > 0) & (room < 1))
    return Geometry(free, room, owner, apertures, links, bool(is_found and not is_thin))


def _boxes(grid: Grid, cells: tuple[Array, ...], wall: int | None = None) -> tuple[Array, Array]:
    """The corners of some cells, or of their faces toward a wall, as (axis, box)."""
    pairs = list(zip(grid.axes, cells, strict=True))
    lo = np.array([axis.edges[own] + _HAIR * axis.widths[own] for axis, own in pairs])
    hi = np.array([axis.edges[own + 1] - _HAIR * axis.widths[own] for axis, own in pairs])
    if wall is not None:  # Both cells must see the same face, which on a ring is the seam.
        (axis, own) = pairs[wall // 2]
        face = (own + wall % 2) % (axis.cells + (not axis.periodic))
        inward = np.where(face == axis.cells, -_HAIR, _HAIR) * axis.widths.min()
        lo[wall // 2] = hi[wall // 2] = axis.edges[face] + inward
    return lo, hi


def _open_shares(
    is_inside: Callable[[list[Array]], Array], lo: Array, hi: Array
) -> tuple[Array, Array]:
    """The share of each box that is not inside, and whether a region lies between its sides.

    It is measured on lines along the axis that crosses the edge most often.
    """
    count = lo.shape[1]
    extended = np.flatnonzero((hi > lo).any(axis=1))
    if not extended.size:
        return 1.0 - is_inside([*lo]), np.zeros(count, bool)
    across = _LINES[len(extended) - 1]
    stops = np.linspace(0, 1, _SAMPLES + 1)
    middles = np.array(
        [*itertools.product((np.arange(across) + 0.5) / across, repeat=len(extended) - 1)]
    )
    shares = np.zeros(count)
    most = np.full(count, -1)
    thin = np.zeros(count, bool)
    for axis in extended:
        firsts = np.zeros((len(lo), len(middles)))
        firsts[np.setdiff1d(extended, axis)] = middles.T
        starts = (lo[..., None] + (hi - lo)[..., None] * firsts[:, None]).reshape(len(lo), -1)
        steps = np.zeros_like(starts)
        steps[axis] = np.repeat((hi - lo)[axis], len(middles))
        inside = is_inside([*(starts[..., None] + steps[..., None] * stops)])
        changes = inside[:, 1:] != inside[:, :-1]
        crossings = changes.any(axis=1).reshape(count, len(middles)).sum(axis=1)
        is_best = crossings > most
        line, stretch = np.nonzero(changes & np.repeat(is_best, len(middles))[:, None])
        lengths = 1.0 - inside[:, :-1]
        first = inside[line, stretch]
        origin = starts[:, line] + steps[:, line] * stops[stretch]
        until = _edge(is_inside, origin, steps[:, line] / _SAMPLES, first)
        lengths[line, stretch] = np.where(first, 1 - until, until)
        shares = np.where(is_best, lengths.reshape(count, -1 if count else 1).mean(axis=1), shares)
        between = ~inside[:, 0] & ~inside[:, -1] & inside.any(axis=1)
        thin = np.where(is_best, between.reshape(count, len(middles)).any(axis=1), thin)
        most = np.maximum(most, crossings)
    return shares, thin


def _edge(
    is_inside: Callable[[list[Array]], Array], origin: Array, step: Array, first: Array | bool
) -> Array:
    """The share of each step at which being inside changes from what it is at `first`."""
    share = np.full(origin.shape[1], 0.5)
    for halving in range(2, _BISECTIONS + 2):
        is_short = is_inside([*(origin + share * step)]) == first
        share += np.where(is_short, 1, -1) * 2.0**-halving
    return share


def _links(grid: Grid, locate: Locate, absorbs: Array, marks: Array, wall: int) -> Links:
    """Those of the marked cells. They reach a hair past a wall, so that a region may touch it."""
    (index, upper) = divmod(wall, 2)
    axis = grid.axes[index]
    cells = np.nonzero(marks & absorbs.any())
    origin = np.array([each.centres[own] for each, own in zip(grid.axes, cells, strict=True)])
    step = np.zeros_like(origin)
    step[index] = axis.spacing[cells[index] + upper] * (1 if upper else -1) * (1 + _HAIR)

    def located(places: list[Array]) -> Array:
        if axis.periodic:
            places[index] = axis.edges[0] + (places[index] - axis.edges[0]) % axis.length
        return locate(places)

    stops = np.linspace(0, 1, _SAMPLES + 1)
    stops = np.insert(stops, _SAMPLES, 1 - 2 * _HAIR)  # The next centre may lie on the edge.
    found = located([*(origin[..., None] + step[..., None] * stops)])
    rows = np.flatnonzero(absorbs[found].any(axis=1))
    stop = absorbs[found[rows]].argmax(axis=1)
    origin = origin[:, rows]
    step = step[:, rows]
    before = stops[stop - 1]
    length = stops[stop] - before
    until = _edge(lambda a: absorbs[located(a)], origin + before * step, length * step, False)
    shares = before + length * until
    own = tuple(each[rows] for each in cells)
    return Links(own, shares, found[rows, stop], [*(origin + shares * step)])
