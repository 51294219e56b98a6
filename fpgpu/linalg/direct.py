"""Sparse direct solves for a block of members. They run on the host, whatever the backend."""

import contextlib
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from fpgpu.arrays import Array, total
from fpgpu.flux.generator import System
from fpgpu.linalg.sparse_direct import SparseDirect, Trapped

if TYPE_CHECKING:
    from fpgpu.linalg.kernels import Kernels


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

    def __init__(self, kernels: "Kernels") -> None:
        self._kernels = kernels
        self.factors: dict[int, SparseDirect] = {}
        self._pins: dict[int, Array] = {}

    def factor(self, system: System, row: int) -> None:
        """Take one member's system."""
        self.factors.pop(row, None)  # They are large.
        try:
            own = system.map(lambda each: self._row(each, row))
            self.factors[row] = SparseDirect(own, self._pins.get(row))
        except Trapped as trapped:
            trapped.row = row
            raise
        self._pins[row] = self.factors[row].pins

    def solve(self, rhs: Array | None, rows: list[int], out: Array) -> Array:
        """Write the solution to some rows of `out`: with no `rhs`, the masses at rest."""
        for row in rows:
            factors = self.factors[row]
            found = factors.steady_state() if rhs is None else factors.solve(self._row(rhs, row))
            out[row : row + 1] = self._kernels.upload(found)
        return out

    def _row(self, values: Array, row: int) -> Array:
        return self._kernels.download(values[row : row + 1])


def small_solver(kernels: "Kernels", system: System, closed: bool) -> Callable[[Array], Array]:
    """See `Kernels.coarsest`."""
    direct = Direct(kernels)
    for row in range(len(system.sink)):
        with contextlib.suppress(Trapped):
            direct.factor(system, row)

    def solve(rhs: Array | None) -> Array:
        out = kernels.xp.full(system.sink.shape, np.nan, kernels.dtype)
        return direct.solve(rhs, list(direct.factors), out)

    return bordered(solve, solve(None)) if closed else solve
