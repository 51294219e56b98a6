"""A linear system through time, by the series in its own operator.

If it varies in time, a step is a product of two exponentials, each of a mix of the operators at the
step's two Gauss points. That is of order four (Blanes and Moan, Applied Numerical Mathematics 56,
2006), and the steps are halved until two runs agree.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from fpgpu.arrays import Array
from fpgpu.flux.banded import Banded, Flow, LinearSystem
from fpgpu.linalg.explicit.passes import Passes
from fpgpu.linalg.explicit.propagator import Propagator, l1_sizes
from fpgpu.solvers.explicit.systems import seconds
from fpgpu.stepping.time_grid import TimeGrid

_GAUSS = 0.5 + np.array([-1, 1]) / math.sqrt(12)  # Derived: shares of a step
_MIXES = 0.5 + np.array([[1, -1], [-1, 1]]) / math.sqrt(3)  # Derived: for each half of a step
_HALVING_GAIN = 6.0  # Free: it is 16 in theory, and less where the operator is stiff.
_LEAST_LEFT = 1e-3  # Free: a piece of time that leaves less of the mass is cut shorter,
_MOST_PIECES = 200  # Free: unless it would be less than one in so many.
_EXPONENTIAL = 2e-3  # Measured: the seconds that Python adds to each exponential of its own


class TooCostly(Exception):
    """The run would take more than it may."""


class Marched(NamedTuple):
    """Each array starts with the axes (member, time), and lies on the host."""

    values: Array
    totals: Array  # Of each flow so far
    rates: Array  # Of each flow
    errors: Array  # In the L1 norm


class March:
    """One or more runs, with their count of passes and their estimated `seconds`.

    `least` is the size below which values are not followed relative to their own.
    """

    def __init__(
        self,
        passes_for: Callable[[Banded], Passes],
        precision: float,
        most_seconds: float,
        report: Callable[[], None],
        least: float = math.inf,
    ) -> None:
        self._passes_for = passes_for
        self._precision = precision
        self._most_seconds = most_seconds
        self._report = report
        self._least = least
        self.attempt = 0
        self.passes = 0
        self.seconds = 0.0

    def _propagator(self, matrix: Banded, spans: Array) -> Propagator:
        propagator = Propagator(
            self._passes_for(matrix), self._precision, self.attempt, self._report
        )
        lengths, counts = np.unique(spans.astype(np.float32), return_counts=True)
        passes = sum(propagator.cost(float(a)) * b for a, b in zip(lengths, counts, strict=True))
        if self.seconds + seconds(matrix, passes) > self._most_seconds:
            raise TooCostly
        return propagator

    def _spent(self, propagator: Propagator) -> None:
        self.attempt = propagator.attempt
        self.passes += propagator.count
        self.seconds += seconds(propagator.passes.matrix, propagator.count) + _EXPONENTIAL

    def constant(self, system: LinearSystem, start: Array, times: Array) -> Marched:
        """From t = 0 to some rising times."""
        spans = np.diff(times, prepend=0)
        propagator = self._propagator(system.matrix, spans)
        state = _State(propagator.passes.place(start + np.zeros(system.matrix.shape)), system)
        least = self._least * l1_sizes(state.values)
        outputs = []
        for span in spans.tolist():
            state.advance(propagator, system, span, least)
            outputs.append(state.recorded(system))
        self._spent(propagator)
        return _stacked(outputs)

    def varying(
        self,
        system_at: Callable[[float], LinearSystem],
        start: Array,
        steps: TimeGrid,
        tol: float,
    ) -> tuple[Marched, TimeGrid]:
        """At the times that some steps record. Also returns steps that are about long enough."""
        last = self.in_steps(system_at, start, steps)
        while True:
            halved = steps.with_counts(2 * steps.counts)
            run = self.in_steps(system_at, start, halved)
            cells = tuple(range(2, run.values.ndim))
            errors = np.abs(run.values - last.values).sum(axis=cells) / (_HALVING_GAIN - 1)
            if (errors <= tol * np.abs(run.values).sum(axis=cells)).all():
                return run._replace(errors=run.errors + errors), steps
            steps = halved
            last = run

    def in_steps(
        self, system_at: Callable[[float], LinearSystem], start: Array, steps: TimeGrid
    ) -> Marched:
        """One run in those steps. Its errors are only those of the series."""
        state = None
        outputs = {}
        for begin, length, output in _steps_of(steps):
            early, late = (system_at(begin + share * length) for share in _GAUSS)
            state = state or _State(start + np.zeros(early.matrix.shape), early)
            for own, theirs in _MIXES.tolist():
                system = _mixed(early, own, late, theirs)
                propagator = self._propagator(system.matrix, np.array([length / 2]))
                state.advance(propagator, system, length / 2, np.full(1, np.inf))
                self._spent(propagator)
            if output >= 0:
                outputs[output] = state.recorded(system_at(begin + length))
        return _stacked([outputs[index] for index in sorted(outputs)])


def _steps_of(steps: TimeGrid) -> Iterator[tuple[float, float, int]]:
    """When each begins, its length, and the output that it ends on, or -1."""
    for end, span, count, output in zip(
        steps.ends, steps.lengths, steps.counts, steps.output_indices, strict=True
    ):
        for left in range(count, 0, -1):
            yield float(end - span * left / count), float(span / count), output if left == 1 else -1


def _mixed(first: LinearSystem, own: float, second: LinearSystem, theirs: float) -> LinearSystem:
    source = None
    if first.source is not None and second.source is not None:
        source = own * first.source + theirs * second.source
    pairs = zip(first.flows, second.flows, strict=True)
    flows = tuple(Flow(a.column, a.cells, own * a.rates + theirs * b.rates) for a, b in pairs)
    matrix = first.matrix.mixed(own, second.matrix, theirs)
    return LinearSystem(matrix, source, flows, own * first.given + theirs * second.given)


def _stacked(outputs: list[Marched]) -> Marched:
    return Marched._make(np.stack(each, axis=1) for each in zip(*outputs, strict=True))


class _State:
    """The values, the flows' totals, and the error relative to the values' size."""

    def __init__(self, values: Array, system: LinearSystem) -> None:
        self.values = values
        self._totals = np.zeros(system.given.shape)
        self._error = np.zeros(len(values))
        self._size = l1_sizes(values)

    def advance(
        self, propagator: Propagator, system: LinearSystem, span: float, least: Array
    ) -> None:
        """The error is a share of what there was, so what drains is followed in pieces."""
        piece = left = span
        while left > 0:
            piece = min(piece, left)
            new = propagator.advance(self.values, system.source, piece, bool(system.flows))
            size = l1_sizes(new.values)
            drained = (size < _LEAST_LEFT * self._size) & (self._size > least)
            if drained.any() and piece * _MOST_PIECES > span:
                piece /= 4
                continue
            integral = self.values if new.integral is None else new.integral
            self._totals += system.flow_rates(integral, piece)
            self._error += new.error / np.maximum(size, np.minimum(least, self._size) + 1e-300)
            self.values = new.values
            self._size = size
            left -= piece

    def recorded(self, system: LinearSystem) -> Marched:
        """At one time, with no axis for that."""
        values = np.array(np.asarray(self.values))
        rates = system.flow_rates(values)
        return Marched(values, self._totals.copy(), rates, self._error * self._size)
