"""The Numba backend's Python side: it lays out arrays and calls the kernels."""

from collections.abc import Iterable
from functools import lru_cache
from typing import Any

import numba
import numpy as np

from fpgpu.arrays import Array
from fpgpu.backends import fused, segments
from fpgpu.backends.base import Backend, March
from fpgpu.backends.cpu import exact, red_black, steady
from fpgpu.backends.cpu.compiler import plain, workspace
from fpgpu.backends.cpu.lanes import WIDTH
from fpgpu.backends.cpu.operators import PlaneOperators
from fpgpu.model.options import RedBlack
from fpgpu.scheme.bdf import Leg, Trajectory
from fpgpu.scheme.grid import Axis, Grid
from fpgpu.scheme.operators import Operators
from fpgpu.scheme.red_black import Stopping, line_transfers
from fpgpu.scheme.roughness import roughness_weights
from fpgpu.scheme.smoother import colouring


class NumbaBackend(Backend):
    """Fused loops on a line, and single kernels in the plane. Threads take whole blocks."""

    name = "numba"
    block_cells = 3 * 2**14
    leg_work = 2**29

    def threads(self, wanted: int | None) -> int:
        if wanted:
            return wanted
        try:
            numba.threading_layer()
        except ValueError:  # Nobody has called set_num_threads, and asking would start a pool.
            return int(numba.config.NUMBA_NUM_THREADS)
        return int(numba.get_num_threads())

    def operators(self, dtype: np.dtype[Any], grid: Grid) -> Operators:
        return PlaneOperators(dtype) if grid.ndim > 1 else Operators(dtype)

    def march(self, job: March, legs: Iterable[Leg]) -> Trajectory:
        if job.grid.ndim > 1:
            return super().march(job, legs)
        ops = Operators(job.dtype)
        state = fused.State.start(ops, job)
        if job.cycle.iterate:
            _march_red_black(ops, job, job.cycle.iterate, state, legs)
        else:
            _march_exact(job, state, legs)
        return state.trajectory(ops)

    def zero_flux(self, velocity: Array, diffusion: Array, axis: Axis) -> Array:
        out = np.empty((max(len(velocity), len(diffusion)), axis.cells))
        logs, unscaled, widths = workspace((3, axis.cells // WIDTH + 2), float).reshape(3, -1)
        widths[: axis.cells] = axis.widths
        if velocity.shape[1] == 1:
            velocity = np.repeat(velocity, axis.cells + 1, axis=1)
        coefficients = plain(velocity, float), plain(diffusion, float)
        steady.zero_flux(out, logs, unscaled, widths, axis.spacing, *coefficients)
        return out

    def roughness(self, density: Array, grid: Grid) -> Array:
        if grid.ndim > 1:
            return super().roughness(density, grid)
        rows = plain(density, density.dtype).reshape(-1, grid.size)
        out = np.empty(len(rows))
        steady.roughness(rows, plain(roughness_weights(grid.axes[0]), rows.dtype), out)
        return out.reshape(density.shape[:-1])


def _optional(values: Array | None, dtype: Any) -> Array:
    return np.empty((0, 0, 0), dtype) if values is None else plain(values, dtype)


@lru_cache(maxsize=4)
def _layout(axis: Axis, dtype: np.dtype[Any]) -> tuple[Array, Array, Array]:
    """The exact kernel's geometry planes, and its tables of cells and of their lower faces."""
    cells = segments.deal(axis.cells, WIDTH)
    faces = np.vstack([cells, cells[-1] + 1])
    real = cells != segments.GAP
    geometry = workspace((4, len(faces)), dtype)
    geometry[exact.INVERSE_SPACING] = 1 / axis.spacing[faces]
    geometry[exact.DOWN_SCALE, :-1] = axis.rate_scales[0][cells] * real
    geometry[exact.UP_SCALE, :-1] = axis.rate_scales[1][cells] * real
    geometry[exact.REAL, :-1] = real
    return geometry, cells, faces


def _march_exact(job: March, state: fused.State, legs: Iterable[Leg]) -> None:
    (axis,), dtype = job.grid.axes, job.dtype
    geometry, cells, faces = _layout(axis, dtype)
    # An odd number of rows keeps the planes from competing for the same cache sets.
    work, ring = (
        workspace((exact.PLANES, len(faces) | 1), dtype),
        workspace((exact.RING_ROWS,), dtype),
    )
    distinct = segments.distinct_lanes(axis.cells, WIDTH)
    largest_exponent = 0.95 * float(np.log(np.finfo(dtype).max))
    for leg in legs:
        stack = leg.coefficients
        exact.exact_steps(
            *(work, ring, geometry, cells, faces, axis.periodic, distinct, largest_exponent),
            *(plain(stack.velocity[0], dtype), plain(stack.diffusion[0], dtype)),
            *(_optional(stack.loss, dtype), _optional(stack.source, dtype)),
            *(leg.weight, leg.shift, leg.momentum, leg.slot, leg.repair_until),
            *(state.masses, state.books, state.repaired, state.recorded, state.tallies),
        )
        state.cycles += len(leg)


def _march_red_black(
    ops: Operators, job: March, settings: RedBlack, state: fused.State, legs: Iterable[Leg]
) -> None:
    grid, dtype = job.grid, job.dtype
    fine, coarse = (
        workspace((red_black.PLANES, (each.size + 2) | 1), dtype) for each in (grid, grid.coarse)
    )
    lanes = workspace((red_black.LANE_ROWS,), dtype)
    stencils = [
        (plain(indices, np.int64), plain(weights, dtype))
        for indices, weights in line_transfers(grid, settings)
    ]
    counts = (settings.pre, settings.post, settings.max_cycles)
    stopping = tuple(Stopping.of(settings, dtype))
    for leg, stack, (rates, coarse_rates) in fused.assembled(ops, job, legs, (grid, grid.coarse)):
        red_black.red_black_steps(
            *(fine, coarse, lanes, colouring(grid)[1] == 3, *stencils, counts, stopping),
            *((*each.down, *each.up, each.leak) for each in (rates, coarse_rates)),
            tuple(plain(each, dtype) for each in rates.exits),
            *(_optional(rates.loss, dtype), _optional(stack.source, dtype)),
            *(leg.weight, leg.shift, leg.momentum, leg.stretch, leg.slot, leg.repair_until),
            *(state.masses, state.books, state.repaired, state.cycles, state.failed),
            *(state.recorded, state.tallies),
        )
