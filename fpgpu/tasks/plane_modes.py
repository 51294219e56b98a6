"""One member's relaxation rates in the plane. They are found on the host."""

import itertools

import numpy as np

from fpgpu.arrays import Array
from fpgpu.assembly.equation import Equation
from fpgpu.backends.base import Backend
from fpgpu.flux.coefficients import Coefficients
from fpgpu.flux.correlation import frozen_at
from fpgpu.flux.linearisation import response_matrix
from fpgpu.grid.axes import Grid
from fpgpu.grid.moments import moments
from fpgpu.linalg.kernels import build_generator
from fpgpu.linalg.modes import block_width, slowest_rates, sparse_inverse
from fpgpu.linalg.sparse_direct import SparseDirect, jump_matrix
from fpgpu.tasks.closed import closed_state, leaks
from fpgpu.tasks.context import Context
from fpgpu.tasks.integration import naming_trapped, stationary
from fpgpu.tasks.job import Job

_TINY_RATE = 1e-4  # Of the shift. Rates below it are found once more, with next to no shift.
_ROUNDING_RATE = 1e-13  # Of the fastest. Plain LU cannot resolve a rate below it.
_DEGREE = 4  # Of the polynomials that the starts are made of


def plane_rates(job: Job, context: Context, member: Equation) -> Array:
    """The `job.count` slowest, or NaN for those that cannot be resolved."""
    from scipy import sparse

    grid, closed = member.grid, not leaks(member)[0]
    job, terms = job.solved_directly(), member.coefficients().at_step(0).map(np.asarray)
    if closed:
        density = np.asarray(closed_state(job, context, member)["density"])
    else:
        masses = stationary(job, context, member, grid.volumes[None]).masses[:, 0]
        density = np.asarray(masses / masses.sum() / grid.volumes)
    logs = np.log(np.abs(density) + np.finfo(float).tiny)
    kernels = Backend().kernels(np.dtype(float), grid)
    system = build_generator(kernels, grid, frozen_at(terms, grid, logs), (1,)).shifted(0.0)
    matrix = sparse.diags_array(system.diagonal().ravel()) - jump_matrix(system)
    if terms.follows_density:
        matrix = matrix - response_matrix(terms, grid, logs)

    shift, starts = _pace(terms, grid, density), _starts(grid, density, block_width(job.count))
    steady = (density * grid.volumes).ravel() if closed else None
    rates = slowest_rates(sparse_inverse(matrix, shift), shift, starts, steady, job.count)
    if not (tiny := int((rates < _TINY_RATE * shift).sum())):
        return rates
    if terms.follows_density:
        least = _ROUNDING_RATE * float(matrix.diagonal().max())
        found = slowest_rates(
            sparse_inverse(matrix, 1e3 * least), 1e3 * least, starts, steady, tiny
        )
        rates[:tiny] = np.where(found > least, found, np.nan)
        return rates
    with naming_trapped(member.block):
        factors = SparseDirect(system)

    def inverse(rows: Array) -> Array:
        return np.array([factors.solve(row).ravel() for row in rows])

    rates[:tiny] = slowest_rates(inverse, 0.0, starts, steady, tiny)
    return rates


def _pace(terms: Coefficients, grid: Grid, density: Array) -> float:
    """About the frequency at which mass goes round, or the rate at which it spreads."""
    masses, pace = (density * grid.volumes)[0], 0.0
    variances = moments(density, grid)["variance"][0]
    for index, axis in enumerate(grid.axes):
        variance = max(variances[index], axis.widths.min() ** 2)
        for values, power in ((terms.velocity, 0.5), (terms.diffusion, 1)):
            cells = np.abs(values[index][0, : grid.shape[0], : grid.shape[1]])
            pace += float((masses * cells).sum() / variance**power) / 2
    return pace


def _starts(grid: Grid, density: Array, count: int) -> Array:
    """Masses that are the density times random polynomials, much like the slow modes themselves.

    The last is spread over the whole domain, to reach wells that are nearly empty at rest.
    """
    found, random, powers = moments(density, grid), np.random.default_rng(0), []
    for index, axis in enumerate(grid.axes):
        spread = max(np.sqrt(found["variance"][0, index]), axis.widths.min())
        place = (axis.centres - found["mean"][0, index]) / (3 * spread)
        angle, orders = 2 * np.pi * axis.centres / axis.length, np.arange(_DEGREE + 1)[:, None]
        waves = np.cos((orders + 1) // 2 * angle + orders % 2 * np.pi / 2)
        powers.append(waves if axis.periodic else np.clip(place, -3, 3) ** orders)
    starts = np.zeros((count, *grid.shape))
    for a, b in itertools.product(range(_DEGREE + 1), repeat=2):
        if a + b <= _DEGREE:
            starts += random.standard_normal((count, 1, 1)) * np.outer(powers[0][a], powers[1][b])
    starts[:-1] *= density
    return (starts * grid.volumes).reshape(count, -1)
