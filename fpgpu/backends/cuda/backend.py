"""The CUDA backend's Python side: it picks a fused kernel if one fits, and feeds it legs."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from fpgpu.arrays import Array
from fpgpu.backends import fused, segments
from fpgpu.backends.base import Backend, March
from fpgpu.backends.cuda.kernels import Kernels, strides
from fpgpu.backends.cuda.operators import CudaOperators
from fpgpu.model.options import RedBlack
from fpgpu.scheme import equilibrium
from fpgpu.scheme.bdf import Leg, Trajectory
from fpgpu.scheme.grid import Axis, Grid
from fpgpu.scheme.operators import Operators, upload_stencils
from fpgpu.scheme.red_black import Stopping, line_transfers


class Launch(NamedTuple):
    """A fused kernel's instance and resources. It deals `dealt` cells to its lanes."""

    kernel: str
    dealt: int
    rows: int
    lanes: int
    shared_bytes: int


def plan_launch(cells: int, red_black: bool, dtype: np.dtype[Any]) -> Launch | None:
    """The smallest block whose threads can keep their rows in registers, if there is one."""
    kernel, dealt = ("red_black_steps", cells // 3) if red_black else ("exact_steps", cells)
    for lanes in (32, 64, 128, 256):
        rows = len(segments.deal(dealt, lanes)) if dealt <= 9 * lanes else 10
        if rows <= (4 if red_black else 9 if lanes == 256 else 8):
            shared = 16 * lanes * (lanes > 32) + red_black * (3 * cells + dealt) * dtype.itemsize
            return Launch(kernel, dealt, rows, lanes, shared)
    return None


class CupyBackend(Backend):
    """Fused loops on a line that fits in a block, and the single operators for all else."""

    name = "cupy"
    block_cells = 2**22
    # About a tenth of a second on a slow card, and far from any display watchdog
    leg_work = 2**30
    stack_cells = 2**24

    def __init__(self, cupy: Any, kernels: Kernels) -> None:
        self._cupy, self._kernels = cupy, kernels
        self._shared_limit = cupy.cuda.Device().attributes["MaxSharedMemoryPerBlockOptin"]

    def threads(self, wanted: int | None) -> int:
        return 1  # A new thread would not inherit the user's choice of device.

    def operators(self, dtype: np.dtype[Any], grid: Grid) -> Operators:
        return CudaOperators(self._cupy, self._kernels, dtype)

    def march(self, job: March, legs: Iterable[Leg]) -> Trajectory:
        settings, grid = job.cycle.iterate, job.grid
        launch = plan_launch(grid.size, settings is not None, job.dtype)
        if grid.ndim > 1 or launch is None or launch.shared_bytes > self._shared_limit:
            return super().march(job, self._one_at_a_time(legs))

        ops = self.operators(job.dtype, grid)
        state = fused.State.start(ops, job)
        run = self._kernels.get(launch.kernel, job.dtype, launch.rows, launch.lanes)
        table = ops.upload(segments.deal(launch.dealt, launch.lanes))
        distinct = segments.distinct_lanes(launch.dealt, launch.lanes)
        cycle = _cycle_arguments(ops, grid, settings, state) if settings else ()
        grids = (grid, grid.coarse) if settings else (grid,)
        for leg, stack, (rates, *coarse) in fused.assembled(
            ops, job, self._one_at_a_time(legs), grids
        ):
            # An array that a kernel is told not to read still needs an address.
            loss, source = (
                rates.leak if each is None else each for each in (rates.loss, stack.source)
            )
            arguments = [
                *(table, distinct, grid.size, len(leg), job.slots, stack.rates_vary),
                *(
                    "absorbing" in grid.axes[0].walls,
                    rates.loss is not None,
                    stack.source is not None,
                ),
                *(*rates.down, *rates.up, rates.leak, *rates.exits, loss),
                *(source, *strides(source.shape)[:2]),
                *map(ops.upload, (leg.weight, leg.shift, leg.momentum, leg.slot, leg.repair_until)),
                *(state.masses, state.books, state.repaired, state.recorded, state.tallies),
            ]
            if settings:
                arguments += [
                    ops.upload(leg.stretch),
                    *coarse[0].down,
                    *coarse[0].up,
                    coarse[0].leak,
                    *cycle,
                ]
            else:
                state.cycles += len(leg)
            run(job.members, launch.lanes, launch.shared_bytes, *arguments)
        return state.trajectory(ops)

    def _one_at_a_time(self, legs: Iterable[Leg]) -> Iterator[Leg]:
        """Launches return at once. Unchecked, they would queue up past progress and Ctrl-C."""
        for leg in legs:
            self._cupy.cuda.Device().synchronize()
            yield leg

    def zero_flux(self, velocity: Array, diffusion: Array, axis: Axis) -> Array:
        cupy = self._cupy
        density = equilibrium.zero_flux(cupy.asarray(velocity), cupy.asarray(diffusion), axis, cupy)
        return np.asarray(cupy.asnumpy(density))

    def is_out_of_memory(self, error: Exception) -> bool:
        # The pool gives back its unused memory by itself before it fails.
        cuda = self._cupy.cuda
        if isinstance(error, cuda.runtime.CUDARuntimeError | cuda.driver.CUDADriverError):
            return bool(error.status == 2)  # Both APIs' code for out of memory
        return isinstance(error, cuda.memory.OutOfMemoryError)


def _cycle_arguments(
    ops: Operators, grid: Grid, settings: RedBlack, state: fused.State
) -> tuple[Any, ...]:
    restriction, prolongation = upload_stencils(ops, list(line_transfers(grid, settings)))
    return (
        *(grid.axes[0].periodic, restriction.indices.shape[1], *restriction, *prolongation),
        *(settings.pre, settings.post, settings.max_cycles, *Stopping.of(settings, ops.dtype)),
        *(state.cycles, state.failed),
    )
