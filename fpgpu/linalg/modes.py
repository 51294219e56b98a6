"""The slowest modes in the plane, by block Arnoldi on (shift − L)⁻¹.

That map takes the modes into a disc, with those that decay slowly at its rim, whatever their
frequency. Arnoldi's method finds the rim first. A block finds repeated rates too.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from fpgpu.arrays import Array

_MOST_BLOCKS, _BLOCKS_BETWEEN_LOOKS = 60, 4
_WIDEST_BLOCK, _SMALL_MATRIX = 6, 400
# A mode counts once its error is the first share of the shift. It must be waited for from the
# second share of its own size on.
_CONVERGED, _EMERGING = 1e-8, 0.02
_WIDEST_RANGE = 1e11  # Of 1/(shift + rate). Past it, rounding swamps the quicker mode.


def block_width(count: int) -> int:
    """How many starts `slowest_rates` wants."""
    return min(count + 2, _WIDEST_BLOCK)


def sparse_inverse(matrix: Any, shift: float) -> Callable[[Array], Array]:
    """The solve with shift + `matrix`, for vectors in rows."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    factors = splu(
        (matrix + shift * sparse.eye_array(matrix.shape[0])).tocsc(),
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0.0,
        options={"SymmetricMode": True},
    )
    return lambda rows: np.asarray(factors.solve(rows.T).T)


def slowest_rates(
    inverse: Callable[[Array], Array], shift: float, starts: Array, steady: Array | None, count: int
) -> Array:
    """The real parts of the slowest modes, but for that of `steady`. NaN for those not found."""

    def without_mass(rows: Array) -> Array:
        return rows if steady is None else rows - rows.sum(axis=1, keepdims=True) * steady

    def apply(rows: Array) -> Array:
        return without_mass(inverse(without_mass(rows)))

    width, cells = starts.shape
    if cells <= _SMALL_MATRIX:
        images = np.linalg.eigvals(apply(np.eye(cells)))
        images = images[np.argsort(np.abs(images))][steady is not None :]
        return _lowest(images, shift, count)

    most = min(width * _MOST_BLOCKS, (cells // width - 2) * width)
    basis, hessenberg = np.empty((most + width, cells)), np.zeros((most + width, most))
    basis[:width] = np.linalg.qr(without_mass(starts).T)[0].T
    found = np.full(count, np.nan)
    for size in range(width, most + 1, width):
        known, fresh = basis[:size], (image := apply(basis[size - width : size]))
        for _ in range(2):  # Once is not enough where the image nearly lies in the basis.
            fresh = np.linalg.qr((fresh - fresh @ known.T @ known).T)[0].T
        basis[size : size + width] = fresh
        hessenberg[: size + width, size - width : size] = basis[: size + width] @ image.T
        if size % (width * _BLOCKS_BETWEEN_LOOKS):
            continue
        images, vectors = np.linalg.eig(hessenberg[:size, :size])
        misses = np.linalg.norm(hessenberg[size : size + width, :size] @ vectors, axis=0)
        misses /= np.abs(images)
        converged, before = misses < _CONVERGED, found
        found = _lowest(images[converged], shift, count)
        rivals = _lowest(images[~converged & (misses < _EMERGING)], shift, 1)
        if (
            np.allclose(found, before, 1e-5, _CONVERGED * shift)
            and not rivals[0] < 0.99 * found[-1]
        ):
            break
    return found


def _lowest(images: Array, shift: float, count: int) -> Array:
    images = images[np.abs(images) * _WIDEST_RANGE > np.abs(images).max(initial=0)]
    return np.append(np.sort((1 / images).real - shift), np.full(count, np.nan))[:count]
