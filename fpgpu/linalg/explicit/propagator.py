"""exp(τL) as a series in L itself, which takes one pass over the stencil for each term.

Enclose the spectrum in the ellipse z(w) = ρ (w + q/w) − p, with |w| = 1. Faber's polynomials of it
are Chebyshev's, turned and scaled. With Z = (L + p)/ρ,

    F₀ = m,    F₁ = Z m,    F₂ = Z F₁ − 2q F₀,    F_(k+1) = Z F_k − q F_(k−1),

and f(L) m = Σ c_k F_k, where c_k are the Fourier coefficients of f(z(w)) (Moret and Novati,
Journal of Computational and Applied Mathematics 131, 2001). The terms stay bounded while the
ellipse holds the spectrum. So their size measures the error, and shows when it is too small.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fpgpu.arrays import Array, typed
from fpgpu.flux.banded import Banded
from fpgpu.linalg.explicit.passes import Passes, Recurrence

# Free: each try has this share of the overhang of the ellipse around the whole box of the bounds,
# and that box times this factor. The first touches 0, as the spectrum of a diffusion does.
_TRIES = ((0.0, 1.0), (0.06, 1.0), (0.3, 1.0), (1.0, 1.05), (1.0, 1.5), (1.0, 3.0))
_FIRST_FOR_WAVES = 2  # Measured: the first try that succeeds often where drift rules
_OVERHANG = (3.0, 12.0)  # Free: the range of the e-folds by which terms may exceed their sum
_ROUNDING = 2e-16  # Derived: of a coefficient, as a share of the function's largest value
BEST_PRECISION = 1e-14  # Derived: what that leaves of a sum
_SLACK = 1e3  # Free: the terms may grow so that the error is this many times the precision,
_ALWAYS_ALLOWED = 1e-10  # Free: or this, for those of a point spread out like a wave.
_MOST_TERMS = 4000  # Free: in one window
_BURST = 96  # Free: passes between two looks at the size of the terms


class Diverged(Exception):
    """The terms grow on every ellipse, so the operator has modes that it should not have."""


class Ellipse(NamedTuple):
    """Its centre on the real axis, and its half-axes along that and across it."""

    centre: float
    width: float
    height: float

    @classmethod
    def around(cls, matrix: Banded, attempt: int) -> "Ellipse":
        """For one of the tries."""
        share, factor = _TRIES[attempt]
        half = factor * (float(matrix.depths.max()) + matrix.growth) / 2 + 1e-100
        height = factor * float(matrix.heights.max())
        # Of all ellipses through the corners of the box, this one has the least sum of its axes.
        root = math.sqrt(half ** (2 / 3) + height ** (2 / 3))
        width = half + share * (half ** (2 / 3) * root - half)
        height += math.sqrt(share) * (height ** (2 / 3) * root - height)
        return cls(matrix.growth - half, width, height)

    def terms(self, span: float, digits: float) -> float:
        """About how many one window needs, to gain so many e-folds."""
        turns = span * self.height
        spreading = 2 * span * self.width * digits
        return turns + math.sqrt(spreading) + math.cbrt(turns * digits * digits) + digits / 3

    def windows(self, span: float, precision: float) -> int:
        """Into how many a span is cut. Past 0 the exponential is large, which costs digits."""
        overhang = min(max(math.log(precision / _ROUNDING), _OVERHANG[0]), _OVERHANG[1])
        count = max(math.ceil(span * (self.centre + self.width) / overhang), 1)
        while self.terms(span / count, -math.log(precision)) > _MOST_TERMS:
            count *= 2
        return count


class _Series(NamedTuple):
    """`weights` are the c_k of exp(τz) and of its mean over the window, as (term, 2)."""

    weights: Array
    tails: Array  # Σ |c_j| over j > k, for both
    noise: float
    recurrence: Recurrence


@lru_cache(maxsize=8)
def _series(ellipse: Ellipse, span: float) -> _Series:
    centre, width, height = ellipse
    radius = (width + height) / 2
    q = (width - height) / (width + height)
    count = 2 ** math.ceil(math.log2(1.3 * ellipse.terms(span, 60.0) + 24))
    angles = np.pi * np.arange(count + 1) / count
    # The real part is written so that it keeps its digits near 0.
    z = span * (centre + width - 2 * width * np.sin(angles / 2) ** 2 + 1j * height * np.sin(angles))
    values = np.stack([np.exp(z), np.divide(np.expm1(z), z, out=1 + 0 * z, where=z != 0)], axis=1)
    weights = np.fft.irfft(values.conj(), axis=0)[:count]
    sizes = np.abs(weights).max(axis=1)
    noise = _ROUNDING * float(np.abs(values).mean(axis=0).max()) * math.sqrt(1 + span * height)
    kept = int(np.flatnonzero(sizes > noise)[-1]) + 2
    tails = np.cumsum(sizes[:kept][::-1])[::-1] - sizes[:kept]
    # A source is one more unknown that stays at 1, so each term has F_k(0) of it.
    shift = -centre / radius
    root = np.sqrt(complex(shift * shift / 4 - q))
    at_zero = sum((shift / 2 + sign * root) ** np.arange(kept - 1) for sign in (1, -1))
    supply = np.concatenate([[1.0], typed(at_zero).real[1:]]) / radius
    damping = np.where(np.arange(kept - 1) == 1, 2 * q, q)
    recurrence = Recurrence(1 / radius, shift, damping, supply, weights[1:kept])
    return _Series(weights[:kept], tails, noise, recurrence)


class Advanced(NamedTuple):
    """The values after a span, their integral over it if that was asked for, and their errors."""

    values: Array
    integral: Array | None
    error: Array  # In the L1 norm, for each member, on the host


class Propagator:
    """Advances dx/dt = L x + source. It counts its passes, and keeps the `attempt` that works."""

    def __init__(
        self,
        passes: Passes,
        precision: float,
        attempt: int = 0,
        report: Callable[[], None] = lambda: None,
    ) -> None:
        self.passes = passes
        self.count = 0
        self._precision = max(precision, BEST_PRECISION)
        self._report = report
        matrix = passes.matrix
        has_waves = 2 * matrix.heights.max() > matrix.depths.max()
        self.attempt = max(attempt, _FIRST_FOR_WAVES * bool(has_waves))
        self._ellipse = Ellipse.around(matrix, self.attempt)

    def cost(self, span: float) -> float:
        """About the passes that a span takes."""
        windows = self._ellipse.windows(span, self._precision)
        return windows * self._ellipse.terms(span / windows, -math.log(self._precision))

    def advance(
        self, values: Array, source: Array | None, span: float, integrates: bool = False
    ) -> Advanced:
        """The arrays may be on the passes' own device."""
        integral = None
        error = np.zeros(len(values))
        supplied = 0.0 if source is None else l1_sizes(source)
        left = self._ellipse.windows(span, self._precision)
        length = span / left
        while left:
            window = self._window(values, source, supplied, length, integrates)
            if window is None:
                span = left * length
                left = self._widened().windows(span, self._precision)
                length = span / left
                continue
            sums, own_error = window
            values = sums[0]
            if integrates:
                integral = length * sums[1] + (0.0 if integral is None else integral)
            error += own_error
            left -= 1
        return Advanced(values, integral, error)

    def _widened(self) -> Ellipse:
        self.attempt += 1
        if self.attempt == len(_TRIES):
            raise Diverged
        self._ellipse = Ellipse.around(self.passes.matrix, self.attempt)
        return self._ellipse

    def _window(
        self,
        values: Array,
        source: Array | None,
        supplied: Array | float,
        span: float,
        integrates: bool,
    ) -> tuple[Array, Array] | None:
        """The sums and their error, or None if the terms grow."""
        weights, tails, noise, (scale, shift, *by_pass) = _series(self._ellipse, span)
        sums = slice(1 + integrates)
        size = l1_sizes(values) + span * supplied
        allowed = max(_SLACK * self._precision, _ALWAYS_ALLOWED) * size
        self.passes.begin(values, source, weights[0, sums])
        done = 0
        largest = size
        while True:
            growth = float(np.max(largest / np.maximum(size, 1e-300), initial=1.0))
            needed = max(int(np.count_nonzero(2 * growth * tails > self._precision)), 1)
            if done >= needed:
                return self.passes.sums(), largest * (2 * tails[done] + noise * math.sqrt(done))
            self._report()
            stop = min(needed + 1, done + _BURST, len(tails) - 1)
            damping, supply, later = (typed(each)[done:stop] for each in by_pass)
            self.passes.advance(Recurrence(scale, shift, damping, supply, later[:, sums]))
            self.count += stop - done
            done = stop
            largest = np.maximum(largest, l1_sizes(self.passes.latest()))
            if not (largest * noise * math.sqrt(done) <= allowed).all():
                return None


def l1_sizes(values: Array) -> Array:
    """Each member's sum of sizes, on the host."""
    return np.asarray(np.abs(values).reshape(len(values), -1).sum(axis=1))
