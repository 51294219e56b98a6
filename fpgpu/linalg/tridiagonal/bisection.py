"""The slowest decay rates on a line or a ring, each accurate relative to its own size."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fpgpu.arrays import Array
from fpgpu.flux.generator import Generator
from fpgpu.linalg.direct import bordered
from fpgpu.linalg.kernels import ExactCycle, Kernels
from fpgpu.linalg.sparse_direct import jump_matrix

SMALLEST_RATE = 1e-290
PRECISION = 1e-16  # To which bisection narrows the range of the logarithm
HALVINGS = math.ceil(-math.log2(PRECISION))
_SPARE_MODES, _SMALL_MATRIX, _LEAST_SHARE = 6, 100, 1e-13
# Arnoldi's error is rounding times the slowest mode's time. Past this ratio, solve densely.
_WIDEST_RANGE, _LARGEST_DENSE = 1e10, 3000


def _count_below(system: Generator, trial: Array) -> Array:
    """How many rates lie below each trial value: the negative pivots of (−L − trial).

    The recurrence carries each pivot's excess over its onward rate, like the differential qd
    algorithm of Fernando and Parlett (1994). Large rates then never swamp a tiny trial value.
    """
    down, up, sink = (values.T[:, :, None] for values in (*system.down, *system.up, system.sink))
    count = np.zeros(trial.shape, np.int64)
    share = np.zeros(trial.shape)
    for cell in range(len(sink)):
        excess = sink[cell] - trial + down[cell] * share
        pivot = excess + up[cell]
        count += pivot < 0
        share = excess / np.where(pivot == 0, 1e-16 * trial + 1e-16 * up[cell], pivot)
    return count


def line_rates(system: Generator, orders: Array) -> Array:
    """Each member's rates with the given ranks, counted from 0, by bisection on their logarithm."""
    members = len(system.sink)
    # Few members leave NumPy idle, so cut each interval into many parts at once.
    parts = int(np.clip(2048 // orders.size, 2, 64))
    low = np.full((*orders.shape, 1), np.log(SMALLEST_RATE / 2))
    width = np.log(2 * system.diagonal().max(axis=1) + 1)[:, None, None] - low
    for _ in range(int(np.ceil(-np.log(PRECISION) / np.log(parts)))):
        width = width / parts
        trial = np.exp(low + width * np.arange(1, parts))
        below = _count_below(system, trial.reshape(members, -1)).reshape(trial.shape)
        low = low + width * (below <= orders[..., None]).sum(axis=2, keepdims=True)
    return np.asarray(np.exp(low + width / 2)[:, :, 0])


def ring_rates(system: Generator, steady: Array | None, count: int) -> Array:
    """The real parts of one member's slowest modes. `steady` is its rest state, if it has one.

    A dense eigensolver errs by rounding times the fastest rate. The rates far below that come
    from the inverse instead, where they are the largest.
    """
    diagonal = system.diagonal()[0]
    modes = np.linalg.eigvals(np.diag(diagonal) - _balanced_jumps(system)).astype(complex)
    modes = modes[np.argsort(np.abs(modes))][steady is not None :]
    slow = np.abs(modes) < 1e-9 * diagonal.max()
    if slow.any():
        inverse = np.linalg.eigvals(_inverse(system, steady))
        with np.errstate(divide="ignore"):
            accurate = 1 / inverse[np.argsort(-np.abs(inverse))][: slow.sum()]
        # Each way is trusted where its error is the smaller, and neither where both are large.
        inverse_error = np.abs(accurate / accurate[0])
        direct_error = diagonal.max() / np.abs(accurate)
        modes[slow] = np.where(inverse_error < direct_error, accurate, modes[slow])
        unresolved = np.flatnonzero(np.minimum(inverse_error, direct_error) > 1e13)
        if unresolved.size and unresolved[0] < count:
            return np.full(count, np.nan)
    return np.sort(modes.real)[:count]


def nearest_ring_rates(system: Generator, steady: Array | None, count: int) -> Array:
    """As `ring_rates` for a long ring, from the modes nearest zero, by Arnoldi on the inverse.

    A mode of high frequency could decay more slowly than these, so this only refines rates that a
    dense solve on a coarser grid has found.
    """
    from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

    cells = system.sink.size
    wanted = 2 * count + _SPARE_MODES
    if wanted > cells // 4:
        return ring_rates(system, steady, count)
    solve: Callable[[Array], Array]
    solve = ExactCycle.factor(Kernels(system.sink.dtype), _pinned(system, steady)).solve
    if steady is not None:
        solve = bordered(solve, steady[None])
    inverse = LinearOperator((cells, cells), lambda v: solve(v.reshape(1, -1))[0], dtype=float)
    start = np.random.default_rng(0).standard_normal(cells)
    try:
        modes = 1 / eigs(inverse, wanted, v0=start, tol=1e-12, return_eigenvectors=False)
    except ArpackError:
        modes = np.full(wanted, np.nan)
    rates = np.sort(modes.real)[:count]
    resolved = rates[0] > 0 and np.abs(modes).max() < _WIDEST_RANGE * np.abs(modes).min()
    return rates if resolved or cells > _LARGEST_DENSE else ring_rates(system, steady, count)


def sparse_rates(matrix: Any, zeros: int, count: int) -> Array:
    """The real parts of the slowest modes of any −L, after the `zeros` of its steady states.

    They err by rounding times the fastest rate, so one that is far below that comes back as NaN.
    """
    from scipy.sparse.linalg import ArpackError, eigs

    cells, fastest, wanted = matrix.shape[0], matrix.diagonal().max(), 2 * count + _SPARE_MODES
    if cells <= max(_SMALL_MATRIX, 4 * wanted):
        modes = np.linalg.eigvals(matrix.toarray())
    else:
        start = np.random.default_rng(0).standard_normal(cells)
        try:  # The shift is near the slow modes, and clear of zero.
            modes = eigs(
                matrix, wanted, sigma=-fastest / cells**2, v0=start, return_eigenvectors=False
            )
        except ArpackError:
            return np.full(count, np.nan)
    rates = np.sort(modes[np.argsort(np.abs(modes))][zeros:].real)[:count]
    return np.where(rates > _LEAST_SHARE * fastest, rates, np.nan)


def _pinned(system: Generator, steady: Array | None) -> Generator:
    """A closed system gets a sink in its fullest cell, which makes it regular."""
    if steady is None:
        return system
    sink = system.diagonal() * (np.arange(steady.size) == steady.argmax())
    return Generator(system.down, system.up, sink)


def _balanced_jumps(system: Generator) -> Array:
    """A similar matrix with the same bias on every face, whose eigenvalues are well conditioned."""
    forward, backward = system.up[0], np.roll(system.down[0], -1, axis=1)
    if forward.all() and backward.all():
        mean, bias = np.sqrt(forward * backward), np.exp(np.log(forward / backward).mean() / 2)
        system = Generator((np.roll(mean / bias, 1, axis=1),), (mean * bias,), system.sink)
    return np.asarray(jump_matrix(system).toarray())


def _inverse(system: Generator, steady: Array | None) -> Array:
    """The inverse of −L, on masses that sum to zero if L is singular."""
    sink = _pinned(system, steady).sink
    shape = (sink.size, sink.size)
    down, up, sinks = (np.broadcast_to(each, shape) for each in (*system.down, *system.up, sink))
    factors = ExactCycle.factor(Kernels(sink.dtype), Generator((down,), (up,), sinks))
    inverse = factors.solve(np.eye(sink.size)).T
    if steady is not None:
        inverse = inverse - (inverse @ steady)[:, None]
        inverse = inverse - np.outer(steady, inverse.sum(axis=0))
    return inverse
