"""The backend interface, and the NumPy backend that the others refine."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from fpgpu.arrays import Array
from fpgpu.errors import BackendError
from fpgpu.flux.coefficients import MOST_SHAPES, Coefficients
from fpgpu.flux.generator import Generator
from fpgpu.flux.sampler import Sampler
from fpgpu.grid import moments
from fpgpu.grid.axes import Axis, Grid
from fpgpu.grid.contrast import Contrast, contrast
from fpgpu.linalg import equilibrium
from fpgpu.linalg.kernels import Kernels
from fpgpu.linalg.multigrid.picard import PicardResolvent
from fpgpu.linalg.multigrid.two_level import TwoLevelResolvent
from fpgpu.linalg.resolvent import ExactResolvent, Resolvent
from fpgpu.linalg.tridiagonal import bisection
from fpgpu.model.options import Cycle
from fpgpu.quantities.quantity import Answer
from fpgpu.stepping import bdf, multistep, series
from fpgpu.stepping.bdf import StepBatch, Trajectory
from fpgpu.stepping.envelope import Envelope
from fpgpu.stepping.multistep import FormulaBatch
from fpgpu.stepping.series import Expansion

_LONGEST_BATCH = 4096  # Free: steps. Their formulas then take no memory to speak of.
_VARYING_COST = 4  # Free: of a step that assembles and factors, over one that does not


@dataclass(frozen=True)
class Integration:
    """A block of members to take through time: what stays the same over all batches."""

    grid: Grid
    start: Array  # Masses, with one row or one for each member
    members: int
    output_count: int
    cycle: Cycle
    dtype: np.dtype[Any]
    kept: Array | None = None  # The only outputs whose masses are wanted. Of all, the moments are,
    with_moments: bool = True  # unless the flows are enough.


FusedLoop: TypeAlias = Callable[[Integration, Iterable[StepBatch]], Trajectory]


class Capacity(NamedTuple):
    """What decides the size of a backend's blocks."""

    block_cells: int  # Members × cells
    sums_in_loop: bool = False  # Whether the exact loop holds only the masses that are kept
    device_bytes: int | None = None  # The room for working arrays, if they live on a device


class Unavailable(BackendError):
    """A backend cannot run here. It is `unexpected` if the user would count on it."""

    def __init__(self, cause: str, remedy: str = "", unexpected: bool = False) -> None:
        super().__init__(f"{cause} {remedy}".strip())
        self.cause = cause
        self.remedy = remedy
        self.unexpected = unexpected


class Backend:
    """Runs the reference code as it stands. A faster backend overrides what it can do better."""

    name = "numpy"
    capacity = Capacity(2**18)
    batch_work = 2**25  # Cell updates in one batch
    stack_cells = 2**20  # Values of one coefficient that varies in time, in one batch
    sampler = Sampler()

    def threads(self, wanted: int | None) -> int:
        """How many blocks to run at once, if the user asks for `wanted`."""
        return wanted or 1

    def unfused(self) -> "Backend":
        """A backend on the host that runs the reference loops, for what no fused kernel takes."""
        return self

    def batch_steps(self, job: Integration, varies: bool, compact: bool) -> int:
        """How many steps one batch may take, if the coefficients vary and if so how."""
        steps = self.batch_work // (self.step_work(job) * (_VARYING_COST if varies else 1))
        if varies:
            # The fused loops of the exact cycle never expand a separable drift.
            factored = compact and not job.cycle.iterate and self.fused_loop(job)
            values = job.members * (MOST_SHAPES if factored else job.grid.size)
            steps = min(steps, self.stack_cells // values)
        return min(max(steps, 1), _LONGEST_BATCH)

    def step_work(self, job: Integration) -> int:
        """The cell updates that one step may take before the backend can stop."""
        cycles = job.cycle.iterate.max_cycles if job.cycle.iterate else 1
        return job.members * job.grid.size * cycles

    def kernels(self, dtype: np.dtype[Any], grid: Grid) -> Kernels:
        """The single kernels, which serve whatever has no fused loop."""
        return Kernels(dtype)

    def fused_loop(self, job: Integration) -> FusedLoop | None:
        """A kernel that takes the job's whole time loop, if this backend has one."""
        return None

    def integrate(self, job: Integration, batches: Iterable[StepBatch]) -> Trajectory:
        """Take all steps: in a fused loop, or else in the reference loop on single kernels."""
        trajectory = (self.fused_loop(job) or self._reference_loop)(job, batches)
        if job.kept is not None and job.with_moments and trajectory.moments is None:
            trajectory.moments = self.moments(trajectory.masses / job.grid.volumes, job.grid)
            trajectory.masses = trajectory.masses[:, job.kept]
        return trajectory

    def _reference_loop(self, job: Integration, batches: Iterable[StepBatch]) -> Trajectory:
        resolvent = self.resolvent(job.grid, job.members, job.cycle, job.dtype)
        return bdf.integrate(resolvent, job.start, batches, job.output_count)

    def expand(
        self,
        job: Integration,
        coefficients: Coefficients,
        expansion: Expansion,
        signed: Array,
        supplied: bool = True,
    ) -> tuple[Trajectory, Envelope]:
        """Sum a series on a line, as `series.expand` does."""
        resolvent = ExactResolvent(self.kernels(job.dtype, job.grid), job.grid, job.members)
        return series.expand(resolvent, job.start, coefficients, expansion, signed, supplied)

    def multistep(
        self, job: Integration, steps: int, batches: Iterable[FormulaBatch]
    ) -> tuple[Trajectory, Envelope]:
        """Take so many steps of high order on a line, as `multistep.integrate` does."""
        resolvent = ExactResolvent(self.kernels(job.dtype, job.grid), job.grid, job.members)
        return multistep.integrate(resolvent, job.start, batches, job.output_count)

    def resolvent(self, grid: Grid, members: int, cycle: Cycle, dtype: np.dtype[Any]) -> Resolvent:
        """The solver that `cycle` means on this grid, on this backend's single kernels."""
        kernels = self.kernels(dtype, grid)
        if grid.ndim > 1:
            return PicardResolvent(kernels, grid, members, cycle)
        if cycle.iterate:
            return TwoLevelResolvent(kernels, grid, members, cycle.iterate)
        return ExactResolvent(kernels, grid, members)

    def place(self, values: Array) -> Array:
        """`values`, where this backend works on them."""
        return values

    def fetch(self, fields: Answer) -> Callable[[], Answer]:
        """Start to bring arrays to the host. The function that is returned waits for them."""
        return lambda: fields

    def zero_flux(self, velocity: Array, diffusion: Array, axis: Axis) -> Array:
        """Steady densities between reflecting walls, where all faces have noise."""
        return equilibrium.zero_flux(self.place(velocity), diffusion, axis)

    def constant_flux(self, velocity: Array, diffusion: Array, axis: Axis) -> tuple[Array, Array]:
        """The same on a ring, with their currents."""
        return equilibrium.constant_flux(self.place(velocity), self.place(diffusion), axis)

    def line_rates(self, system: Generator, orders: Array) -> Array:
        """The decay rates with the given ranks."""
        return bisection.line_rates(system, orders)

    def moments(self, density: Array, grid: Grid) -> Answer:
        """The sums over densities that every result reports."""
        return moments.moments(density, grid)

    def contrast(
        self, density: Array, other: Array, volumes: Array, ratio: float | None
    ) -> Contrast:
        """How two densities on the same cells differ."""
        return contrast(density, other, volumes, ratio)

    def is_out_of_memory(self, error: Exception) -> bool:
        """Whether `error` means that a smaller block might fit on the device."""
        return False
