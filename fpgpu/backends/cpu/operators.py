"""The single operators, with kernels in place of those that take the most time."""

from typing import Any

import numpy as np

from fpgpu.arrays import Array
from fpgpu.backends.cpu import plane
from fpgpu.backends.cpu.compiler import plain
from fpgpu.backends.cpu.faces import sampled_faces
from fpgpu.backends.fused import Faces
from fpgpu.cycles.operators import Operators
from fpgpu.cycles.smoother import colouring
from fpgpu.discretization.grid import Axis, Grid
from fpgpu.discretization.rates import System
from fpgpu.discretization.resampling import Stencil
from fpgpu.discretization.sampler import Sampler

_MANY_FACES = 2**16  # Fewer are not worth compiling a kernel for.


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


class PlainOperators(Operators):
    """NumPy's operators, on arrays that a kernel can take."""

    def upload(self, values: Array) -> Array:
        return self.contiguous(super().upload(values))


class PlaneOperators(PlainOperators):
    """For one member in the plane. On a line the fused loops do the work."""

    def smooth(
        self, system: System, diagonal: Array, grid: Grid, x: Array, rhs: Array, sweeps: int
    ) -> None:
        (rows, columns), count = colouring(grid)
        lag = grid.shape[0] if grid.axes[0].periodic else 1
        colours = (rows, columns.astype(self.dtype), count)
        plane.smooth_plane(x[0], rhs[0], _rates(system), diagonal[0], *colours, sweeps, lag)

    def residual(self, system: System, diagonal: Array, x: Array, rhs: Array) -> Array:
        out = np.empty_like(x)
        plane.plane_residual(out[0], x[0], rhs[0], _rates(system), diagonal[0])
        return out

    def restrict(self, stencils: tuple[Stencil, ...], fine: Array) -> Array:
        coarse = np.zeros((1, *(len(stencil.indices) for stencil in stencils)), self.dtype)
        self._transfer(stencils, fine, coarse)
        return coarse

    def prolong(self, stencils: tuple[Stencil, ...], coarse: Array, fine: Array) -> None:
        self._transfer(stencils, coarse, fine)

    def norm(self, values: Array) -> Array:
        return np.full((1, 1, 1), plane.absolute_sum(values.ravel()), self.dtype)

    def _transfer(self, stencils: tuple[Stencil, ...], values: Array, out: Array) -> None:
        shrinks = out.shape[1] < values.shape[1]
        half = np.zeros(
            (out.shape[1], values.shape[2]) if shrinks else (values.shape[1], out.shape[2]),
            self.dtype,
        )
        plane.plane_transfer(out[0], values[0], *map(tuple, stencils), half)


def _rates(system: System) -> tuple[Any, ...]:
    return tuple(rates[0] for rates in (*system.down, *system.up))
