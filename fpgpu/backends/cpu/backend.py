"""The Numba backend's Python side: it lays out arrays and calls the kernels."""

from collections.abc import Iterable
from functools import lru_cache, partial
from typing import Any

import numba
import numpy as np

from fpgpu.arrays import Array
from fpgpu.backends import fused, segments
from fpgpu.backends.base import Backend, FusedLoop, Integration
from fpgpu.backends.cpu import exact, red_black, spectrum, steady
from fpgpu.backends.cpu.compiler import plain, workspace
from fpgpu.backends.cpu.lanes import WIDTH
from fpgpu.backends.cpu.operators import PlainOperators, PlaneOperators
from fpgpu.cycles.operators import Operators, upload_stencils
from fpgpu.cycles.two_level import Stopping, line_transfers
from fpgpu.discretization.coefficients import MOST_SHAPES, Forcing
from fpgpu.discretization.grid import Axis, Grid
from fpgpu.discretization.moments import wall_strips
from fpgpu.discretization.rates import System
from fpgpu.model.options import RedBlack
from fpgpu.stepping.bdf import Stage, Trajectory

_VARYING_COST = 4  # Of a step that assembles and factors, over one that does not
_EXPONENT_MARGIN = 0.95  # Keeps an exponential clear of overflow


class NumbaBackend(Backend):
    """Fused loops on a line, and single kernels in the plane. Threads take whole blocks."""

    name = "numba"
    block_cells = 3 * 2**14  # Small enough that two threads share a modest sweep
    stage_work = 2**29  # Under a second

    def threads(self, wanted: int | None) -> int:
        if wanted:
            return wanted
        try:
            numba.threading_layer()
        except ValueError:  # Nobody has called set_num_threads, and asking would start a pool.
            return int(numba.config.NUMBA_NUM_THREADS)
        return int(numba.get_num_threads())

    def stage_steps(self, job: Integration, varies: bool, only_forcing: bool) -> int:
        if only_forcing and self.fused_loop(job) is _exact_loop:  # It never expands a forcing.
            steps = super().stage_steps(job, False, False) // _VARYING_COST
            return max(min(steps, self.stack_cells // (MOST_SHAPES * job.members)), 1)
        return super().stage_steps(job, varies, only_forcing)

    def operators(self, dtype: np.dtype[Any], grid: Grid) -> Operators:
        return PlaneOperators(dtype) if grid.ndim > 1 else Operators(dtype)

    def fused_loop(self, job: Integration) -> FusedLoop | None:
        if job.grid.ndim > 1:
            return None
        return partial(_red_black_loop, job.cycle.iterate) if job.cycle.iterate else _exact_loop

    def zero_flux(self, velocity: Array, diffusion: Array, axis: Axis) -> Array:
        out = np.empty((max(len(velocity), len(diffusion)), axis.cells))
        logs, unscaled, widths = workspace((3, axis.cells // WIDTH + 2), float).reshape(3, -1)
        widths[: axis.cells] = axis.widths
        if velocity.shape[1] == 1:
            velocity = np.repeat(velocity, axis.cells + 1, axis=1)
        coefficients = plain(velocity, float), plain(diffusion, float)
        steady.zero_flux(out, logs, unscaled, widths, plain(axis.spacing, float), *coefficients)
        return out

    def moments(self, density: Array, grid: Grid) -> dict[str, Array]:
        if grid.ndim > 1:
            return super().moments(density, grid)
        rows = plain(density, float).reshape(-1, grid.size)
        mass, mean, variance, least = np.empty((4, len(rows)))
        sums = steady.Moments(mass, mean, variance, least, np.empty((len(rows), 2)))
        steady.moments(rows, _weights(grid.axes[0]), sums)
        fields = {
            name: values.reshape(*density.shape[:-1], *values.shape[1:])
            for name, values in sums._asdict().items()
        }
        least = fields["least_density"].reshape(len(density), -1).min(axis=1)
        return fields | {"least_density": least}

    def line_rates(self, system: System, orders: Array) -> Array:
        rates = np.empty(orders.shape)
        jumps = fused.Jumps(
            *(plain(each, float) for each in (*system.down, *system.up, system.sink))
        )
        highest = np.log(2 * system.diagonal().max(axis=1) + 1)
        spectrum.line_rates(
            rates, jumps, plain(orders, np.int64), highest, np.arange(1.0, WIDTH + 1)
        )
        return rates


@lru_cache(maxsize=8)
def _weights(axis: Axis) -> steady.Weights:
    lower, upper = (strip * axis.widths for strip in wall_strips(axis))
    return steady.Weights(
        axis.widths.copy(), axis.centres.copy(), lower[lower > 0], upper[upper > 0]
    )


@lru_cache(maxsize=8)
def _layout(axis: Axis, dtype: np.dtype[Any]) -> exact.Layout:
    cells = segments.partition(axis.cells, WIDTH)
    faces = np.vstack([cells, cells[-1] + 1])
    real = cells != segments.GAP
    geometry = workspace((4, len(faces)), dtype)
    geometry[exact.INVERSE_SPACING] = 1 / axis.spacing[faces]
    geometry[exact.DOWN_SCALE, :-1] = axis.rate_scales[0][cells] * real
    geometry[exact.UP_SCALE, :-1] = axis.rate_scales[1][cells] * real
    geometry[exact.REAL, :-1] = real
    largest_exponent = float(np.log(np.finfo(dtype).max)) * _EXPONENT_MARGIN
    distinct = segments.distinct_lanes(axis.cells, WIDTH)
    return exact.Layout(geometry, cells, faces, distinct, largest_exponent)


def _exact_loop(job: Integration, stages: Iterable[Stage]) -> Trajectory:
    ops, layout = PlainOperators(job.dtype), _layout(job.grid.axes[0], job.dtype)
    state, record = fused.begin(ops, job)
    # An odd number of rows keeps the planes from competing for the same cache sets.
    work = workspace((exact.PLANES, len(layout.faces) | 1), job.dtype)
    ring = workspace((exact.RING_ROWS,), job.dtype)
    for stage in stages:
        stack = stage.coefficients.map(ops.upload)
        faces = fused.Faces(stack.velocity[0], stack.diffusion[0])
        forcing = stack.forcing or Forcing(*np.empty((2, 0, 0, 0), job.dtype))
        exchange = fused.exchange(ops, job.grid, stack.expanded(np.s_[:: job.grid.size]))
        exact.exact_steps(work, ring, layout, faces, forcing, exchange, stage.steps, state, record)
    return fused.trajectory(ops, state, record)


def _red_black_loop(settings: RedBlack, job: Integration, stages: Iterable[Stage]) -> Trajectory:
    ops, grid = PlainOperators(job.dtype), job.grid
    state, record = fused.begin(ops, job)
    fine, coarse = (
        workspace((red_black.PLANES, (each.size + 2) | 1), job.dtype)
        for each in (grid, grid.coarse)
    )
    lanes = workspace((red_black.LANE_ROWS,), job.dtype)
    restriction, prolongation = upload_stencils(ops, list(line_transfers(grid, settings)))
    cycle = red_black.TwoLevel(
        fused.smoothing(settings, grid), restriction, prolongation, Stopping.of(settings, job.dtype)
    )
    for stage in stages:
        stack = stage.coefficients.map(ops.upload).expanded()
        if stage.fresh:
            jumps = fused.jumps_on_both_grids(ops, job, stack, len(stage))
        exchange = fused.exchange(ops, grid, stack)
        red_black.red_black_steps(
            fine, coarse, lanes, cycle, *jumps, exchange, stage.steps, state, record
        )
    return fused.trajectory(ops, state, record)
