"""The slowest decay rates of any generator, by block Arnoldi on its resolvent.

(shift − L)⁻¹ takes the modes into a disc, with those that decay slowly at its rim, whatever their
frequency. Arnoldi's method finds the rim first, and a block of starts finds repeated rates too
(Saad, Numerical Methods for Large Eigenvalue Problems, 2011, chapter 6). Rates far below the shift
are then found once more with no shift, from factors that were built without a subtraction.

It runs on the host, for one member. `tridiagonal.bisection` is the shortcut for a plain line.
"""

import itertools
from collections.abc import Callable, Iterator
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from fpgpu import limits, on_cpu
from fpgpu.arrays import Array
from fpgpu.flux.generator import Generator
from fpgpu.grid.axes import Grid
from fpgpu.grid.moments import marginal
from fpgpu.linalg.chains import Chain
from fpgpu.linalg.sparse_direct import SparseDirect

Inverse = Callable[[Array], Array]  # It takes vectors in rows.

_MOST_BLOCKS = 60  # Free: the size of the Krylov space
_BLOCKS_BETWEEN_LOOKS = 4  # Free: each look costs a dense eigenproblem.
_WIDEST_BLOCK = 6  # Free: a rate that is repeated more often than this may be missed.
_SMALL_MATRIX = 400  # Derived: with fewer cells, the Krylov space could be the whole space.
_CONVERGED = 1e-8  # Free: the relative residual at which a mode counts
EMERGING = 0.02  # Free: from this residual on, a mode must be waited for.
_WIDEST_RANGE = 1e11  # Derived: past this range of 1/(shift + rate), rounding leaves five digits.
_TINY_RATE = 1e-4  # Derived: below this share of the shift, `_CONVERGED` leaves four digits.
_ROUNDING_RATE = 1e-13  # Derived: plain LU cannot resolve a smaller share of the quickest rate.
_STILL = 1e-6  # Derived: a frequency below this share of its rate is the error of Arnoldi's method.
_DEGREE = 4  # Free: of the polynomials that the starts are made of


def block_width(count: int) -> int:
    """How many starts Arnoldi's method takes, for so many rates."""
    return min(count + 2, _WIDEST_BLOCK)


def slowest_modes(
    generator: Generator,
    grid: Grid,
    masses: Array,
    count: int,
    shift: float,
    response: Any = None,
) -> Array:
    """The `count` slowest rates, as complex numbers, or NaN for those that cannot be resolved.

    `masses` sum to 1, and lie where the slow modes do. If nothing sinks they must be the state at
    rest, whose rate 0 is left out. `shift` should be about the pace at which mass moves. `response`
    is a sparse matrix to add to L, where the rates follow the density.
    """
    on_cpu.note(on_cpu.Work.MODES)
    chain = Chain.of(generator)
    steady = None if chain.sink.any() else masses.ravel()
    starts = smooth_starts(grid, masses, block_width(count))

    if response is not None:  # It has entries of either sign, so elimination must subtract.
        quickest = float((chain.matrix() - response).diagonal().max())
        inverse_at = partial(chain.inverse, response=response)
        return by_plain_factors(inverse_at, starts, steady, count, shift, quickest)
    rates = _rates(chain.inverse(shift), shift, starts, steady, count)
    if tiny := int((rates.real < _TINY_RATE * shift).sum()):
        exact = SparseDirect(generator)

        def inverse(rows: Array) -> Array:
            return np.array([exact.solve(row).ravel() for row in rows])

        rates[:tiny] = _rates(inverse, 0.0, starts, steady, tiny)
    return rates


def by_plain_factors(
    inverse_at: Callable[[complex], Inverse],
    starts: Array,
    steady: Array | None,
    count: int,
    shift: float,
    quickest: float,
) -> Array:
    """The same from factors that subtract, and so lose rates far below the `quickest` of a cell."""
    rates = _rates(inverse_at(shift), shift, starts, steady, count)
    if tiny := int((rates.real < _TINY_RATE * shift).sum()):
        least = _ROUNDING_RATE * quickest
        slowest = _rates(inverse_at(1e3 * least), 1e3 * least, starts, steady, tiny)
        rates[:tiny] = np.where(slowest.real > least, slowest, np.nan)
    return rates


def _rates(
    inverse: Inverse, shift: float, starts: Array, steady: Array | None, count: int
) -> Array:
    """The slowest rates, from the eigenvalues 1/(shift + rate) of `inverse`."""

    def without_mass(rows: Array) -> Array:
        return rows if steady is None else rows - rows.sum(axis=1, keepdims=True) * steady

    def deflated(rows: Array) -> Array:
        return without_mass(inverse(without_mass(rows)))

    cells = starts.shape[1]
    if cells > _SMALL_MATRIX and count <= limits.PLANE_RATES:
        return _by_arnoldi(deflated, shift, without_mass(starts), count)
    # Deflating would spoil the small entries, which LAPACK's balancing relies on. With a shift, the
    # state at rest is simply the largest eigenvalue.
    images = np.linalg.eigvals((inverse if shift else deflated)(np.eye(cells)))
    images = images[np.argsort(np.abs(images))]
    if steady is not None:
        images = images[:-1] if shift else images[1:]
    return _lowest(images, shift, count)


class Ritz(NamedTuple):
    """Approximate eigenvalues, their relative residuals, and their vectors as mixtures of rows."""

    images: Array
    residuals: Array
    mixtures: Array
    basis: Array


def arnoldi(operator: Inverse, starts: Array, blocks: int, between_looks: int) -> Iterator[Ritz]:
    """Ritz's pairs of an operator, from ever larger Krylov spaces of up to so many `blocks`."""
    width, cells = starts.shape
    most = min(width * blocks, (cells // width - 2) * width)
    basis = np.empty((most + width, cells))
    hessenberg = np.zeros((most + width, most))
    basis[:width] = np.linalg.qr(starts.T)[0].T
    for size in range(width, most + 1, width):
        known = basis[:size]
        fresh = image = operator(basis[size - width : size])
        for _ in range(2):  # Once is not enough where the image nearly lies in the basis.
            fresh = np.linalg.qr((fresh - fresh @ known.T @ known).T)[0].T
        basis[size : size + width] = fresh
        hessenberg[: size + width, size - width : size] = basis[: size + width] @ image.T
        if size % (width * between_looks) == 0:
            images, vectors = np.linalg.eig(hessenberg[:size, :size])
            residuals = np.linalg.norm(hessenberg[size : size + width, :size] @ vectors, axis=0)
            yield Ritz(images, residuals / np.abs(images), vectors.T, known)


def _by_arnoldi(inverse: Inverse, shift: float, starts: Array, count: int) -> Array:
    rates = np.full(count, np.nan)
    for images, residuals, *_ in arnoldi(inverse, starts, _MOST_BLOCKS, _BLOCKS_BETWEEN_LOOKS):
        converged = residuals < _CONVERGED
        before = rates
        rates = _lowest(images[converged], shift, count)
        rival = _lowest(images[~converged & (residuals < EMERGING)], shift, 1)[0]
        is_settled = np.allclose(rates.real, before.real, 1e-5, _CONVERGED * shift)
        if is_settled and not rival.real < 0.99 * rates[-1].real:
            break
    return rates


def _lowest(images: Array, shift: float, count: int) -> Array:
    images = images[np.abs(images) * _WIDEST_RANGE > np.abs(images).max(initial=0)]
    # Of a conjugate pair, the one with the positive frequency comes first.
    rates = np.sort((1 / images - shift).astype(complex)).conj()
    return np.append(rates, np.full(count, np.nan))[:count]


def without_rounding(rates: Array) -> Array:
    """The rates, of which those that hardly turn are made real."""
    rates.imag *= np.abs(rates.imag) > _STILL * np.abs(rates)
    return rates


def centre_and_spread(masses: Array, grid: Grid, index: int) -> tuple[float, float]:
    """The mean and the standard deviation along one axis. The latter is at least a cell."""
    axis = grid.axes[index]
    shares = marginal(masses / grid.volumes, grid, index).ravel()
    mean = float(shares @ axis.centres)
    return mean, float(max(np.sqrt(shares @ (axis.centres - mean) ** 2), axis.widths.min()))


def smooth_starts(grid: Grid, masses: Array, count: int) -> Array:
    """The masses times random polynomials, which are much like the slow modes themselves.

    The last start is spread over the whole domain, to reach wells that are nearly empty at rest.
    """
    orders = np.arange(_DEGREE + 1)[:, None]
    bases = []
    for index, axis in enumerate(grid.axes):
        mean, spread = centre_and_spread(masses, grid, index)
        angle = 2 * np.pi * axis.centres / axis.length
        waves = np.cos((orders + 1) // 2 * angle + orders % 2 * np.pi / 2)
        powers = np.clip((axis.centres - mean) / (3 * spread), -3, 3) ** orders
        bases.append(waves if axis.periodic else powers)
    random = np.random.default_rng(0)
    starts = np.zeros((count, grid.size))
    for degrees in itertools.product(range(_DEGREE + 1), repeat=grid.ndim):
        if sum(degrees) <= _DEGREE:
            factors = [basis[degree] for basis, degree in zip(bases, degrees, strict=True)]
            starts += (
                random.standard_normal((count, 1)) * reduce(np.multiply.outer, factors).ravel()
            )
    starts[:-1] *= masses.ravel()
    starts[-1] *= grid.volumes.ravel()
    return starts
