"""The eigenvectors of any generator, from its rates, by inverse iteration on a block.

Rates that are nearly the same share one space, in which no vector is better than another. The block
is wider than the rates that are known, so it finds all of a space that the count cuts through.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from fpgpu.arrays import Array

_SPARE = 3  # Free: further vectors in the block
# Free: of the shift from the rate, as a share of that, so that the factors are sound
_OFFSET = 1e-6
_ITERATIONS = 3  # Derived: each gains about the offset over the gap to the next rate.
_PARALLEL = 10  # Free: vectors with this condition number are made orthogonal.


class Space(NamedTuple):
    """The modes that belong to it, and bases in rows. Their first vectors are nearest the rates."""

    modes: Array
    right: Array
    left: Array


def eigenspaces(
    inverse_at: Callable[[complex], Callable[..., Array]],
    rates: Array,
    starts: Array,
    steady: Array | None,
    same: float,
) -> Iterator[Space]:
    """Rates within the share `same` of each other count as one. `steady` is left out, if given.

    `inverse_at` gives (shift − L)⁻¹, as `Chain.inverse` does.
    """
    cells = starts.shape[1]
    waiting = np.ones(len(rates), bool)
    random = np.random.default_rng(0)
    for rate in rates:
        if not (modes := np.flatnonzero(waiting & (np.abs(rates - rate) <= same * abs(rate)))).size:
            continue
        shift = -(rate if rate.imag else rate.real) * (1 - _OFFSET)
        inverse = inverse_at(shift)
        width = min(len(modes) + _SPARE, cells - 1)
        block = np.resize(starts, (width, cells)) * random.normal(1, 0.1, (width, cells))

        def forward(rows: Array) -> Array:
            x = inverse(rows.astype(type(shift)))  # noqa: B023
            return x if steady is None else x - x.sum(axis=1, keepdims=True) * steady

        def backward(rows: Array) -> Array:
            x = inverse(rows.astype(type(shift)), "T")  # noqa: B023
            return x if steady is None else x - (x @ steady)[:, None]

        distances, right = _nearest(forward, block)
        count = max(len(modes), int((distances <= same * abs(rate)).sum()))
        left = _nearest(backward, random.standard_normal(block.shape))[1]
        space = Space(modes, *(basis_of(each[:count], not rate.imag) for each in (right, left)))
        waiting[modes] = False
        yield space
        mirrored = np.flatnonzero(waiting & (np.abs(rates.conj() - rate) <= same * abs(rate)))
        if mirrored.size:
            waiting[mirrored] = False
            yield Space(mirrored, space.right.conj(), space.left.conj())


def _nearest(inverse: Callable[[Array], Array], block: Array) -> tuple[Array, Array]:
    """The distances of Ritz's values from the shift, in order, and his vectors."""
    for _ in range(_ITERATIONS):
        basis = np.linalg.qr(block.T)[0].T
        block = inverse(basis)
    images, mixtures = np.linalg.eig(basis.conj() @ block.T)
    order = np.argsort(-np.abs(images))
    return 1 / np.abs(images[order]), mixtures.T[order] @ block


def basis_of(vectors: Array, is_real: bool) -> Array:
    """Vectors of unit length that span the same space, and are not nearly parallel."""
    if is_real:  # Rounding may have turned a repeated rate into a pair.
        vectors = vectors.real + vectors.imag
    vectors = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
    return np.linalg.qr(vectors.T)[0].T if np.linalg.cond(vectors) > _PARALLEL else vectors
