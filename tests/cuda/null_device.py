"""The real CuPy on a device that does nothing. It changes CuPy for good: use a process of its own.

A call runs twice. On the stand-in it gets true numbers, and all that comes to the host is taped.
Then it runs on CuPy itself, whose launches return at once and whose downloads play the tape. So
the host takes its true branches, and CuPy's own checks, dispatch and compiler all run. A download
that CuPy makes unasked, or in another type, leaves the tape and is an error.
"""

import contextlib
import ctypes
import importlib
import subprocess
import sys
import tempfile
import time
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

from fpgpu import backends
from fpgpu.backends.cuda import device
from tests.cuda import stand_in

# By module: the function of null_device.c that takes the place of each of CuPy's wrappers
_REPLACEMENTS = {
    "driver": {
        "one": ["moduleLoadData", "moduleGetFunction", "ctxGetCurrent"],
        "nothing": ["moduleUnload", "funcSetAttribute"],
        "launch": ["launchKernel"],
    },
    "runtime": {
        "zero": ["getDevice", "pointerGetMemoryType", "streamIsCapturing"],
        "one": ["getDeviceCount", "eventCreateWithFlags", "streamCreateWithPriority"],
        "version": ["driverGetVersion", "runtimeGetVersion"],
        "attribute": ["deviceGetAttribute"],
        "device_memory": ["malloc"],
        "host_memory": ["hostAlloc"],
        "success": ["eventQuery"],
        "nothing": [
            *("setDevice", "free", "freeHost", "eventRecord", "eventDestroy", "_ensure_context"),
            *("streamWaitEvent", "streamDestroy"),
        ],
        "launch": ["memset", "memsetAsync"],
        "waiting": ["deviceSynchronize", "streamSynchronize", "eventSynchronize"],
        "copy": ["memcpy", "memcpyAsync"],
    },
}


class Counts(NamedTuple):
    """As in null_device.c. What is uploaded and downloaded is in bytes."""

    launches: int
    waits: int
    uploaded: int
    downloads: int
    downloaded: int
    off_tape: int


@cache
def _library():
    with tempfile.TemporaryDirectory() as folder:
        source, built = Path(__file__).with_suffix(".c"), Path(folder, "null_device.so")
        subprocess.run(["gcc", "-O2", "-shared", "-fPIC", source, "-o", built], check=True)
        return ctypes.CDLL(str(built))


def _counters():
    return (ctypes.c_longlong * len(Counts._fields)).in_dll(_library(), "counts")


@cache
def _connect():
    """CuPy's modules call CUDA through tables of capsules, which they read when they load."""
    assert "cupy" not in sys.modules, "CuPy is loaded already."
    signature = ctypes.PYFUNCTYPE(ctypes.c_int, ctypes.py_object, ctypes.c_void_p)
    repoint = signature(("PyCapsule_SetPointer", ctypes.pythonapi))
    for name, replacements in _REPLACEMENTS.items():
        module = importlib.import_module(f"cupy_backends.cuda.api.{name}")
        for ours, theirs in replacements.items():
            for wrapper in theirs:
                repoint(
                    module.__pyx_capi__[wrapper], ctypes.cast(_library()[ours], ctypes.c_void_p)
                )
    # CuPy's Python code calls these by name.
    runtime = sys.modules["cupy_backends.cuda.api.runtime"]
    runtime.getDeviceCount, runtime.getDevice = lambda: 1, lambda: 0
    runtime.runtimeGetVersion = runtime.driverGetVersion = _library().version
    runtime.deviceGetAttribute = lambda which, _: _library().attribute(which)
    import cupy
    import cupyx  # noqa: F401  It must be loaded while `cupy` is the real one.
    from cupy.cuda import cub

    def reduction(x, op, reduce_axis, out_axis, out=None, keepdims=False, size=0):
        """CUB's reductions come compiled, with a CUDA runtime of their own."""
        _counters()[0] += 1
        sizes = [n if axis in out_axis else 1 for axis, n in enumerate(x.shape)]
        shape = sizes if keepdims else [sizes[axis] for axis in out_axis]
        return cupy.empty(
            shape, "int32" if op in (cub.CUPY_CUB_ARGMIN, cub.CUPY_CUB_ARGMAX) else x.dtype
        )

    def scan(x, op):
        _counters()[0] += 1
        return x

    cub.device_reduce = cub.device_segmented_reduce = reduction
    cub.device_scan = scan
    load = partial(backends.load, "cupy")
    device.driver_is_installed = lambda: True
    _play(load, _tape(load, warm=False)[1])


def _tape(call, warm=True, patches=contextlib.nullcontext):
    with pytest.MonkeyPatch.context() as patch:
        card = stand_in.install(patch)
        if warm:
            backends.load("cupy")
        card.tape = []
        with patches():
            return call(), card.tape


def _play(call, tape):
    table = np.array([(each.ctypes.data, each.nbytes) for each in tape] + [(0, 0)], np.int64)
    ctypes.c_void_p.in_dll(_library(), "tape").value = table.ctypes.data
    ctypes.c_longlong.in_dll(_library(), "tape_length").value = len(tape)
    _counters()[:] = [0] * len(Counts._fields)
    began = time.perf_counter()
    result = call()
    seconds, counts = time.perf_counter() - began, Counts(*_counters())
    assert (counts.off_tape, counts.downloads) == (0, len(tape)), f"It left the tape: {counts}"
    return result, counts, seconds


def taped(call, patches=contextlib.nullcontext):
    """A function that runs `call` on the null device, and gives its result, counts and seconds.

    `patches` is a context for the run on the stand-in.
    """
    _connect()
    return partial(_play, call, _tape(call, patches=patches)[1])
