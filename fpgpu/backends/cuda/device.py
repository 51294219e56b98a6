"""Find out whether a CUDA device works, and if not, what is missing."""

import ctypes
import sys
from functools import cache
from typing import Any

import numpy as np

from fpgpu.backends.base import Backend, Unavailable

_INSTALL = "In the fpgpu folder run: pip install '.[cuda12]', which also works on CUDA 13 drivers."
_OLDEST_CARDS = {12: 50, 13: 75}  # Derived: by version of NVRTC, the least compute capability
_NO_DEVICE = 100  # CUDA's error codes
_OLD_DRIVER = 35
_NOT_INITIALISED = 3


@cache
def driver_is_installed() -> bool:
    """Whether NVIDIA's driver library loads. This is far quicker than importing CuPy."""
    try:
        ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    except OSError:
        return False
    return True


def open_backend() -> Backend:
    """The backend on CuPy's current device, or `Unavailable`."""
    try:
        import cupy
    except Exception as error:  # A broken install can fail in any way.
        if isinstance(error, ModuleNotFoundError) and error.name == "cupy":
            raise Unavailable("CuPy is not installed.", _INSTALL) from None
        raise Unavailable(f"CuPy cannot be loaded ({error}).", _INSTALL, unexpected=True) from error

    runtime = cupy.cuda.runtime
    try:
        runtime.getDeviceCount()
    except runtime.CUDARuntimeError as error:
        if error.status == _NO_DEVICE:
            remedy = (
                "Check that nvidia-smi lists one, and that CUDA_VISIBLE_DEVICES does not hide it."
            )
            raise Unavailable("No CUDA device was found.", remedy) from None
        if not driver_is_installed():
            remedy = (
                "On a machine with an NVIDIA card, install its driver and check with nvidia-smi."
            )
            raise Unavailable("No CUDA driver was found.", remedy) from None
        if error.status == _NOT_INITIALISED:
            raise Unavailable(
                "CUDA cannot start, as happens in a process that was forked after using it.",
                "Start workers with multiprocessing.get_context('spawn').",
                unexpected=True,
            ) from None
        cause = "is too old for this CuPy" if error.status == _OLD_DRIVER else f"failed ({error})"
        remedy = "Update the driver, or install the extra cuda12 in place of cuda13."
        raise Unavailable(f"The CUDA driver {cause}.", remedy, unexpected=True) from None
    try:
        return _tested_backend(cupy, cupy.cuda.Device().id)
    except Exception as error:  # Compiling, loading and launching each have their own errors.
        _refuse_old_card(cupy)
        cause = f"The CUDA device cannot run fpgpu's kernels ({type(error).__name__}: {error})."
        raise Unavailable(cause, f"If NVRTC is missing: {_INSTALL}", unexpected=True) from error


def _refuse_old_card(cupy: Any) -> None:
    """A new driver still serves cards for which its own version of NVRTC cannot compile."""
    try:
        version = cupy.cuda.nvrtc.getVersion()[0]
        properties = _properties()
    except Exception:  # Then the fault lies deeper.
        return
    capability = 10 * properties["major"] + properties["minor"]
    oldest = _OLDEST_CARDS[min(max(version, min(_OLDEST_CARDS)), max(_OLDEST_CARDS))]
    if capability >= oldest:
        return
    cause = f"The card is sm_{capability}, and CUDA {version} compiles only for sm_{oldest} and up."
    remedy = "Use backend='numba'."
    if capability >= min(_OLDEST_CARDS.values()):
        remedy = f"Run: pip uninstall cupy-cuda{version}x nvidia-cuda-nvrtc. {_INSTALL}"
    raise Unavailable(cause, remedy, unexpected=True) from None


@cache
def _tested_backend(cupy: Any, device: int) -> Backend:
    """Modules compile lazily, so only a launch with a known answer shows that a device works."""
    from fpgpu.backends.cuda.backend import CupyBackend
    from fpgpu.backends.cuda.kernels import CudaKernels
    from fpgpu.backends.cuda.modules import Modules
    from fpgpu.flux.generator import Generator

    modules = Modules(cupy)
    kernels = CudaKernels(cupy, modules, np.dtype(float))
    ones = kernels.upload(np.ones((1, 7)))
    x = kernels.download(kernels.tridiagonal(Generator((ones,), (ones,), 2 * ones))(ones))
    if not np.allclose(x, 0.5):
        raise ArithmeticError("a test solve gave a wrong answer")
    return CupyBackend(cupy, modules)


def device_name() -> str:
    """The name of CuPy's current device."""
    return str(_properties()["name"].decode())


def describe_device() -> str:
    """What a bug report should say of the device and its software."""
    import cupy

    properties = _properties()
    driver = cupy.cuda.runtime.driverGetVersion()
    return (
        f"{device_name()} (sm_{properties['major']}{properties['minor']}, "
        f"{properties['totalGlobalMem'] / 2**30:.0f} GiB, CUDA driver "
        f"{driver // 1000}.{driver % 1000 // 10}, CuPy {cupy.__version__})"
    )


def _properties() -> Any:
    import cupy

    return cupy.cuda.runtime.getDeviceProperties(cupy.cuda.Device().id)
