"""Build CUDA source against emulator.h, and launch it with a real device's limits."""

import ctypes
import hashlib
import os
import platform
import re
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from filelock import FileLock

HEADER = Path(__file__).with_name("emulator.h")
CACHE = Path(__file__).parents[2] / "build" / "emulator"
MOST_THREADS, MOST_BLOCKS = 1024, 2**31 - 1
DEFAULT_SHARED_BYTES = 48 * 1024
FAULTS = {
    1: "threads of one block or warp wait at different places",
    2: "a warp operation has a partial mask",
    3: "a write went past the end of shared memory",
}


class LaunchError(RuntimeError):
    """A device would have refused this launch, or hung or faulted in it."""


def build(source, names, sanitizer=None):
    """The named template instances, as `Kernel`s by name."""
    exports = "".join(f"\nEXPORT_KERNEL({number}, {name})" for number, name in enumerate(names))
    text = f"{HEADER.read_text()}\n{source}{exports}\n"
    flags = ["-std=c++17", "-O1", "-shared", "-fPIC", "-fno-strict-aliasing", "-fvisibility=hidden"]
    flags += ["-fcf-protection=none"] * (platform.machine() == "x86_64")
    flags += ["-g", f"-fsanitize={sanitizer}"] if sanitizer else []
    library = CACHE / f"{hashlib.sha256((text + repr(flags)).encode()).hexdigest()[:20]}.so"
    CACHE.mkdir(parents=True, exist_ok=True)
    with FileLock(f"{library}.lock"), tempfile.TemporaryDirectory(dir=CACHE) as folder:
        if not library.exists():
            draft = Path(folder, "draft.so")
            environment = {
                name: value for name, value in os.environ.items() if name != "LD_PRELOAD"
            }
            command = ["g++", *flags, "-xc++", "-", "-o", draft]
            subprocess.run(command, input=text.encode(), env=environment, check=True)
            draft.replace(library)
    loaded = ctypes.CDLL(str(library))
    return {
        name: Kernel(loaded, number, name, _thread_limit(source, name))
        for number, name in enumerate(names)
    }


def _thread_limit(source, name):
    """A kernel with launch bounds has its block size as the last template argument."""
    bounded = re.search(rf"__launch_bounds__\(LANES, 1\)\s+{name.partition('<')[0]}\(", source)
    return int(re.findall(r"\d+", name)[-1]) if bounded else MOST_THREADS


class Kernel:
    """Takes NumPy arrays for pointers, and NumPy scalars for values and structs."""

    def __init__(self, library, number, name, thread_limit):
        self.name, self._thread_limit = name, thread_limit
        self._launch = library[f"launch_{number}"]
        text = ctypes.create_string_buffer(1024)
        library[f"describe_{number}"](text)
        self.signature = text.value.decode().split()

    def __call__(
        self, blocks, threads, arguments, shared=0, shared_limit=DEFAULT_SHARED_BYTES, order=0
    ):
        if not (1 <= blocks <= MOST_BLOCKS and 1 <= threads <= self._thread_limit):
            raise LaunchError(f"{self.name}: invalid configuration of {blocks} × {threads} threads")
        if not 0 <= shared <= shared_limit:
            raise LaunchError(f"{self.name}: {shared} bytes of shared memory, over {shared_limit}")
        given = [
            ("*" if isinstance(each, np.ndarray) else "=") + each.dtype.str[1:]
            for each in arguments
        ]
        if given != self.signature:
            raise TypeError(f"{self.name} takes {self.signature}, and got {given}")
        if not all(each.flags.c_contiguous for each in arguments):
            raise TypeError(f"{self.name} got a strided array")
        boxes = [
            np.array(each.ctypes.data if isinstance(each, np.ndarray) else each)
            for each in arguments
        ]
        pointers = (ctypes.c_void_p * len(boxes))(*(box.ctypes.data for box in boxes))
        if fault := self._launch(pointers, blocks, threads, ctypes.c_size_t(shared), order):
            raise LaunchError(f"{self.name}: {FAULTS[fault]}")
