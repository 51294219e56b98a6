"""The results of first passages and of modes."""

from typing import Any

import numpy as np

from fpgpu.arrays import Array, FloatArray, IntArray
from fpgpu.results.base import Field, OnCells, Result


class FirstPassage(Result):
    """Where and how soon a start is absorbed.

    Attributes
    ----------
    probability : ndarray, (*sweep, 2), in the plane (*sweep, 4)
        The chance of leaving through the lower and upper wall of x, then of y.
    lost : ndarray, (*sweep)
        The chance of being killed by the loss first.
    mean_time : ndarray, (*sweep)
        The mean time until any of these. It is infinite if some mass stays away for ever, or for
        too long to have a mean.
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


class Rates(np.ndarray[Any, np.dtype[np.float64]]):
    """An array of relaxation rates that also has the `errors` and `error_estimate` of a result.

    Whatever is made from it is a plain array, for those errors would not be its own.
    """

    errors: dict[str, FloatArray]
    error_estimate: FloatArray | None

    @classmethod
    def of(cls, spectrum: Spectrum) -> "Rates":
        """The rates of a spectrum, with its errors."""
        rates = spectrum.rates.view(cls)
        rates.errors = spectrum.errors
        rates.error_estimate = spectrum.error_estimate
        return rates

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()] if return_scalar else np.asarray(array)

    def __getitem__(self, index: Any) -> Any:
        return np.asarray(self)[index]

    def __reduce_ex__(self, protocol: Any) -> Any:
        return np.asarray(self).__reduce_ex__(protocol)

    def __repr__(self) -> str:
        return repr(np.asarray(self))


class Modes(OnCells):
    """The slowest modes of a problem, as `modes` gives them.

    Mode k decays as exp(−(rate + i·frequency) t). A start has ∫ observable·u dx of it, and so the
    integral of observable j times density k is 1 for j = k, and otherwise 0.

    Attributes
    ----------
    rates, frequencies : ndarray, (*sweep, count)
        The slowest comes first. A mode that turns is followed by its complex conjugate, and one
        that grows has a negative rate.
    x, edges : ndarray
        The centres and the edges of the cells.
    """

    rates = Field[FloatArray]()
    frequencies = Field[FloatArray]()

    @property
    def density(self) -> Array:
        """The right eigenfunctions, (*sweep, count, x), scaled so that ∫ |density| dx = 1.

        They are complex if any mode turns, and otherwise real.
        """
        return self._complex("density")

    @property
    def observable(self) -> Array:
        """The left eigenfunctions, alike. Their errors are measured where the densities lie."""
        return self._complex("observable")

    def _complex(self, name: str) -> Array:
        if not np.nan_to_num(self.frequencies).any():
            return self._shaped(name)
        return self._shaped(name) + 1j * self._shaped(f"{name}_imag")
