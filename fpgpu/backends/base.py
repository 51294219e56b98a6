"""The backend interface, and the NumPy backend that the others refine."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from fpgpu.arrays import Array
from fpgpu.cycles import spectrum
from fpgpu.cycles.linear import ExactSolver, LinearSolver
from fpgpu.cycles.operators import Operators
from fpgpu.cycles.plane import PlaneSolver
from fpgpu.cycles.two_level import TwoLevelSolver
from fpgpu.discretization import equilibrium, moments
from fpgpu.discretization.grid import Axis, Grid
from fpgpu.discretization.rates import System
from fpgpu.errors import BackendError
from fpgpu.model.options import Cycle
from fpgpu.stepping import bdf
from fpgpu.stepping.bdf import Stage, Trajectory

_LONGEST_STAGE = 4096  # Steps. Their formulas then take no memory to speak of.


@dataclass(frozen=True)
class Integration:
    """A block of members to take through time: what stays the same over all stages."""

    grid: Grid
    start: Array  # Masses, with one row or one for each member
    members: int
    slots: int
    cycle: Cycle
    dtype: np.dtype[Any]


FusedLoop: TypeAlias = Callable[[Integration, Iterable[Stage]], Trajectory]


class Unavailable(BackendError):
    """A backend cannot run here. It is `unexpected` if the user would count on it."""

    def __init__(self, cause: str, remedy: str = "", unexpected: bool = False) -> None:
        super().__init__(f"{cause} {remedy}".strip())
        self.cause, self.remedy, self.unexpected = cause, remedy, unexpected


class Backend:
    """Runs the reference code as it stands. A faster backend overrides what it can do better."""

    name = "numpy"
    block_cells = 2**18  # Members × cells in one block
    stage_work = 2**25  # Cell updates in one stage
    stack_cells = 2**20  # Values of one coefficient that varies in time, in one stage

    def threads(self, wanted: int | None) -> int:
        """How many blocks to run at once, if the user asks for `wanted`."""
        return wanted or 1

    def stage_steps(self, job: Integration, varies: bool, only_forcing: bool) -> int:
        """How many steps one stage may take, if the coefficients vary and if so how."""
        cells = job.members * job.grid.size
        work = cells * (job.cycle.iterate.max_cycles if job.cycle.iterate else 1)
        steps = min(
            self.stage_work // work, self.stack_cells // cells if varies else _LONGEST_STAGE
        )
        return min(max(steps, 1), _LONGEST_STAGE)

    def operators(self, dtype: np.dtype[Any], grid: Grid) -> Operators:
        """The single operators, which serve whatever has no fused loop."""
        return Operators(dtype)

    def fused_loop(self, job: Integration) -> FusedLoop | None:
        """A kernel that takes the job's whole time loop, if this backend has one."""
        return None

    def integrate(self, job: Integration, stages: Iterable[Stage]) -> Trajectory:
        """Take all steps: in a fused loop, or else in the reference loop on single operators."""
        if loop := self.fused_loop(job):
            return loop(job, stages)
        ops = self.operators(job.dtype, job.grid)
        solver: LinearSolver
        if job.grid.ndim > 1:
            solver = PlaneSolver(ops, job.grid, job.cycle)
        elif job.cycle.iterate:
            solver = TwoLevelSolver(ops, job.grid, job.members, job.cycle.iterate)
        else:
            solver = ExactSolver(ops, job.grid, job.members)
        return bdf.integrate(solver, job.start, stages, job.slots)

    def zero_flux(self, velocity: Array, diffusion: Array, axis: Axis) -> Array:
        """Steady densities between reflecting walls, where all faces have noise."""
        return equilibrium.zero_flux(velocity, diffusion, axis)

    def line_rates(self, system: System, orders: Array) -> Array:
        """The decay rates with the given ranks, for systems on the host."""
        return spectrum.line_rates(system, orders)

    def moments(self, density: Array, grid: Grid) -> dict[str, Array]:
        """The moments of densities on the host."""
        return moments.moments(density, grid)

    def is_out_of_memory(self, error: Exception) -> bool:
        """Whether `error` means that a smaller block might fit on the device."""
        return False
