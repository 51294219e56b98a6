"""Feed the fused loops their batches. Each batch is one upload and one launch."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, TypeVar

import numpy as np

from fpgpu.arrays import Array, gathered
from fpgpu.backends import fused, segments
from fpgpu.backends.base import Integration
from fpgpu.backends.cuda.kernels import CudaKernels, geometry_of, weights_of
from fpgpu.backends.cuda.loops.launches import Launch, plan_in_planes
from fpgpu.backends.cuda.structs import Partition, Progress, Registers, Run, Summary
from fpgpu.flux.coefficients import Coefficients
from fpgpu.grid.moments import TAIL_ERROR
from fpgpu.linalg.kernels import Kernels, upload_stencils
from fpgpu.linalg.multigrid.two_level import Stopping, line_transfers
from fpgpu.model.options import RedBlack
from fpgpu.stepping.bdf import StepBatch, Trajectory
from fpgpu.stepping.envelope import FLOWS, Envelope
from fpgpu.stepping.multistep import DEPTH, FormulaBatch
from fpgpu.stepping.series import Expansion

Batch = TypeVar("Batch")
_FEW_MEMBERS = 512  # Free: for more than these, the rates at the walls are worth some launches.


class _Unsent(Kernels):
    """Leaves each array where it is, for the launch to take it from there."""

    def __init__(self, device: CudaKernels) -> None:
        super().__init__(device.dtype)
        self._device = device

    def upload(self, values: Array) -> Array:
        return values

    def contiguous(self, values: Array) -> Array:
        return values

    def resident(self, values: Array) -> Array:
        return self._device.resident(values)


def one_at_a_time(cupy: Any, batches: Iterable[Batch]) -> Iterator[Batch]:
    """Launches return at once. Unchecked, they would queue up past progress and Ctrl-C."""
    for number, batch in enumerate(batches):
        if number:
            cupy.cuda.get_current_stream().synchronize()
        yield batch


class Driver:
    """Takes one block of lines through time."""

    def __init__(self, kernels: CudaKernels, job: Integration) -> None:
        self._kernels = kernels
        self._cupy = kernels.xp
        self._unsent = _Unsent(kernels)
        self._job = job
        self._geometry = geometry_of(job.grid.axes[0])
        self._weights = weights_of(job.grid.axes[0])

    def exact_steps(self, launch: Launch, batches: Iterable[StepBatch]) -> Trajectory:
        """The paper's steps, with the exact cycle."""
        run = self._prepared(launch)
        state, record, summary = self._begin()
        for batch in batches:
            stack = batch.coefficients_on(self._unsent, state.now, state.before)
            exchange, feeds = self._exchange(stack)
            run(
                self._geometry,
                _faces(stack.velocity[0], stack.diffusion[0]),
                *fused.separable(self._unsent, stack),
                int(stack.rates_vary),
                *((exchange, feeds) if launch.kernel == "fed_steps" else (exchange,)),
                *(batch.steps, state, record, summary, self._weights),
            )
        return self._trajectory(state, record, summary)

    def red_black_steps(
        self, launch: Launch, settings: RedBlack, budget: int, batches: Iterable[StepBatch]
    ) -> Trajectory:
        """The same with the red-black cycle. A launch takes at most `budget` cycles."""
        kernels = self._kernels
        job = self._job
        run = self._prepared(launch)
        state, record, summary = self._begin()
        stencils = upload_stencils(kernels, list(line_transfers(job.grid, settings)))
        cycle = (fused.smoothing(settings, job.grid), *stencils, Stopping.of(settings, job.dtype))
        for batch in batches:
            stack = batch.coefficients_on(kernels, state.now, state.before).expanded(xp=kernels.xp)
            if batch.fresh:
                jumps = fused.jumps_on_both_grids(kernels, job, stack, len(batch))
            exchange = fused.exchange(kernels, job.grid, stack)[0]
            progress = Progress(self._cupy.zeros(job.members, dtype="int32"), budget)
            results = (state, record, summary, self._weights)
            unfinished = True
            while unfinished:
                run(*jumps, *cycle, progress, exchange, batch.steps, *results)
                unfinished = bool(((progress.taken < len(batch)) & ~state.failed).any())
        return self._trajectory(state, record, summary)

    def series_sums(
        self, stack: Coefficients, expansion: Expansion, signed: Array, supplied: bool
    ) -> tuple[Trajectory, Envelope]:
        """As `Backend.expand`."""
        count = expansion.weights.shape[1]
        outputs = self._outputs(signed)
        self._prepared(plan_in_planes("series_sums", self._job.grid.size, count, self._job.dtype))(
            self._geometry,
            _faces(stack.velocity[0], stack.diffusion[0]),
            *self._exchange(stack, supplied),
            *(expansion, self._run(count), self._weights, outputs),
        )
        return self._enveloped(outputs, int(expansion.counts.sum()))

    def multistep(self, steps: int, batches: Iterable[FormulaBatch]) -> tuple[Trajectory, Envelope]:
        """As `Backend.multistep`."""
        job = self._job
        grid = job.grid
        outputs = self._outputs(np.zeros(job.members, bool))
        run = self._run(2 * DEPTH)
        take = None
        for table, times, stack, signed, coupling in one_at_a_time(self._cupy, batches):
            name = "coupled_steps" if coupling else "high_order_steps"
            launch = plan_in_planes(name, grid.size, 2 * DEPTH, job.dtype)
            take = take or self._prepared(launch)  # Its scratch holds the history.
            if coupling:
                code = coupling.program.at(times, grid.size + 1)
                registers = self._cupy.zeros((job.members, len(coupling.program), grid.size + 1))
                faces, *rest = fused.coupled(self._unsent, grid, stack, coupling.results, registers)
                terms: tuple[Any, ...] = (code, Registers(registers), _faces(*faces), *rest)
            else:
                faces = _faces(stack.velocity[0], stack.diffusion[0])
                terms = (faces, *fused.separable(self._unsent, stack), *self._exchange(stack))
            outputs = outputs._replace(is_signed=signed)
            take(self._geometry, *terms, table, run, self._weights, outputs)
        return self._enveloped(outputs, 2 * steps)

    def _prepared(self, launch: Launch) -> Callable[..., None]:
        """The kernel with its launch shape and its partition."""
        job = self._job
        table = segments.partition(launch.cells, launch.lanes)
        distinct = segments.distinct_lanes(launch.cells, launch.lanes)
        scratch = self._cupy.empty((job.members, launch.scratch), dtype=job.dtype)
        run = self._kernels.modules.get(launch.kernel, job.dtype, launch.rows, launch.lanes)
        partition = Partition(table, len(table), distinct, scratch)
        return partial(run, job.members, launch.lanes, launch.shared_bytes, partition)

    def _exchange(
        self, stack: Coefficients, supplied: bool = True
    ) -> tuple[fused.Exchange, fused.Feeds]:
        grid = self._job.grid
        if grid.has_open_wall and self._job.members > _FEW_MEMBERS:
            stack = stack.map(self._kernels.place)
        return fused.exchange(self._unsent, grid, stack, supplied)

    def _begin(self) -> tuple[fused.State, fused.Record, Summary]:
        job = self._job
        places = fused.places_of_outputs(job)
        is_summed = job.kept is not None
        state, record = fused.begin(self._kernels, job, int(places.max()) + 1 + is_summed)
        sums = self._cupy.empty((fused.MOMENTS * is_summed, job.members, job.output_count))
        return state, record, Summary(places, sums)

    def _trajectory(self, state: fused.State, record: fused.Record, summary: Summary) -> Trajectory:
        trajectory = fused.trajectory(self._kernels, state, record)
        if summary.sums.size:
            trajectory.masses = trajectory.masses[:, :-1]  # The last place is spare.
            trajectory.moments = fused.named_moments(self._kernels.resident(summary.sums))
        return trajectory

    def _run(self, planes: int) -> Run:
        totals = self._cupy.zeros((self._job.members, planes, FLOWS + 2))
        return Run(self._job.start, totals, TAIL_ERROR)

    def _outputs(self, signed: Array) -> fused.Outputs:
        return fused.outputs_for(self._cupy, self._job, signed)

    def _enveloped(self, outputs: fused.Outputs, solves: int) -> tuple[Trajectory, Envelope]:
        density, sums, last = map(self._kernels.resident, outputs[:3])
        sums = gathered(sums, self._job.members * self._job.output_count)
        return fused.enveloped(fused.Outputs(density, sums, last, outputs.is_signed), solves)


def _faces(velocity: Array, diffusion: Array) -> fused.Faces:
    """A line's coefficients as kernels take them, with the second axis of a plane."""
    return fused.Faces(velocity[..., None], diffusion[..., None])
