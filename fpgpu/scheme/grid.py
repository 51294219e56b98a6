"""Cells, faces and walls, and how they coarsen by three."""

import math
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np

from fpgpu.arrays import Array


class Axis:
    """The cells along one direction. Face j lies between cells j - 1 and j."""

    def __init__(self, edges: Array, walls: tuple[str, str]) -> None:
        self.edges, self.walls = edges, walls
        self.cells = len(edges) - 1
        self.periodic = walls[0] == "periodic"
        self.length = float(edges[-1] - edges[0])
        self.widths = edges[1:] - edges[:-1]
        self.centres = (edges[1:] + edges[:-1]) / 2
        # The points that each face's flux connects: centres, and at the ends the walls
        # or, on a ring, the centres across the seam.
        ends = edges[[0, -1]]
        if self.periodic:
            ends = self.centres[[-1, 0]] + [-self.length, self.length]
        self.nodes = np.concatenate([ends[:1], self.centres, ends[1:]])
        self.spacing = self.nodes[1:] - self.nodes[:-1]
        self.open = np.ones(self.cells + 1)
        self.open[0], self.open[-1] = (wall != "reflecting" for wall in walls)

    @cached_property
    def drift_points(self) -> Array:
        """Where each face samples the drift. Never on a wall, where it may be singular."""
        points: Array = (self.nodes[1:] + self.nodes[:-1]) / 2
        if self.periodic:
            seam = points[0] if points[0] > self.edges[0] - 1e-9 * self.widths[0] else points[-1]
            points[[0, -1]] = np.clip(seam, self.edges[0], self.edges[-1])
        return points

    @cached_property
    def noise_points(self) -> Array:
        """Where the noise is sampled: the nodes, with walls moved a hair inside."""
        points = self.nodes.copy()
        if self.periodic:
            points[[0, -1]] = self.centres[[-1, 0]]
        else:
            points[[0, -1]] += 1e-10 * self.widths[[0, -1]] * [1, -1]
        return points

    @cached_property
    def rate_scales(self) -> tuple[Array, Array]:
        """What turns the speed through a cell's lower and upper face into a jump rate."""
        return self.open[:-1] / self.widths, self.open[1:] / self.widths

    @cached_property
    def coarse_faces(self) -> Array:
        """Every third face. The last coarse cell takes two to four cells, whatever is left."""
        if self.cells < 6:
            return np.arange(self.cells + 1)
        return np.append(np.arange(0, self.cells - 1, 3), self.cells)

    @cached_property
    def coarse(self) -> "Axis":
        """The axis with three times the spacing."""
        return Axis(self.edges[self.coarse_faces], self.walls)


@dataclass(frozen=True, eq=False)
class Grid:
    """A product of axes. Cell axes come last in every array."""

    axes: tuple[Axis, ...]

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """Cells on each axis."""
        return tuple(axis.cells for axis in self.axes)

    @property
    def size(self) -> int:
        """The number of cells."""
        return math.prod(self.shape)

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return len(self.axes)

    @cached_property
    def cell_axes(self) -> tuple[int, ...]:
        """Where the cell axes lie in any array, counted from its end."""
        return tuple(range(-self.ndim, 0))

    @cached_property
    def volumes(self) -> Array:
        """The size of each cell."""
        return reduce(np.multiply.outer, [axis.widths for axis in self.axes])

    @cached_property
    def coarse(self) -> "Grid":
        """The grid with three times the spacing."""
        return Grid(tuple(axis.coarse for axis in self.axes))

    @property
    def tallies(self) -> int:
        """The number of running totals: one for each wall, then LOST and ADDED."""
        return 2 * self.ndim + 2


LOST, ADDED = -2, -1


def at(axis: int, index: Any) -> tuple[Any, ...]:
    """The subscript that applies `index` to an axis counted from the end."""
    return (..., index, *[slice(None)] * (-1 - axis))


def along(values: Array, axis: int) -> Array:
    """A vector, shaped to broadcast along an axis counted from the end."""
    return values.reshape(-1, *[1] * (-1 - axis))
