"""Balances and states at rest on the nodes of the stencil: by factors, or else by relaxation."""

from typing import Any

import numpy as np

from fpgpu import on_cpu
from fpgpu.arrays import Array, typed
from fpgpu.flux.banded import Banded
from fpgpu.grid.differences import RADIUS
from fpgpu.job.context import Context
from fpgpu.job.job import Declined
from fpgpu.linalg.chains import can_factor
from fpgpu.linalg.explicit.dissection import dissected
from fpgpu.linalg.explicit.relaxation import Relaxation, Stalled, two_starts
from fpgpu.solvers.explicit.systems import passes_of, seconds
from fpgpu.stencil.equation import NodalEquation
from fpgpu.stepping.bdf import Trajectory

_SHIFT = 1e-14  # Derived: of the quickest rate. Above rounding, it keeps a closed system regular.
_AGREEMENT = 1e-6  # Free: how close the states from two starts must come, in the L1 norm
_RESIDUAL = 1e-9  # Free: of the rates times the solution. Factors that leave more have failed.
_FACTORING = 1.3e-6  # Measured: seconds, for the nodes to the power 1.4


class Solver:
    """Solves −L x = b for one member. It raises `Declined` if it cannot."""

    def __init__(self, context: Context, member: NodalEquation) -> None:
        self._member = member
        self._matrix = member.system().matrix
        self._relaxation = None
        if can_factor(member.grid.shape, RADIUS):
            on_cpu.note(on_cpu.Work.SPARSE_SOLVES)
        else:
            self._relaxation = Relaxation(self._matrix, passes_of(context, member))

    @property
    def seconds(self) -> float:
        """As `systems.seconds`, so far."""
        if self._relaxation:
            return seconds(self._matrix, 1.5 * self._relaxation.count)
        return factoring_seconds(self._matrix)

    def _factors(self, shift: float) -> Any:
        rings = tuple(axis.periodic for axis in self._member.grid.axes)
        try:
            return dissected(self._matrix, rings, shift)
        except RuntimeError:  # It is singular.
            raise Declined(self._member.block.index) from None

    def solve(self, rhs: Array, transpose: bool = False) -> Array:
        """For a system that drains."""
        matrix = self._matrix.transposed() if transpose else self._matrix
        if self._relaxation:
            try:
                return self._relaxation.solve(rhs, transpose)
            except Stalled:
                raise Declined(self._member.block.index) from None
        factors = self._factors(0.0)
        x = np.zeros(matrix.shape)
        for _ in range(2):  # No pivots are chosen, so the first solve may be rough.
            x += factors.solve((rhs + matrix @ x).ravel(), "NT"[transpose]).reshape(x.shape)
        self._require(np.abs(rhs + matrix @ x).sum() <= _RESIDUAL * self._traffic(x))
        return x

    def steady_state(self) -> Array:
        """For one that keeps its mass."""
        starts = two_starts(self._member.grid.volumes)
        if self._relaxation:
            try:
                return self._relaxation.steady_state(starts)
            except Stalled:
                raise Declined(self._member.block.index) from None
        factors = self._factors(_SHIFT * float(self._matrix.depths.max()))
        masses = np.reshape(starts, (2, -1)).T
        for _ in range(2):
            masses = factors.solve(masses)
            masses /= masses.sum(axis=0)
        first, second = masses.T.reshape(2, *self._matrix.shape)
        self._require(np.abs(first - second).sum() <= _AGREEMENT)
        self._require(np.abs(self._matrix @ first).sum() <= _RESIDUAL * self._traffic(first))
        return typed(first)

    def _traffic(self, x: Array) -> float:
        return float((np.abs(x) * (self._matrix.depths + self._matrix.heights)).sum())

    def _require(self, holds: Any) -> None:
        if not holds:
            raise Declined(self._member.block.index)


def factoring_seconds(matrix: Banded) -> float:
    """As `systems.seconds`, for one member's sparse factors."""
    return float(_FACTORING * matrix.depths.size**1.4)


def balanced(
    context: Context, equation: NodalEquation, source: Array | None, closed: bool = False
) -> Trajectory:
    """As `stationary`. A `closed` equation gets its state of mass 1. Its `seconds` are noted."""
    members = len(equation.block)
    masses = np.empty((members, 1, *equation.grid.shape))
    rates = np.empty((members, 1, equation.grid.flows))
    for row in range(members):
        context.report_progress()
        member = equation if members == 1 else equation.member(row)
        system = member.system()
        solver = Solver(context, member)
        # A source that is given takes the place of the problem's, beside what the walls feed.
        own = member.source(np.zeros(1))
        extra = 0.0 if source is None else source[row % len(source)][None]
        extra = extra - (0.0 if own is None else own[0]) + np.zeros(system.matrix.shape)
        rhs = extra if system.source is None else extra + system.source
        masses[row] = solver.steady_state() if closed else solver.solve(rhs)
        rates[row] = system.flow_rates(masses[row])
        rates[row, :, -1] += extra.sum()
        equation.seconds += solver.seconds / members
        equation.missed = np.maximum(equation.missed, np.max(member.missed))
    none = np.zeros(members, bool)
    is_direct = none | can_factor(equation.grid.shape, RADIUS)
    return Trajectory(masses, rates, rates[..., :-2].copy(), 1 + 0 * none, none, is_direct, none)
