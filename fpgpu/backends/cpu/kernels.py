"""The single kernels, compiled where they take the most time."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from fpgpu.arrays import Array
from fpgpu.backends.boxes import BoxKernels
from fpgpu.backends.cpu.compiler import plain
from fpgpu.backends.cpu.lanes import WIDTH
from fpgpu.backends.cpu.line import thomas
from fpgpu.backends.cpu.line.faces import sampled_faces
from fpgpu.backends.cpu.special import largest_exponent
from fpgpu.backends.cpu.stencil import box, jump_rates, line_solves, v_cycle
from fpgpu.backends.cpu.stencil.passes import NumbaPasses
from fpgpu.backends.fused import Faces, Lines
from fpgpu.flux.banded import Banded
from fpgpu.flux.corrected import wall_fade
from fpgpu.flux.generator import Generator
from fpgpu.flux.sampler import Sampler
from fpgpu.grid.axes import Axis, Grid
from fpgpu.grid.resampling import Stencil
from fpgpu.linalg.explicit.passes import Passes
from fpgpu.linalg.kernels import Kernels, is_ring
from fpgpu.linalg.multigrid.factorisation import FactorisationState, Splitting
from fpgpu.linalg.multigrid.smoother import colouring

_MANY_FACES = 2**16  # Free: fewer are not worth compiling a kernel for.


class NumbaSampler(Sampler):
    """With a kernel for the faces of many steps or members."""

    def faces(
        self, drift: Array, diffusion: Array, slope_share: float, axis: Axis
    ) -> tuple[Array, Array]:
        if diffusion.ndim != 3 or diffusion.shape[-1] == 1 or diffusion.size < _MANY_FACES:
            return super().faces(drift, diffusion, slope_share, axis)
        drift = np.broadcast_to(drift, (*drift.shape[:2], axis.cells + 1))
        shape = np.broadcast_shapes(drift.shape, (*diffusion.shape[:2], 1))
        out = Faces(np.empty(shape), np.empty(shape))
        sampled_faces(plain(drift, float), plain(diffusion, float), slope_share / axis.spacing, out)
        return out


class PlainKernels(Kernels):
    """NumPy's kernels, on arrays that a kernel can take."""

    def upload(self, values: Array) -> Array:
        return plain(values, self.dtype if values.dtype.kind == "f" else np.int32)

    def passes(self, matrix: Banded) -> Passes:
        return NumbaPasses(matrix)


class LineKernels(Kernels):
    """For the reference loops on a line. Members vary fastest, as in NumPy's own."""

    def tridiagonal(self, system: Generator) -> Callable[[Array], Array]:
        return super().tridiagonal(system) if is_ring(system) else self._thomas(system, False)

    def transposed_tridiagonal(self, system: Generator) -> Callable[[Array], Array]:
        if is_ring(system):
            return super().transposed_tridiagonal(system)
        return self._thomas(system, True)

    def _thomas(self, system: Generator, transpose: bool) -> Callable[[Array], Array]:
        dtype = self.dtype
        down, up, sink = (plain(each.T, dtype) for each in (*system.down, *system.up, system.sink))
        inverse = np.empty_like(sink)
        thomas.line_pivots(inverse, np.zeros_like(sink[0]), down, up, sink)
        couplings = (down[1:], up[:-1]) if transpose else (up[:-1], down[1:])

        def solve(rhs: Array) -> Array:
            x = plain(rhs.T, dtype)
            thomas.line_substitution(x, inverse, *couplings)
            return x.T

        return solve


class PlaneKernels(PlainKernels):
    """For the plane. On a line the fused loops do the work."""

    def assemble(
        self,
        velocity: Array,
        diffusion: Array,
        axis: Axis,
        position: int,
        shape: tuple[int, ...],
        ndim: int,
    ) -> tuple[Array, Array]:
        if shape[-1] < WIDTH or math.prod(shape) < _MANY_FACES // 4:
            return super().assemble(velocity, diffusion, axis, position, shape, ndim)
        plain_flux = np.empty((0, 0, 0), self.dtype)
        return self._rates(Faces(velocity, diffusion), plain_flux, axis, position, shape)

    def assemble_corrected(
        self, velocity: Array, diffusion: Array, logs: Array, axis: Axis, position: int
    ) -> tuple[Array, Array]:
        if logs.shape[-1] < WIDTH:
            return super().assemble_corrected(velocity, diffusion, logs, axis, position)
        return self._rates(Faces(velocity, diffusion), logs, axis, position, logs.shape)

    def _rates(
        self, faces: Faces, logs: Array, axis: Axis, position: int, shape: tuple[int, ...]
    ) -> tuple[Array, Array]:
        down = np.empty(shape, self.dtype)
        up = np.empty(shape, self.dtype)
        scratch = np.empty((jump_rates.SCRATCH_ROWS, shape[-1] + 3), self.dtype)
        faces = Faces(*(plain(each, self.dtype) for each in faces))
        geometry = _geometry(axis, position, self.dtype)
        jump_rates.plane_rates(down, up, faces, plain(logs, self.dtype), geometry, scratch)
        return down, up

    def logarithms(self, masses: Array, volumes: Array) -> Array:
        if volumes.size < WIDTH:
            return super().logarithms(masses, volumes)
        out = np.empty_like(masses)
        rows = (len(masses), -1)
        tiny = float(np.finfo(self.dtype).tiny)
        jump_rates.logarithms(out.reshape(rows), masses.reshape(rows), volumes.ravel(), tiny)
        return out

    def extrapolated(self, now: Array, before: Array, ratio: float) -> Array:
        out = np.empty(now.shape, self.dtype)
        v_cycle.extrapolate(out.ravel(), now.ravel(), before.ravel(), ratio)
        return out

    def diagonal(self, system: Generator) -> Array:
        out = np.empty(system.sink.shape, self.dtype)
        rates = (*system.down, *system.up)
        v_cycle.outflows(out.ravel(), system.sink.ravel(), tuple(each.ravel() for each in rates))
        return out

    def factor_lines(self, line: Generator, axis: Axis, position: int) -> Lines:
        lines = Lines.unfactored(self, line, axis, position)
        carried = np.empty((line_solves.CARRIED_ROWS, max(line.sink.shape[1:])), self.dtype)
        line_solves.factor_lines(line.sink, lines, carried)
        return lines

    def solve_lines(self, factors: Lines, rhs: Array) -> Array:
        line_solves.solve_lines(rhs, factors)
        return rhs

    def factored_corrections(
        self, splitting: Splitting, x: Array, rhs: Array, progress: FactorisationState
    ) -> None:
        line_solves.factored_corrections(x, rhs, *splitting[1:3], *splitting.lines, progress)

    def smooth(
        self, system: Generator, diagonal: Array, grid: Grid, x: Array, rhs: Array, sweeps: int
    ) -> None:
        (rows, columns), count = colouring(grid)
        lag = grid.shape[0] if grid.axes[0].periodic else 1
        colours = (rows, columns.astype(self.dtype), count)
        for at in range(len(x)):
            rates = tuple(each[at] for each in (*system.down, *system.up))
            v_cycle.smooth_plane(x[at], rhs[at], rates, diagonal[at], *colours, sweeps, lag)

    def residual(self, system: Generator, diagonal: Array, x: Array, rhs: Array) -> Array:
        out = np.empty_like(x)
        v_cycle.plane_residual(out, x, rhs, (*system.down, *system.up), diagonal)
        return out

    def restrict(self, stencils: tuple[Stencil, ...], fine: Array) -> Array:
        coarse = np.zeros((len(fine), *(len(stencil.indices) for stencil in stencils)), self.dtype)
        self._transfer(stencils, fine, coarse)
        return coarse

    def prolong(self, stencils: tuple[Stencil, ...], coarse: Array, fine: Array) -> None:
        self._transfer(stencils, coarse, fine)

    def norm(self, values: Array) -> Array:
        out = np.empty(len(values), self.dtype)
        v_cycle.norms(out, values.reshape(len(values), -1))
        return out[:, None, None].copy()

    def _transfer(self, stencils: tuple[Stencil, ...], values: Array, out: Array) -> None:
        shrinks = out.shape[1] < values.shape[1]
        shape = (out.shape[1], values.shape[2]) if shrinks else (values.shape[1], out.shape[2])
        for target, source in zip(out, values, strict=True):
            v_cycle.plane_transfer(
                target, source, *map(tuple, stencils), np.zeros(shape, self.dtype)
            )


class NumbaBoxKernels(BoxKernels, PlainKernels):
    """For three axes."""

    def __init__(self, dtype: np.dtype[Any]) -> None:
        super().__init__(dtype)
        self.plane = PlaneKernels(dtype)

    def extrapolated(self, now: Array, before: Array, ratio: float) -> Array:
        return self.plane.extrapolated(now, before, ratio)

    def norm(self, values: Array) -> Array:
        return self.plane.norm(values)[..., None]

    def smooth(
        self, system: Generator, diagonal: Array, grid: Grid, x: Array, rhs: Array, sweeps: int
    ) -> None:
        lines, count = colouring(grid)
        row = np.empty(grid.shape[-1], self.dtype)
        box.smooth_box(x, rhs, (*system.down, *system.up), diagonal, (*lines, count), sweeps, row)

    def residual(self, system: Generator, diagonal: Array, x: Array, rhs: Array) -> Array:
        out = np.empty_like(x)
        box.box_residual(out, x, rhs, (*system.down, *system.up), diagonal)
        return out

    def restrict(self, stencils: tuple[Stencil, ...], fine: Array) -> Array:
        return self.contiguous(super().restrict(stencils, fine))


@lru_cache(maxsize=16)
def _geometry(axis: Axis, position: int, dtype: np.dtype[Any]) -> jump_rates.Geometry:
    down, up = axis.rate_scales
    tables = 1 / axis.spacing[1:], up, np.roll(down, -1), wall_fade(axis)[1:]
    spacing, up, down, fade = (plain(each, dtype) for each in tables)
    along_y = position == -1
    largest = largest_exponent(dtype)
    return jump_rates.Geometry(spacing, up, down, fade, along_y, axis.periodic, largest)
