"""The CUDA backend's Python side: it picks a fused kernel if one fits, and feeds it stages."""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fpgpu.arrays import Array
from fpgpu.backends import fused, segments
from fpgpu.backends.base import Backend, FusedLoop, Integration
from fpgpu.backends.cuda.kernels import Kernels
from fpgpu.backends.cuda.operators import CudaOperators
from fpgpu.backends.cuda.structs import Partition
from fpgpu.cycles.operators import Operators, upload_stencils
from fpgpu.cycles.two_level import Stopping, line_transfers
from fpgpu.discretization import equilibrium
from fpgpu.discretization.grid import Axis, Grid
from fpgpu.stepping.bdf import Stage, Steps, Trajectory

_WARP, _MOST_LANES = 32, 256
# Rows that a thread can keep in registers. The largest block takes one more, and so 2,187 cells.
_EXACT_ROWS, _RED_BLACK_ROWS = 8, 4


class Launch(NamedTuple):
    """A fused kernel's instance and resources. It partitions `cells` cells among its lanes."""

    kernel: str
    cells: int
    rows: int
    lanes: int
    shared_bytes: int


def plan_launch(cells: int, red_black: bool, dtype: np.dtype[Any]) -> Launch | None:
    """The smallest block whose threads can keep their rows in registers, if there is one."""
    kernel, held = ("red_black_steps", cells // 3) if red_black else ("exact_steps", cells)
    for lanes in (_WARP, 2 * _WARP, 4 * _WARP, _MOST_LANES):
        rows = -(-held // segments.distinct_lanes(held, lanes))
        if rows <= (_RED_BLACK_ROWS if red_black else _EXACT_ROWS + (lanes == _MOST_LANES)):
            # Team's two buffers of doubles, and the red-black cycle's three arrays and correction
            shared = (
                2 * 8 * lanes * (lanes > _WARP) + red_black * (3 * cells + held) * dtype.itemsize
            )
            return Launch(kernel, held, rows, lanes, shared)
    return None


class CupyBackend(Backend):
    """Fused loops on a line that fits in a block, and the single operators for all else."""

    name = "cupy"
    block_cells = 2**22
    # About a tenth of a second on a slow card, and far from any display watchdog
    stage_work = 2**30
    stack_cells = 2**24

    def __init__(self, cupy: Any, kernels: Kernels) -> None:
        self._cupy, self._kernels = cupy, kernels
        self._shared_limit = cupy.cuda.Device().attributes["MaxSharedMemoryPerBlockOptin"]

    def threads(self, wanted: int | None) -> int:
        return 1  # A new thread would not inherit the user's choice of device.

    def operators(self, dtype: np.dtype[Any], grid: Grid) -> Operators:
        return CudaOperators(self._cupy, self._kernels, dtype)

    def integrate(self, job: Integration, stages: Iterable[Stage]) -> Trajectory:
        return super().integrate(job, self._one_at_a_time(stages))

    def fused_loop(self, job: Integration) -> FusedLoop | None:
        launch = plan_launch(job.grid.size, job.cycle.iterate is not None, job.dtype)
        if job.grid.ndim > 1 or launch is None or launch.shared_bytes > self._shared_limit:
            return None
        return partial(self._run_fused, launch)

    def _run_fused(self, launch: Launch, job: Integration, stages: Iterable[Stage]) -> Trajectory:
        settings, grid = job.cycle.iterate, job.grid
        ops = self.operators(job.dtype, grid)
        state, record = fused.begin(ops, job)
        run = self._kernels.get(launch.kernel, job.dtype, launch.rows, launch.lanes)
        partition = Partition(
            ops.upload(segments.partition(launch.cells, launch.lanes)),
            segments.distinct_lanes(launch.cells, launch.lanes),
        )
        cycle: tuple[Any, ...] = ()
        if settings:
            stencils = upload_stencils(ops, list(line_transfers(grid, settings)))
            cycle = (fused.smoothing(settings, grid), *stencils, Stopping.of(settings, job.dtype))
        jumps: tuple[fused.Jumps, ...] = ()
        for stage in stages:
            stack = stage.coefficients.map(ops.upload).expanded()
            if stage.fresh and settings:
                jumps = fused.jumps_on_both_grids(ops, job, stack, len(stage))
            elif stage.fresh:
                jumps = (fused.jumps(ops, grid, stack, len(stage), job.members),)
            exchange, steps = fused.exchange(ops, grid, stack), Steps(*map(ops.upload, stage.steps))
            arguments = (partition, *jumps, *cycle, exchange, steps, state, record)
            run(job.members, launch.lanes, launch.shared_bytes, *arguments)
        return fused.trajectory(ops, state, record)

    def _one_at_a_time(self, stages: Iterable[Stage]) -> Iterator[Stage]:
        """Launches return at once. Unchecked, they would queue up past progress and Ctrl-C."""
        for stage in stages:
            self._cupy.cuda.Device().synchronize()
            yield stage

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
