"""Launches of the single kernels."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from fpgpu.arrays import Array, typed
from fpgpu.backends.cuda.modules import Modules
from fpgpu.backends.cuda.resident import Resident, on_device
from fpgpu.backends.cuda.stencil.passes import CudaPasses
from fpgpu.backends.cuda.structs import Colours, FivePoint, Geometry, Line, Weights
from fpgpu.backends.fused import Faces
from fpgpu.flux.banded import Banded
from fpgpu.flux.generator import Generator
from fpgpu.grid.axes import Axis, Grid
from fpgpu.grid.moments import wall_strips
from fpgpu.grid.resampling import Stencil
from fpgpu.linalg.explicit.passes import Passes
from fpgpu.linalg.kernels import ExactCycle, Kernels
from fpgpu.linalg.multigrid.smoother import colouring
from fpgpu.linalg.tridiagonal.exact_cycle import Pairs

_THREADS = 256  # Free


def _plane(values: Array) -> tuple[int, int]:
    """The cell counts (nx, ny), where a line has ny = 1."""
    return values.shape[1], values.shape[2] if values.ndim > 2 else 1


def geometry_of(axis: Axis) -> Geometry:
    """An axis's tables, on the host."""
    return Geometry(axis.spacing, *axis.rate_scales)


def weights_of(axis: Axis) -> Weights:
    """What the sums over its cells need, on the host."""
    return Weights(axis.widths, axis.centres, *wall_strips(axis))


class CudaKernels(Kernels):
    """Every array is on the device, in C order."""

    def __init__(self, cupy: Any, modules: Modules, dtype: np.dtype[Any]) -> None:
        super().__init__(dtype)
        self.xp = cupy
        self.modules = modules
        # Small tables go to the device once, and not in each step.
        self._geometry = WeakKeyDictionary[Axis, Geometry]()
        self._colours = WeakKeyDictionary[Grid, Colours]()

    @cached_property
    def _identity(self) -> Stencil:
        return Stencil(self.xp.zeros((1, 1), dtype="int32"), self.xp.full((1, 1), 1, self.dtype))

    def launch(
        self, kernel: str, count: int, *arguments: Any, threads: int = _THREADS, generated: str = ""
    ) -> None:
        """Run a kernel with one thread for each of `count` values."""
        launch = self.modules.get(kernel, self.dtype, generated=generated)
        launch(-(-count // threads), threads, 0, np.int64(count), *arguments)

    def _empty(self, *shape: int) -> Array:
        values: Array = self.xp.empty(shape, dtype=self.dtype)
        return values

    def upload(self, values: Array) -> Array:
        given: Any = values
        if isinstance(given, Resident):
            kind = self.dtype if given.dtype.kind == "f" else np.dtype("int32")
            return typed(self.xp.ascontiguousarray(given.data.astype(kind, copy=False)))
        return typed(self.xp.ascontiguousarray(on_device(self.xp, super().upload(values))))

    def resident(self, values: Array) -> Array:
        return typed(Resident(self.xp, values))

    def place(self, values: Array) -> Array:
        """Any array, on the device and in its own type."""
        return self.resident(on_device(self.xp, values))

    def geometry(self, axis: Axis) -> Geometry:
        """An axis's tables."""
        if axis not in self._geometry:
            self._geometry[axis] = Geometry(*map(self.upload, geometry_of(axis)))
        return self._geometry[axis]

    def download(self, values: Array) -> Array:
        return np.asarray(self.xp.asnumpy(values))

    def contiguous(self, values: Array) -> Array:
        return self.filled(values, values.shape)

    def filled(self, values: Array, shape: tuple[int, ...]) -> Array:
        if values.shape == shape and values.flags.c_contiguous:
            return values
        out = self._empty(*shape)
        out[...] = values
        return out

    def passes(self, matrix: Banded) -> Passes:
        return CudaPasses(self.xp, self.modules, matrix)

    def may_be_negative(self, values: Array) -> bool:
        return True

    def assemble(
        self,
        velocity: Array,
        diffusion: Array,
        axis: Axis,
        position: int,
        shape: tuple[int, ...],
        ndim: int,
    ) -> tuple[Array, Array]:
        def as_four(given: tuple[int, ...]) -> tuple[int, ...]:
            return (1,) * (2 + ndim - len(given)) + given + (1,) * (2 - ndim)

        inputs = Faces(*(each.reshape(as_four(each.shape)) for each in (velocity, diffusion)))
        down = self._empty(*shape)
        up = self._empty(*shape)
        faces = math.prod(shape) // axis.cells * (axis.cells + 1)
        sizes = (*as_four(shape)[1:], ndim + position)
        self.launch("assemble", faces, *sizes, inputs, self.geometry(axis), down, up)
        return down, up

    def tridiagonal(self, system: Generator) -> Callable[[Array], Array]:
        return ExactCycle.factor(self, system).solve

    def eliminate(self, system: Generator) -> tuple[Any, Generator]:
        members, cells = system.sink.shape
        factors = self._empty(len(Pairs._fields), members, cells // 3)
        down, up, sink = (self._empty(members, cells - cells // 3 * 2) for _ in range(3))
        self.launch("eliminate", sink.size, cells, _line(system), factors, Line(down, up, sink))
        return factors, Generator((down,), (up,), sink)

    def reduce_pairs(self, pairs: Any, rhs: Array) -> tuple[Any, Array]:
        members, cells = rhs.shape
        coarse = self._empty(members, cells - cells // 3 * 2)
        self.launch("reduce_pairs", coarse.size, cells, pairs, rhs, coarse)
        return rhs, coarse  # Solving each pair again is cheaper than storing its solution.

    def expand_pairs(self, pairs: Any, own: Any, coarse: Array) -> Array:
        fine = self._empty(*own.shape)
        self.launch("expand_pairs", coarse.size, own.shape[1], pairs, own, coarse, fine)
        return fine

    def solve_smallest(self, system: Generator, rhs: Array) -> Array:
        x = self._empty(*rhs.shape)
        self.launch("solve_smallest", x.size, x.shape[1], _line(system), rhs, x)
        return x

    def colours(self, grid: Grid) -> Colours:
        """A grid's colouring."""
        if grid not in self._colours:
            lines, count = colouring(grid)
            across = self.upload(lines[1]) if grid.ndim > 1 else self._identity.indices
            self._colours[grid] = Colours(self.upload(lines[0]), across, count)
        return self._colours[grid]

    def smooth(
        self, system: Generator, diagonal: Array, grid: Grid, x: Array, rhs: Array, sweeps: int
    ) -> None:
        colours = self.colours(grid)
        rates = five_point(system, diagonal)
        for done in range(sweeps * colours.number):
            self.launch("smooth", x.size, rates, colours, done % colours.number, rhs, x)

    def residual(self, system: Generator, diagonal: Array, x: Array, rhs: Array) -> Array:
        out = self._empty(*x.shape)
        self.launch("residual", x.size, five_point(system, diagonal), rhs, x, out)
        return out

    def restrict(self, stencils: tuple[Stencil, ...], fine: Array) -> Array:
        coarse = self._empty(len(fine), *(len(stencil.indices) for stencil in stencils))
        self._transfer("restriction", stencils, fine, coarse)
        return coarse

    def prolong(self, stencils: tuple[Stencil, ...], coarse: Array, fine: Array) -> None:
        self._transfer("prolongation", stencils, coarse, fine)

    def _transfer(
        self, kernel: str, stencils: tuple[Stencil, ...], values: Array, out: Array
    ) -> None:
        along_x, along_y = (*stencils, self._identity)[:2]
        self.launch(kernel, out.size, along_x, along_y, *_plane(values), values, out)


def _line(system: Generator) -> Line:
    return Line(system.down[0], system.up[0], system.sink)


def five_point(system: Generator, diagonal: Array) -> FivePoint:
    """A system as kernels take it."""
    down = system.down
    up = system.up
    return FivePoint(*_plane(diagonal), down[0], up[0], down[-1], up[-1], diagonal)
