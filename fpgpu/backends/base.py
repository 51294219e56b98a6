"""The backend interface, and the NumPy backend that the others refine."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fpgpu.arrays import Array
from fpgpu.errors import BackendError
from fpgpu.model.options import Cycle
from fpgpu.scheme import bdf, equilibrium, roughness
from fpgpu.scheme.bdf import Leg, Trajectory
from fpgpu.scheme.grid import Axis, Grid
from fpgpu.scheme.linear import ExactSolver, LinearSolver
from fpgpu.scheme.operators import Operators
from fpgpu.scheme.plane import PlaneSolver
from fpgpu.scheme.red_black import RedBlackSolver

_LONGEST_LEG = 4096


@dataclass(frozen=True)
class March:
    """A block of members to take through time: what stays the same over all legs."""

    grid: Grid
    start: Array  # Masses, with one row or one for each member
    members: int
    slots: int
    cycle: Cycle
    dtype: np.dtype[Any]


class Unavailable(BackendError):
    """A backend cannot run here. It is `unexpected` if the user would count on it."""

    def __init__(self, cause: str, remedy: str = "", unexpected: bool = False) -> None:
        super().__init__(f"{cause} {remedy}".strip())
        self.cause, self.remedy, self.unexpected = cause, remedy, unexpected


class Backend:
    """Runs `scheme` as it stands. A faster backend overrides what it can do better."""

    name = "numpy"
    block_cells = 2**18  # Members × cells in one block
    leg_work = 2**25  # Cell updates in one leg
    stack_cells = 2**20  # Values of one coefficient that varies in time, in one leg

    def threads(self, wanted: int | None) -> int:
        """How many blocks to run at once, if the user asks for `wanted`."""
        return wanted or 1

    def leg_steps(self, job: March, varies: bool) -> int:
        """How many steps one leg may take."""
        cells = job.members * job.grid.size
        work = cells * (job.cycle.iterate.max_cycles if job.cycle.iterate else 1)
        steps = min(self.leg_work // work, self.stack_cells // cells if varies else _LONGEST_LEG)
        return min(max(steps, 1), _LONGEST_LEG)

    def operators(self, dtype: np.dtype[Any], grid: Grid) -> Operators:
        """The single operators, which serve whatever has no fused loop."""
        return Operators(dtype)

    def march(self, job: March, legs: Iterable[Leg]) -> Trajectory:
        """Take all steps."""
        ops = self.operators(job.dtype, job.grid)
        solver: LinearSolver
        if job.grid.ndim > 1:
            solver = PlaneSolver(ops, job.grid, job.cycle)
        elif job.cycle.iterate:
            solver = RedBlackSolver(ops, job.grid, job.members, job.cycle.iterate)
        else:
            solver = ExactSolver(ops, job.grid, job.members)
        return bdf.march(solver, job.start, legs, job.slots)

    def zero_flux(self, velocity: Array, diffusion: Array, axis: Axis) -> Array:
        """Steady densities between reflecting walls, where all faces have noise."""
        return equilibrium.zero_flux(velocity, diffusion, axis)

    def roughness(self, density: Array, grid: Grid) -> Array:
        """The size of the second differences of densities on the host."""
        return roughness.roughness(density, grid)

    def is_out_of_memory(self, error: Exception) -> bool:
        """Whether `error` means that a smaller block might fit on the device."""
        return False
