"""The operators of the method, gathered so that a backend can replace any of them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fpgpu.arrays import Array, at
from fpgpu.cycles import exact_cycle, smoother
from fpgpu.cycles.thomas import Thomas
from fpgpu.discretization import chang_cooper
from fpgpu.discretization.coefficients import Coefficients
from fpgpu.discretization.grid import Axis, Grid
from fpgpu.discretization.rates import Rates, System
from fpgpu.discretization.resampling import Stencil, transfer

_WIDE_BATCH = 300  # From this many members on, NumPy is quicker with the Thomas algorithm.


class Operators:
    """The NumPy reference. The cycles and the time loop reach their arrays only through this."""

    xp: Any = np

    def __init__(self, dtype: np.dtype[Any]) -> None:
        self.dtype = dtype

    def upload(self, values: Array) -> Array:
        """A host array on the device: floats in the working type, and integers as int32."""
        return np.asarray(values, self.dtype if values.dtype.kind == "f" else np.int32)

    def download(self, values: Array) -> Array:
        """A device array on the host."""
        return values

    def resident(self, values: Array) -> Array:
        """A device array that stays there, in a form that NumPy's functions take."""
        return values

    def contiguous(self, values: Array) -> Array:
        """`values` in C order and writable, as a kernel takes them."""
        return np.require(values, None, ["C", "W"])

    def filled(self, values: Array, shape: tuple[int, ...]) -> Array:
        """`values` broadcast to `shape`, and laid out as the operators like it."""
        # On a line, members vary fastest: every slice of cells is then a run of whole rows.
        order: Any = "F" if len(shape) == 2 else "C"
        return np.require(
            values if values.shape == shape else np.broadcast_to(values, shape), None, [order, "W"]
        )

    def assemble(
        self,
        velocity: Array,
        diffusion: Array,
        axis: Axis,
        position: int,
        shape: tuple[int, ...],
        ndim: int,
    ) -> tuple[Array, Array]:
        """Chang–Cooper rates (down, up) along one axis, each of `shape` with `ndim` cell axes."""
        down, up = chang_cooper.jump_rates(velocity, diffusion, axis, position)
        return self.filled(down, shape), self.filled(up, shape)

    def tridiagonal(self, system: System) -> Callable[[Array], Array]:
        """Factor a batch of systems along their last axis. The solve may overwrite its argument."""
        is_ring = system.down[0][:, 0].any() or system.up[0][:, -1].any()
        if len(system.sink) >= _WIDE_BATCH and not is_ring:
            return Thomas(system).solve
        return ExactCycle.factor(self, system).solve

    def eliminate(self, system: System) -> tuple[Any, System]:
        """One level of the tridiagonal factorisation."""
        return exact_cycle.eliminate(system)

    def reduce_pairs(self, pairs: Any, rhs: Array) -> tuple[Any, Array]:
        """One level down in the tridiagonal solve."""
        return exact_cycle.reduce_pairs(pairs, rhs)

    def expand_pairs(self, pairs: Any, own: Any, coarse: Array) -> Array:
        """One level up in the tridiagonal solve."""
        return exact_cycle.expand_pairs(pairs, own, coarse)

    def solve_smallest(self, system: System, rhs: Array) -> Array:
        """The bottom of the tridiagonal solve."""
        return exact_cycle.solve_smallest(system, rhs)

    def smooth(
        self, system: System, diagonal: Array, grid: Grid, x: Array, rhs: Array, sweeps: int
    ) -> None:
        """Red-black Gauss–Seidel sweeps, in place."""
        smoother.smooth(system, diagonal, grid, x, rhs, sweeps)

    def residual(self, system: System, diagonal: Array, x: Array, rhs: Array) -> Array:
        """rhs − A x."""
        return smoother.residual(system, diagonal, x, rhs)

    def restrict(self, stencils: tuple[Stencil, ...], fine: Array) -> Array:
        """A fine residual on the coarse grid."""
        return transfer(stencils, fine)

    def prolong(self, stencils: tuple[Stencil, ...], coarse: Array, fine: Array) -> None:
        """Add a coarse correction to `fine`."""
        fine += transfer(stencils, coarse)

    def may_be_negative(self, values: Array) -> bool:
        """False only if nothing is negative. A device says True rather than wait to find out."""
        return bool(values.min() < 0)

    def norm(self, values: Array) -> Array:
        """Each member's L1 norm."""
        return total(self.xp.abs(values))


def total(values: Array) -> Array:
    """Each member's sum, shaped to broadcast against `values`."""
    sums: Array = values.sum(axis=tuple(range(1, values.ndim)), keepdims=True)
    return sums


def upload_stencils(ops: Operators, stencils: list[Stencil]) -> tuple[Stencil, ...]:
    """Transfer tables on the device."""
    return tuple(Stencil(ops.upload(indices), ops.upload(weights)) for indices, weights in stencils)


def build_rates(
    ops: Operators, grid: Grid, coefficients: Coefficients, leading: tuple[int, ...]
) -> Rates:
    """Assemble all rates, shaped (*leading, *cells), with those of leaving the domain."""
    shape = (*leading, *grid.shape)
    loss = None if coefficients.loss is None else ops.filled(coefficients.loss, shape)
    downs, ups = [], []
    for index, (position, axis) in enumerate(zip(grid.cell_axes, grid.axes, strict=True)):
        velocity, diffusion = coefficients.velocity[index], coefficients.diffusion[index]
        down, up = ops.assemble(velocity, diffusion, axis, position, shape, grid.ndim)
        downs.append(down)
        ups.append(up)
    leak = ops.xp.zeros_like(downs[0])
    if loss is not None:
        leak += loss
    exits, feeds = chang_cooper.wall_rates(coefficients, grid, ops.xp)
    for wall, rate in enumerate(exits):
        if rate is not None:
            leak[at(*grid.beside(wall)[1:])] += rate
    return Rates(tuple(downs), tuple(ups), tuple(exits), tuple(feeds), loss, leak)


@dataclass(frozen=True)
class ExactCycle:
    """A factored batch of tridiagonal systems, cyclic or not, along the last axis."""

    ops: Operators
    levels: list[Any]
    smallest: System

    @classmethod
    def factor(cls, ops: Operators, system: System) -> "ExactCycle":
        """Coarsen by three until one or two cells remain."""
        levels = []
        while system.sink.shape[-1] > 2:
            pairs, system = ops.eliminate(system)
            levels.append(pairs)
        return cls(ops, levels, system)

    def solve(self, rhs: Array) -> Array:
        """One exact cycle, which solves the systems."""
        owns = []
        for pairs in self.levels:
            own, rhs = self.ops.reduce_pairs(pairs, rhs)
            owns.append(own)
        x = self.ops.solve_smallest(self.smallest, rhs)
        for pairs, own in zip(self.levels[::-1], owns[::-1], strict=True):
            x = self.ops.expand_pairs(pairs, own, x)
        return x
