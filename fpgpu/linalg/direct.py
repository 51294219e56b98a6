"""Sparse direct solves for a block of members. They run on the host, whatever the backend."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, Protocol

import numpy as np

from fpgpu.arrays import Array, total, typed
from fpgpu.flux.banded import Banded
from fpgpu.flux.generator import Generator
from fpgpu.linalg.chains import can_factor
from fpgpu.linalg.explicit.passes import Passes
from fpgpu.linalg.explicit.relaxation import Relaxation, Stalled, two_starts
from fpgpu.linalg.sparse_direct import SparseDirect, Trapped

_LEAST_LEAK = 1e-50  # Free: an even sink below this only picks out the state at rest.


class Device(Protocol):
    """What a direct solve needs of a backend's kernels."""

    xp: Any
    dtype: np.dtype[Any]

    def upload(self, values: Array) -> Array:
        """A host array on the device."""

    def download(self, values: Array) -> Array:
        """A device array on the host."""

    def passes(self, matrix: Banded) -> Passes:
        """What multiplies by a matrix again and again."""


class Relaxed:
    """Stands in for `SparseDirect` on a grid that is too large to factor."""

    pins = np.zeros(0, int)

    def __init__(self, system: Generator, passes_for: Callable[[Banded], Passes]) -> None:
        self._relaxation = Relaxation(Banded.of(system), passes_for)
        self._shape = system.sink.shape
        sink = system.sink if system.final_sink is None else system.final_sink
        self._leak = float(np.abs(sink).max())

    def solve(self, rhs: Array, transpose: bool = False) -> Array:
        """As `SparseDirect.solve`."""
        if 0 < self._leak < _LEAST_LEAK and not transpose:
            return typed(self.steady_state() * rhs.sum() / self._leak)
        with _stalling():
            return self._relaxation.solve(rhs.astype(float), transpose)

    def steady_state(self) -> Array:
        """The masses at rest, which sum to 1."""
        with _stalling():
            return self._relaxation.steady_state(two_starts(np.ones(self._shape[1:])))


@contextlib.contextmanager
def _stalling() -> Iterator[None]:
    try:
        yield
    except Stalled:
        raise Trapped(
            "its iteration stalls, as behind a high barrier, and a direct solve on three axes "
            "takes at most 27 cells on each"
        ) from None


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
        self.factors: dict[int, SparseDirect | Relaxed] = {}
        self._pins: dict[int, Array] = {}

    def factor(self, system: Generator, row: int) -> None:
        """Take one member's system."""
        self.factors.pop(row, None)  # They are large.
        try:
            own = system.member(row).map(self._kernels.download)
            if own.transfers or can_factor(own.sink.shape[1:]):
                self.factors[row] = SparseDirect(own, self._pins.get(row))
            else:
                self.factors[row] = Relaxed(own, self._kernels.passes)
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
