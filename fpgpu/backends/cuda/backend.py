"""The CUDA backend's Python side: it picks the kernels for a job, and launches them."""

import math
from collections.abc import Callable, Iterable
from functools import cache, cached_property, partial
from typing import Any

import numpy as np

from fpgpu.arrays import Array, gathered, typed
from fpgpu.backends import fused
from fpgpu.backends.base import Backend, Capacity, FusedLoop, Integration
from fpgpu.backends.cuda.formulas import CudaSampler
from fpgpu.backends.cuda.kernels import CudaKernels, geometry_of, weights_of
from fpgpu.backends.cuda.loops.drivers import Driver, one_at_a_time
from fpgpu.backends.cuda.loops.launches import plan_in_planes, plan_launch
from fpgpu.backends.cuda.modules import Modules
from fpgpu.backends.cuda.resident import Resident, on_device
from fpgpu.backends.cuda.stencil.boxes import CudaBoxKernels
from fpgpu.backends.cuda.stencil.kernels import CudaPlaneKernels
from fpgpu.backends.cuda.structs import Line, Pair
from fpgpu.flux.coefficients import Coefficients
from fpgpu.flux.generator import Generator
from fpgpu.grid.axes import Axis, Grid
from fpgpu.grid.contrast import TAIL, Contrast
from fpgpu.linalg.tridiagonal import bisection
from fpgpu.quantities.quantity import Answer, Quantity
from fpgpu.stepping.bdf import StepBatch, Trajectory
from fpgpu.stepping.envelope import Envelope
from fpgpu.stepping.multistep import FormulaBatch
from fpgpu.stepping.series import Expansion

_DOUBLE = np.dtype(float)
_WARP = 32  # Derived: threads
_BLOCKS_AT_ONCE = 256  # Free: a card runs about so many blocks at once, so fewer take no less time.
_THREADS_AT_ONCE = 2**13  # Free: the same for threads
_CYCLE_COST = 4  # Free: of a red-black cycle, in steps of the exact one
_BLOCK_CELLS = 2**22  # Free: enough to keep any card busy


class CupyBackend(Backend):
    """Fused loops on a line, and the single kernels in the plane. Results stay on the device."""

    name = "cupy"
    # About a tenth of a second on a slow card, and far from any display watchdog
    batch_work = 2**30
    stack_cells = 2**24
    # A few lines that are longer than this would leave the card idle with one block each.
    longest_line = 2**16
    few_lines = 16

    def __init__(self, cupy: Any, modules: Modules) -> None:
        self._cupy = cupy
        self._modules = modules
        self._shared_limit = cupy.cuda.Device().attributes["MaxSharedMemoryPerBlockOptin"]
        self._kernels = cache(partial(CudaKernels, cupy, modules))
        self._plane_kernels = cache(partial(CudaPlaneKernels, cupy, modules))
        self._box_kernels = cache(partial(CudaBoxKernels, cupy, modules))
        self.sampler = CudaSampler(self._kernels(_DOUBLE))

    @property
    def capacity(self) -> Capacity:  # type: ignore[override]
        """A power of two of bytes, so that small changes in what is free change no block."""
        pool = self._cupy.get_default_memory_pool()
        free = self._cupy.cuda.runtime.memGetInfo()[0] + pool.free_bytes()
        if limit := pool.get_limit():
            free = min(free, limit - pool.used_bytes())
        room = 1 << max(int(free), 1).bit_length() - 1
        return Capacity(_BLOCK_CELLS, sums_in_loop=True, device_bytes=room)

    def threads(self, wanted: int | None) -> int:
        return 1  # A new thread would not inherit the user's choice of device.

    def step_work(self, job: Integration) -> int:
        if job.grid.ndim > 1:  # The host waits in every step, so a batch need not be short.
            return job.members * job.grid.size
        if not self.fused_loop(job):
            return super().step_work(job)
        return max(job.members, _BLOCKS_AT_ONCE) * job.grid.size  # Red-black stops itself.

    def kernels(self, dtype: np.dtype[Any], grid: Grid) -> CudaKernels:
        return (self._kernels, self._plane_kernels, self._box_kernels)[grid.ndim - 1](dtype)

    def integrate(self, job: Integration, batches: Iterable[StepBatch]) -> Trajectory:
        return super().integrate(job, one_at_a_time(self._cupy, batches))

    def fused_loop(self, job: Integration) -> FusedLoop | None:
        grid = job.grid
        settings = job.cycle.iterate
        too_long = grid.size > self.longest_line and job.members < self.few_lines
        if grid.ndim > 1 or too_long or (settings and grid.takes_mass_at_walls):
            return None
        launch = plan_launch(grid.size, settings is not None, job.dtype, self._shared_limit)
        if settings:
            work = _CYCLE_COST * max(job.members, _BLOCKS_AT_ONCE) * grid.size
            budget = max(self.batch_work // work, 1)
            return lambda job, steps: self._driver(job).red_black_steps(
                launch, settings, budget, steps
            )
        if grid.takes_mass_at_walls:
            launch = plan_in_planes("fed_steps", grid.size, 1, job.dtype)
        return lambda job, steps: self._driver(job).exact_steps(launch, steps)

    def _driver(self, job: Integration) -> Driver:
        return Driver(self._kernels(job.dtype), job)

    def expand(
        self,
        job: Integration,
        coefficients: Coefficients,
        expansion: Expansion,
        signed: Array,
        supplied: bool = True,
    ) -> tuple[Trajectory, Envelope]:
        return self._driver(job).series_sums(coefficients, expansion, signed, supplied)

    def multistep(
        self, job: Integration, steps: int, batches: Iterable[FormulaBatch]
    ) -> tuple[Trajectory, Envelope]:
        return self._driver(job).multistep(steps, batches)

    def place(self, values: Array) -> Array:
        return self._kernels(_DOUBLE).place(values)

    @cached_property
    def _copies(self) -> Any:
        return self._cupy.cuda.Stream(non_blocking=True)

    def fetch(self, fields: dict[Quantity, Any]) -> Callable[[], Answer]:
        """Through pinned memory on a stream of their own, while the next block's kernels run."""
        import cupyx

        cupy = self._cupy
        stream = self._copies
        sources = {
            name: cupy.ascontiguousarray(values.data)
            for name, values in fields.items()
            if isinstance(values, Resident)
        }
        stream.wait_event(cupy.cuda.get_current_stream().record())
        arriving = {name: cupyx.empty_pinned(a.shape, a.dtype) for name, a in sources.items()}
        for name, source in sources.items():
            source.get(stream=stream, out=arriving[name], blocking=False)
        on_host = {name: arriving.get(name, values) for name, values in fields.items()}

        def wait() -> Answer:
            if sources:
                stream.synchronize()
            sources.clear()  # Only now may the pool hand their memory out again.
            return on_host

        return wait

    def zero_flux(self, velocity: Array, diffusion: Array, axis: Axis) -> Array:
        if axis.cells > self.longest_line:
            return super().zero_flux(velocity, diffusion, axis)
        kernels = self._kernels(_DOUBLE)
        out = self._cupy.empty((max(len(velocity), len(diffusion)), axis.cells))
        faces = fused.Faces(velocity[None, ..., None], diffusion[None, ..., None])
        arguments = (axis.cells, faces, geometry_of(axis), weights_of(axis), out)
        self._modules.get("zero_flux", _DOUBLE)(len(out), _WARP, 0, *arguments)
        return kernels.resident(out)

    def moments(self, density: Array, grid: Grid) -> Answer:
        if not self._has_warp_for_each(density, grid.volumes):
            return super().moments(density, grid)
        kernels = self._kernels(density.dtype)
        lines = density.size // grid.size
        sums = self._cupy.empty((fused.MOMENTS, *density.shape[:-1]))
        arguments = (grid.size, kernels.upload(density), weights_of(grid.axes[0]), sums)
        self._modules.get("moments", density.dtype)(lines, _WARP, 0, *arguments)
        return fused.named_moments(gathered(kernels.resident(sums), lines))

    def contrast(
        self, density: Array, other: Array, volumes: Array, ratio: float | None
    ) -> Contrast:
        if not self._has_warp_for_each(density, volumes):
            return super().contrast(density, other, volumes, ratio)
        shape = (max(len(density), len(other)), *density.shape[1:-1])
        views = (on_device(self._cupy, each).astype(float, copy=False) for each in (density, other))
        pair = Pair._make([*(each if each.ndim > 2 else each[:, None] for each in views), volumes])
        sums = self._cupy.empty((2, *shape))
        lines = math.prod(shape)
        self._modules.get("contrast", _DOUBLE)(lines, _WARP, 0, pair, ratio or 1.0, TAIL, sums)
        distance, floor = gathered(self._kernels(_DOUBLE).resident(sums), lines)
        return Contrast(distance, None if ratio is None else floor)

    def _has_warp_for_each(self, density: Array, volumes: Array) -> bool:
        """Whether these are lines on the device, and short enough for one warp."""
        is_short_line = volumes.ndim == 1 and volumes.size <= self.longest_line
        return is_short_line and not isinstance(density, np.ndarray)

    def line_rates(self, system: Generator, orders: Array) -> Array:
        kernels = self._kernels(_DOUBLE)
        (_, cells) = system.sink.shape
        lowest = math.log(bisection.SMALLEST_RATE / 2)
        highest = np.log(2 * system.diagonal().max(axis=1, keepdims=True) + 1)
        lows = self._cupy.full(orders.shape, lowest)
        widths = kernels.upload(np.broadcast_to(highest - lowest, orders.shape))
        line = Line(*map(kernels.upload, (*system.down, *system.up, system.sink)))
        ranks = kernels.upload(orders)
        at_once = max(self.batch_work // (max(orders.size, _THREADS_AT_ONCE) * cells), 1)
        for done in range(0, bisection.HALVINGS, at_once):
            sizes = (orders.shape[1], cells, min(at_once, bisection.HALVINGS - done))
            # Each thread works long and alone, so small blocks spread them over the whole card.
            kernels.launch("bisect", orders.size, *sizes, line, ranks, lows, widths, threads=_WARP)
        return typed(np.exp(kernels.resident(lows + widths / 2)))

    def is_out_of_memory(self, error: Exception) -> bool:
        # The pool gives back its unused memory by itself before it fails.
        cuda = self._cupy.cuda
        if isinstance(error, cuda.runtime.CUDARuntimeError | cuda.driver.CUDADriverError):
            return bool(error.status == 2)  # Both APIs' code for out of memory
        return isinstance(error, cuda.memory.OutOfMemoryError)
