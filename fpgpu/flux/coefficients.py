"""The equation sampled on a grid: all that a backend learns about a problem."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fpgpu.arrays import Array, at, typed
from fpgpu.flux.cuts import Cuts
from fpgpu.flux.jumps import JumpRates
from fpgpu.flux.sampler import logarithmic_mean
from fpgpu.grid.axes import Axis, Grid

MOST_SHAPES = 4  # Free: in a separable term. The CPU's kernel keeps each in the first-level cache.


class SeparableDrift(NamedTuple):
    """Σ_k weights[time, member, k] · shapes[k, member, face], a part of the velocity on a line."""

    weights: Array
    shapes: Array


class SeparableNoise(NamedTuple):
    """σ = Σ_k weights[time, member, k] · shapes[k, member, node], on a line. It is positive."""

    weights: Array
    shapes: Array
    slopes: Array  # (1, 1, face): what turns the rise of D across a face into a velocity


@dataclass(frozen=True)
class Coefficients:
    """The flux velocity·u − diffusion·∂u on the faces of each axis, and loss and source in cells.

    Arrays are shaped (time, member, *cells), with length 1 on any axis along which they are
    constant. A sweep over σ thus costs one row of velocities and one diffusion per member.
    The source is a mass per cell and unit time. `walls` holds the arguments of each wall.
    Only a time loop gets a `separable` part of the velocity, or a `noise` for the diffusion.
    `expanded` works them in.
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
    noise: SeparableNoise | None = None
    jumps: tuple[JumpRates, ...] = ()
    cuts: Cuts | None = None

    @property
    def follows_density(self) -> bool:
        """Whether the rates in the plane depend on the density that they act on."""
        return self.corrected or bool(self.cross)

    def expanded(self, faces: slice = slice(None), xp: Any = np) -> "Coefficients":
        """The same with no separable parts. If it had any, it has only these `faces`."""
        if self.separable is None and self.noise is None:
            return self
        velocity = self.velocity[0][..., faces]
        diffusion = self.diffusion[0][..., faces]
        if self.separable:
            velocity = _summed(velocity, self.separable.weights, self.separable.shapes[..., faces])
        if self.noise:
            (weights, shapes, slopes) = self.noise
            below, above = (
                _summed(0.0, weights, each[..., faces])
                for each in (shapes[..., :-1], shapes[..., 1:])
            )
            below = below * below / 2
            above = above * above / 2
            velocity = velocity - (above - below) * slopes[..., faces]
            diffusion = logarithmic_mean(below, above, xp)
        return dataclasses.replace(
            self, velocity=(velocity,), diffusion=(diffusion,), separable=None, noise=None
        )

    @property
    def rates_vary(self) -> bool:
        """Whether each step needs its own operator."""
        parts = (*self.velocity, *self.diffusion, *self.cross, *sum(self.walls, ()), self.loss)
        parts += tuple(each.weights for each in (self.separable, self.noise) if each)
        parts += tuple(part for each in self.jumps for part in (each.rates, each.inside))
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
            None if self.noise is None else SeparableNoise(*map(function, self.noise)),
            tuple([each.map(function) for each in self.jumps]),
            None if self.cuts is None else self.cuts.map(function),
        )

    @classmethod
    def joined(cls, steps: list["Coefficients"]) -> "Coefficients":
        """Those of single times, in a row."""
        if len(steps) == 1:
            return steps[0]
        arrays: list[list[Array]] = [[] for _ in steps]
        for step, own in zip(steps, arrays, strict=True):
            step.map(own.append)  # type: ignore[arg-type]
        stacks = (np.concatenate(np.broadcast_arrays(*each)) for each in zip(*arrays, strict=True))
        return steps[0].map(lambda _: next(stacks))

    def at_step(self, step: int) -> "Coefficients":
        """The arrays for one time, without the time axis."""
        now = self.map(lambda values: values[step if len(values) > 1 else 0])
        if not self.jumps:
            return now
        return dataclasses.replace(now, jumps=tuple(a.with_relays_at(step) for a in now.jumps))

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

        # A cycle solves the stencil alone, to which a jump or a region is one more loss.
        losses = [each for each in (self.loss, *(a.rates for a in self.jumps)) if each is not None]
        losses += [each for each in (self.cuts.exits if self.cuts else ()) if each is not None]
        return Coefficients(
            tuple(map(shrink, self.velocity, grid.cell_axes)),
            tuple(map(shrink, self.diffusion, grid.cell_axes)),
            tuple(tuple(map(shrink, arguments)) for arguments in self.walls),
            shrink(sum(losses[1:], losses[0])) if losses else None,
            cross=tuple(shrink(each, *grid.cell_axes) for each in self.cross),
            corrected=self.corrected,
        )


def _summed(total: Any, weights: Array, shapes: Array) -> Array:
    for k in range(len(shapes)):
        total = total + weights[:, :, k, None] * shapes[k]
    return typed(total)


def _middle_cells(values: Array, axis: Axis, position: int, xp: Any) -> Array:
    """The mean of the first, middle and last fine cell in each coarse cell."""
    first = axis.coarse_faces[:-1]
    last = axis.coarse_faces[1:] - 1
    picks = [
        values[at(position, xp.asarray(cells))] for cells in (first, (first + last) // 2, last)
    ]
    mean: Array = (picks[0] + picks[1] + picks[2]) / 3
    return mean
