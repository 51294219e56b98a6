"""The slowest modes by stencil passes alone, for grids that are too large to factor.

exp(τL) shrinks each mode by its own rate, so Arnoldi's method on it finds the slowest first.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fpgpu.arrays import Array, typed
from fpgpu.flux.banded import Banded
from fpgpu.linalg.eigenspaces import Space, basis_of
from fpgpu.linalg.explicit.passes import Passes
from fpgpu.linalg.explicit.propagator import Diverged, Propagator
from fpgpu.linalg.modes import EMERGING, arnoldi, without_rounding

_PRECISION = 1e-4  # Free: of a run, as a share of the residual at which a mode counts
_RESIDUAL_SHARE = 1e-2  # Free: of the accuracy, as a share of how much a run shrinks the mode
_MOST_BLOCKS = 30  # Free: the size of the Krylov space
_MOST_VALUES = 2**27  # Free: in that space, which then takes 1 GB
_LEAST_SHRINKING = 1e-9  # Derived: of a mode in one run. Rounding hides a smaller one.
_SAME_MODE = 1e-3  # Free: a left and a right vector belong together if their rates are so close.


class _Pairs(NamedTuple):
    rates: Array
    vectors: Array


class ByRuns:
    """For one member. A run lasts `span`, and `steady` is left out, if given."""

    def __init__(
        self,
        matrix: Banded,
        passes_for: Callable[[Banded], Passes],
        span: float,
        steady: Array | None,
        accuracy: float,
    ) -> None:
        self._matrix = matrix
        self._passes_for = passes_for
        self._span = span
        self._steady = steady
        self._accuracy = accuracy
        self.passes = 0

    def modes(self, starts: Array, count: int, vectors: bool) -> tuple[Array, list[Space]]:
        """The rates, or NaN if they cannot be resolved, and with `vectors` their spaces."""
        failed = np.full(count, np.nan, complex), list[Space]()
        right = self._slowest(starts, count, transpose=False)
        if right is None or not vectors:
            return (right.rates[:count], []) if right else failed
        weights = np.abs(starts[0]) + np.abs(starts[-1])
        left = self._slowest(starts / weights, count, transpose=True)
        if left is None:
            return failed
        spaces = []
        waiting = np.ones(count, bool)
        same = max(self._accuracy, _SAME_MODE)
        for mode, rate in enumerate(right.rates[:count]):
            if not waiting[mode]:
                continue
            near = np.flatnonzero(np.abs(right.rates - rate) <= same * abs(rate))
            partners = np.argsort(np.abs(left.rates - rate))[: len(near)]
            modes = near[near < count][waiting[near[near < count]]]
            waiting[modes] = False
            if len(partners) < len(near):
                return failed
            bases = right.vectors[near], left.vectors[partners]
            spaces.append(Space(modes, *(basis_of(each, not rate.imag) for each in bases)))
        return right.rates[:count], spaces

    def _slowest(self, starts: Array, count: int, transpose: bool) -> _Pairs | None:
        """At least `count` modes, with all that share the last one's rate."""
        matrix = self._matrix.transposed() if transpose else self._matrix
        wanted = _RESIDUAL_SHARE * self._accuracy
        run = Propagator(self._passes_for(matrix), _PRECISION * wanted * _RESIDUAL_SHARE)

        def deflated(rows: Array) -> Array:
            if self._steady is None:
                return rows
            if transpose:
                return typed(rows - (rows @ self._steady)[:, None])
            return typed(rows - rows.sum(axis=1, keepdims=True) * self._steady)

        def advanced(rows: Array) -> Array:
            each = (run.passes.place(row.reshape(matrix.shape)) for row in deflated(rows))
            later = [np.asarray(run.advance(row, None, self._span).values).ravel() for row in each]
            return deflated(np.array(later))

        blocks = min(_MOST_BLOCKS, _MOST_VALUES // starts.size)
        try:
            for ritz in arnoldi(advanced, advanced(starts), blocks, 1):
                decays = -np.log(np.abs(ritz.images))
                order = np.argsort(decays)
                if len(order) <= count:
                    continue
                last = decays[order[count - 1]] * (1 + 2 * max(self._accuracy, _SAME_MODE))
                slow = order[: max(count, int((decays <= last).sum()))]
                slow = slow[(np.arange(len(slow)) < count) | (ritz.residuals[slow] < EMERGING)]
                if (ritz.residuals[slow] < wanted * np.minimum(decays[slow], 1)).all():
                    found = ritz.mixtures[slow] @ ritz.basis
                    is_resolved = decays[slow[0]] > _LEAST_SHRINKING
                    return self._pairs(matrix, ritz.images[slow], found) if is_resolved else None
        except Diverged:
            pass
        finally:
            self.passes += run.count
        return None

    def _pairs(self, matrix: Banded, images: Array, vectors: Array) -> _Pairs:
        """An image leaves the frequency open by whole turns, which the operator itself settles."""
        rates = -np.log(images.astype(complex)) / self._span
        rough = np.array([-np.vdot(v, matrix @ v) / np.vdot(v, v) for v in vectors])
        turn = 2 * np.pi / self._span
        rates.imag += turn * np.round((np.imag(rough) - rates.imag) / turn)
        order = np.lexsort((-rates.imag, rates.real))
        return _Pairs(without_rounding(rates)[order], vectors[order])
