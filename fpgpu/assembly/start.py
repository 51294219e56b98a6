"""The masses at t = 0."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from fpgpu.arrays import Array, along, at, frozen, typed
from fpgpu.assembly import exchange, regions
from fpgpu.assembly.terms import NO_TIME, Terms, region_at
from fpgpu.errors import ProblemError
from fpgpu.flux.returns import return_relays
from fpgpu.grid.axes import Axis, Grid
from fpgpu.grid.resampling import neighbourhoods, regroup
from fpgpu.model.coefficient import Coefficient
from fpgpu.model.problem import Problem
from fpgpu.model.starts import Distribution, Point, Shape, explained, split
from fpgpu.model.starts.shapes import shared_between_centres
from fpgpu.model.walls import Reflecting

# Derived: Newton's method reaches rounding in these, on cells that vary smoothly.
_SPLINE_STEPS = 4


class Start(NamedTuple):
    """With one row, or one for each member. What starts on an absorbing wall has already left."""

    masses: Array
    totals: Array  # Of each flow
    mass: Array  # The sum of both, without what has returned


def discrete_start(terms: Terms, keep_mean: bool = True) -> Start:
    """The start on the equation's grid.

    With `keep_mean`, one that is narrower than a cell is shared between cells so as to keep its
    position. Otherwise each cell has just the mass that lies in it.
    """
    problem = terms.problem
    if problem.start_is_fixed:
        smooth = terms.scheme.smooth_start and keep_mean
        if start := _inside(problem, terms.grid, keep_mean, smooth):
            return start
    grid = terms.grid
    block = terms.block
    if isinstance(problem.start, Shape):
        masses, totals = _shaped(terms, keep_mean)
    else:
        masses = _from_values(terms, keep_mean)
        totals = np.zeros((len(masses), grid.flows))
    if totals.any():
        masses, totals = _off_unreachable_walls(terms, masses, totals, keep_mean)
        masses = _with_returns(terms, masses, totals, keep_mean)
    if problem.region_terms:
        masses, totals = _outside_regions(terms, masses, totals)
    gone = np.array([not wall.returns for wall in grid.exits] + [1.0, 1.0])
    mass = masses.sum(axis=grid.cell_axes) + totals @ gone
    if not problem.is_fed:
        reason = "initial is negative in places. Give a density of 0 or more."
        block.refuse(masses < 0, ProblemError, reason)
    if problem.start is not None and (problem.normalize or not problem.is_fed):
        block.refuse(
            ~(mass > 0),
            ProblemError,
            "The start has no mass in the domain, or is a callable that is too narrow to find. "
            "Move it, or use fp.Gaussian or fp.Point, which are exact in mass.",
        )
        if problem.normalize:
            masses = masses / along(mass, -masses.ndim)
            totals = totals / mass[:, None]
            mass = masses.sum(axis=grid.cell_axes) + totals @ gone
    return Start(masses, totals, mass)


def _off_unreachable_walls(
    terms: Terms, masses: Array, totals: Array, keep_mean: bool
) -> tuple[Array, Array]:
    """A start on an absorbing wall that the process cannot reach moves into the cells beside it."""
    grid = terms.grid
    for wall in range(len(grid.walls)):
        if not (totals[:, wall].any() and (boundary := terms.boundary_class(wall))):
            continue
        (_, position, end) = grid.beside(wall)
        stays = _on_wall(terms, wall, keep_mean) * ~boundary.reachable[0]
        masses = masses + np.zeros((len(stays), *grid.shape))
        masses[at(position, end)] += stays
        totals = totals + np.zeros((len(stays), 1))
        totals[:, wall] = np.maximum(totals[:, wall] - stays.reshape(len(stays), -1).sum(axis=1), 0)
    return masses, totals


def _on_wall(terms: Terms, wall: int, keep_mean: bool) -> Array:
    """The start's masses along an absorbing wall: what its cells would gain if it reflected."""
    (axis, position, end) = terms.grid.beside(wall)
    walls = [Reflecting() if at == wall % 2 else each for at, each in enumerate(axis.walls)]
    axes = [*terms.grid.axes]
    axes[wall // 2] = Axis(axis.edges, (walls[0], walls[1]), axis.stretch)
    held = _shaped(Terms(terms.problem, Grid(tuple(axes)), terms.block, terms.scheme), keep_mean)
    return typed(np.maximum((held[0] - _shaped(terms, keep_mean)[0])[at(position, end)], 0))


def _with_returns(terms: Terms, masses: Array, totals: Array, keep_mean: bool) -> Array:
    """What a reinjecting wall takes at once is at its point of return at once."""
    grid = terms.grid
    for wall, kind in enumerate(grid.walls):
        if kind.returns and totals[:, wall].any():
            places = [np.asarray(a)[0] for a in exchange.wall_arguments(terms, NO_TIME)[wall]]
            relays = return_relays(places, grid, wall)
            taken = _on_wall(terms, wall, keep_mean)
            landed = [
                relays[row % len(relays)].onward @ taken[row % len(taken)].ravel()
                for row in range(max(len(relays), len(taken)))
            ]
            masses = masses + np.reshape(landed, (-1, *grid.shape))
    return masses


def _outside_regions(terms: Terms, masses: Array, totals: Array) -> tuple[Array, Array]:
    """The start is cut off at their edges. A cell whose centre is absorbed is so at once."""
    problem = terms.problem
    grid = terms.grid
    owner = regions.owners(terms)
    if isinstance(problem.start, Point):
        scope = terms.parameters((-1, 1))
        place = {
            a: b for a, (b,) in zip(problem.axes, start_arguments(problem, scope), strict=True)
        }
        reason = "The start lies in a region, which is outside the domain. Move one of them."
        terms.block.refuse(region_at(problem, scope | place, 2) >= 0, ProblemError, reason)
    free = regions.free_shares(terms)
    # The cells of an array or of an earlier result hold no mass in a region as it is.
    is_cut = isinstance(problem.start, np.ndarray) or getattr(problem.start, "has_own_mass", False)
    if isinstance(problem.start, Point):  # Its shares keep its position, whatever room they have.
        free = np.array([wall.leaks for wall in grid.regions] + [True])[owner]
    masses = masses * (free > 0 if is_cut else free)
    totals = totals + np.zeros((len(masses), 1))
    for region in range(len(grid.regions)):
        totals[:, len(grid.walls) + region] = (masses * (owner == region)).sum(grid.cell_axes)
    return masses * (owner < 0), totals


def _from_values(terms: Terms, keep_mean: bool) -> Array:
    start = terms.problem.start
    grid = terms.grid
    home = terms.scheme.report_grid or terms.grid
    if isinstance(start, Coefficient):
        return typed(terms.masses(start, keep_mean=keep_mean)[0])
    if not isinstance(start, np.ndarray):
        return np.zeros((1, *grid.shape))
    if start.shape != home.shape:
        raise wrong_shape(start, home)
    return regroup((start * home.volumes)[None], home, grid)


def wrong_shape(start: Array, grid: Grid) -> ProblemError:
    """The error for an array of starting values that does not fit."""
    return ProblemError(
        f"initial has shape {start.shape}, but the grid has {grid.shape} cells. Give one value "
        "for each cell, or an fp.Table."
    )


def _shaped(terms: Terms, keep_mean: bool) -> tuple[Array, Array]:
    shape = terms.problem.start
    assert isinstance(shape, Shape)
    problem = terms.problem
    grid = terms.grid
    smooth = terms.scheme.smooth_start and keep_mean
    if problem.start_is_fixed:  # The problem has checked it.
        return _product(shape, grid, start_arguments(problem, {}), keep_mean, smooth)
    arguments = start_arguments(problem, terms.parameters((-1, 1)))
    members = max(len(each) for given in arguments for each in given)
    return placed_shape(terms, "start", shape, arguments, members, keep_mean)


def placed_shape(
    terms: Terms,
    what: str,
    shape: Shape,
    arguments: list[list[Array]],
    members: int,
    keep_mean: bool = True,
) -> tuple[Array, Array]:
    """A checked shape's masses and totals. Its columns run over `members`, perhaps many times."""
    grid = terms.grid
    for axis, given in zip(grid.axes, arguments, strict=True):
        ends = float(axis.edges[0]), float(axis.edges[-1])
        faults = [(~np.isfinite(sum(given)), "The {what} is not finite. Check its arguments.")]
        for wrong, message in faults + shape.faults(ends, *given):
            reason = explained(message, what, None if terms.problem.positions else ends)
            wrong = wrong.reshape(-1, members).T if len(wrong) > 1 else wrong
            terms.block.refuse(wrong, ProblemError, reason)
    return _product(shape, grid, arguments, keep_mean, terms.scheme.smooth_start and keep_mean)


def start_arguments(problem: Problem, scope: dict[str, Any]) -> list[list[Array]]:
    """For each axis, the arguments of a `Shape` as columns."""
    return [[term(scope, 2) for term in given_terms] for given_terms in problem.start_arguments]


@lru_cache(maxsize=4)  # Every block of a sweep asks again, on each of its grids.
def _inside(problem: Problem, grid: Grid, keep_mean: bool, smooth: bool) -> Start | None:
    """A start that is the same for all members, unless it is empty or some of it lies on a wall."""
    assert isinstance(problem.start, Shape)
    masses, totals = _product(problem.start, grid, start_arguments(problem, {}), keep_mean, smooth)
    mass = masses.sum()
    if totals.any() or not (mass > 0 and masses.min() >= 0):
        return None
    masses = masses / mass if problem.normalize else masses
    return Start(frozen(masses), frozen(totals), frozen(masses.sum(axis=grid.cell_axes)))


def _product(
    shape: Shape, grid: Grid, arguments: list[list[Array]], keep_mean: bool, smooth: bool
) -> tuple[Array, Array]:
    """The masses and totals of a start whose parts each have one shape on each axis."""
    if len(parts := shape.parts()) > 1:
        own = zip(*([each for _, each in split(shape, given)] for given in arguments), strict=True)
        each = [
            _product(part, grid, [*map(list, given)], keep_mean, smooth)
            for part, given in zip(parts, own, strict=True)
        ]
        masses, totals = (np.mean(np.broadcast_arrays(*a), axis=0) for a in zip(*each, strict=True))
        return masses, totals
    if isinstance(shape, Distribution) and grid.ndim > 1:
        joint = shape.joint_masses([axis.edges for axis in grid.axes], *arguments[0][2:])
        if joint is not None:
            return joint, np.zeros((len(joint), grid.flows))
    pairs = zip(grid.axes, arguments, strict=True)
    lines = [shape_masses(shape, axis, given, keep_mean, smooth) for axis, given in pairs]
    members = max(map(len, lines))
    totals = np.zeros((members, grid.flows))
    masses = np.ones(members)
    for index, line in enumerate(lines):
        so_far = masses.reshape(members, -1).sum(axis=1, keepdims=True)
        totals[:, 2 * index : 2 * index + 2] = so_far * line[:, [0, -1]]
        masses = masses[..., None] * line[:, 1:-1].reshape(len(line), *[1] * index, -1)
    return masses, totals


def shape_masses(
    shape: Shape, axis: Axis, arguments: list[Array], keep_mean: bool, smooth: bool
) -> Array:
    """The mass on the lower wall, in each cell, and on the upper wall, for each member."""
    masses = shape.masses(axis.edges, axis.walls, *arguments)
    if not (keep_mean and shape.may_be_narrow):
        return masses
    points, weights, spread = shape.quadrature(*np.broadcast_arrays(*arguments))
    width = np.interp(points.mean(axis=1), axis.centres, axis.widths)
    inside = (points[:, 0] - spread >= axis.edges[0]) & (points[:, -1] + spread <= axis.edges[-1])
    narrow = np.flatnonzero((spread < width) & inside)
    if narrow.size:
        masses[narrow] = sum(
            weight * _point_masses(axis, place, smooth)
            for place, weight in zip(points[narrow].T, weights, strict=True)
        )
    return masses


def _point_masses(axis: Axis, places: Array, smooth: bool) -> Array:
    """Unit masses, shared between two cells, or if `smooth` between four as by a cubic B-spline.

    Two cells add a variance that depends on where between them the point lies. Four add h²/3
    wherever it lies, which extrapolation can remove.
    """
    masses = shared_between_centres(axis.edges, axis.walls, places[:, None])
    first = np.searchsorted(axis.centres, places) - 2
    rows = np.flatnonzero(axis.periodic | ((first >= 0) & (first + 4 <= axis.cells)))
    if smooth and rows.size and axis.cells >= 4:
        cells, nodes = neighbourhoods(axis.centres, first[rows], 4, axis.length * axis.periodic)
        shares = _spline_shares(nodes, places[rows])
        masses[rows] = 0
        masses[at(-1, slice(1, -1))][rows[:, None], cells] = shares
    return masses


def _spline_shares(nodes: Array, places: Array) -> Array:
    """The cubic B-spline's four shares, in the cells' index, placed so that their mean is exact."""
    offsets = nodes - places[:, None]
    s = offsets[:, 1] / (offsets[:, 1] - offsets[:, 2])
    for _ in range(_SPLINE_STEPS):
        r = 1 - s
        shares = np.stack([r**3, 4 - 3 * s * s * (1 + r), 4 - 3 * r * r * (1 + s), s**3], 1) / 6
        slopes = np.stack([-r * r, s * (3 * s - 4), r * (4 - 3 * r), s * s], 1) / 2
        s = s - np.vecdot(shares, offsets) / np.vecdot(slopes, offsets)
    # On unequal cells the mean may lie just past the knot. What that makes negative is tiny.
    shares = np.maximum(shares, 0)
    return typed(shares / shares.sum(axis=1, keepdims=True))
