"""The two-level cycle of Butt (2020), section 4, and the stopping rule that all cycles share."""

from typing import Any, NamedTuple

import numpy as np

from fpgpu.arrays import Array, total
from fpgpu.flux.coefficients import Coefficients
from fpgpu.flux.generator import System
from fpgpu.grid.axes import Grid
from fpgpu.grid.resampling import Stencil
from fpgpu.linalg.direct import bordered
from fpgpu.linalg.kernels import Operators, build_rates, upload_stencils
from fpgpu.linalg.multigrid import transfers
from fpgpu.linalg.resolvent import LinearSolver
from fpgpu.model.options import RedBlack

_DIVERGED = 1e6  # A cycle that converges may raise the residual at first, but never this much.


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

    def threshold(self, ops: Operators, scale: Any, diagonal: Array, x: Array) -> Array:
        """The residual to get below, where `scale` stands for ‖b‖."""
        noise = ops.xp.minimum(self.rounding * ops.norm(diagonal * x), self.ceiling * scale)
        limit: Array = self.tol * scale + noise
        return limit


def normalise(ops: Operators, x: Array, weights: Any, target: Any) -> None:
    """Make Σ weights·x equal `target`. For a positive x this is the paper's rescaling."""
    size = ops.xp.abs(x)
    spread = total(weights * size)
    x += size * ((target - total(weights * x)) / ops.xp.where(spread > 0, spread, 1))


def line_transfers(grid: Grid, settings: RedBlack) -> tuple[Stencil, Stencil]:
    """The restriction and the prolongation."""
    (axis,) = grid.axes
    return transfers.RESTRICTIONS[settings.restriction](axis), transfers.quadratic(axis)


class TwoLevelSolver(LinearSolver):
    """Smooth, restrict, solve the rediscretised coarse system, prolong, normalise, smooth."""

    def __init__(self, ops: Operators, grid: Grid, members: int, settings: RedBlack) -> None:
        super().__init__(ops, grid, members)
        self._settings, self._stopping = settings, Stopping.of(settings, ops.dtype)
        self._restriction, self._prolongation = (
            upload_stencils(ops, [stencil]) for stencil in line_transfers(grid, settings)
        )

    def assemble(self, coefficients: Coefficients) -> None:
        super().assemble(coefficients)
        coarse = coefficients.coarsened(self.grid, self.ops.xp)
        self._coarse_rates = build_rates(self.ops, self.grid.coarse, coarse, (self.members,))

    def factor(self, shift: float, uses: int) -> None:
        self._system = self.rates.system(shift)
        self._diagonal = self._system.diagonal()
        self._solve_coarse = self.ops.tridiagonal(self._coarse_rates.system(shift))

    def solve(self, rhs: Array, guess: Array) -> Array:
        return self._iterate(guess, rhs, self.ops.norm(rhs), self._system.sink, total(rhs))

    def rest(self, peaks: Array) -> Array:
        """The steady state of mass 1. `peaks` marks a well-filled coarse cell of each member."""
        ops, coarse = self.ops, self._coarse_rates
        self._system = self.rates.system(0.0)
        self._diagonal = self._system.diagonal()
        # A sink in one cell makes the coarse system regular, and takes nothing from a
        # right-hand side that sums to zero. Feeding that cell gives the steady state.
        pinned = ops.tridiagonal(System(coarse.down, coarse.up, peaks))
        null = pinned(peaks.copy("K"))
        self._solve_coarse = bordered(pinned, null / total(null))
        flat = ops.filled(
            ops.upload(self.grid.volumes / self.grid.volumes.sum()),
            coarse.leak.shape[:1] + self.grid.shape,
        )
        # With no right-hand side, measure against the rate of a jump across the whole domain.
        scale = total(self._diagonal * flat) / self.grid.size**2
        return self._iterate(flat, ops.xp.zeros_like(flat), scale, 1.0, 1.0)

    def cycle(self, x: Array, rhs: Array, weights: Any, target: Any) -> None:
        """One cycle, in place."""
        ops, system, diagonal = self.ops, self._system, self._diagonal
        ops.smooth(system, diagonal, self.grid, x, rhs, self._settings.pre)
        coarse_rhs = ops.restrict(self._restriction, ops.residual(system, diagonal, x, rhs))
        ops.prolong(self._prolongation, self._solve_coarse(coarse_rhs), x)
        normalise(ops, x, weights, target)
        ops.smooth(system, diagonal, self.grid, x, rhs, self._settings.post)

    def _iterate(self, x: Array, rhs: Array, scale: Array, weights: Any, target: Any) -> Array:
        ops, xp = self.ops, self.ops.xp
        active = ~self.failed
        for count in range(self._settings.max_cycles):
            # A member that has converged is left alone, so it equals its own separate solve.
            trial = x.copy("K")
            self.cycle(trial, rhs, weights, target)
            x = xp.where(active, trial, x)
            self.cycles += active
            size = ops.norm(ops.residual(self._system, self._diagonal, x, rhs))
            if count == 0:
                diverged = self._stopping.growth * size
            active &= ~(size <= self._stopping.threshold(ops, scale, self._diagonal, x))
            self.failed |= active & ~(size <= diverged)
            active &= ~self.failed
            if not bool(active.any()):
                break
        self.failed |= active
        normalise(ops, x, weights, target)
        return x
