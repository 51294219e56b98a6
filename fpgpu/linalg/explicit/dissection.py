"""Sparse factors of a wide stencil, in the order of nested dissection.

A grid is cut in two by a slab as thick as the stencil's radius, and each half is eliminated before
that slab (George, SIAM Journal on Numerical Analysis 10, 1973).
"""

from functools import lru_cache

import numpy as np

from fpgpu.arrays import Array
from fpgpu.flux.banded import Banded
from fpgpu.grid.differences import RADIUS
from fpgpu.linalg.chains import Permuted, sparse_lu

_SMALLEST = 14  # Measured: an axis of fewer nodes is not cut.


def dissected(matrix: Banded, rings: tuple[bool, ...], shift: complex) -> Permuted:
    """The factors of shift − L, for one member."""
    from scipy import sparse

    order = _order(matrix.shape[1:], rings)
    whole = shift * sparse.eye_array(len(order), format="csc") - matrix.whole()
    return Permuted(sparse_lu(whole[order][:, order], "NATURAL"), order)


@lru_cache(maxsize=4)
def _order(shape: tuple[int, ...], rings: tuple[bool, ...]) -> Array:
    nodes = np.arange(np.prod(shape)).reshape(shape)
    seams = []
    for axis in np.flatnonzero(rings):  # A first slab opens each ring.
        seam, nodes = np.split(nodes, [RADIUS], axis)
        seams.append(seam.ravel())
    return np.concatenate([*_halves_first(nodes), *seams[::-1]])


def _halves_first(nodes: Array) -> list[Array]:
    axis = int(np.argmax(nodes.shape))
    if nodes.shape[axis] < _SMALLEST:
        return [nodes.ravel()]
    first = (nodes.shape[axis] - RADIUS) // 2
    below, slab, above = np.split(nodes, [first, first + RADIUS], axis)
    return [*_halves_first(below), *_halves_first(above), slab.ravel()]
