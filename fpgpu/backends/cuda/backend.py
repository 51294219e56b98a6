"""The CUDA backend's Python side: it picks a fused kernel if one fits, and feeds it batches."""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import cache, cached_property, partial
from typing import Any, TypeVar

import numpy as np

from fpgpu.arrays import Array, typed
from fpgpu.assembly.program import Code
from fpgpu.backends import fused, segments
from fpgpu.backends.base import Backend, Capacity, FusedLoop, Integration
from fpgpu.backends.cuda.formulas import CudaSampler
from fpgpu.backends.cuda.kernels import CudaKernels
from fpgpu.backends.cuda.loops.launches import Launch, plan_high_order, plan_launch
from fpgpu.backends.cuda.modules import Modules
from fpgpu.backends.cuda.resident import Resident, on_device
from fpgpu.backends.cuda.stencil.kernels import CudaPlaneKernels
from fpgpu.backends.cuda.structs import Line, Partition, Progress, Registers, Run
from fpgpu.flux.coefficients import Coefficients
from fpgpu.flux.generator import Generator
from fpgpu.grid.axes import Axis, Grid
from fpgpu.grid.moments import TAIL_ERROR
from fpgpu.linalg.kernels import upload_stencils
from fpgpu.linalg.multigrid.two_level import Stopping, line_transfers
from fpgpu.linalg.tridiagonal import bisection
from fpgpu.model.options import RedBlack
from fpgpu.quantities.quantity import Answer, Quantity
from fpgpu.stepping.bdf import StepBatch, Steps, Trajectory
from fpgpu.stepping.envelope import FLOWS, Envelope
from fpgpu.stepping.multistep import DEPTH, FormulaBatch, Formulas
from fpgpu.stepping.series import Expansion

Batch = TypeVar("Batch")
_DOUBLE = np.dtype(float)
_WARP = 32  # Derived: threads
_BLOCKS_AT_ONCE = 256  # Free: a card runs about so many blocks at once, so fewer take no less time.
_THREADS_AT_ONCE = 2**13  # Free: the same for threads
_CYCLE_COST = 4  # Free: of a red-black cycle, in steps of the exact one


def _as_faces(velocity: Array, diffusion: Array) -> fused.Faces:
    """A line's coefficients as kernels take them, with the second axis of a plane."""
    return fused.Faces(velocity[..., None], diffusion[..., None])


class CupyBackend(Backend):
    """Fused loops on a line, and the single kernels in the plane. Results stay on the device."""

    name = "cupy"
    capacity = Capacity(2**22)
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
        self.sampler = CudaSampler(self._kernels(_DOUBLE))

    def threads(self, wanted: int | None) -> int:
        return 1  # A new thread would not inherit the user's choice of device.

    def step_work(self, job: Integration) -> int:
        if job.grid.ndim > 1:  # The host waits in every step, so a batch need not be short.
            return job.members * job.grid.size
        if not self.fused_loop(job):
            return super().step_work(job)
        return max(job.members, _BLOCKS_AT_ONCE) * job.grid.size  # Red-black stops itself.

    def kernels(self, dtype: np.dtype[Any], grid: Grid) -> CudaKernels:
        return self._plane_kernels(dtype) if grid.ndim > 1 else self._kernels(dtype)

    def integrate(self, job: Integration, batches: Iterable[StepBatch]) -> Trajectory:
        return super().integrate(job, self._one_at_a_time(batches))

    def _one_at_a_time(self, batches: Iterable[Batch]) -> Iterator[Batch]:
        """Launches return at once. Unchecked, they would queue up past progress and Ctrl-C."""
        for batch in batches:
            self._cupy.cuda.get_current_stream().synchronize()
            yield batch

    def fused_loop(self, job: Integration) -> FusedLoop | None:
        grid = job.grid
        settings = job.cycle.iterate
        too_long = grid.size > self.longest_line and job.members < self.few_lines
        if grid.ndim > 1 or too_long or grid.takes_mass_at_walls:
            return None
        launch = plan_launch(grid.size, settings is not None, job.dtype, self._shared_limit)
        if settings:
            return partial(self._red_black_loop, launch, settings)
        return partial(self._exact_loop, launch)

    def _prepared(
        self, launch: Launch, job: Integration, kernels: CudaKernels
    ) -> Callable[..., None]:
        """The kernel with its launch shape and its partition."""
        table = segments.partition(launch.cells, launch.lanes)
        distinct = segments.distinct_lanes(launch.cells, launch.lanes)
        scratch = self._cupy.empty((job.members, launch.scratch), dtype=job.dtype)
        run = self._modules.get(launch.kernel, job.dtype, launch.rows, launch.lanes)
        partition = Partition(kernels.upload(table), len(table), distinct, scratch)
        return partial(run, job.members, launch.lanes, launch.shared_bytes, partition)

    def _exact_loop(
        self, launch: Launch, job: Integration, batches: Iterable[StepBatch]
    ) -> Trajectory:
        kernels = self.kernels(job.dtype, job.grid)
        run = self._prepared(launch, job, kernels)
        (state, record) = fused.begin(kernels, job)
        for batch in batches:
            stack = batch.coefficients_on(kernels, state.now, state.before)
            run(
                kernels.geometry(job.grid.axes[0]),
                _as_faces(stack.velocity[0], stack.diffusion[0]),
                *fused.separable(kernels, stack),
                int(stack.rates_vary),
                fused.exchange(kernels, job.grid, stack)[0],
                Steps(*map(kernels.upload, batch.steps)),
                state,
                record,
            )
        return fused.trajectory(kernels, state, record)

    def _red_black_loop(
        self, launch: Launch, settings: RedBlack, job: Integration, batches: Iterable[StepBatch]
    ) -> Trajectory:
        grid = job.grid
        kernels = self.kernels(job.dtype, job.grid)
        run = self._prepared(launch, job, kernels)
        (state, record) = fused.begin(kernels, job)
        stencils = upload_stencils(kernels, list(line_transfers(grid, settings)))
        cycle = (fused.smoothing(settings, grid), *stencils, Stopping.of(settings, job.dtype))
        budget = max(self.batch_work // (_CYCLE_COST * self.step_work(job)), 1)
        for batch in batches:
            stack = batch.coefficients_on(kernels, state.now, state.before).expanded(xp=kernels.xp)
            if batch.fresh:
                jumps = fused.jumps_on_both_grids(kernels, job, stack, len(batch))
            exchange = fused.exchange(kernels, grid, stack)[0]
            steps = Steps(*map(kernels.upload, batch.steps))
            progress = Progress(self._cupy.zeros(job.members, dtype="int32"), budget)
            unfinished = True
            while unfinished:
                run(*jumps, *cycle, progress, exchange, steps, state, record)
                unfinished = bool(((progress.taken < len(batch)) & ~state.failed).any())
        return fused.trajectory(kernels, state, record)

    def expand(
        self,
        job: Integration,
        coefficients: Coefficients,
        expansion: Expansion,
        signed: Array,
        supplied: bool = True,
    ) -> tuple[Trajectory, Envelope]:
        kernels = self.kernels(job.dtype, job.grid)
        count = expansion.weights.shape[1]
        launch = plan_high_order("series_sums", job.grid.size, count, job.dtype)
        stack = coefficients.map(kernels.upload)
        outputs = fused.outputs_for(kernels, job, signed)
        self._prepared(launch, job, kernels)(
            kernels.geometry(job.grid.axes[0]),
            _as_faces(stack.velocity[0], stack.diffusion[0]),
            *fused.exchange(kernels, job.grid, stack, supplied),
            Expansion._make(map(self._cupy.asarray, expansion)),
            self._run(job, kernels, count),
            outputs,
        )
        return fused.enveloped(kernels, outputs, int(expansion.counts.sum()))

    def multistep(
        self, job: Integration, steps: int, batches: Iterable[FormulaBatch]
    ) -> tuple[Trajectory, Envelope]:
        cupy = self._cupy
        grid = job.grid
        kernels = self.kernels(job.dtype, grid)
        outputs = fused.outputs_for(kernels, job, np.zeros(job.members, bool))
        run = self._run(job, kernels, 2 * DEPTH)
        take = None
        for table, times, coefficients, signed, coupling in self._one_at_a_time(batches):
            name = "coupled_steps" if coupling else "high_order_steps"
            launch = plan_high_order(name, grid.size, 2 * DEPTH, job.dtype)
            take = take or self._prepared(launch, job, kernels)  # Its scratch holds the history.
            stack = coefficients.map(kernels.upload)
            if coupling:
                code = coupling.program.at(times, grid.size + 1)
                code = Code(cupy.asarray(code.instructions), *map(kernels.upload, code[1:]))
                registers = cupy.zeros((job.members, len(coupling.program), grid.size + 1))
                faces, *exchange = fused.coupled(kernels, grid, stack, coupling.results, registers)
                terms: tuple[Any, ...] = (code, Registers(registers), _as_faces(*faces), *exchange)
            else:
                faces = _as_faces(stack.velocity[0], stack.diffusion[0])
                terms = (
                    faces,
                    *fused.separable(kernels, stack),
                    *fused.exchange(kernels, grid, stack),
                )
            formulas = Formulas._make([*table[:2], *map(cupy.asarray, table[2:])])
            outputs = outputs._replace(is_signed=cupy.asarray(signed))
            take(kernels.geometry(grid.axes[0]), *terms, formulas, run, outputs)
        return fused.enveloped(kernels, outputs, 2 * steps)

    def _run(self, job: Integration, kernels: CudaKernels, planes: int) -> Run:
        totals = self._cupy.zeros((job.members, planes, FLOWS + 2))
        return Run(kernels.upload(job.start), totals, kernels.weights(job.grid.axes[0]), TAIL_ERROR)

    def place(self, values: Array) -> Array:
        return typed(Resident(self._cupy, on_device(self._cupy, values)))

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
            stream.synchronize()
            sources.clear()  # Only now may the pool hand their memory out again.
            return on_host

        return wait

    def zero_flux(self, velocity: Array, diffusion: Array, axis: Axis) -> Array:
        if axis.cells > self.longest_line:
            return super().zero_flux(velocity, diffusion, axis)
        kernels = self._kernels(_DOUBLE)
        out = self._cupy.empty((max(len(velocity), len(diffusion)), axis.cells))
        faces = fused.Faces(
            *(kernels.upload(each)[None, ..., None] for each in (velocity, diffusion))
        )
        arguments = (axis.cells, faces, kernels.geometry(axis).spacing, kernels.weights(axis), out)
        self._modules.get("zero_flux", _DOUBLE)(len(out), _WARP, 0, *arguments)
        return kernels.resident(out)

    def moments(self, density: Array, grid: Grid) -> Answer:
        if grid.ndim > 1 or grid.size > self.longest_line or isinstance(density, np.ndarray):
            return super().moments(density, grid)
        kernels = self._kernels(density.dtype)
        sums = self._cupy.empty((6, *density.shape[:-1]))
        arguments = (grid.size, kernels.upload(density), kernels.weights(grid.axes[0]), sums)
        self._modules.get("moments", density.dtype)(sums.size // 6, _WARP, 0, *arguments)
        return fused.named_moments(kernels.resident(sums))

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
            kernels.launch("bisect", orders.size, *sizes, line, ranks, lows, widths)
        return typed(np.exp(kernels.resident(lows + widths / 2)))

    def is_out_of_memory(self, error: Exception) -> bool:
        # The pool gives back its unused memory by itself before it fails.
        cuda = self._cupy.cuda
        if isinstance(error, cuda.runtime.CUDARuntimeError | cuda.driver.CUDADriverError):
            return bool(error.status == 2)  # Both APIs' code for out of memory
        return isinstance(error, cuda.memory.OutOfMemoryError)
