"""Launches of the plane's kernels."""

import dataclasses
import math
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from fpgpu.arrays import Array, total
from fpgpu.backends.cuda.kernels import CudaKernels, five_point
from fpgpu.backends.cuda.modules import Modules
from fpgpu.backends.cuda.structs import Band
from fpgpu.backends.fused import Faces, Lines
from fpgpu.flux.corrected import wall_fade
from fpgpu.flux.generator import Generator
from fpgpu.grid.axes import Axis, Grid
from fpgpu.linalg.direct import bordered
from fpgpu.linalg.multigrid.factorisation import (
    GOING,
    MOST_CORRECTIONS,
    FactorisationState,
    Splitting,
)

_TILE = 32  # Derived: it is TILE in plane.cu.
_MOST_PASSES = 6  # Free: six leave a tile with a core of 20² cells.
_FACTOR_THREADS = 128  # Free
_SOLVE_THREADS = 32  # Free
BURST = 2  # Free: corrections that are launched before the host asks whether any member goes on


class CudaPlaneKernels(CudaKernels):
    """Only a sparse direct solve of the finest grid leaves the device."""

    def __init__(self, cupy: Any, modules: Modules, dtype: np.dtype[Any]) -> None:
        super().__init__(cupy, modules, dtype)
        self._fades = WeakKeyDictionary[Axis, Array]()

    def assemble_corrected(
        self, velocity: Array, diffusion: Array, logs: Array, axis: Axis, position: int
    ) -> tuple[Array, Array]:
        if axis not in self._fades:
            self._fades[axis] = self.upload(wall_fade(axis))
        down = self._empty(*logs.shape)
        up = self._empty(*logs.shape)
        self.launch(
            "assemble_corrected",
            logs.size // axis.cells * (axis.cells + 1),
            *(*logs.shape[1:], position + 2, int(axis.periodic)),
            *(Faces(velocity[None], diffusion[None]), self.geometry(axis), self._fades[axis]),
            *(logs, down, up),
        )
        return down, up

    def _on_lines(self, kernel: str, shape: tuple[int, ...], lines: Lines, *more: Any) -> None:
        count = math.prod(shape) // shape[1 + lines.along_y]
        self.launch(kernel, count, *shape[1:], lines, *more)

    def factor_lines(self, line: Generator, axis: Axis, position: int) -> Lines:
        lines = Lines.unfactored(self, line, axis, position)
        self._on_lines("factor_lines", line.sink.shape, lines, line.sink)
        return lines

    def solve_lines(self, factors: Lines, rhs: Array) -> Array:
        self._on_lines("solve_lines", rhs.shape, factors, rhs)
        return rhs

    def factored_corrections(
        self, splitting: Splitting, x: Array, rhs: Array, progress: FactorisationState
    ) -> None:
        members, _, ny = x.shape
        system = five_point(splitting.system, splitting.diagonal)
        sizes = self._empty(members, ny)
        while True:
            for _ in range(BURST):
                for lines in splitting.lines:
                    self._on_lines("correct_lines", x.shape, lines, progress, splitting.shift, x)
                self.launch("measure_lines", sizes.size, system, progress, rhs, x, sizes)
                self.launch("judge", members, ny, MOST_CORRECTIONS, progress, sizes)
            if bool(progress.verdict.min() > GOING):
                return

    def smooth(
        self, system: Generator, diagonal: Array, grid: Grid, x: Array, rhs: Array, sweeps: int
    ) -> None:
        colours = self.colours(grid)
        rates = five_point(system, diagonal)
        launch = self.modules.get("smooth_tiles", self.dtype)
        out = self._empty(*x.shape)
        for first in range(0, sweeps * colours.number, _MOST_PASSES):
            passes = min(sweeps * colours.number - first, _MOST_PASSES)
            tiles = math.prod(-(-cells // (_TILE - 2 * passes)) for cells in grid.shape)
            shape = len(x) * tiles, _TILE**2, _TILE**2 * self.dtype.itemsize
            launch(*shape, rates, colours, first, passes, rhs, x, out)
            x[...] = out

    def coarsest(self, system: Generator, grid: Grid, closed: bool) -> Callable[[Array], Array]:
        band = self._band(system, grid)
        if not closed:
            return partial(self._solve_band, band)
        null = self._solve_band(band, self.xp.zeros_like(system.sink), at_rest=True)
        null /= total(null)
        # A sink in a full cell makes the system regular, and takes nothing from what sums to zero.
        fullest = null.reshape(len(null), -1).argmax(axis=1)[:, None]
        cells = self.xp.asarray(np.arange(grid.size))
        peaks = self.xp.equal(cells, fullest).reshape(null.shape)
        pinned = dataclasses.replace(system, sink=system.diagonal() * peaks)
        return bordered(partial(self._solve_band, self._band(pinned, grid)), null)

    def _band(self, system: Generator, grid: Grid) -> Band:
        places, bandwidth = _band_order(grid)
        members = len(system.sink)
        rates = self.xp.zeros((members, grid.size, 2 * bandwidth + 1), dtype=self.dtype)
        band = Band(
            grid.size, bandwidth, self.upload(places), rates, self._empty(members, grid.size)
        )
        launch = self.modules.get("band_factor", self.dtype)
        launch(members, _FACTOR_THREADS, 0, five_point(system, system.sink), band)
        return band

    def _solve_band(self, band: Band, rhs: Array, at_rest: bool = False) -> Array:
        work = self._empty(*rhs.shape)
        x = self._empty(*rhs.shape)
        launch = self.modules.get("band_solve", self.dtype)
        launch(len(rhs), _SOLVE_THREADS, 0, band, int(at_rest), rhs, work, x)
        return x


@lru_cache(maxsize=8)
def _band_order(grid: Grid) -> tuple[Array, int]:
    """Each cell's place in the narrowest band, and how far apart neighbours then lie at most."""
    orders = []
    for outer, inner in ((0, 1), (1, 0)):
        axis = grid.axes[outer]
        width = grid.shape[inner]
        rank = np.arange(axis.cells)
        if axis.periodic:  # Folded flat, so that the seam joins near places
            rank = np.minimum(2 * rank, 2 * (axis.cells - rank) - 1)
        places = rank[:, None] * width + np.arange(width)
        orders.append(((places.T if outer else places).ravel(), width * (1 + axis.periodic)))
    return min(orders, key=lambda order: order[1])
