"""The linear solver on several axes: for each member, the cheapest method that converges."""

from collections.abc import Callable, Iterator
from enum import IntEnum
from functools import cached_property, partial
from typing import TypeAlias

import numpy as np

from fpgpu.arrays import Array, along, total, typed
from fpgpu.flux.coefficients import Coefficients
from fpgpu.flux.generator import Generator
from fpgpu.grid.axes import Grid
from fpgpu.linalg.chains import can_factor
from fpgpu.linalg.direct import Direct
from fpgpu.linalg.explicit.relaxation import two_starts
from fpgpu.linalg.kernels import Kernels
from fpgpu.linalg.multigrid import factorisation
from fpgpu.linalg.multigrid.krylov import bicgstab
from fpgpu.linalg.multigrid.two_level import Stopping, normalise
from fpgpu.linalg.multigrid.v_cycle import Level, Multigrid
from fpgpu.linalg.resolvent import Resolvent
from fpgpu.model.options import Cycle, RedBlack

# Free: point smoothing is given up when a cycle leaves this share of the residual.
_SLOW_CONTRACTION = 0.5
# Free: the first cycles also smooth the guess, and may raise the residual by this factor.
_EARLY_GROWTH = 2
_EARLY_CYCLES = 3  # Free: how many those are
_PATIENCE = 40  # Free: cycles by lines, before a direct solve takes over
# Free: iterations on an earlier step's factors, before new ones are made
_OLD_FACTORS_PATIENCE = 16
_USES_TO_FACTOR = 4  # Free: factors that serve so many steps are preferred to line smoothing,
CELLS_TO_FACTOR = 1_000_000  # Free: on up to so many cells, for their memory.
# Free: how close the steady states from two different starts must come, in the L1 norm.
AGREEMENT = 1e-5
# Free: if an extrapolated guess leaves the relative residual r, BDF2's own error in the step is
# about r^1.5/4. An inexact solve may leave this multiple of r^1.5, which the following steps damp.
_INEXACTNESS = 0.1
_LARGEST_MISS = 3e-3  # Free: the largest r that counts there

# Given x and the size of its residual, which members are done
Done: TypeAlias = Callable[[Array, Array], Array]


class Method(IntEnum):
    """In the order in which they are tried. A member never goes back."""

    POINTS = 0
    LINES = 1
    DIRECT = 2


class PlaneResolvent(Resolvent):
    """Factored corrections, then V-cycles by points, then by lines in BiCGStab, then sparse LU.

    Each works on the whole block. `wanted` marks, on the host, the members that it is for.
    """

    def __init__(self, kernels: Kernels, grid: Grid, members: int, cycle: Cycle) -> None:
        super().__init__(kernels, grid, members)
        self._cycle = cycle
        self._settings = cycle.iterate or RedBlack()
        self._stopping = Stopping.of(self._settings, kernels.dtype)
        self._method = np.full(members, Method.POINTS if cycle.iterate else Method.DIRECT)
        self._everyone = np.ones(members, bool)
        self._gave_up = np.zeros(members, bool)
        self._direct = Direct(kernels)
        self._extrapolates = False
        self._shift = np.nan

    def assemble(self, coefficients: Coefficients) -> None:
        super().assemble(coefficients)
        self._coarse_terms: Coefficients | None = coefficients  # Until a cycle needs them

    def _factor_stencil(self, system: Generator, shift: float, uses: int) -> None:
        if shift != self._shift:
            self._direct.factors.clear()
        self._shift = shift
        self._uses = uses
        self._closed = False
        self._coarse_is_factored = False
        self._take(system)

    def _factor_at_rest(self, closed: bool) -> None:
        """Take no shift. A `closed` system has no sink either, and is singular."""
        self.factor(0.0)
        self._closed = closed

    def _take(self, system: Generator) -> None:
        """Solve this system from now on. The coarse grids stay as they are."""
        self._finest = Level(self.kernels, self.grid, system)
        self._splitting: factorisation.Splitting | None = None
        self._is_factored = np.zeros(self.members, bool)

    def predict(self, now: Array, before: Array, ratio: float) -> Array:
        self._extrapolates = ratio > 0
        return super().predict(now, before, ratio)

    @property
    def _is_inexact(self) -> bool:
        is_guessed = self._extrapolates and not self.generator.transfers
        return is_guessed and self._cycle.inexact and self._cycle.direct

    def _solve_stencil(self, rhs: Array, guess: Array) -> Array:
        residual, size, limit = self._begin(rhs, guess)
        return self._improve(guess, rhs, residual, size, limit, self._everyone)

    def _begin(self, rhs: Array, guess: Array) -> tuple[Array, Array, Array]:
        """The guess's residual, its size, and the size that the solve must get below."""
        kernels = self.kernels
        xp = self.kernels.xp
        rule = self._stopping
        residual = self._finest.residual(guess, rhs)
        size = kernels.norm(residual)
        self._scale = kernels.norm(rhs)
        limit = rule.tol * self._scale
        if rule.tol < rule.rounding:
            limit = rule.threshold(kernels, self._scale, self._finest.diagonal, guess)
        if self._is_inexact:
            miss = xp.minimum(size / xp.where(self._scale > 0, self._scale, 1), _LARGEST_MISS)
            limit = xp.maximum(limit, _INEXACTNESS * miss * xp.sqrt(miss) * self._scale)
        return residual, size, limit

    def _improve(
        self, x: Array, rhs: Array, residual: Array, size: Array, limit: Array, wanted: Array
    ) -> Array:
        """Solve from the guess x, which may be overwritten."""
        kernels = self.kernels
        balanced = False
        if self._shift and self._cycle.iterate and self._cycle.direct:
            wanted = self._by_factoring(x, rhs, residual, size, limit, wanted)
            balanced = self._splitting_keeps_mass and not wanted.any()
        if wanted.any():
            x, wanted = self._by_cycles(x, rhs, self._below(limit), wanted)
        if self._shift and self._cycle.iterate and wanted.any():
            x, wanted = self._by_old_factors(x, rhs, self._below(limit), wanted)
        if not balanced:
            normalise(kernels, x, self._finest.system.sink, total(rhs))
        return self._directly(x, rhs, wanted)

    def null_vector(self) -> Array:
        """The steady state of mass 1."""
        self._factor_at_rest(closed=True)
        return self._from_two_starts(self._everyone)

    def _from_two_starts(self, wanted: Array) -> Array:
        """A small residual does not show that wells have the right weights.

        The cycle may simply have kept those of its start. So a second start must reach the same.
        """
        kernels = self.kernels
        shape = (self.members, *self.grid.shape)
        flat, tilted = (
            kernels.filled(kernels.upload(start), shape) for start in two_starts(self.grid.volumes)
        )
        zero = kernels.xp.zeros_like(flat)
        self._scale = kernels.norm(self._finest.residual(tilted, zero))
        converged = self._below(self._stopping.tol * self._scale)
        first, left = self._by_cycles(flat, zero, converged, wanted)
        first /= total(first)

        def agrees(x: Array) -> Array:
            return kernels.norm(x / total(x) - first) < AGREEMENT

        if (solved := wanted & ~left).any():
            second, _ = self._by_cycles(
                tilted, zero, lambda x, size: agrees(x) | converged(x, size), solved
            )
            left = left | (solved & ~self._on_host(agrees(second)))
        return self._directly(first, None, left)

    def _on_host(self, column: Array) -> Array:
        return self.kernels.download(column).ravel()

    def _column(self, marks: Array) -> Array:
        return typed(self.kernels.xp.asarray(along(marks, -1 - self.grid.ndim)))

    def _below(self, limit: Array) -> Done:
        rule = self._stopping
        scale = self._scale
        ceiling = limit + rule.ceiling * scale

        def converged(x: Array, size: Array) -> Array:
            done = size <= limit
            if bool((~done & (size <= ceiling)).any()):  # Only then can rounding excuse it.
                done |= size <= rule.threshold(self.kernels, scale, self._finest.diagonal, x)
            return done

        return converged

    def _by_factoring(
        self, x: Array, rhs: Array, residual: Array, size: Array, limit: Array, wanted: Array
    ) -> Array:
        """Improve x in place, and return the members that are left."""
        kernels = self.kernels
        finest = self._finest
        if self._splitting is None:
            sinks = factorisation.line_sinks(
                kernels.xp, self.grid, self.generator, finest.system.sink, self._shift
            )
            self._splitting_keeps_mass = sinks[0] is sinks[1]
            self._splitting = factorisation.Splitting(
                finest.system, finest.diagonal, self._shift, tuple(finest.factor_lines(sinks))
            )
        start = np.zeros((2, *self.failed.shape), np.int32)
        start[0, ~wanted] = factorisation.SOLVED
        state = kernels.upload(start)
        progress = factorisation.FactorisationState(
            residual, size.copy(), limit, state[0], state[1]
        )
        kernels.factored_corrections(self._splitting, x, rhs, progress)
        self.cycles += progress.made
        return typed(self._on_host(progress.verdict) == factorisation.TOO_SLOW)

    @cached_property
    def _multigrid(self) -> Multigrid:
        return Multigrid(self.kernels, self.grid, self.members, self._settings)

    def _v_cycle(self, x: Array, rhs: Array, by_lines: bool) -> Array:
        if self._coarse_terms:
            self._multigrid.assemble(self._coarse_terms)
        if self._coarse_terms or not self._coarse_is_factored:
            self._multigrid.factor(self._shift, self._closed)
        self._coarse_terms = None
        self._coarse_is_factored = True
        self._multigrid.cycle(self._finest, x, rhs, by_lines)
        return x

    def _by_cycles(self, x: Array, rhs: Array, done: Done, wanted: Array) -> tuple[Array, Array]:
        """The improved x, and the members that are left."""
        budget = self._settings.max_cycles
        left = wanted.copy()

        def by_points(trial: Array) -> Iterator[None]:
            while True:
                self._v_cycle(trial, rhs, by_lines=False)
                yield

        if (rows := left & (self._method == Method.POINTS)).any():
            x, slow = self._iterate(x, rhs, done, rows, by_points, budget, impatient=True)
            self._method[slow] = Method.LINES
            left[rows & ~slow] = False

        may_factor = self._cycle.direct
        is_cheap = self.grid.size <= CELLS_TO_FACTOR and can_factor(self.grid.shape)
        pays = may_factor and self._uses >= _USES_TO_FACTOR and is_cheap
        if (rows := left & (self._method == Method.LINES) & ~self._gave_up).any() and not pays:
            by_lines = partial(
                self._accelerated, rhs, lambda r: self._v_cycle(0 * r, r, by_lines=True)
            )
            budget = min(budget, _PATIENCE) if may_factor else budget
            x, slow = self._iterate(x, rhs, done, rows, by_lines, budget)
            left[rows & ~slow] = False
        return x, left

    def _by_old_factors(
        self, x: Array, rhs: Array, done: Done, wanted: Array
    ) -> tuple[Array, Array]:
        """Where the rates change from step to step, earlier factors still precondition well."""
        rows = wanted & ~self._is_factored & np.isin(range(self.members), [*self._direct.factors])
        if not rows.any():
            return x, wanted
        picked = np.flatnonzero(rows).tolist()
        steps = partial(self._accelerated, rhs, lambda r: self._direct.solve(r, picked, 0 * r))
        x, slow = self._iterate(x, rhs, done, rows, steps, _OLD_FACTORS_PATIENCE)
        return x, (wanted & ~rows) | slow

    def _accelerated(
        self, rhs: Array, precondition: Callable[[Array], Array], x: Array
    ) -> Iterator[None]:
        zero = self.kernels.xp.zeros_like(x)
        residual = self._finest.residual
        return bicgstab(
            lambda v: -residual(v, zero), precondition, x, residual(x, rhs), self.kernels.xp
        )

    def _iterate(
        self,
        x: Array,
        rhs: Array,
        done: Done,
        wanted: Array,
        method: Callable[[Array], Iterator[None]],
        budget: int,
        impatient: bool = False,
    ) -> tuple[Array, Array]:
        """Follow a method until `done`. Returns x, and the members for which it is unchanged."""
        kernels = self.kernels
        xp = self.kernels.xp
        trial = x.copy()
        going = self._column(wanted.copy())
        previous: Array | float = np.inf
        solved = xp.zeros_like(going)
        for count, _ in zip(range(1, budget + 1), method(trial), strict=False):
            self.cycles += going
            size = kernels.norm(self._finest.residual(trial, rhs))
            finished = going & done(trial, size)
            pace = _SLOW_CONTRACTION if count > _EARLY_CYCLES else _EARLY_GROWTH
            going &= ~finished & (size < (pace * previous if impatient else np.inf))
            previous = size
            if bool(finished.any()):
                x = trial if self.members == 1 else xp.where(finished, trial, x)
                solved |= finished
            if not bool(going.any()):
                break
        return x, wanted & ~self._on_host(solved)

    def _directly(self, x: Array, rhs: Array | None, wanted: Array) -> Array:
        if not wanted.any():
            return x
        if not self._cycle.direct:
            self._gave_up |= wanted
            self.failed |= self._column(wanted)
            return x
        self._method[wanted] = Method.DIRECT
        self.direct[wanted] = True
        for row in np.flatnonzero(wanted).tolist():
            if not self._is_factored[row]:
                self._direct.factor(self._finest.system, row)
            self._direct.solve(rhs, [row], x)
            self._is_factored[row] = bool(self._shift)
            if not self._shift:  # Nothing will ask for them again.
                del self._direct.factors[row]
        return x
