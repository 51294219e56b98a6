"""The linear solver in the plane: the cheapest method that converges, for one member."""

from collections.abc import Callable, Iterator
from enum import IntEnum

import numpy as np

from fpgpu.arrays import Array
from fpgpu.cycles.krylov import bicgstab
from fpgpu.cycles.linear import LinearSolver
from fpgpu.cycles.multigrid import Direct, Level, Multigrid
from fpgpu.cycles.operators import Operators, total
from fpgpu.cycles.sparse_direct import Trapped
from fpgpu.cycles.two_level import Stopping, normalise
from fpgpu.discretization.coefficients import Coefficients
from fpgpu.discretization.grid import Grid
from fpgpu.model.options import Cycle, RedBlack

# Point smoothing is given up when a cycle does not halve the residual. The first few cycles are
# only held not to double it, for they also smooth the guess.
_SLOW_CONTRACTION, _EARLY_GROWTH, _EARLY_CYCLES = 0.5, 2, 3
# Where a direct solve may take over, lines get this many cycles. By then it costs less.
_PATIENCE = 40
# Factors that serve this many steps beat line smoothing, if they fit in memory.
_USES_TO_FACTOR, _CELLS_TO_FACTOR = 4, 1_000_000
# How close the steady states from two different starts must come, in the L1 norm.
_AGREEMENT = 1e-5


class Method(IntEnum):
    """In the order in which they are tried. A solver never goes back."""

    POINTS = 0
    LINES = 1
    DIRECT = 2


class PlaneSolver(LinearSolver):
    """V-cycles smoothed by points, then by lines inside BiCGStab, then a direct solve."""

    def __init__(self, ops: Operators, grid: Grid, cycle: Cycle) -> None:
        super().__init__(ops, grid, 1)
        self._may_go_direct = cycle.direct
        self._settings = cycle.iterate or RedBlack()
        self._stopping = Stopping.of(self._settings, ops.dtype)
        self._method = Method.POINTS if cycle.iterate else Method.DIRECT
        self._multigrid = Multigrid(ops, grid, self._settings)
        self._gave_up = False

    def assemble(self, coefficients: Coefficients) -> None:
        super().assemble(coefficients)
        if self._method < Method.DIRECT:
            self._multigrid.assemble(self.rates, coefficients)

    def factor(self, shift: float, uses: int, closed: bool = False) -> None:
        self._finest = Level(self.ops, self.grid, self.rates.system(shift))
        self._uses = uses
        self._factors: Direct | None = None
        self._coarse_is_singular = False
        if self._method < Method.DIRECT:
            try:
                self._multigrid.factor(self._finest, shift, closed)
            except Trapped:
                self._coarse_is_singular = True

    def solve(self, rhs: Array, guess: Array) -> Array:
        x = self._iterate(guess, rhs, self._converged(self.ops.norm(rhs)))
        if x is None:
            x = self._directly(lambda factors: factors.solve(rhs), guess)
        else:
            normalise(self.ops, x, self._finest.system.sink, total(rhs))
        return x

    def rest(self) -> Array:
        """The steady state of mass 1.

        A small residual does not show that wells have the right weights, for the cycle may
        simply have kept those of its start. So a second start must reach the same answer.
        """
        ops = self.ops
        self.factor(0.0, 1, closed=True)
        flat, tilted = (ops.upload(start) for start in _two_starts(self.grid))
        zero = ops.xp.zeros_like(flat)
        converged = self._converged(ops.norm(self._finest.residual(tilted, zero)))
        first = self._iterate(flat, zero, converged)
        if first is not None:
            first /= total(first)

            def agrees(x: Array) -> bool:
                return float(ops.norm(x / total(x) - first).sum()) < _AGREEMENT

            second = self._iterate(tilted, zero, lambda x, size: agrees(x) or converged(x, size))
            if second is not None and agrees(second):
                return first
        return self._directly(Direct.steady_state, flat)

    def _converged(self, scale: Array) -> Callable[[Array, float], bool]:
        rule, norm = self._stopping, float(scale.sum())

        def converged(x: Array, size: float) -> bool:
            if not rule.tol * norm < size <= (rule.tol + rule.ceiling) * norm:
                return size <= rule.tol * norm  # Rounding cannot change the verdict.
            return size <= float(rule.threshold(self.ops, scale, self._finest.diagonal, x).sum())

        return converged

    def _directly(self, solve: Callable[[Direct], Array], fallback: Array) -> Array:
        if not self._may_go_direct:
            self._gave_up = True
            self.failed |= True
            return fallback
        self._method, self.direct = Method.DIRECT, True
        self._factors = self._factors or Direct(self.ops, self._finest.system)
        return solve(self._factors)

    def _iterate(
        self, guess: Array, rhs: Array, done: Callable[[Array, float], bool]
    ) -> Array | None:
        """Cycle until `done`, or return None."""
        if self._gave_up or self._coarse_is_singular:
            return None
        budget = self._settings.max_cycles
        if self._method == Method.POINTS:
            x, previous = guess.copy(), np.inf
            for count in range(1, budget + 1):
                self._multigrid.cycle(x, rhs, by_lines=False)
                size = self._count_cycle(x, rhs)
                if done(x, size):
                    return x
                if (
                    not size
                    < (_SLOW_CONTRACTION if count > _EARLY_CYCLES else _EARLY_GROWTH) * previous
                ):
                    break
                previous = size
            self._method, budget = Method.LINES, budget - count

        factoring_pays = self._uses >= _USES_TO_FACTOR and self.grid.size <= _CELLS_TO_FACTOR
        if self._method == Method.DIRECT or (self._may_go_direct and factoring_pays):
            return None
        x = guess.copy()
        attempts = range(min(budget, _PATIENCE) if self._may_go_direct else budget)
        for _ in zip(attempts, self._accelerated(x, rhs), strict=False):
            size = self._count_cycle(x, rhs)
            if done(x, size):
                return x
            if not np.isfinite(size):
                break
        return None

    def _count_cycle(self, x: Array, rhs: Array) -> float:
        self.cycles += 1
        return float(self.ops.norm(self._finest.residual(x, rhs)).sum())

    def _accelerated(self, x: Array, rhs: Array) -> Iterator[None]:
        zero = self.ops.xp.zeros_like(x)

        def precondition(remainder: Array) -> Array:
            correction: Array = zero.copy()
            self._multigrid.cycle(correction, remainder, by_lines=True)
            return correction

        def multiply(values: Array) -> Array:
            return -self._finest.residual(values, zero)

        yield from bicgstab(multiply, precondition, x, self._finest.residual(x, rhs))
        yield  # A breakdown also happens when x is already exact.


def _two_starts(grid: Grid) -> list[Array]:
    """Even masses, and masses tilted so that no symmetry of a problem can hide a well."""
    x, y = np.ix_(*(np.linspace(-1, 1, cells) for cells in grid.shape))
    # The numbers only need to be unequal, and of order one.
    tilt = np.exp(0.9 * x + 0.7 * x * x) * np.exp(0.5 * y - 0.8 * y * y) * (1.5 + x * y)
    return [(masses / masses.sum())[None] for masses in (grid.volumes, grid.volumes * tilt)]
