"""Work along one axis of a box, by the kernels of the plane.

Seen along any axis, a box is a stack of planes: the axes before it are members, and those after it
are one row.
"""

import math
from typing import Any

from fpgpu.arrays import Array
from fpgpu.flux.generator import Generator
from fpgpu.grid.axes import Axis
from fpgpu.linalg.kernels import Kernels


def as_planes(shape: tuple[int, ...], position: int) -> tuple[tuple[int, int, int], int]:
    """The shape of that stack, and the position of the axis in it."""
    if position == -1:
        return (shape[0], math.prod(shape[1:-1]), shape[-1]), -1
    return (math.prod(shape[:position]), shape[position], math.prod(shape[position + 1 :])), -2


class BoxKernels(Kernels):
    """A backend sets `plane` to its kernels for the plane, and adds those of the stencil."""

    plane: Kernels

    def assemble(
        self,
        velocity: Array,
        diffusion: Array,
        axis: Axis,
        position: int,
        shape: tuple[int, ...],
        ndim: int,
    ) -> tuple[Array, Array]:
        on_faces = [*shape]
        on_faces[position] += 1
        flat_faces = as_planes(tuple(on_faces), position)[0]

        def flat(values: Array) -> Array:
            if values.size == 1:
                return values.reshape(1, 1, 1)
            return self.filled(values, tuple(on_faces)).reshape(flat_faces)

        stack, place = as_planes(shape, position)
        down, up = self.plane.assemble(flat(velocity), flat(diffusion), axis, place, stack, 2)
        return down.reshape(shape), up.reshape(shape)

    def factor_lines(self, line: Generator, axis: Axis, position: int) -> Any:
        stack, place = as_planes(line.sink.shape, position)
        return self.plane.factor_lines(line.map(lambda a: a.reshape(stack)), axis, place), stack

    def solve_lines(self, factors: Any, rhs: Array) -> Array:
        lines, stack = factors
        return self.plane.solve_lines(lines, rhs.reshape(stack)).reshape(rhs.shape)
