"""Backward differentiation formulas up to order five, which carry their own error along.

Let a_j = t_n − t_(n−j). The formula of order k makes the polynomial through the last k + 1 results
satisfy the equation at t_n (Hairer, Nørsett and Wanner 1993, section III.5):

    y_n = R_n Σ_j h_j y_(n−j),    R_n = (1 − γ L(t_n))⁻¹,    1/γ = Σ_j 1/a_j.

The true solution misses that by γ Π_j a_j times a divided difference of order k + 1. A second
solution z takes that defect off, and so is better by one order (Skeel, Numerische Mathematik 48,
1986):

    z_n = R_n (Σ_j h_j z_(n−j) − γ Π_j a_j · y[t_n, …, t_(n−k−1)]).

That costs one more solve with the same factors. An output is read off z's polynomial in the step
that holds it, and its distance from y is its envelope.

Where L depends on the masses, they are extrapolated to t_n from the last k results (Ascher, Ruuth
and Wetton 1995). For z, the miss of y's own extrapolation is added. The fused kernels mirror this
file.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from fpgpu.arrays import Array, typed
from fpgpu.assembly.programs.coupling import Coupling
from fpgpu.flux.coefficients import Coefficients
from fpgpu.linalg.resolvent import Resolvent
from fpgpu.stepping.bdf import Trajectory
from fpgpu.stepping.envelope import FLOWS, Envelope, Recorder, State, combined, resolved

HIGHEST_ORDER = 5  # Derived: the sixth is stable only within 18° of the real axis.
DEPTH = HIGHEST_ORDER + 2  # The results that a defect needs, the new one included
# Derived: steps that keep growing by more than these ratios make order five, and four, unstable
# (Calvo, Grande and Grigorieff, Numerische Mathematik 57, 1990).
STABLE_RATIOS = (1.127, 1.28)
_RECENT = 4  # Free: the steps whose ratios decide the order


class Formulas(NamedTuple):
    """Consecutive steps, and their outputs. Column j of all weights is for the result j steps ago.

    Attributes
    ----------
    first, first_output
        The numbers of the first step and of the first output, counted from 0.
    shift, order, history, defect, ahead
        For each step: 1/γ, k, the h_j, and the weights of the defect and of the extrapolation.
    stops
        For each step, the number of all outputs up to its end.
    values, misses
        For each output: the weights of the polynomial, and those of its error.
    """

    first: int
    first_output: int
    shift: Array
    order: Array
    history: Array
    defect: Array
    ahead: Array
    stops: Array
    values: Array
    misses: Array

    def part(self, steps: slice) -> "Formulas":
        """Some of the steps of a whole run."""
        outputs = slice(
            int(self.stops[steps.start - 1]) if steps.start else 0, self.stops[steps][-1]
        )
        return Formulas(
            steps.start,
            outputs.start,
            self.shift[steps],
            self.order[steps],
            self.history[steps],
            self.defect[steps],
            self.ahead[steps],
            self.stops[steps],
            self.values[outputs],
            self.misses[outputs],
        )


class FormulaBatch(NamedTuple):
    """Some steps, with the coefficients at their ends. See `StepBatch` for `signed`.

    With a `coupling`, only the source and the walls of those count.
    """

    formulas: Formulas
    times: Array
    coefficients: Coefficients
    signed: Array
    coupling: Coupling | None = None


def formulas(nodes: Array, ages: Array, outputs: Array, highest: int) -> Formulas:
    """For steps between `nodes`. `ages` counts the steps since the last restart, from 1."""
    steps = np.diff(nodes)
    ends = np.arange(1, len(nodes))
    column = np.arange(DEPTH)
    order = np.minimum(_orders(steps, ages), highest)
    # Lengths are in units of each step, so that their products stay in range.
    ago = (nodes[1:, None] - nodes[np.maximum(ends[:, None] - column, 0)]) / steps[:, None]
    used = column <= order[:, None]
    earlier = used & (column > 0)
    spans = np.where(earlier, ago, 1.0)
    shift = (earlier / spans).sum(axis=1, keepdims=True)
    product = spans.prod(axis=1, keepdims=True)
    barycentric = _barycentric(ago, used)
    ahead = np.where(earlier, -barycentric * product, 0)
    history = ahead / (spans * shift)
    differences = _barycentric(ago, (column <= order[:, None] + 1) & (ages > 1)[:, None])
    # The first step has no defect of its own, for it has no history. The second stands for both.
    defect = -differences * product / shift * np.where(ages == 2, 2, 1)[:, None]

    holder = np.searchsorted(nodes, outputs) - 1
    offsets = ago[holder] - ((nodes[holder + 1] - outputs) / steps[holder])[:, None]
    offsets = np.where(used[holder], offsets, 1.0)
    others = [np.delete(offsets, j, axis=1).prod(axis=1) for j in column]
    values = barycentric[holder] * np.stack(others, axis=1)
    misses = differences[holder] * offsets.prod(axis=1, keepdims=True)
    stops = np.searchsorted(outputs, nodes[1:], side="right")
    return Formulas(0, 0, shift[:, 0] / steps, order, history, defect, ahead, stops, values, misses)


def _orders(steps: Array, ages: Array) -> Array:
    """As high as the history and the growth of the last few steps allow."""
    ratios = np.ones(len(steps) + _RECENT - 1)
    ratios[_RECENT:] = np.where(ages[1:] > 1, steps[1:] / steps[:-1], 1)
    growth = np.max([ratios[lag : lag + len(steps)] for lag in range(_RECENT)], axis=0)
    stable = HIGHEST_ORDER - np.searchsorted(STABLE_RATIOS, growth)
    return typed(np.minimum(stable, np.maximum(ages - 1, 1)))


def _barycentric(ago: Array, used: Array) -> Array:
    """The weights of the divided difference over the `used` times: 1/Π_i (t_j − t_i)."""
    products = np.ones(ago.shape)
    for i in range(DEPTH):
        gaps = np.where(used & used[:, i, None], ago[:, i, None] - ago, 1.0)
        gaps[:, i] = 1
        products *= gaps
    return typed(used / products)


def integrate(
    resolvent: Resolvent, start: Array, batches: Iterable[FormulaBatch], output_count: int
) -> tuple[Trajectory, Envelope]:
    """Take the steps in `batches` from the masses `start`."""
    kernels = resolvent.kernels
    shape = (DEPTH, resolvent.members)
    # The last results of y and of z, each at its number modulo DEPTH
    plain, corrected = (
        State(np.zeros((*shape, resolvent.grid.size), kernels.dtype), np.zeros((*shape, FLOWS + 2)))
        for _ in range(2)
    )
    plain.masses[0] = corrected.masses[0] = start
    recorder = Recorder(resolvent, output_count)
    for table, times, coefficients, signed, coupling in batches:
        stack = coefficients.map(kernels.upload).expanded()
        done = table.first_output
        for step, stop in enumerate(table.stops.tolist()):
            newest = (table.first + step + 1) % DEPTH
            turned = (newest - np.arange(DEPTH)) % DEPTH
            terms = stack.at_step(step)
            shift = float(table.shift[step])
            missed: Array | float = 0.0
            for ring in (plain, corrected):
                if coupling:
                    guess = combined(table.ahead[step, turned], ring).masses + missed
                    terms = coupling.feedback.coefficients(times[step : step + 1], guess[None])
                    terms = terms.map(kernels.upload).expanded().at_step(0)
                if coupling or ring is plain:
                    resolvent.assemble(terms)
                    resolvent.factor(shift)
                given = combined(table.history[step, turned], ring)
                if ring is corrected:
                    given = _sum(given, combined(table.defect[step, turned], plain))
                masses = kernels.filled(given.masses, given.masses.shape)
                new = resolved(resolvent, shift, State(masses, given.totals), terms.source)
                ring.masses[newest] = new.masses
                ring.totals[newest] = new.totals
                missed = new.masses - guess if coupling else 0.0
            if stop > done:
                own = slice(done - table.first_output, stop - table.first_output)
                values = table.values[own][:, turned]
                right = _sum(
                    combined(values, corrected), combined(table.misses[own][:, turned], plain)
                )
                wrong = map(np.subtract, combined(values, plain), right)
                recorder.record(slice(done, stop), right, State(*map(np.abs, wrong)), signed)
                done = stop
    return recorder.finished()


def _sum(first: State, second: State) -> State:
    return State(*map(np.add, first, second))
