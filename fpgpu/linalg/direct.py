"""Sparse direct solves for a block of members. They run on the host, whatever the backend."""

import contextlib
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from fpgpu.arrays import Array, total
from fpgpu.flux.generator import Generator
from fpgpu.linalg.sparse_direct import SparseDirect, Trapped


class Device(Protocol):
    """What a direct solve needs of a backend's kernels."""

    xp: Any
    dtype: np.dtype[Any]

    def upload(self, values: Array) -> Array:
        """A host array on the device."""

    def download(self, values: Array) -> Array:
        """A device array on the host."""


def bordered(solve: Callable[[Array], Array], null: Array) -> Callable[[Array], Array]:
    """A solve for a singular system that is bordered with the mass constraint.

    `solve` must handle right-hand sides that sum to zero, and `null` is the steady state.
    """

    def solve_bordered(rhs: Array) -> Array:
        x = solve(rhs - null * total(rhs))
        x -= null * total(x)
        return x

    return solve_bordered


class Direct:
    """The factors of some members, for arrays on the device."""

    def __init__(self, kernels: Device) -> None:
        self._kernels = kernels
        self.factors: dict[int, SparseDirect] = {}
        self._pins: dict[int, Array] = {}

    def factor(self, system: Generator, row: int) -> None:
        """Take one member's system."""
        self.factors.pop(row, None)  # They are large.
        try:
            own = system.member(row).map(self._kernels.download)
            self.factors[row] = SparseDirect(own, self._pins.get(row))
        except Trapped as trapped:
            trapped.row = row
            raise
        self._pins[row] = self.factors[row].pins

    def solve(
        self, rhs: Array | None, rows: list[int], out: Array, transpose: bool = False
    ) -> Array:
        """Write the solution to some rows of `out`: with no `rhs`, the masses at rest."""
        for row in rows:
            factors = self.factors[row]
            if rhs is None:
                x = factors.steady_state()
            else:
                x = factors.solve(self._row(rhs, row), transpose)
            out[row : row + 1] = self._kernels.upload(x)
        return out

    def _row(self, values: Array, row: int) -> Array:
        return self._kernels.download(values[row : row + 1])


def small_solver(kernels: Device, system: Generator, closed: bool) -> Callable[[Array], Array]:
    """See `Kernels.coarsest`."""
    direct = Direct(kernels)
    for row in range(len(system.sink)):
        with contextlib.suppress(Trapped):
            direct.factor(system, row)

    def solve(rhs: Array | None) -> Array:
        out = kernels.xp.full(system.sink.shape, np.nan, kernels.dtype)
        return direct.solve(rhs, list(direct.factors), out)

    return bordered(solve, solve(None)) if closed else solve
