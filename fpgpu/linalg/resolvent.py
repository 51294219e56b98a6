"""The resolvent (shift − L)⁻¹: all that steps, steady states and exits ask of linear algebra."""

from abc import ABC, abstractmethod

import numpy as np

from fpgpu.arrays import Array
from fpgpu.flux.coefficients import Coefficients
from fpgpu.flux.generator import Generator
from fpgpu.grid.axes import Grid
from fpgpu.linalg.kernels import Kernels, build_generator
from fpgpu.linalg.landings import Solve, with_landings


class Resolvent(ABC):
    """Solves (shift − L) x = b for a block of members, and keeps count of its work.

    Call `assemble` for each new L, `factor` for each new shift, and then `solve`. A subclass solves
    the stencil, and this class adds the mass that lands again. `adjoint` has the transpose.

    `cycles` and `failed` have one entry for each member. So have two arrays on the host: `direct`
    says that a sparse direct solve was used, and `unsettled` that rates which follow the density
    did not come to rest.
    """

    generator: Generator

    def __init__(self, kernels: Kernels, grid: Grid, members: int) -> None:
        self.kernels = kernels
        self.grid = grid
        self.members = members
        column = (members, *[1] * grid.ndim)
        self.cycles = kernels.xp.zeros(column, dtype="int64")
        self.failed = kernels.xp.zeros(column, dtype="bool")
        self.direct = np.zeros(members, bool)
        self.unsettled = np.zeros(members, bool)

    def assemble(self, coefficients: Coefficients) -> None:
        """Take a new generator L."""
        self.generator = build_generator(self.kernels, self.grid, coefficients, (self.members,))

    def factor(self, shift: float, uses: int = 1) -> None:
        """Prepare for about `uses` solves with this shift."""

        def factor_stencil(stencil: Generator) -> Solve:
            self._factor_stencil(stencil, shift, uses)
            return self._from_any_guess

        shifted = self.generator.shifted(shift)
        self._solve_whole = with_landings(self.kernels, shifted, factor_stencil, uses)

    def _from_any_guess(self, rhs: Array, guess: Array | None = None) -> Array:
        return self._solve_stencil(rhs, self.kernels.xp.zeros_like(rhs) if guess is None else guess)

    def predict(self, now: Array, before: Array, ratio: float) -> Array:
        """The guess for a step that is `ratio` times as long as the last."""
        return self.kernels.extrapolated(now, before, ratio)

    def solve(self, rhs: Array, guess: Array | None = None) -> Array:
        """The solution. Both arrays may be overwritten."""
        return self._solve_whole(rhs, guess)

    @abstractmethod
    def _factor_stencil(self, system: Generator, shift: float, uses: int) -> None:
        """Prepare to solve −`system` x = b. The shift is already part of its sink."""

    @abstractmethod
    def _solve_stencil(self, rhs: Array, guess: Array) -> Array:
        """The solution of that system."""


class ExactResolvent(Resolvent):
    """The exact cycle on a line."""

    def predict(self, now: Array, before: Array, ratio: float) -> Array:
        return now  # It is not used.

    def _factor_stencil(self, system: Generator, shift: float, uses: int) -> None:
        self._solve = self.kernels.tridiagonal(system)

    def _solve_stencil(self, rhs: Array, guess: Array) -> Array:
        self.cycles += 1
        return self._solve(rhs)

    def _from_any_guess(self, rhs: Array, guess: Array | None = None) -> Array:
        return self._solve_stencil(rhs, rhs)  # It needs none.
