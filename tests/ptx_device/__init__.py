"""A CUDA device on the CPU, for tests.

The real CuPy compiles each kernel with the real NVRTC, its own kernels too. The PTX is translated
to C and run, with checks of bounds and races. Launches, waits and copies are counted.

What it cannot show: speed, the step from PTX to machine code, a driver, streams that overlap, and
CUB, whose reductions come compiled. CuPy is told to use its own in their place.
"""

from tests.ptx_device.card import NO_DRIVER, Card, DeviceFault, connect, obstacle

__all__ = ["NO_DRIVER", "Card", "DeviceFault", "connect", "obstacle"]
