"""One member's slowest modes, on nodes or on plain cells that are too many to factor."""

from collections.abc import Callable

import numpy as np

from fpgpu import on_cpu
from fpgpu.arrays import Array, typed
from fpgpu.assembly.equation import Equation
from fpgpu.errors import ProblemError
from fpgpu.grid.differences import RADIUS
from fpgpu.job.context import Context
from fpgpu.linalg.chains import can_factor
from fpgpu.linalg.eigenspaces import Space, eigenspaces
from fpgpu.linalg.explicit.dissection import dissected
from fpgpu.linalg.explicit.modes import ByRuns
from fpgpu.linalg.modes import block_width, by_plain_factors, smooth_starts, without_rounding
from fpgpu.solvers.explicit.at_rest import factoring_seconds
from fpgpu.solvers.explicit.systems import passes_of, seconds, system_of
from fpgpu.stencil.equation import NodalEquation

_FACTORINGS = 3  # Measured: Arnoldi's method takes about as long as so many factorisations.


def takes(member: Equation) -> bool:
    """Whether its modes are found here."""
    return isinstance(member, NodalEquation) or not can_factor(member.grid.shape)


def slowest(
    context: Context,
    member: Equation,
    masses: Array,
    is_open: bool,
    count: int,
    pace: float,
    same: float,
    vectors: bool,
) -> tuple[Array, list[Space]]:
    """As `linalg.modes.slowest_modes`, with the spaces. Rates within `same` count as repeated."""
    grid = member.grid
    if member.problem.jump_terms:
        raise ProblemError("With resets, modes on three axes take at most 27 cells on each.")
    matrix = system_of(context, member).matrix
    steady = None if is_open else masses.ravel()
    starts = smooth_starts(grid, np.abs(masses), block_width(count))
    on_cpu.note(on_cpu.Work.MODES)
    if not can_factor(grid.shape, RADIUS):
        runs = ByRuns(matrix, passes_of(context, member), 1 / pace, steady, same)
        rates, spaces = runs.modes(starts, count, vectors)
        member.seconds += seconds(matrix, runs.passes)
        return rates, spaces

    def inverse_at(shift: complex) -> Callable[..., Array]:
        member.seconds += _FACTORINGS * factoring_seconds(matrix)
        factors = dissected(matrix, tuple(axis.periodic for axis in grid.axes), shift)
        return lambda rows, how="N": typed(factors.solve(rows.T, how).T)

    quickest = float(matrix.depths.max())
    rates = without_rounding(by_plain_factors(inverse_at, starts, steady, count, pace, quickest))
    if not (vectors and (rates.real > 0).all()):
        return rates, []
    return rates, list(eigenspaces(inverse_at, rates, starts, steady, same))
