"""Solves in the plane whose rates follow the density: the corrected flux, and correlated noise.

This is Picard's iteration. Each pass takes the rates of a guess at ℓ = log u, and is a linear solve
that keeps mass and sign. A time step takes one pass or two, as a rule. At rest they go on until
nothing changes.
"""

import dataclasses
from functools import cached_property

import numpy as np

from fpgpu.arrays import Array, along, at, total, typed
from fpgpu.flux.coefficients import Coefficients
from fpgpu.flux.correlation import with_cross_flux
from fpgpu.flux.generator import Generator
from fpgpu.grid.resampling import interpolate
from fpgpu.linalg.fixed_point import Iterate, fixed_point
from fpgpu.linalg.kernels import build_generator, jump_rates, upload_stencils
from fpgpu.linalg.multigrid.plane import AGREEMENT, CELLS_TO_FACTOR, Method, PlaneResolvent
from fpgpu.linalg.multigrid.transfers import aggregation
from fpgpu.linalg.sparse_direct import Trapped

_LARGEST_GROWTH = 2.0  # Free: of ℓ in one step, as far as it is extrapolated
# Free: up to this γ·|velocity|/spacing, one pass is stable. A second is stable with any step.
_SHORT_STEP = 0.5
# Free: just after a sharp start, iterations go on while the new rates leave this share of the
# right-hand side as residual,
_FAR_OFF = 1e-2
_MOST_STEP_PASSES = 12  # Free: up to so many in one step.
# Free: a solve that another will follow shrinks its residual by this factor in a step,
_ROUGHLY = 0.05
_ROUGHLY_AT_REST = 0.01  # Free: and by this factor at rest.
_DEPTH = 5  # Free: of Anderson's mix
# Free: iterations converge slowly only where the cells' own error is large. So after so many,
_QUICK_PASSES = 12
_WIDENING = 1.3  # Free: the goal widens by this factor in each,
_WIDEST = 30  # Free: up to this factor in all.
_FEWEST_TO_NEST = 48  # Free: cells on each axis, from which a coarser grid gives the first guess
_CYCLES_FLOOR = 1e-16  # Free: of the largest density. What cycles give below that is noise.


class PicardResolvent(PlaneResolvent):
    """As `PlaneResolvent`, for any coefficients."""

    _logs: Array | None = None  # Of the masses with which the last step began

    def assemble(self, coefficients: Coefficients) -> None:
        super().assemble(coefficients)
        self._terms = coefficients
        self._pace: Array | None = None

    @cached_property
    def _volumes(self) -> Array:
        return self.kernels.upload(self.grid.volumes)

    def predict(self, now: Array, before: Array, ratio: float) -> Array:
        if self._terms.follows_density:
            xp = self.kernels.xp
            earlier = self._logs
            self._ahead = self._logs = self.kernels.logarithms(now, self._volumes)
            if earlier is not None and ratio:
                growth = self._logs - earlier
                xp.minimum(growth, _LARGEST_GROWTH, out=growth)
                xp.maximum(growth, -_LARGEST_GROWTH, out=growth)
                growth *= min(ratio, _LARGEST_GROWTH)
                growth += self._logs
                self._ahead = growth
        return super().predict(now, before, ratio)

    def _solve_stencil(self, rhs: Array, guess: Array) -> Array:
        if not self._terms.follows_density:
            return super()._solve_stencil(rhs, guess)
        if not self._shift:
            return self._settle(rhs)
        kernels = self.kernels
        xp = self.kernels.xp
        logs = self._ahead
        self._follow(logs, rhs)
        x = guess
        wanted = self._everyone
        (residual, size, limit) = self._begin(rhs, guess)
        again = self._needs_second_pass()
        for _ in range(_MOST_STEP_PASSES - 1):
            if not again.any():
                break
            marked = self._column(again)
            rough = xp.where(marked, xp.maximum(limit, _ROUGHLY * self._is_inexact * size), limit)
            x = self._improve(x, rhs, residual, size, rough, wanted)
            wanted = again
            new_logs = kernels.logarithms(x, self._volumes)
            logs = new_logs if again.all() else xp.where(marked, new_logs, logs)
            self._follow(logs, rhs)
            residual = self._finest.residual(x, rhs)
            size = kernels.norm(residual)
            again = again & self._on_host(size > _FAR_OFF * self._scale)
        return self._improve(x, rhs, residual, size, limit, wanted)

    def _needs_second_pass(self) -> Array:
        if self._terms.cross or not self._extrapolates:
            return self._everyone
        if self._pace is None:
            grid = self.grid
            velocities = map(self.kernels.resident, self._terms.velocity)
            paces = (
                (np.abs(velocity) / along(axis.spacing, position)).max(axis=grid.cell_axes)
                for velocity, axis, position in zip(
                    velocities, grid.axes, grid.cell_axes, strict=True
                )
            )
            self._pace = np.asarray(np.maximum(*paces))
        return typed(self._everyone & (self._pace > _SHORT_STEP * self._shift))

    def _follow(self, logs: Array, rhs: Array) -> None:
        """Take the rates of the density exp(logs). What the walls feed changes in `rhs`."""
        kernels = self.kernels
        grid = self.grid
        terms = self._terms
        rates = self.generator
        if not terms.cross:
            down, up = jump_rates(kernels, grid, terms, logs.shape, logs)
            self._take(Generator(down, up, self._finest.system.sink))
            return
        terms = with_cross_flux(terms.map(kernels.resident), grid, kernels.resident(logs)).map(
            kernels.upload
        )
        self.generator = build_generator(
            kernels, grid, terms, logs.shape[:1], logs if terms.corrected else None
        )
        for wall, (feed, before) in enumerate(zip(self.generator.feeds, rates.feeds, strict=True)):
            if feed is not None:
                rhs[at(*grid.beside(wall)[1:])] += feed - before
        if not self._shift:  # At rest the coarse grids must share the fine one's equilibrium.
            self._coarse_terms = terms
        self._take(self.generator.shifted(self._shift))

    def null_vector(self) -> Array:
        if not self._terms.follows_density:
            return super().null_vector()
        self._factor_at_rest(closed=True)
        return self._settle(None)

    def _settle(self, rhs: Array | None) -> Array:
        """The masses at rest. With no `rhs` the domain is closed."""
        wanted = self._everyone
        zero = self.kernels.xp.zeros_like(self._finest.diagonal)
        noiseless = not all(bool(each.all()) for each in self._terms.diffusion)
        if noiseless and self._cycle.direct and self.grid.size <= CELLS_TO_FACTOR:
            self._method[:] = Method.DIRECT  # Cycles would be slow, and lose the far tails.
        if (logs := self._from_coarse_grid(rhs)) is not None:
            self._follow(logs, zero if rhs is None else rhs)
        x = self._from_two_starts(wanted) if rhs is None else super()._solve_stencil(rhs, zero)
        while wanted.any():
            x = self._passes(x, rhs, wanted)
            wanted = wanted & (self._method < Method.DIRECT) & ~self.unsettled & ~self._gave_up
            if rhs is not None or not wanted.any():
                break
            # The barriers have changed, so the wells' weights must stand the test again.
            cold = self._from_two_starts(wanted)
            wanted = wanted & ~self._on_host(self.kernels.norm(cold - x) < 10 * AGREEMENT)
            x = self._directly(x, None, wanted)
        return x

    def _from_coarse_grid(self, rhs: Array | None) -> Array | None:
        """A first guess at ℓ, which saves the costliest iterations."""
        kernels = self.kernels
        grid = self.grid
        if min(grid.shape) < _FEWEST_TO_NEST:
            return None
        cycle = dataclasses.replace(self._cycle, settled=_ROUGHLY_AT_REST**2)
        coarse = PicardResolvent(kernels, grid.coarse, self.members, cycle)
        coarse.assemble(self._terms.coarsened(grid, kernels.xp))
        coarse._factor_at_rest(closed=rhs is None)
        if rhs is not None:
            rhs = kernels.restrict(upload_stencils(kernels, [*map(aggregation, grid.axes)]), rhs)
        try:
            logs = coarse._logs_at_rest(coarse._settle(rhs))
        except Trapped:
            return None
        return kernels.upload(interpolate(kernels.resident(logs), grid.coarse, grid, points=4))

    def _passes(self, x: Array, rhs: Array | None, wanted: Array) -> Array:
        """Anderson's iteration on ℓ, with its errors weighted by √mass."""
        kernels = self.kernels
        given = kernels.xp.zeros_like(x) if rhs is None else rhs

        def flat(values: Array) -> Array:
            return kernels.resident(values).reshape(self.members, -1)

        def iterate(point: Array, going: Array, count: int) -> Iterate:
            nonlocal x
            logs = kernels.upload(point.reshape(x.shape))
            self._follow(logs, given)
            solved = self._one_pass(x.copy(), given, rhs is None, going)
            image = self._logs_at_rest(solved)
            x = kernels.xp.where(self._column(going), solved, x)
            slack = min(_WIDENING ** max(count - _QUICK_PASSES, 0), _WIDEST)
            settled = self._change(logs, image, solved) <= slack * self._cycle.settled
            weights = np.sqrt(np.abs(flat(x / kernels.norm(x))))
            return Iterate(point, flat(image), going & ~settled & ~self._gave_up, weights)

        self.unsettled |= fixed_point(iterate, flat(self._logs_at_rest(x)), wanted, _DEPTH)
        return x

    def _one_pass(self, x: Array, rhs: Array, closed: bool, wanted: Array) -> Array:
        kernels = self.kernels
        residual = self._finest.residual(x, rhs)
        size = kernels.norm(residual)
        limit = _ROUGHLY_AT_REST * size
        if not closed:
            return self._improve(x, rhs, residual, size, limit, wanted)
        x, left = self._by_cycles(x, rhs, self._below(limit), wanted)
        x /= total(x)
        return self._directly(x, None, left)

    def _logs_at_rest(self, x: Array) -> Array:
        xp = self.kernels.xp
        logs = self.kernels.logarithms(x, self._volumes)
        depth = np.where(self._method == Method.DIRECT, np.inf, -np.log(_CYCLES_FLOOR))
        floor = logs.max(axis=(1, 2), keepdims=True) - self._column(depth)
        return typed(xp.maximum(logs, floor))

    def _change(self, logs: Array, image: Array, x: Array) -> Array:
        """How far a pass has moved ℓ where the mass lies, and where it leaves by each wall."""
        moved = self.kernels.xp.minimum(self.kernels.xp.abs(image - logs), 1)
        parts = [(moved, x)]
        for wall, rate in enumerate(self.generator.exits):
            if rate is not None:
                cells = at(*self.grid.beside(wall)[1:])
                parts.append((moved[cells], rate * x[cells]))
        shares = [
            self._on_host(
                total(each * self.kernels.xp.abs(mass)) / total(self.kernels.xp.abs(mass))
            )
            for each, mass in parts
        ]
        return typed(np.fmax.reduce(shares, initial=0))
