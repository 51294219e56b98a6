"""The results that hold a few numbers for each member, and no density."""

from fpgpu.arrays import FloatArray, IntArray
from fpgpu.results.base import Field, Result


class FirstPassage(Result):
    """Where and how soon a start is absorbed.

    Attributes
    ----------
    probability : ndarray, (*sweep, 2), in the plane (*sweep, 4)
        The chance of leaving through the lower and upper wall of x, then of y.
    lost : ndarray, (*sweep)
        The chance of being killed by the loss first.
    mean_time : ndarray, (*sweep)
        The mean time until any of these.
    cycles, direct : ndarray, (*sweep)
        As in `Solution`.
    """

    probability = Field[FloatArray]()
    lost = Field[FloatArray]()
    mean_time = Field[FloatArray]()
    cycles = Field[IntArray]()
    direct = Field[IntArray]()


class Spectrum(Result):
    """Relaxation rates, as `load` reads them from a batch's file.

    Attributes
    ----------
    rates : ndarray, (*sweep, count)
    """

    rates = Field[FloatArray]()
