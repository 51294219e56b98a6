"""How the kernels are compiled, cached and given their memory."""

import inspect
import math
import sys
import threading
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.core import event

from fpgpu.arrays import Array
from fpgpu.backends.cpu.lanes import WIDTH


def _private_options(**wanted: bool) -> dict[str, bool]:
    """Those of Numba's undocumented options that this release still has.

    They only save time. Without them the kernels compile more slowly, and give the same numbers.
    """
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return {}
    return {name: value for name, value in wanted.items() if hasattr(CPUTargetOptions, name)}


# Kernels allocate nothing, so they can do without reference counts on their arrays.
_OPTIONS = {"error_model": "numpy", **_private_options(_nrt=False, no_cfunc_wrapper=True)}
_HELPER_OPTIONS = {"forceinline": True, **_OPTIONS, **_private_options(no_cpython_wrapper=True)}


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call."""
    dispatcher = numba.njit(function, **_HELPER_OPTIONS)
    # Numba would compile one copy for each constant that a call passes, such as a plane. This
    # hook is undocumented too, so it is left alone unless it is as we know it.
    resolve = getattr(dispatcher, "get_call_template", None)
    if resolve and list(inspect.signature(resolve).parameters) == ["args", "kws"]:
        dispatcher.get_call_template = lambda args, kws: resolve(
            tuple(map(numba.types.unliteral, args)), kws
        )
    return dispatcher


class _Notice(event.Listener):  # type: ignore[misc]
    """Says that a kernel is compiling, which happens only if the disk cache has no copy."""

    def __init__(self, dispatcher: Any) -> None:
        self._dispatcher = dispatcher

    def on_start(self, started: Any) -> None:
        if started.data["dispatcher"] is self._dispatcher:
            name = self._dispatcher.__name__.replace("_", " ")
            print(f"fpgpu: compiling a CPU kernel for later runs too ({name})...", file=sys.stderr)

    def on_end(self, ended: Any) -> None:
        pass


_FIRST_CALL = threading.Lock()


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile an entry point on first use. Its first argument's float type picks the version."""
    try:
        dispatcher = numba.njit(function, nogil=True, cache=True, **_OPTIONS)
    except RuntimeError:  # Neither the install folder nor the user's cache is writable.
        dispatcher = numba.njit(function, nogil=True, **_OPTIONS)
    ready = set()

    def call(*arguments: Any) -> Any:
        if arguments[0].dtype not in ready:
            with _FIRST_CALL, event.install_listener("numba:compile", _Notice(dispatcher)):
                dispatcher.compile(tuple(map(numba.typeof, arguments)))
            ready.add(arguments[0].dtype)
        return dispatcher(*arguments)

    return call


def plain(values: Array, dtype: Any) -> Array:
    """A contiguous, writable array. Any other kind would compile the kernel once more."""
    values = np.ascontiguousarray(values, dtype)
    return values if values.flags.writeable else values.copy()


def workspace(shape: tuple[int, ...], dtype: Any) -> Array:
    """Zeros shaped (*shape, WIDTH), aligned so that no vector straddles a cache line."""
    size = math.prod(shape) * WIDTH
    raw = np.zeros(size + WIDTH, dtype)
    skip = -raw.__array_interface__["data"][0] % 64 // raw.itemsize
    return raw[skip : skip + size].reshape(*shape, WIDTH)
