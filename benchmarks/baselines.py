"""What a careful user would write with NumPy and SciPy. None of it calls fpgpu."""

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu
from scipy.special import ndtr


def gaussian(edges, mean, std):
    masses = np.diff(ndtr((edges - mean) / std))
    return masses / masses.sum() / np.diff(edges)


def jump_rates(drift, diffusion, h):
    """Chang–Cooper rates (forward, backward) on inner faces."""
    w = drift * (h / diffusion)
    with np.errstate(all="ignore"):
        backward = np.where(w == 0, 1.0, w / np.expm1(w)) * (diffusion / h**2)
    return backward + drift / h, backward


def bands(drift, sigmas, h, weight):
    """I − weight·L for a whole sweep, as one long tridiagonal system."""
    forward, backward = jump_rates(drift, sigmas[:, None] ** 2 / 2, h)
    lower, upper = np.zeros((2, len(sigmas), len(drift) + 1))
    lower[:, :-1], upper[:, :-1] = -weight * forward, -weight * backward
    lower, upper = lower.ravel(), upper.ravel()[:-1]
    diagonal = 1 - lower
    diagonal[1:] -= upper
    return lower[:-1], diagonal, upper


def bdf2(start, steps, solve):
    """`solve(step, weight, rhs)` solves with I − weight·dt·L."""
    before, now = start, solve(0, 1.0, start.copy())
    for step in range(1, steps):
        before *= -1 / 3
        before += 4 / 3 * now
        before, now = now, solve(step, 2 / 3, before)
    return now


def lapack_sweep(drift, domain, start, sigmas, cells, steps, end=1.0):
    """Factor once with dgttrf, and call dgttrs in each step."""
    edges = np.linspace(*domain, cells + 1)
    h, dt = edges[1] - edges[0], end / steps
    factors = {
        weight: lapack.dgttrf(*bands(drift(edges[1:-1]), sigmas, h, weight * dt))[:5]
        for weight in (1.0, 2 / 3)
    }

    def solve(step, weight, rhs):
        return lapack.dgttrs(*factors[weight], rhs, overwrite_b=True)[0]

    return bdf2(np.tile(gaussian(edges, *start), len(sigmas)), steps, solve).reshape(-1, cells)


def lapack_forced_sweep(drift, domain, start, sigmas, cells, steps):
    """Reassemble with NumPy, and call dgtsv in each step."""
    edges = np.linspace(*domain, cells + 1)
    h, dt = edges[1] - edges[0], 1 / steps

    def solve(step, weight, rhs):
        system = bands(drift(edges[1:-1], (step + 1) * dt), sigmas, h, weight * dt)
        return lapack.dgtsv(*system, rhs, True, True, True, True)[3]

    return bdf2(np.tile(gaussian(edges, *start), len(sigmas)), steps, solve).reshape(-1, cells)


def running_sum(drift, domain, sigmas, cells):
    """Steady states as the exponential of a running sum."""
    edges = np.linspace(*domain, cells + 1)
    h = edges[1] - edges[0]
    logs = np.zeros((len(sigmas), cells))
    np.cumsum(drift(edges[1:-1]) * (2 * h / sigmas[:, None] ** 2), axis=1, out=logs[:, 1:])
    logs -= logs.max(axis=1, keepdims=True)
    density = np.exp(logs, out=logs)
    density /= h * density.sum(axis=1, keepdims=True)
    return density


def plane_generator(drift, half_width, cells, t=0.0):
    """The five-point Chang–Cooper matrix L, for σ = 1 on a square."""
    edges = np.linspace(-half_width, half_width, cells + 1)
    h, centres, faces = edges[1] - edges[0], (edges[1:] + edges[:-1]) / 2, edges[1:-1]
    east, west, north, south = np.zeros((4, cells, cells))
    east[:-1], west[1:] = jump_rates(drift(faces[:, None], centres, t)[0], 0.5, h)
    north[:, :-1], south[:, 1:] = jump_rates(drift(centres[:, None], faces, t)[1], 0.5, h)
    rows = [each.ravel() for each in (east, north, -(east + west + north + south), south, west)]
    return sparse.dia_array((rows, [-cells, -1, 0, 1, cells]), shape=(cells**2,) * 2).tocsc()


def factor(matrix):
    return splu(matrix.tocsc(), permc_spec="MMD_AT_PLUS_A")


def splu_steady(drift, half_width, cells):
    """A sink and a source in the middle cell make the system regular."""
    middle = np.zeros(cells**2)
    middle[cells**2 // 2] = 1
    matrix = sparse.diags_array(middle) - plane_generator(drift, half_width, cells)
    density = factor(matrix).solve(middle).reshape(cells, cells)
    return density / (density.sum() * (2 * half_width / cells) ** 2)


def splu_transient(drift, half_width, start, cells, steps, varies):
    """BDF2 to t = 1. Constant factors are kept: one set for the first step, one for the rest."""
    edges = np.linspace(-half_width, half_width, cells + 1)
    identity, factors = sparse.eye_array(cells**2, format="csc"), {}

    def solve(step, weight, rhs):
        if varies or weight not in factors:
            generator = plane_generator(drift, half_width, cells, (step + 1) / steps)
            factors.clear()
            factors[weight] = factor(identity - weight / steps * generator)
        return factors[weight].solve(rhs)

    first = np.outer(*(gaussian(edges, mean, start[1]) for mean in start[0]))
    return bdf2(first.ravel(), steps, solve).reshape(cells, cells)
