"""The Numba backend's Python side: it lays out arrays and calls the kernels."""

from collections.abc import Iterable
from functools import lru_cache, partial
from typing import Any

import numpy as np

from fpgpu.arrays import Array
from fpgpu.assembly.programs.program import Code
from fpgpu.backends import fused, segments
from fpgpu.backends.base import Backend, Capacity, FusedLoop, Integration
from fpgpu.backends.cores import cpu_threads
from fpgpu.backends.cpu.compiler import plain, workspace
from fpgpu.backends.cpu.kernels import (
    LineKernels,
    NumbaBoxKernels,
    NumbaSampler,
    PlainKernels,
    PlaneKernels,
)
from fpgpu.backends.cpu.lanes import WIDTH
from fpgpu.backends.cpu.line import eigenvalues, layout, steady
from fpgpu.backends.cpu.line.contrast import contrast_densities
from fpgpu.backends.cpu.loops import coupled, exact, multistep, red_black, series
from fpgpu.backends.cpu.special import largest_exponent
from fpgpu.flux.coefficients import Coefficients
from fpgpu.flux.generator import Generator
from fpgpu.grid.axes import Axis, Grid
from fpgpu.grid.contrast import Contrast
from fpgpu.grid.moments import wall_strips
from fpgpu.linalg.kernels import Kernels, upload_stencils
from fpgpu.linalg.multigrid.two_level import Stopping, line_transfers
from fpgpu.model.options import RedBlack
from fpgpu.quantities import declared as q
from fpgpu.quantities.quantity import Answer
from fpgpu.stepping.bdf import StepBatch, Trajectory
from fpgpu.stepping.envelope import FLOWS, Envelope
from fpgpu.stepping.multistep import DEPTH, FormulaBatch
from fpgpu.stepping.series import Expansion

_KEPT_BYTES = 2**22  # Free: more than the arrays of one block

# glibc hands free memory back to the system once there is twice as much as the largest array that
# it has freed. Each call would then fault its pages in again, which takes a quarter of a small
# sweep's time. Freeing one large array, whose pages are never touched, raises that limit.
np.empty(_KEPT_BYTES, np.uint8)


class NumbaBackend(Backend):
    """Fused loops on a line, and single kernels in the plane. Threads take whole blocks."""

    name = "numba"
    capacity = Capacity(3 * 2**14, sums_in_loop=True)  # So that two threads share a modest sweep
    batch_work = 2**29  # Under a second
    sampler = NumbaSampler()

    def threads(self, wanted: int | None) -> int:
        return wanted or cpu_threads()

    def unfused(self) -> Backend:
        return _Unfused()

    def kernels(self, dtype: np.dtype[Any], grid: Grid) -> Kernels:
        return (Kernels, PlaneKernels, NumbaBoxKernels)[grid.ndim - 1](dtype)

    def fused_loop(self, job: Integration) -> FusedLoop | None:
        if job.grid.ndim > 1 or (job.cycle.iterate and job.grid.takes_mass_at_walls):
            return None
        return partial(_red_black_loop, job.cycle.iterate) if job.cycle.iterate else _exact_loop

    def expand(
        self,
        job: Integration,
        coefficients: Coefficients,
        expansion: Expansion,
        signed: Array,
        supplied: bool = True,
    ) -> tuple[Trajectory, Envelope]:
        kernels = PlainKernels(job.dtype)
        lanes = _layout(job.grid.axes[0], job.dtype)
        count = expansion.weights.shape[1]
        work, ring = _scratch(lanes, series.TERMS + count, job.dtype)
        stack = coefficients.map(kernels.upload)
        faces = fused.Faces(stack.velocity[0], stack.diffusion[0])
        exchange = fused.exchange(kernels, job.grid, stack, supplied)
        outputs = fused.outputs_for(np, job, signed)
        totals = np.zeros((count, FLOWS + 2))
        planes = np.arange(series.TERMS, series.TERMS + count)
        start = kernels.upload(job.start)
        series.series_sums(
            work, ring, totals, planes, lanes, faces, *exchange, expansion, start, outputs
        )
        return fused.enveloped(outputs, sum(expansion.counts.tolist()))

    def multistep(
        self, job: Integration, steps: int, batches: Iterable[FormulaBatch]
    ) -> tuple[Trajectory, Envelope]:
        kernels = PlainKernels(job.dtype)
        lanes = _layout(job.grid.axes[0], job.dtype)
        work, ring = _scratch(lanes, multistep.ALL_PLANES, job.dtype)
        outputs = fused.outputs_for(np, job, np.zeros(job.members, bool))
        start = kernels.upload(job.start)
        history = None
        for table, times, coefficients, signed, coupling in batches:
            if history is None:
                kept = job.members * (len(table.shift) < steps)
                history = multistep.History(
                    np.empty((kept, 2 * DEPTH, len(lanes.cells), WIDTH), job.dtype),
                    np.zeros((job.members, 2 * DEPTH, FLOWS + 2)),
                    np.empty((2, DEPTH), np.int64),
                )
            outputs.is_signed[:] = signed
            stack = coefficients.map(kernels.upload)
            run = (table, start, history, outputs)
            if coupling:
                vectors = job.grid.size // WIDTH + 2
                registers = workspace((len(coupling.program), vectors), float).reshape(
                    -1, vectors * WIDTH
                )
                code = Code._make(
                    plain(each, each.dtype) for each in coupling.program.at(times, vectors * WIDTH)
                )
                views = fused.coupled(kernels, job.grid, stack, coupling.results, registers[None])
                coupled.coupled_steps(work, ring, lanes, code, registers, *views, *run)
            else:
                faces = fused.Faces(stack.velocity[0], stack.diffusion[0])
                exchange = fused.exchange(kernels, job.grid, stack)
                separable = fused.separable(kernels, stack)
                multistep.high_order_steps(work, ring, lanes, faces, *separable, *exchange, *run)
        return fused.enveloped(outputs, 2 * steps)

    def zero_flux(self, velocity: Array, diffusion: Array, axis: Axis) -> Array:
        out = np.empty((max(len(velocity), len(diffusion)), axis.cells))
        logs, unscaled, widths = workspace((3, axis.cells // WIDTH + 2), float).reshape(3, -1)
        widths[: axis.cells] = axis.widths
        if velocity.shape[1] == 1:
            velocity = np.repeat(velocity, axis.cells + 1, axis=1)
        coefficients = plain(velocity, float), plain(diffusion, float)
        steady.zero_flux(out, logs, unscaled, widths, plain(axis.spacing, float), *coefficients)
        return out

    def constant_flux(self, velocity: Array, diffusion: Array, axis: Axis) -> tuple[Array, Array]:
        members = max(len(velocity), len(diffusion))
        out = np.empty((members, axis.cells))
        current = np.empty(members)
        work = workspace((steady.RING_PLANES, axis.cells // WIDTH + 1), float)
        coefficients = fused.Faces(plain(velocity, float), plain(diffusion, float))
        geometry = plain(axis.spacing, float), plain(axis.widths, float)
        steady.constant_flux(out, current, work.reshape(len(work), -1), *geometry, coefficients)
        if len(rows := np.flatnonzero(np.isnan(current))):
            steep = (each[rows] if len(each) > 1 else each for each in coefficients)
            out[rows], current[rows] = super().constant_flux(next(steep), next(steep), axis)
        return out, current

    def moments(self, density: Array, grid: Grid) -> Answer:
        if grid.ndim > 1:
            return super().moments(density, grid)
        rows = plain(density, float).reshape(-1, grid.size)
        sums = np.empty((6, *density.shape[:-1]))
        steady.moments(rows, _weights(grid.axes[0]), sums.reshape(6, -1))
        return fused.named_moments(sums)

    def contrast(
        self, density: Array, other: Array, volumes: Array, ratio: float | None
    ) -> Contrast:
        # Only the usual case is compiled: every third cell of a finer level, over time.
        usual = density.dtype == other.dtype == float and density.strides[-1] > 8
        if ratio is None or volumes.ndim > 1 or not (usual and other.flags.c_contiguous):
            return super().contrast(density, other, volumes, ratio)
        out = np.empty((2, max(len(density), len(other)), density.shape[1]))
        contrast_densities(out, density, other, volumes, ratio)
        return Contrast(out[0], out[1])

    def line_rates(self, system: Generator, orders: Array) -> Array:
        members = len(orders)
        rows = np.minimum(np.arange(members + -members % WIDTH), members - 1)

        def in_lanes(values: Array) -> Array:
            groups = values.T.take(rows, axis=1).reshape(values.shape[1], -1, WIDTH)
            return plain(groups.swapaxes(0, 1), float)

        jumps = fused.Jumps(*map(in_lanes, (*system.down, *system.up, system.sink)))
        highest = np.log(2 * system.diagonal().max(axis=1) + 1)[rows]
        logs = in_lanes(0.0 * orders)
        eigenvalues.line_rates(logs, jumps, in_lanes(orders), highest)
        return np.exp(logs.swapaxes(1, 2).reshape(len(rows), -1)[:members])


class _Unfused(NumbaBackend):
    """The reference loops, on Numba's single kernels."""

    batch_work = Backend.batch_work
    fused_loop = Backend.fused_loop
    expand = Backend.expand
    multistep = Backend.multistep
    capacity = Capacity(NumbaBackend.capacity.block_cells)

    def kernels(self, dtype: np.dtype[Any], grid: Grid) -> Kernels:
        return super().kernels(dtype, grid) if grid.ndim > 1 else LineKernels(dtype)


@lru_cache(maxsize=8)
def _weights(axis: Axis) -> steady.Weights:
    lower, upper = (strip * axis.widths for strip in wall_strips(axis))
    return steady.Weights(
        axis.widths.copy(), axis.centres.copy(), lower[lower > 0], upper[upper > 0]
    )


@lru_cache(maxsize=8)
def _layout(axis: Axis, dtype: np.dtype[Any]) -> layout.Layout:
    cells = segments.partition(axis.cells, WIDTH)
    faces = np.vstack([cells, cells[-1] + 1])
    real = cells != segments.GAP
    geometry = workspace((layout.GEOMETRY_PLANES, len(faces)), dtype)
    geometry[layout.INVERSE_SPACING] = 1 / axis.spacing[faces]
    geometry[layout.SPACING] = axis.spacing[faces]
    geometry[layout.DOWN_SCALE, :-1] = axis.rate_scales[0][cells] * real
    geometry[layout.UP_SCALE, :-1] = axis.rate_scales[1][cells] * real
    geometry[layout.REAL, :-1] = real
    geometry[layout.INDEX, :-1] = cells
    geometry[layout.INVERSE_WIDTH, :-1] = 1 / axis.widths[cells]
    geometry[layout.OFFSET, :-1] = axis.centres[cells] - axis.centres[axis.cells // 2]
    geometry[layout.STRIPS : layout.STRIPS + 2, :-1] = [strip[cells] for strip in wall_strips(axis)]
    distinct = segments.distinct_lanes(axis.cells, WIDTH)
    middle = float(axis.centres[axis.cells // 2])
    return layout.Layout(geometry, cells, faces, distinct, largest_exponent(dtype), middle)


def _scratch(lanes: layout.Layout, planes: int, dtype: np.dtype[Any]) -> tuple[Array, Array]:
    """So many planes of zeros, and the rows of the ring."""
    rows = len(lanes.faces) | 1  # An odd number keeps the planes out of each other's cache sets.
    room = workspace((planes * rows + layout.RING_ROWS,), dtype)
    return room[layout.RING_ROWS :].reshape(planes, rows, WIDTH), room[: layout.RING_ROWS]


def _exact_loop(job: Integration, batches: Iterable[StepBatch]) -> Trajectory:
    kernels = PlainKernels(job.dtype)
    (axis,) = job.grid.axes
    lanes = _layout(axis, job.dtype)
    is_summed = job.kept is not None and job.with_moments
    sums = np.empty((fused.MOMENTS * is_summed, job.members, job.output_count))
    summary = layout.Summary(fused.places_of_outputs(job), sums)
    state, record = fused.begin(kernels, job, int(summary.places.max()) + 1)
    work, ring = _scratch(lanes, layout.PLANES, job.dtype)
    for batch in batches:
        stack = batch.coefficients_on(kernels, state.now, state.before)
        terms = fused.Faces(stack.velocity[0], stack.diffusion[0]), *fused.separable(kernels, stack)
        exchange = fused.exchange(kernels, job.grid, stack)
        exact.exact_steps(work, ring, lanes, *terms, *exchange, batch.steps, state, record, summary)
    trajectory = fused.trajectory(kernels, state, record)
    if is_summed:
        trajectory.moments = fused.named_moments(summary.sums)
        trajectory.moments[q.MEAN] += lanes.middle
    return trajectory


def _red_black_loop(
    settings: RedBlack, job: Integration, batches: Iterable[StepBatch]
) -> Trajectory:
    kernels = PlainKernels(job.dtype)
    grid = job.grid
    state, record = fused.begin(kernels, job)
    fine, coarse = (
        workspace((red_black.PLANES, (each.size + 2) | 1), job.dtype)
        for each in (grid, grid.coarse)
    )
    lanes = workspace((red_black.LANE_ROWS,), job.dtype)
    restriction, prolongation = upload_stencils(kernels, list(line_transfers(grid, settings)))
    cycle = red_black.TwoLevel(
        fused.smoothing(settings, grid), restriction, prolongation, Stopping.of(settings, job.dtype)
    )
    for batch in batches:
        stack = batch.coefficients_on(kernels, state.now, state.before).expanded()
        if batch.fresh:
            jumps = fused.jumps_on_both_grids(kernels, job, stack, len(batch))
        exchange = fused.exchange(kernels, grid, stack)[0]
        red_black.red_black_steps(
            fine, coarse, lanes, cycle, *jumps, exchange, batch.steps, state, record
        )
    return fused.trajectory(kernels, state, record)
