"""A strict stand-in for CuPy, whose kernels run on the emulator.

It has only what the backend uses, so any other name or keyword fails here. A test then checks
all that it has against the real package. Like CuPy, it will not mix host and device arrays.
"""

import operator
import sys
import types
import weakref
from collections import Counter

import numpy as np

from fpgpu.backends.cuda import device, resident
from tests.cuda import emulator


class OutOfMemoryError(MemoryError):
    pass


class CUDARuntimeError(RuntimeError):
    def __init__(self, status):
        RuntimeError.__init__(self, f"CUDA error {status}")
        self.status = status


class CUDADriverError(RuntimeError):
    __init__ = CUDARuntimeError.__init__


class Card:
    """The pretend device's settings, and counts of what has been asked of it."""

    def __init__(self, order=0, sanitizer=None, memory=2**40, shared_limit=99 * 1024, edit=str):
        self.order, self.sanitizer, self.edit = order, sanitizer, edit
        self.free, self.shared_limit = memory, shared_limit
        self.error = None  # What asking for the device count raises
        self.events = Counter()
        self.tape = None  # If a list, it gets all that comes to the host.

    def release(self, size):
        self.free += size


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
    if values.nbytes > card.free:
        raise OutOfMemoryError(f"Out of memory allocating {values.nbytes} bytes")
    card.free -= values.nbytes
    weakref.finalize(values if values.base is None else values.base, card.release, values.nbytes)
    return ndarray(values)


def _computed(values):
    """The result of one of CuPy's own kernels. They are compiled to flush subnormal singles."""
    card.events["launch"] += 1
    values = np.array(values, order="C")
    if values.dtype == np.float32:
        values[np.abs(values) < np.finfo(np.float32).tiny] = 0
    return _new(values)


def _written(target):
    card.events["launch"] += 1
    return target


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
        return bool(self.get())

    def __float__(self):
        return float(self.get())

    def get(self, stream=None, out=None, blocking=True):
        card.events.update(download=1, downloaded=self._data.nbytes, wait=blocking)
        values = np.array(self._data, order="C")
        if card.tape is not None and values.size:
            card.tape.append(values.copy())
        if out is None:
            return values
        assert (out.shape, out.dtype) == (self.shape, self.dtype)
        stream.copies.append((out, values))  # They arrive only if someone waits for them.
        return out

    def __getitem__(self, key):
        return ndarray(np.asarray(self._data[_index(key)]))

    def __setitem__(self, key, value):
        _written(self._data)[_index(key)] = _data(value)

    def __neg__(self):
        return _computed(-self._data)

    def __invert__(self):
        return _computed(~self._data)

    def astype(self, dtype, copy=True):
        return _computed(self._data.astype(dtype)) if copy or dtype != self.dtype else self

    def copy(self, order="C"):
        return _computed(self._data)

    def take(self, indices, axis=None):
        return _computed(self._data.take(indices._data, axis))

    def cumsum(self, axis=None):
        return _computed(self._data.cumsum(axis))

    def sum(self, axis=None, dtype=None, keepdims=False):
        return _computed(self._data.sum(axis, dtype, keepdims=keepdims))

    def reshape(self, *shape):
        return ndarray(self._data.reshape(*shape))

    def ravel(self):
        return ndarray(self._data.ravel())

    def swapaxes(self, axis1, axis2):
        return ndarray(self._data.swapaxes(axis1, axis2))


def _define_reduction(name):
    def reduce(self, axis=None, keepdims=False):
        return _computed(getattr(self._data, name)(axis=axis, keepdims=keepdims))

    setattr(ndarray, name, reduce)


for _name in ("max", "min", "mean", "any", "all", "argmax", "argmin"):
    _define_reduction(_name)


def _define_operator(name):
    def in_place(self, other):
        getattr(operator, f"__i{name}__")(self._data, _data(other))
        return _written(self)

    function = getattr(operator, f"__{name}__")
    setattr(
        ndarray, f"__{name}__", lambda self, other: _computed(function(self._data, _data(other)))
    )
    if hasattr(operator, f"__i{name}__"):
        setattr(
            ndarray,
            f"__r{name}__",
            lambda self, other: _computed(function(_data(other), self._data)),
        )
        setattr(ndarray, f"__i{name}__", in_place)


for _name in ("add", "sub", "mul", "truediv", "and", "or", "lt", "le", "gt", "ge"):
    _define_operator(_name)


def asarray(a):
    if isinstance(a, ndarray):
        return a
    card.events.update(upload=1, uploaded=a.nbytes)
    return _new(np.array(a))


def asnumpy(a):
    return a.get()


def ascontiguousarray(a):
    return a if a._data.flags.c_contiguous else a.copy()


def empty(shape, dtype=float):
    return _new(np.full(shape, np.nan if np.dtype(dtype).kind == "f" else 1, dtype))


def zeros(shape, dtype=float):
    return full(shape, 0, dtype)


def full(shape, fill_value, dtype=None):
    return _computed(np.full(shape, _data(fill_value), dtype))


def zeros_like(a, dtype=None, order="K", shape=None):
    return zeros(a._data.shape if shape is None else shape, dtype or a.dtype)


def broadcast_to(array, shape):
    return ndarray(np.broadcast_to(array._data, shape))


def where(condition, x, y):
    return _computed(np.where(condition._data, _data(x), _data(y)))


def cumsum(a, axis=None):
    return a.cumsum(axis)


def roll(a, shift, axis=None):
    return _computed(np.roll(a._data, shift, axis))


def nan_to_num(x, nan=0.0, posinf=None, neginf=None):
    return _computed(np.nan_to_num(x._data, nan=nan, posinf=posinf, neginf=neginf))


def concatenate(tup, axis=0):
    return _computed(np.concatenate([each._data for each in tup], axis))


def stack(tup, axis=0):
    return _computed(np.stack([each._data for each in tup], axis))


def dstack(tup):
    return _computed(np.dstack([each._data for each in tup]))


def _ufunc(function):
    def apply(*operands, out=None):
        with np.errstate(all="ignore"):
            result = function(*map(_data, operands), out=None if out is None else out._data)
        return _computed(result) if out is None else _written(out)

    return apply


def empty_pinned(shape, dtype=float):
    return empty(shape, dtype)._data.copy()


class Stream:
    def __init__(self, non_blocking=False):
        self.copies = []

    def record(self):
        return object()

    def wait_event(self, event):
        pass

    def synchronize(self):
        card.events["wait"] += 1
        while self.copies:
            np.copyto(*self.copies.pop())


def get_current_stream():
    return Stream()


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
        card.events.update(["launch", self._kernel.name.partition("<")[0]])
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


def getDeviceCount():
    if card.error:
        raise card.error
    return 1


def getDeviceProperties(device):
    return {"name": b"emulated device", "major": 8, "minor": 6, "totalGlobalMem": 2**33}


def driverGetVersion():
    return 12090


def _module(name, *members, **more):
    module = types.ModuleType(name)
    vars(module).update({member.__name__: member for member in members}, **more)
    return module


def make_cupy():
    cuda = _module(
        "cupy.cuda",
        Device,
        Stream,
        get_current_stream,
        runtime=_module(
            "runtime", getDeviceCount, getDeviceProperties, driverGetVersion, CUDARuntimeError
        ),
        driver=_module("driver", CUDADriverError),
        memory=_module("memory", OutOfMemoryError),
    )
    made = ["asarray", "asnumpy", "ascontiguousarray", "empty", "zeros", "full", "where"]
    return _module(
        "cupy",
        *(ndarray, RawKernel, RawModule),
        *(globals()[name] for name in (*made, *resident.FUNCTIONS, *resident.JOINS)),
        **{name: _ufunc(getattr(np, name)) for name in ("abs", *resident.UFUNCS)},
        cuda=cuda,
        __version__="0+stand.in",
    )


def install(monkeypatch, **settings):
    """Make `import cupy` give the stand-in, and return its card."""
    monkeypatch.setattr(sys.modules[__name__], "card", Card(**settings))
    monkeypatch.setitem(sys.modules, "cupy", make_cupy())
    monkeypatch.setitem(sys.modules, "cupyx", _module("cupyx", empty_pinned))
    monkeypatch.setattr(device, "driver_is_installed", lambda: True)
    return card
