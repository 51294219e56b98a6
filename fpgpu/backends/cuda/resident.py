"""Arrays that stay on the device, and that NumPy's own functions work on.

The tasks check, compare and sum in plain NumPy, once for all backends. Through NumPy's dispatch
protocols (NEP 13, 18 and 35), a `Resident` runs the functions listed here in CuPy, and uploads any
host array that it meets. Any other function gets a read-only copy on the host, so that no write is
lost, and the result's `on_cpu` then says that arrays were downloaded.
"""

import math
from collections.abc import Callable, Iterator
from functools import partialmethod
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from fpgpu import on_cpu
from fpgpu.arrays import Array, frozen

UFUNCS = frozenset({
    "add", "subtract", "multiply", "divide", "power", "negative", "absolute", "square", "sqrt",
    "exp", "expm1", "log", "log1p", "tanh", "maximum", "minimum", "fmax", "isnan", "isfinite",
    "less", "less_equal", "greater", "greater_equal", "equal", "not_equal",
    "bitwise_and", "bitwise_or", "invert",
})  # fmt: skip
# Functions whose array is their first argument, and those that take a list of arrays
FUNCTIONS = frozenset({"broadcast_to", "cumsum", "nan_to_num", "roll", "zeros_like"})
JOINS = frozenset({"concatenate", "dstack", "stack"})
METHODS = (
    "all", "any", "argmax", "argmin", "astype", "copy", "cumsum", "mean", "ravel", "reshape",
    "sum", "swapaxes",
)  # fmt: skip


class Resident(NDArrayOperatorsMixin):
    """The CuPy array `data`, dressed as a NumPy array."""

    __slots__ = ("_cupy", "data")

    def __init__(self, cupy: Any, data: Any) -> None:
        self._cupy = cupy
        self.data = data

    shape = property(lambda self: self.data.shape)
    ndim = property(lambda self: self.data.ndim)
    size = property(lambda self: self.data.size)
    dtype = property(lambda self: self.data.dtype)
    T = property(lambda self: self._wrap(self.data.T))

    def _wrap(self, data: Any) -> "Resident":
        return Resident(self._cupy, data)

    def _operand(self, value: Any) -> Any:
        return on_device(self._cupy, value)

    def _key(self, key: Any) -> tuple[Any, ...]:
        """Masks become indices on the host, for CuPy would wait for the device to count them."""
        parts: list[Any] = []
        given = key if isinstance(key, tuple) else (key,)
        for part in given:
            if isinstance(part, Resident) and part.dtype != bool:
                parts.append(part.data)
            elif isinstance(part, Resident | np.ndarray | list):
                index = np.asarray(part)
                parts += map(self._operand, index.nonzero() if index.dtype == bool else [index])
            else:
                parts.append(part)
        kinds = set(map(type, given))
        if kinds & {np.ndarray, list} and Resident not in kinds:
            # CuPy would wrap an index that is out of range. NumPy raises, even for empty elements.
            np.empty(self.shape, np.dtype([]))[given]
        return tuple(parts)

    def table(self) -> Array:
        """These values on the host, if they are sums that the host is meant to work on."""
        return np.asarray(self._cupy.asnumpy(self.data))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        on_cpu.note_download(self.size)
        return np.asarray(self.table(), dtype)

    def __len__(self) -> int:
        return len(self.data)

    def __iter__(self) -> Iterator[Any]:
        return map(self.__getitem__, range(len(self)))

    def __bool__(self) -> bool:
        return bool(self.__array__())

    def __float__(self) -> float:
        return float(self.__array__())

    def __int__(self) -> int:
        return int(self.__array__())

    def __format__(self, spec: str) -> str:
        return format(self.__array__()[()], spec)

    def __getitem__(self, key: Any) -> "Resident":
        return self._wrap(self.data[self._key(key)])

    def __setitem__(self, key: Any, value: Any) -> None:
        self.data[self._key(key)] = self._operand(value)

    def take(self, indices: Array, axis: int) -> "Resident":
        """As `ndarray.take`."""
        return self._wrap(self.data.take(self._operand(indices), axis))

    def max(self, axis: Any = None, keepdims: bool = False, initial: float | None = None) -> Any:
        """As `ndarray.max`."""
        if initial is None:
            return self._wrap(self.data.max(axis=axis, keepdims=keepdims))
        if not self.size:
            return np.empty(self.shape, self.dtype).max(axis, keepdims=keepdims, initial=initial)
        return np.maximum(self.max(axis, keepdims), initial)

    def min(self, axis: Any = None, keepdims: bool = False) -> "Resident":
        """As `ndarray.min`."""
        return self._wrap(self.data.min(axis=axis, keepdims=keepdims))

    def _method(self, name: str, *arguments: Any, **options: Any) -> "Resident":
        return self._wrap(getattr(self.data, name)(*arguments, **options))

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        name = ufunc.__name__
        (out,) = options.pop("out", (None,))
        if method == "__call__" and not options and not isinstance(out, np.ndarray):
            if name in UFUNCS:
                function = getattr(self._cupy, name)
                operands = map(self._operand, inputs)
                if out is None:
                    return self._wrap(function(*operands))
                function(*operands, out=out.data)
                return out
            if name == "vecdot":  # CuPy's products may load cuBLAS, which the extras do not bring.
                return (inputs[0] * inputs[1]).sum(axis=-1)
        if (name, method) == ("fmax", "reduce") and "initial" in options:
            return np.fmax(inputs[0], options.pop("initial")).max(**options)
        if method == "at":  # NumPy lets it write even to a read-only array.
            raise TypeError(f"numpy.{name}.at cannot write to an array on the device.")
        if out is None:
            return _on_host(getattr(ufunc, method), inputs, options)
        target = np.asarray(out)
        out[...] = _on_host(getattr(ufunc, method), inputs, options | {"out": target})
        return out

    def __array_function__(self, function: Any, types: Any, given: Any, options: Any) -> Any:
        name = function.__name__
        cupy = self._cupy
        if name in FUNCTIONS and isinstance(given[0], Resident):
            return self._wrap(getattr(cupy, name)(given[0].data, *given[1:], **options))
        if name in JOINS:
            arrays = [_array(cupy, each) for each in given[0]]
            return self._wrap(getattr(cupy, name)(arrays, *given[1:], **options))
        match name, given:
            case "asarray", (values,):
                return self._wrap(_array(cupy, values))
            case "where", (condition, *choices) if choices:
                return self._wrap(cupy.where(_array(cupy, condition), *map(self._operand, choices)))
            case "clip", (values, low, high) if not (options or low is None or high is None):
                return np.minimum(np.maximum(values, low), high)
            case "broadcast_arrays", _:
                shape = np.broadcast_shapes(*map(np.shape, given))
                return tuple(np.broadcast_to(each, shape) for each in given)
            case "reshape", (_, shape):
                return self._method("reshape", shape)
            case (("shape" | "ndim" | "size"), (_,)):
                return getattr(self, name)
        return _on_host(function, given, options)


for _name in METHODS:
    setattr(Resident, _name, partialmethod(Resident._method, _name))


def on_device(cupy: Any, value: Any) -> Any:
    """An array or a number as CuPy takes it. What a host array only repeats is sent once."""
    if isinstance(value, Resident):
        return value.data
    if not isinstance(value, np.ndarray):
        return value
    if not value.ndim:
        return value[()]
    distinct = value[tuple(slice(None if step else 1) for step in value.strides)]
    data = cupy.asarray(np.ascontiguousarray(distinct))
    return data if data.size == math.prod(value.shape) else cupy.broadcast_to(data, value.shape)


def _array(cupy: Any, value: Any) -> Any:
    """As `on_device`, where a number will not do."""
    if isinstance(value, Resident) or np.ndim(value):
        return on_device(cupy, value if isinstance(value, Resident) else np.asarray(value))
    return cupy.asarray(np.asarray(value))


def _on_host(function: Callable[..., Any], given: Any, options: dict[str, Any]) -> Any:
    def fetched(value: Any) -> Any:
        if isinstance(value, list | tuple):
            return type(value)(map(fetched, value))
        return frozen(np.asarray(value)) if isinstance(value, Resident) else value

    return function(*fetched(given), **{name: fetched(each) for name, each in options.items()})
