"""A strict stand-in for CuPy, whose kernels run on the emulator.

It has only what the backend uses, so any other name or keyword fails here. A test then checks
all that it has against the real package. Like CuPy, it will not mix host and device arrays.
"""

import operator
import sys
import types
from collections import Counter

import numpy as np

from fpgpu.backends.cuda import device
from tests.cuda import emulator


class OutOfMemoryError(MemoryError):
    pass


class CUDARuntimeError(RuntimeError):
    def __init__(self, status):
        super().__init__(f"CUDA error {status}")
        self.status = status


class CUDADriverError(CUDARuntimeError):
    pass


class Card:
    """The pretend device's settings, and counts of what has been asked of it."""

    def __init__(
        self, order=0, sanitizer=None, largest_array=2**40, shared_limit=99 * 1024, edit=str
    ):
        self.order, self.sanitizer, self.edit = order, sanitizer, edit
        self.largest_array, self.shared_limit = largest_array, shared_limit
        self.error = None  # What asking for the device count raises
        self.events = Counter()


card = Card()


def _data(value):
    if isinstance(value, ndarray):
        return value._data
    if isinstance(value, int | float | np.generic):
        return value
    raise TypeError(f"Unsupported type {type(value)}")


def _index(key):
    parts = key if isinstance(key, tuple) else (key,)
    return tuple(
        part if part is None or part is ... or isinstance(part, slice) else _data(part)
        for part in parts
    )


def _new(values):
    """A fresh allocation. Reductions stay on the device too, as arrays with no axis."""
    values = np.asarray(values, order="C")
    if values.nbytes > card.largest_array:
        raise OutOfMemoryError(f"Out of memory allocating {values.nbytes} bytes")
    return ndarray(values)


class ndarray:
    __array_ufunc__ = None

    def __init__(self, data):
        self._data = data

    shape = property(lambda self: self._data.shape)
    dtype = property(lambda self: self._data.dtype)
    ndim = property(lambda self: self._data.ndim)
    size = property(lambda self: self._data.size)
    flags = property(lambda self: self._data.flags)
    strides = property(lambda self: self._data.strides)
    data = property(lambda self: types.SimpleNamespace(ptr=self._data.ctypes.data))
    T = property(lambda self: ndarray(self._data.T))

    def __array__(self, *arguments, **options):
        raise TypeError("Implicit conversion to a NumPy array is not allowed")

    def __len__(self):
        return len(self._data)

    def __bool__(self):
        card.events["wait"] += 1
        return bool(self._data)

    def __float__(self):
        card.events["wait"] += 1
        return float(self._data)

    def __getitem__(self, key):
        return ndarray(np.asarray(self._data[_index(key)]))

    def __setitem__(self, key, value):
        self._data[_index(key)] = _data(value)

    def __neg__(self):
        return _new(-self._data)

    def __invert__(self):
        return _new(~self._data)

    def sum(self, axis=None, keepdims=False):
        return _new(self._data.sum(axis=axis, keepdims=keepdims))

    def max(self, axis=None, keepdims=False):
        return _new(self._data.max(axis=axis, keepdims=keepdims))

    def any(self):
        return _new(self._data.any())

    def astype(self, dtype):
        return _new(self._data.astype(dtype))

    def copy(self, order="C"):
        return ndarray(self._data.copy(order))

    def reshape(self, *shape):
        return ndarray(self._data.reshape(*shape))

    def ravel(self):
        return ndarray(self._data.ravel())


def _define_operator(name):
    def in_place(self, other):
        getattr(operator, f"__i{name}__")(self._data, _data(other))
        return self

    function = getattr(operator, f"__{name}__")
    setattr(ndarray, f"__{name}__", lambda self, other: _new(function(self._data, _data(other))))
    if hasattr(operator, f"__i{name}__"):
        setattr(
            ndarray, f"__r{name}__", lambda self, other: _new(function(_data(other), self._data))
        )
        setattr(ndarray, f"__i{name}__", in_place)


for _name in ("add", "sub", "mul", "truediv", "and", "or", "lt", "le", "gt", "ge"):
    _define_operator(_name)


def asarray(a):
    if isinstance(a, ndarray):
        return a
    card.events["upload"] += 1
    return _new(np.array(a))


def asnumpy(a):
    card.events["download"] += 1
    return _data(a).copy()


def empty(shape, dtype=float):
    return full(shape, np.nan, dtype)


def zeros(shape, dtype=float):
    return full(shape, 0, dtype)


def full(shape, fill_value, dtype=None):
    return _new(np.full(shape, _data(fill_value), dtype))


def zeros_like(a):
    return ndarray(np.zeros_like(_data(a)))


def where(condition, x, y):
    return _new(np.where(condition._data, _data(x), _data(y)))


def cumsum(a, axis=None):
    return _new(np.cumsum(a._data, axis=axis))


def _ufunc(function):
    def apply(*operands, out=None):
        result = function(*map(_data, operands), out=None if out is None else out._data)
        return _new(result) if out is None else out

    return apply


def _launch_argument(value):
    """CuPy passes a Python int as long long, a float as double, and a host struct by value."""
    if isinstance(value, np.ndarray) and value.size == 1:
        return value.flat[0]
    return value._data if isinstance(value, ndarray) else np.array(_data(value))[()]


class RawKernel:
    __slots__ = ("_kernel", "_shared_limit")

    def __init__(self, kernel):
        self._kernel, self._shared_limit = kernel, emulator.DEFAULT_SHARED_BYTES

    @property
    def max_dynamic_shared_size_bytes(self):
        return self._shared_limit

    @max_dynamic_shared_size_bytes.setter
    def max_dynamic_shared_size_bytes(self, size):
        if size > card.shared_limit:
            raise CUDADriverError(1)
        self._shared_limit = size

    def __call__(self, grid, block, args, *, shared_mem=0):
        (blocks,), (threads,) = grid, block
        values = list(map(_launch_argument, args))
        card.events[self._kernel.name.partition("<")[0]] += 1
        self._kernel(blocks, threads, values, shared_mem, self._shared_limit, card.order)


class RawModule:
    def __init__(self, *, code, options=(), name_expressions=None):
        if not isinstance(options, tuple):
            raise TypeError("options must be a tuple")
        self._code, self._names, self._kernels = code, name_expressions, None

    def get_function(self, name):
        if self._kernels is None:
            self._kernels = emulator.build(card.edit(self._code), self._names, card.sanitizer)
        return RawKernel(self._kernels[name])


class Device:
    id = 0
    attributes = property(lambda self: {"MaxSharedMemoryPerBlockOptin": card.shared_limit})

    def synchronize(self):
        card.events["wait"] += 1


def getDeviceCount():
    if card.error:
        raise card.error
    return 1


def getDeviceProperties(device):
    return {"name": b"emulated device"}


def _module(name, *members, **more):
    module = types.ModuleType(name)
    vars(module).update({member.__name__: member for member in members}, **more)
    return module


def make_cupy():
    cuda = _module(
        "cupy.cuda",
        Device,
        runtime=_module("runtime", getDeviceCount, getDeviceProperties, CUDARuntimeError),
        driver=_module("driver", CUDADriverError),
        memory=_module("memory", OutOfMemoryError),
    )
    return _module(
        "cupy",
        *(
            ndarray,
            RawKernel,
            RawModule,
            asarray,
            asnumpy,
            empty,
            zeros,
            full,
            zeros_like,
            where,
            cumsum,
        ),
        **{
            name: _ufunc(getattr(np, name))
            for name in ("abs", "exp", "expm1", "maximum", "minimum")
        },
        cuda=cuda,
    )


def install(monkeypatch, **settings):
    """Make `import cupy` give the stand-in, and return its card."""
    monkeypatch.setattr(sys.modules[__name__], "card", Card(**settings))
    monkeypatch.setitem(sys.modules, "cupy", make_cupy())
    monkeypatch.setattr(device, "driver_is_installed", lambda: True)
    return card
