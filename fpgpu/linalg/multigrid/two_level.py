"""The two-level cycle of Butt (2020), section 4, and the stopping rule that all cycles share."""

from typing import Any, NamedTuple

import numpy as np

from fpgpu.arrays import Array, total
from fpgpu.flux.coefficients import Coefficients
from fpgpu.flux.generator import Generator
from fpgpu.grid.axes import Grid
from fpgpu.grid.resampling import Stencil
from fpgpu.linalg.direct import bordered
from fpgpu.linalg.kernels import Kernels, build_generator, upload_stencils
from fpgpu.linalg.multigrid import transfers
from fpgpu.linalg.resolvent import Resolvent
from fpgpu.model.options import RedBlack

# Free: a cycle that converges may raise the residual at first, but never this much.
_DIVERGED = 1e6


class Stopping(NamedTuple):
    """Stop when ‖r‖ ≤ tol·‖b‖ + min(rounding·‖diagonal·x‖, ceiling·‖b‖), in the L1 norm.

    Rounding in the residual itself may keep it above `tol`, but excuses no more than
    `ceiling`. A residual `growth` times the first one has diverged.
    """

    tol: float
    rounding: float
    ceiling: float
    growth: float

    @classmethod
    def of(cls, settings: RedBlack, dtype: np.dtype[Any]) -> "Stopping":
        """The rule for a float type."""
        epsilon = float(np.finfo(dtype).eps)
        return cls(settings.tol, 2 * epsilon, epsilon**0.5, _DIVERGED)

    def threshold(self, kernels: Kernels, scale: Any, diagonal: Array, x: Array) -> Array:
        """The residual to get below, where `scale` stands for ‖b‖."""
        noise = kernels.xp.minimum(self.rounding * kernels.norm(diagonal * x), self.ceiling * scale)
        limit: Array = self.tol * scale + noise
        return limit


def normalise(kernels: Kernels, x: Array, weights: Any, target: Any) -> None:
    """Make Σ weights·x equal `target`. For a positive x this is the paper's rescaling."""
    size = kernels.xp.abs(x)
    spread = total(weights * size)
    x += size * ((target - total(weights * x)) / kernels.xp.where(spread > 0, spread, 1))


def line_transfers(grid: Grid, settings: RedBlack) -> tuple[Stencil, Stencil]:
    """The restriction and the prolongation."""
    (axis,) = grid.axes
    return transfers.RESTRICTIONS[settings.restriction](axis), transfers.quadratic(axis)


class TwoLevelResolvent(Resolvent):
    """Smooth, restrict, solve the rediscretised coarse system, prolong, normalise, smooth."""

    def __init__(self, kernels: Kernels, grid: Grid, members: int, settings: RedBlack) -> None:
        super().__init__(kernels, grid, members)
        self._settings = settings
        self._stopping = Stopping.of(settings, kernels.dtype)
        self._restriction, self._prolongation = (
            upload_stencils(kernels, [stencil]) for stencil in line_transfers(grid, settings)
        )

    def assemble(self, coefficients: Coefficients) -> None:
        super().assemble(coefficients)
        coarse = coefficients.coarsened(self.grid, self.kernels.xp)
        self._coarse_rates = build_generator(
            self.kernels, self.grid.coarse, coarse, (self.members,)
        )

    def _factor_stencil(self, system: Generator, shift: float, uses: int) -> None:
        self._system = system
        self._diagonal = self._system.diagonal()
        self._solve_coarse = self.kernels.tridiagonal(self._coarse_rates.shifted(shift))

    def _solve_stencil(self, rhs: Array, guess: Array) -> Array:
        return self._iterate(guess, rhs, self.kernels.norm(rhs), self._system.sink, total(rhs))

    def null_vector(self, peaks: Array) -> Array:
        """The steady state of mass 1. `peaks` marks a well-filled coarse cell of each member."""
        kernels = self.kernels
        coarse = self._coarse_rates
        self._system = self.generator.shifted(0.0)
        self._diagonal = self._system.diagonal()
        # A sink in one cell makes the coarse system regular, and takes nothing from a
        # right-hand side that sums to zero. Feeding that cell gives the steady state.
        pinned = kernels.tridiagonal(Generator(coarse.down, coarse.up, peaks))
        null = pinned(peaks.copy("K"))
        self._solve_coarse = bordered(pinned, null / total(null))
        flat = kernels.filled(
            kernels.upload(self.grid.volumes / self.grid.volumes.sum()),
            coarse.sink.shape[:1] + self.grid.shape,
        )
        # With no right-hand side, measure against the rate of a jump across the whole domain.
        scale = total(self._diagonal * flat) / self.grid.size**2
        return self._iterate(flat, kernels.xp.zeros_like(flat), scale, 1.0, 1.0)

    def cycle(self, x: Array, rhs: Array, weights: Any, target: Any) -> None:
        """One cycle, in place."""
        kernels = self.kernels
        system = self._system
        diagonal = self._diagonal
        kernels.smooth(system, diagonal, self.grid, x, rhs, self._settings.pre)
        coarse_rhs = kernels.restrict(self._restriction, kernels.residual(system, diagonal, x, rhs))
        kernels.prolong(self._prolongation, self._solve_coarse(coarse_rhs), x)
        normalise(kernels, x, weights, target)
        kernels.smooth(system, diagonal, self.grid, x, rhs, self._settings.post)

    def _iterate(self, x: Array, rhs: Array, scale: Array, weights: Any, target: Any) -> Array:
        kernels = self.kernels
        xp = self.kernels.xp
        active = ~self.failed
        for count in range(self._settings.max_cycles):
            # A member that has converged is left alone, so it equals its own separate solve.
            trial = x.copy("K")
            self.cycle(trial, rhs, weights, target)
            x = xp.where(active, trial, x)
            self.cycles += active
            size = kernels.norm(kernels.residual(self._system, self._diagonal, x, rhs))
            if count == 0:
                diverged = self._stopping.growth * size
            active &= ~(size <= self._stopping.threshold(kernels, scale, self._diagonal, x))
            self.failed |= active & ~(size <= diverged)
            active &= ~self.failed
            if not bool(active.any()):
                break
        self.failed |= active
        normalise(kernels, x, weights, target)
        return x
