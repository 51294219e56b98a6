"""The array types that all layers share."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

# Until a block is stored, an Array may live on a device: see `backends.cuda.resident`.
Array: TypeAlias = NDArray[Any]
# What results hold. A field with no axes is a NumPy scalar, which behaves like such an array.
FloatArray: TypeAlias = NDArray[np.floating[Any]]
IntArray: TypeAlias = NDArray[np.integer[Any]]
# Measured by benchmarks.host: for so many, the host works on their sums as long as on the launches.
_FEW_DENSITIES = 2**14


def frozen(values: Array) -> Array:
    """`values`, made read-only so that sharing them is safe."""
    values.flags.writeable = False
    return values


def at(axis: int, index: Any) -> tuple[Any, ...]:
    """The subscript that applies `index` to an axis counted from the end."""
    return (..., index, *[slice(None)] * (-1 - axis))


def along(values: Array, axis: int) -> Array:
    """A vector, shaped to broadcast along an axis counted from the end."""
    return values.reshape(-1, *[1] * (-1 - axis))


def spaced_evenly(ends: tuple[float, float], cells: int) -> Array:
    """The edges of equal cells, the same to the last bit wherever they are made."""
    edges = np.arange(cells + 1) * ((ends[1] - ends[0]) / cells) + ends[0]
    edges[-1] = ends[1]
    return edges


def typed(values: Any) -> Array:
    """`values` as they are, for the type checker. `np.asarray` would take them off a device."""
    return values  # type: ignore[no-any-return]


def beside(values: Array, other: Array) -> Array:
    """`values` on the device that `other` is on, so that work on them is done there."""
    return np.asarray(values, like=other)


def total(values: Array) -> Array:
    """Each member's sum, shaped to broadcast against `values`."""
    return typed(values.sum(axis=tuple(range(1, values.ndim)), keepdims=True))


def weighted_total(weights: Array, values: Array) -> Array:
    """`total` of a product. On a line on the host, that takes no array in between."""
    if values.ndim == 2 and type(values) is np.ndarray:
        return typed(np.einsum("ij,ij->i", weights, values)[:, None])
    return total(weights * values)


def gathered(sums: Array, densities: int) -> Array:
    """Sums over so many densities, where further work on them is quickest.

    On a device each operation costs a launch. So a small table comes to the host in one piece.
    """
    if type(sums) is np.ndarray or densities > _FEW_DENSITIES:
        return sums
    return typed(sums.table())  # type: ignore[attr-defined]
