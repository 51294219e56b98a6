"""Connect CuPy to the device, and set and read the device's state."""

import contextlib
import ctypes
import importlib
import importlib.util
import os
import re
import shutil
import sys
import time
import traceback
from collections import Counter
from functools import cache

from tests.ptx_device import translation

_API = "cupy_backends.cuda.api"
# By module: the function of runtime.c that takes the place of each of CuPy's wrappers
_REPLACEMENTS = {
    "driver": {
        "one": ["ctxGetCurrent"],
        "nothing": ["moduleUnload"],
        "set_attribute": ["funcSetAttribute"],
        "launch": ["launchKernel"],
    },
    "runtime": {
        "zero": ["getDevice", "pointerGetMemoryType", "streamIsCapturing"],
        "one": [
            *("getDeviceCount", "eventCreateWithFlags"),
            *("streamCreateWithPriority", "streamCreateWithFlags"),
        ],
        "version": ["driverGetVersion", "runtimeGetVersion"],
        "attribute": ["deviceGetAttribute"],
        "device_memory": ["malloc"],
        "free_device_memory": ["free"],
        "host_memory": ["hostAlloc"],
        "free_host_memory": ["freeHost"],
        "success": ["eventQuery"],
        "nothing": [
            *("setDevice", "_ensure_context", "eventRecord", "eventDestroy"),
            *("streamWaitEvent", "streamDestroy"),
        ],
        "fill": ["memset", "memsetAsync"],
        "wait_for_device": ["deviceSynchronize", "streamSynchronize", "eventSynchronize"],
        "copy": ["memcpy", "memcpyAsync"],
    },
}
_SETTINGS = {"memory": 8 * 2**30, "shared_limit": 99 * 1024, "capability": 86, "checks": True}
_COUNTS = ("launches", "waits", "uploads", "uploaded", "downloads", "downloaded")
_NO_TAPE, _RECORDING, _REPLAYING = range(3)
_OUT_OF_MEMORY = 2  # CUDA's error codes
NO_DRIVER = 35


class DeviceFault(AssertionError):
    """A kernel or a copy has done what is undefined on a card."""


class Card(ctypes.Structure):
    """The device's settings and counts. What is `uploaded` and `downloaded` is in bytes.

    Attributes
    ----------
    status
        The error that CUDA gives when it is asked for its devices, or 0.
    kernels, shapes
        By name, how often each kernel was launched, and its last numbers of blocks and threads.
    faults
        All that were raised, in case the code under test has caught one.
    """

    _fields_ = (
        *((name, ctypes.c_uint64) for name in ("memory", "in_use", "peak", "shared_limit")),
        *((name, ctypes.c_uint64) for name in ("capability", "checks", "_tape_mode", *_COUNTS)),
        ("_copying", ctypes.c_double),
        *((name, ctypes.py_object) for name in ("_on_launch", "_on_fault", "_on_full")),
    )

    def reset(self, **settings):
        """A working card with these settings, and no counts."""
        self.status = 0
        self.faults = []
        for name, value in (_SETTINGS | settings).items():
            setattr(self, name, value)
        self.clear()

    def clear(self):
        """Count from zero."""
        self.kernels = Counter()
        self.shapes = {}
        self.peak = self.in_use
        for name in _COUNTS:
            setattr(self, name, 0)

    def taped(self, call):
        """A function that repeats `call` on a device that takes no time, and gives the seconds."""
        self._with_tape(_RECORDING, call)
        return lambda: self._with_tape(_REPLAYING, call)

    def _with_tape(self, mode, call):
        self.clear()
        self._tape_mode = mode
        self._copying = 0
        _runtime().rewind_tape()
        try:
            began = time.perf_counter()
            call()
            seconds = time.perf_counter() - began - self._copying
        finally:
            self._tape_mode = _NO_TAPE
        assert _runtime().tape_has_ended(), "The call has not downloaded all that it did before."
        return seconds

    def _launched(self, symbol, blocks, threads):
        name = _plain_name(symbol)
        self.kernels[name] += 1
        self.shapes[name] = (blocks, threads)

    def _faulted(self, what, symbol):
        self.faults.append(f"{what} in {_plain_name(symbol)}")
        raise DeviceFault(self.faults[-1])

    def _device_count(self):
        if self.status:
            raise _cuda_error(self.status)
        return 1

    def _properties(self, _):
        major, minor = divmod(self.capability, 10)
        return {"name": b"PTX on the CPU", "major": major, "minor": minor} | {
            "totalGlobalMem": self.memory
        }


def _plain_name(symbol):
    mangled = re.match(r"_Z(\d+)", symbol)
    return symbol[mangled.end() :][: int(mangled[1])] if mangled else symbol


def _cuda_error(status):
    return sys.modules[f"{_API}.runtime"].CUDARuntimeError(status)


def _out_of_memory():
    raise _cuda_error(_OUT_OF_MEMORY)


def obstacle():
    """Why the device cannot run here, or None."""
    if sys.platform != "linux" or not shutil.which("gcc"):
        return "the test device needs Linux and gcc"
    if not importlib.util.find_spec("cupy"):
        return "the test device needs CuPy, which comes with the dev extra"
    return None


@cache
def _runtime():
    text = "".join(each.read_text() for each in sorted(translation.HERE.glob("*.c")))
    return translation.built(text, lambda: '#include "runtime.c"', "-O2", ctypes.RTLD_GLOBAL)


_modules = []


@ctypes.PYFUNCTYPE(ctypes.c_long, ctypes.py_object)
def _load_module(image):
    _modules.append(image.decode().rstrip("\0"))
    return len(_modules)


@ctypes.PYFUNCTYPE(ctypes.c_long, ctypes.c_long, ctypes.py_object)
def _get_function(module, name):
    try:
        return translation.kernel_address(_modules[module - 1], name)
    except Exception:  # No exception can pass through C, and a null kernel would crash unexplained.
        with contextlib.suppress(OSError):
            (translation.CACHE / "failure.txt").write_text(traceback.format_exc())
        traceback.print_exc(file=sys.__stderr__)
        os._exit(70)


@cache
def connect():
    """The card. This changes CuPy for the whole process, and must come before its import.

    CuPy's compiled modules call CUDA through tables of capsules, which they read when they load.
    """
    assert "cupy" not in sys.modules, "CuPy is loaded already."
    os.environ["CUPY_COMPILE_WITH_PTX"] = "1"
    os.environ["CUPY_ACCELERATORS"] = ""
    os.environ["CUPY_CACHE_DIR"] = str(translation.CACHE / "cupy")
    library = _runtime()
    card = Card.in_dll(library, "card")
    card._on_launch = card._launched
    card._on_fault = card._faulted
    card._on_full = _out_of_memory
    card.reset()

    signature = ctypes.PYFUNCTYPE(ctypes.c_int, ctypes.py_object, ctypes.c_void_p)
    repoint = signature(("PyCapsule_SetPointer", ctypes.pythonapi))
    in_python = {"moduleLoadData": _load_module, "moduleGetFunction": _get_function}
    for name, replacements in _REPLACEMENTS.items():
        capsules = importlib.import_module(f"{_API}.{name}").__pyx_capi__
        functions = {
            each: library[ours] for ours, theirs in replacements.items() for each in theirs
        }
        for wrapper, function in (functions | in_python).items():
            if wrapper in functions or name == "driver":
                repoint(capsules[wrapper], ctypes.cast(function, ctypes.c_void_p))

    # Python code finds these by name.
    runtime = sys.modules[f"{_API}.runtime"]
    runtime.getDeviceCount = card._device_count
    runtime.getDevice = library.zero
    runtime.runtimeGetVersion = runtime.driverGetVersion = library.version
    runtime.deviceGetAttribute = lambda which, _: library.attribute(which)
    runtime.getDeviceProperties = card._properties
    runtime.memGetInfo = lambda: (max(card.memory - card.in_use, 0), card.memory)
    return card
