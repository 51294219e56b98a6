"""Cells and faces, and how they coarsen by three. A grid never changes, so calls can share one."""

import math
from functools import cached_property, reduce

import numpy as np

from fpgpu.arrays import Array, along, frozen
from fpgpu.grid.stretching import Stretch
from fpgpu.limits import kind_of
from fpgpu.model.walls import Wall, Walls

# Free: the noise may be undefined on a wall, so it is sampled this share of a cell inside.
_OFF_WALL = 1e-10
_SEAM_SLACK = 1e-9  # Free: rounding may have moved the seam of a ring by this share of a cell.
# Derived: an axis with fewer cells is not coarsened, for it would have fewer than two left.
_FEWEST_TO_COARSEN = 6
_HEAVY_REACH = 5e4  # Free: a window of so many scales was opened for a heavy tail.


class Axis:
    """The cells along one direction. Face j lies between cells j - 1 and j.

    `stretch` is the map that the edges came from, if the solver chose them.
    """

    def __init__(self, edges: Array, walls: Walls, stretch: Stretch | None = None) -> None:
        self.edges = frozen(edges.copy())
        self.walls = walls
        self.stretch = stretch
        self.cells = len(edges) - 1
        self.periodic = walls[0].periodic
        self.length = float(edges[-1] - edges[0])
        self.widths = frozen(edges[1:] - edges[:-1])
        self.centres = frozen((edges[1:] + edges[:-1]) / 2)
        # The points that each face's flux connects: centres, and at the ends the walls
        # or, on a ring, the centres across the seam.
        ends = edges[[0, -1]]
        if self.periodic:
            ends = self.centres[[-1, 0]] + [-self.length, self.length]
        self.nodes = frozen(np.concatenate([ends[:1], self.centres, ends[1:]]))
        self.spacing = frozen(self.nodes[1:] - self.nodes[:-1])

    @cached_property
    def own_moments(self) -> tuple[Array, Array | float]:
        """The mean and the variance that each cell's mass counts with."""
        return self.centres, 0.0

    @cached_property
    def least_variance(self) -> float:
        """That of a mass which fills the narrowest cell evenly."""
        return float(self.widths.min()) ** 2 / 12

    @cached_property
    def heavy_ends(self) -> list[int]:
        """The ends, 0 and 1, that the solver has moved far out for a heavy tail."""
        if not (self.stretch and self.stretch.scale):
            return []
        reaches = np.abs(self.edges[[0, -1]] - self.stretch.centre) / self.stretch.scale
        return [int(end) for end in np.flatnonzero(reaches > _HEAVY_REACH)]

    @cached_property
    def drift_points(self) -> Array:
        """Where each face samples the drift. Never on a wall, where it may be singular."""
        points: Array = (self.nodes[1:] + self.nodes[:-1]) / 2
        if self.periodic:
            inside = points[0] > self.edges[0] - _SEAM_SLACK * self.widths[0]
            points[[0, -1]] = np.clip(points[0 if inside else -1], self.edges[0], self.edges[-1])
        return frozen(points)

    @cached_property
    def noise_points(self) -> Array:
        """Where the noise is sampled: the nodes, with walls moved a hair inside."""
        if not self.periodic:
            return self.inner_points
        return frozen(np.concatenate([self.centres[-1:], self.centres, self.centres[:1]]))

    @cached_property
    def inner_points(self) -> Array:
        """The centres, between two points that lie a hair inside the ends."""
        ends = self.edges[[0, -1]] + _OFF_WALL * self.widths[[0, -1]] * [1, -1]
        return frozen(np.concatenate([ends[:1], self.centres, ends[1:]]))

    @cached_property
    def rate_scales(self) -> tuple[Array, Array]:
        """What turns the speed through a cell's lower and upper face into a jump rate.

        It is 1/width, and 0 at a wall, where there is no cell to jump to.
        """
        down = 1 / self.widths
        up = 1 / self.widths
        if not self.periodic:
            down[0] = up[-1] = 0
        return frozen(down), frozen(up)

    @cached_property
    def coarse_faces(self) -> Array:
        """Every third face. The last coarse cell takes two to four cells, whatever is left."""
        if self.cells < _FEWEST_TO_COARSEN:
            return frozen(np.arange(self.cells + 1))
        return frozen(np.append(np.arange(0, self.cells - 1, 3), self.cells))

    @cached_property
    def coarse(self) -> "Axis":
        """The axis with three times the spacing."""
        return Axis(self.edges[self.coarse_faces], self.walls, self.stretch)

    @cached_property
    def fine(self) -> "Axis":
        """The axis with a third of the spacing."""
        if self.stretch:
            edges = self.stretch.edges(3 * self.cells)
            edges[::3] = self.edges
        else:
            thirds = self.edges[:-1, None] + self.widths[:, None] * np.arange(3) / 3
            edges = np.append(thirds, self.edges[-1])
        return Axis(edges, self.walls, self.stretch)

    def resized(self, cells: int) -> "Axis":
        """With another number of cells, graded alike."""
        places = np.linspace(0, self.cells, cells + 1)
        edges = np.interp(places, np.arange(self.cells + 1), self.edges)
        if self.stretch:
            edges[1:-1] = self.stretch.edges(cells)[1:-1]
        return Axis(edges, self.walls, self.stretch)


class Grid:
    """A product of axes. Cell axes come last in every array.

    Attributes
    ----------
    shape, size, ndim
        The cells on each axis, the cells in all, and the number of axes.
    kind
        Whether it is a line, which decides its solvers and their budgets.
    cell_axes
        Where the cell axes lie in any array, counted from its end.
    walls
        The lower and the upper wall of x, and then of each further axis.
    regions
        The edges of the parts that are cut out of it.
    exits, flows
        The walls and then those edges, and the number of ways for mass to come or go: each exit,
        then LOST and ADDED.
    takes_mass_at_walls
        Whether some wall feeds the domain, or returns its outflow to it.
    has_open_wall
        Whether mass can cross some wall, either way.
    is_graded
        Whether the solver has graded the cells toward a singular wall.
    can_circulate
        Whether mass can come back to a cell without retracing its way. If not, no mode turns.
    """

    def __init__(self, axes: tuple[Axis, ...], regions: tuple[Wall, ...] = ()) -> None:
        self.axes = axes
        self.shape = tuple(axis.cells for axis in axes)
        self.size = math.prod(self.shape)
        self.ndim = len(axes)
        self.kind = kind_of(self.ndim)
        self.cell_axes = tuple(range(-self.ndim, 0))
        self.walls: tuple[Wall, ...] = tuple(wall for axis in axes for wall in axis.walls)
        self.regions = regions
        self.exits = self.walls + regions
        self.flows = len(self.exits) + 2
        self.takes_mass_at_walls = any(wall.feeds or wall.returns for wall in self.walls)
        self.has_open_wall = any(wall.leaks or wall.feeds for wall in self.exits)
        self.is_graded = any(axis.stretch and any(axis.stretch.graded) for axis in axes)
        self.can_circulate = self.ndim > 1 or any(w.periodic or w.returns for w in self.walls)

    @cached_property
    def volumes(self) -> Array:
        """The size of each cell."""
        return frozen(reduce(np.multiply.outer, [axis.widths for axis in self.axes]))

    @cached_property
    def coarse(self) -> "Grid":
        """The grid with three times the spacing."""
        return Grid(tuple(axis.coarse for axis in self.axes), self.regions)

    @cached_property
    def fine(self) -> "Grid":
        """The grid with a third of the spacing."""
        return Grid(tuple(axis.fine for axis in self.axes), self.regions)

    def resized(self, ratio: float) -> "Grid":
        """With so many times the cells on each axis, graded alike."""
        return Grid(tuple(a.resized(round(ratio * a.cells)) for a in self.axes), self.regions)

    def others(self, index: int) -> list[int]:
        """The axes across one."""
        return [other for other in range(self.ndim) if other != index]

    def face_areas(self, index: int) -> Array:
        """The size of the faces across one axis, shaped like the cells with 1 along that axis."""
        widths = [along(self.axes[at].widths, self.cell_axes[at]) for at in self.others(index)]
        return reduce(np.multiply, widths, np.ones((1,) * self.ndim))

    def wall_areas(self, wall: int) -> Array:
        """The same along a wall, without its own axis."""
        return self.face_areas(wall // 2).squeeze(wall // 2)

    def beside(self, wall: int) -> tuple[Axis, int, int]:
        """A wall's axis, where that lies in an array, and the index of its cell and its face."""
        index, upper = divmod(wall, 2)
        return self.axes[index], self.cell_axes[index], -upper


LOST = -2  # Indices of the flows that follow those of the walls: taken by the loss,
ADDED = -1  # and given by the source
