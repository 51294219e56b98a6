"""A sum of terms as one `Banded` matrix. Each is a fixed matrix along some axes, times a field."""

import itertools
import math
from collections import defaultdict
from functools import lru_cache, partial, reduce
from typing import Any, NamedTuple

import numpy as np

from fpgpu.arrays import Array, along
from fpgpu.flux.banded import as_bands, stride
from fpgpu.grid.differences import RADIUS, differences, roughness


class Factor(NamedTuple):
    """A matrix that acts on the masses along one axis.

    Its `kind` is "transport", "slope", "spreading" or "damping", or "even" or "odd" with a `power`
    of the `roughness`. For a `wall`, 0 or 1, it is the outer product of two of "value" and "slope".
    """

    axis: int
    kind: str | tuple[str, str]
    wall: int = 0
    power: int = 0


class Sum:
    """Collects terms for masses of this `shape`, whose cell axes are `rings` or not."""

    def __init__(self, shape: tuple[int, ...], rings: tuple[bool, ...]) -> None:
        self._shape = shape
        self._rings = rings
        self._bands = defaultdict[int, Array](partial(np.zeros, shape))
        self._rest: list[tuple[Array, Array, Array]] = []

    def add(self, field: Array, *factors: Factor) -> None:
        """With no factors, the field goes on the diagonal."""
        shape = self._shape
        ndim = len(self._rings)
        by_axis = [
            [
                (offset * stride(shape, each.axis - ndim), along(entries, each.axis - ndim))
                for offset, entries in _split(each, shape[1 + each.axis], self._rings[each.axis])[0]
            ]
            for each in factors
        ]
        for choice in itertools.product(*by_axis):
            entries = math.prod(entries for _, entries in choice)
            self._bands[sum(offset for offset, _ in choice)] += entries * field
        if factors:
            values, rows, columns = _rest(shape, self._rings, factors)
            spread = np.broadcast_to(field, shape)[np.unravel_index(columns, shape)]
            self._rest.append((values * spread, rows, columns))

    def finished(self) -> tuple[Any, Any]:
        """The bands and the rest."""
        from scipy import sparse

        values, rows, columns = map(np.concatenate, zip(*self._rest, strict=True))
        bands = as_bands(self._bands)
        return bands, sparse.csr_array((values, (rows, columns)), bands.shape)


def _matrix(factor: Factor, count: int, ring: bool) -> Array:
    line = differences(count, ring)
    if isinstance(factor.kind, tuple):
        outward = slice(None, None, -1 if factor.wall else 1)
        matrix = np.outer(*(getattr(line, name)[outward] for name in factor.kind))
    elif factor.power:
        matrix = roughness(count, ring, factor.power, factor.kind == "odd")
    else:
        kinds = {"transport": line.skew.T, "slope": line.skew, "spreading": -line.stiffness}
        matrix = (kinds | {"damping": -line.damping})[factor.kind]
    return np.asarray(matrix / line.weights)


@lru_cache(maxsize=256)
def _split(factor: Factor, count: int, ring: bool) -> tuple[list[tuple[int, Array]], Array, Array]:
    """Its diagonals by their columns, the matrix that they make, and what is left."""
    matrix = _matrix(factor, count, ring)
    offsets = range(-RADIUS, RADIUS + 1) if isinstance(factor.kind, str) else range(0)
    diagonals = [(k, np.pad(np.diagonal(matrix, k), (max(k, 0), max(-k, 0)))) for k in offsets]
    banded = np.triu(np.tril(matrix, RADIUS), -RADIUS) * bool(offsets)
    return diagonals, banded, matrix - banded


@lru_cache(maxsize=96)
def _rest(
    shape: tuple[int, ...], rings: tuple[bool, ...], factors: tuple[Factor, ...]
) -> tuple[Array, Array, Array]:
    """The entries of a product that lie off its bands, with their rows and columns."""
    from scipy import sparse

    entries = []
    for first, factor in enumerate(factors):  # The first axis along which an entry lies off them
        parts: list[Any] = [sparse.eye_array(count) for count in shape]
        for at, each in enumerate(factors):
            _, banded, rest = _split(each, shape[1 + each.axis], rings[each.axis])
            own = rest if each is factor else banded if at < first else banded + rest
            parts[1 + each.axis] = sparse.coo_array(own)
        product = reduce(partial(sparse.kron, format="coo"), parts)
        entries.append((product.data, *product.coords))
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    return values, rows.astype(np.int32), columns.astype(np.int32)
