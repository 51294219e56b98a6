"""Short time steps in the plane, by approximate factorisation (Beam and Warming 1978).

With L = Lx + Ly, the matrix (s − Lx)(s − Ly)/s differs from s − L by Lx Ly/s alone. So two batches
of tridiagonal solves remove nearly all of a smooth residual, and keep the mass. The corrections are
repeated until the true residual is small enough, or shrinks too slowly to get there.
"""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from fpgpu.arrays import Array, at
from fpgpu.flux.generator import Rates, System
from fpgpu.grid.axes import Grid

if TYPE_CHECKING:
    from fpgpu.linalg.kernels import Kernels

MOST_CORRECTIONS = 48  # These cost about as much as a solve by V-cycles.
GOING, SOLVED, TOO_SLOW = range(3)


class Splitting(NamedTuple):
    """A system, and the factors of its lines along x and y."""

    system: System
    diagonal: Array
    shift: float
    along_x: Any
    along_y: Any


class FactorisationState(NamedTuple):
    """Where the corrections stand. All but the residual are (member, 1, 1), and all change."""

    residual: Array
    size: Array  # Of the residual
    limit: Array  # The size to get below
    verdict: Array  # int32. Only members that are GOING are touched.
    made: Array  # Corrections so far, int32


def line_sinks(
    kernels: "Kernels", grid: Grid, rates: Rates, system: System, shift: float
) -> list[Array]:
    """The sinks of the two factors. Each wall belongs to its own axis, and the loss to x."""
    if rates.loss is None and all(each is None for each in rates.exits):
        return [system.sink] * 2
    along_y = kernels.xp.full(system.sink.shape, shift, kernels.dtype)
    along_x = along_y.copy() if rates.loss is None else along_y + rates.loss
    for wall, rate in enumerate(rates.exits):
        if rate is not None:
            (along_x, along_y)[wall // 2][at(*grid.beside(wall)[1:])] += rate
    return [along_x, along_y]


def corrections(
    kernels: "Kernels", splitting: Splitting, x: Array, rhs: Array, progress: FactorisationState
) -> None:
    """The NumPy reference of `Kernels.factored_corrections`."""
    residual, size, limit, verdict, count = progress
    while (going := verdict == GOING).any():
        change = kernels.solve_lines(
            splitting.along_y, kernels.solve_lines(splitting.along_x, residual)
        )
        x += np.where(going, splitting.shift * change, 0)
        residual = kernels.residual(splitting.system, splitting.diagonal, x, rhs)
        count += going
        before, size = size, kernels.norm(residual)
        # The first correction may roughen the residual, and shows nothing of the pace.
        pace = np.where(count > 1, size / before, 0)
        hopeful = size * pace ** (MOST_CORRECTIONS - count) <= limit
        verdict[going] = np.where(size <= limit, SOLVED, np.where(hopeful, GOING, TOO_SLOW))[going]
