"""What the time loop asks of a linear solver, and the exact one for a line."""

from abc import ABC, abstractmethod

import numpy as np

from fpgpu.arrays import Array
from fpgpu.flux.coefficients import Coefficients
from fpgpu.flux.generator import Rates
from fpgpu.grid.axes import Grid
from fpgpu.linalg.kernels import Kernels, build_rates


class Resolvent(ABC):
    """Solves (shift − L) x = b for a block of members, and keeps count of its work.

    `cycles` and `failed` have one entry for each member. So have two arrays on the host: `direct`
    says that a sparse direct solve was used, and `unsettled` that rates which follow the density
    did not come to rest.
    """

    rates: Rates

    def __init__(self, kernels: Kernels, grid: Grid, members: int) -> None:
        self.kernels, self.grid, self.members = kernels, grid, members
        column = (members, *[1] * grid.ndim)
        self.cycles = kernels.xp.zeros(column, dtype="int64")
        self.failed = kernels.xp.zeros(column, dtype="bool")
        self.direct, self.unsettled = np.zeros(members, bool), np.zeros(members, bool)

    def assemble(self, coefficients: Coefficients) -> None:
        """Take a new operator L."""
        self.rates = build_rates(self.kernels, self.grid, coefficients, (self.members,))

    @abstractmethod
    def factor(self, shift: float, uses: int) -> None:
        """Prepare for about `uses` solves with this shift."""

    def predict(self, now: Array, before: Array, ratio: float) -> Array:
        """The guess for a step that is `ratio` times as long as the last."""
        return self.kernels.extrapolated(now, before, ratio)

    @abstractmethod
    def solve(self, rhs: Array, guess: Array) -> Array:
        """The solution. Both arguments may be overwritten."""


class ExactResolvent(Resolvent):
    """The exact cycle."""

    def predict(self, now: Array, before: Array, ratio: float) -> Array:
        return now  # It is not used.

    def factor(self, shift: float, uses: int) -> None:
        self._solve = self.kernels.tridiagonal(self.rates.system(shift))

    def solve(self, rhs: Array, guess: Array) -> Array:
        self.cycles += 1
        return self._solve(rhs)
