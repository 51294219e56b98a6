"""Choosing a backend. Each is imported only when it is asked for."""

import os
from functools import cache

from fpgpu import checks
from fpgpu.backends.base import Backend, Unavailable
from fpgpu.errors import warn
from fpgpu.imports import FIRST_USE

NAMES = ("cupy", "numba", "numpy")


def load(name: str) -> Backend:
    """The backend called `name`, or `Unavailable`."""
    if name == "cupy":
        from fpgpu.backends.cuda.device import open_backend

        return open_backend()
    if name == "numba":
        try:
            with FIRST_USE:
                from fpgpu.backends.cpu.backend import NumbaBackend
        except (ImportError, OSError, RuntimeError) as error:
            raise Unavailable(
                f"Numba cannot be loaded ({error}).",
                "Run: pip install --force-reinstall numba",
                unexpected=True,
            ) from error
        return NumbaBackend()
    return Backend()


def check_name(name: object) -> str:
    """One of NAMES or "auto", which defers to FPGPU_BACKEND if that is set."""
    options = ("auto", *NAMES)
    chosen = checks.choice("backend", name, options)
    if chosen == "auto":
        return checks.choice("FPGPU_BACKEND", os.environ.get("FPGPU_BACKEND") or "auto", options)
    return chosen


def on_device() -> Backend | None:
    """The CUDA backend, if it works."""
    return load("cupy") if works("cupy") else None


def on_cpu() -> Backend:
    """Numba, unless it is broken."""
    return load("numba" if works("numba") else "numpy")


@cache  # Probing a device is slow, and a broken one should be reported once.
def works(name: str) -> bool:
    """Whether a backend loads. It warns if one does not that the user would count on."""
    try:
        load(name)
    except Unavailable as error:
        if error.unexpected:
            warn(f"fpgpu is not using {name}. {error}", RuntimeWarning)
        return False
    return True
