"""Launches of the kernels for three axes."""

from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from fpgpu.arrays import Array
from fpgpu.backends.boxes import BoxKernels
from fpgpu.backends.cuda.kernels import CudaKernels
from fpgpu.backends.cuda.modules import Modules
from fpgpu.backends.cuda.stencil.kernels import CudaPlaneKernels
from fpgpu.backends.cuda.structs import SevenPoint
from fpgpu.flux.generator import Generator
from fpgpu.grid.axes import Grid
from fpgpu.grid.resampling import Stencil, transfer
from fpgpu.linalg.multigrid.smoother import colouring


class CudaBoxKernels(BoxKernels, CudaKernels):
    """The coarsest grid of a cycle, of some hundred cells, is solved on the host."""

    def __init__(self, cupy: Any, modules: Modules, dtype: np.dtype[Any]) -> None:
        super().__init__(cupy, modules, dtype)
        self.plane = CudaPlaneKernels(cupy, modules, dtype)
        self._third_colours = WeakKeyDictionary[Grid, Array]()

    def smooth(
        self, system: Generator, diagonal: Array, grid: Grid, x: Array, rhs: Array, sweeps: int
    ) -> None:
        if grid not in self._third_colours:
            self._third_colours[grid] = self.upload(colouring(grid)[0][2])
        colours = self.colours(grid)
        given = _seven_point(system, diagonal), colours, self._third_colours[grid]
        for done in range(sweeps * colours.number):
            self.launch("smooth_box", x.size, *given, done % colours.number, rhs, x)

    def residual(self, system: Generator, diagonal: Array, x: Array, rhs: Array) -> Array:
        out = self._empty(*x.shape)
        self.launch("box_residual", x.size, _seven_point(system, diagonal), rhs, x, out)
        return out

    def restrict(self, stencils: tuple[Stencil, ...], fine: Array) -> Array:
        return self.contiguous(transfer(stencils, fine))

    def prolong(self, stencils: tuple[Stencil, ...], coarse: Array, fine: Array) -> None:
        fine += transfer(stencils, coarse)


def _seven_point(system: Generator, diagonal: Array) -> SevenPoint:
    return SevenPoint._make([*diagonal.shape[1:], *system.down, *system.up, diagonal])
