"""The equation sampled on a grid: all that a backend learns about a problem."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from fpgpu.arrays import Array, at
from fpgpu.grid.axes import Axis, Grid

MOST_SHAPES = 4  # Free: in a separable drift. The CPU's kernel keeps each in the first-level cache.


class SeparableDrift(NamedTuple):
    """Σ_k weights[time, member, k] · shapes[k, member, face], a part of the velocity on a line."""

    weights: Array
    shapes: Array


@dataclass(frozen=True)
class Coefficients:
    """The flux velocity·u − diffusion·∂u on the faces of each axis, and loss and source in cells.

    Arrays are shaped (time, member, *cells), with length 1 on any axis along which they are
    constant. A sweep over σ thus costs one row of velocities and one diffusion per member.
    The source is a mass per cell and unit time. `walls` holds the arguments of each wall.
    Only a time loop gets a `separable` part, which `expanded` adds to the velocity.
    In the plane, `cross` holds D_xy at the ends of each axis's faces if the noise is correlated,
    and `corrected` asks for the corrected flux.
    """

    velocity: tuple[Array, ...]
    diffusion: tuple[Array, ...]
    walls: tuple[tuple[Array, ...], ...]
    loss: Array | None = None
    source: Array | None = None
    separable: SeparableDrift | None = None
    cross: tuple[Array, ...] = ()
    corrected: bool = False

    @property
    def follows_density(self) -> bool:
        """Whether the rates in the plane depend on the density that they act on."""
        return self.corrected or bool(self.cross)

    def expanded(self, faces: slice = slice(None)) -> "Coefficients":
        """The same with its separable part in the velocity, which then has only these `faces`."""
        if self.separable is None:
            return self
        (weights, shapes) = self.separable
        velocity = self.velocity[0][..., faces]
        for k in range(len(shapes)):
            velocity = velocity + weights[:, :, k, None] * shapes[k, :, faces]
        return dataclasses.replace(self, velocity=(velocity,), separable=None)

    @property
    def rates_vary(self) -> bool:
        """Whether each step needs its own operator."""
        parts = (*self.velocity, *self.diffusion, *self.cross, *sum(self.walls, ()), self.loss)
        parts += (self.separable.weights,) if self.separable else ()
        return any(part is not None and len(part) > 1 for part in parts)

    def map(self, function: Callable[[Array], Array]) -> "Coefficients":
        """Apply `function` to every array."""
        return Coefficients(
            tuple(map(function, self.velocity)),
            tuple(map(function, self.diffusion)),
            tuple([tuple(map(function, arguments)) for arguments in self.walls]),
            None if self.loss is None else function(self.loss),
            None if self.source is None else function(self.source),
            None if self.separable is None else SeparableDrift(*map(function, self.separable)),
            tuple(map(function, self.cross)),
            self.corrected,
        )

    def at_step(self, step: int) -> "Coefficients":
        """The arrays for one time, without the time axis."""
        return self.map(lambda values: values[step if len(values) > 1 else 0])

    def coarsened(self, grid: Grid, xp: Any) -> "Coefficients":
        """The same operator on the coarse grid, whose faces are every third fine face."""

        def shrink(values: Array, *on_faces: int) -> Array:
            for position, axis in zip(grid.cell_axes, grid.axes, strict=True):
                if values.shape[position] > 1 and position in on_faces:
                    values = values[at(position, xp.asarray(axis.coarse_faces))]
            for position, axis in zip(grid.cell_axes, grid.axes, strict=True):
                if values.shape[position] > 1 and position not in on_faces:
                    values = _middle_cells(values, axis, position, xp)
            return values

        return Coefficients(
            tuple(map(shrink, self.velocity, grid.cell_axes)),
            tuple(map(shrink, self.diffusion, grid.cell_axes)),
            self.walls,
            None if self.loss is None else shrink(self.loss),
            cross=tuple(shrink(each, *grid.cell_axes) for each in self.cross),
            corrected=self.corrected,
        )


def _middle_cells(values: Array, axis: Axis, position: int, xp: Any) -> Array:
    """The mean of the first, middle and last fine cell in each coarse cell."""
    first = axis.coarse_faces[:-1]
    last = axis.coarse_faces[1:] - 1
    picks = [
        values[at(position, xp.asarray(cells))] for cells in (first, (first + last) // 2, last)
    ]
    mean: Array = (picks[0] + picks[1] + picks[2]) / 3
    return mean
