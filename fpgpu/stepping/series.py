"""exp(tL) m as a Chebyshev series in one resolvent, for an operator that does not vary in time.

One step of BDF1 is R = (1 − γL)⁻¹. It takes a mode with the rate λ to r = 1/(1 + γλ). So the
operator S = 2R − 1 has its spectrum in (−1, 1] wherever the rates are real. With r = cos²(θ/2),

    m(t) = Σ c_k w_k,    w_0 = R m(0),    w_1 = S w_0,    w_(k+1) = 2 S w_k − w_(k−1),

where c_k are the cosine coefficients of exp(−(t/γ) tan²(θ/2))/r. One factorisation and one set of
terms serve every t (for rational approximations with one repeated pole, see Andersson, Journal of
Approximation Theory 32, 1981). The factor R in w_0 removes the quickest modes altogether, so that a
point start leaves no spike.

The last two coefficients are changed to make the sum exact in its value and its slope at λ = 0. The
first keeps the mass. The second gives a source, and a slow leak, their true totals.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fpgpu.arrays import Array
from fpgpu.flux.coefficients import Coefficients
from fpgpu.linalg.resolvent import Resolvent
from fpgpu.stepping.bdf import Trajectory
from fpgpu.stepping.envelope import FLOWS, Envelope, Recorder, State, combined, resolved

BEST_PRECISION = 1e-13  # Measured: the coefficients' own rounding lies just below this.
_NODES = 192  # Derived: of the cosine transform, so that what it aliases is below rounding
_MOST_TERMS = 96  # Measured: enough for every pole below, at a precision of 1e-14
WIDEST = 16  # Free: the usual `Design.widest`. More would save few solves, and lengthen each sum.
_POLE = 0.9  # Measured: the fewest terms are needed at t/γ = this × ln(1/precision),
_POLE_GROWTH = 0.43  # Measured: times the ratio of the last time to the first, to this power.
_STEEP_POLE = 1.5  # Measured: the same where drift rules, for the terms then grow less quickly
_GROWING = 4  # Measured: there the terms that are left out outgrow the last ones by up to this.
_SAMPLES = 9  # Free: times at which a truncation's error is looked at
_ROUNDING = 8  # Free: the sum may be off by so many epsilons of the size of its terms.
_MOST_CACHED = 256  # Free: outputs of an expansion that is kept for the next call
_AT_ONCE = 4096  # Free: outputs whose coefficients are worked out together

_ANGLES = np.pi * (np.arange(_NODES) + 0.5) / _NODES
_RATES = np.tan(_ANGLES / 2) ** 2  # γλ
_CHEBYSHEV = np.cos(np.outer(np.arange(_MOST_TERMS), _ANGLES))


class Expansion(NamedTuple):
    """The series for some rising times, which fall into groups with one pole each.

    Attributes
    ----------
    shifts, counts, stops
        For each group: 1/γ, its number of terms, and the index after its last output.
    weights
        The coefficients, as (output, term).
    bounds
        For each group. This times the sum of its last two |w_k| is the envelope of its outputs.
    """

    shifts: Array
    counts: Array
    stops: Array
    weights: Array
    bounds: Array


class Design(NamedTuple):
    """What a series must achieve."""

    precision: float  # Of each real mode
    epsilon: float  # Of the floats that it is summed in
    widest: float  # One pole serves times up to this factor apart.
    steep: bool = False  # Whether drift rules


def expansion(times: Array, design: Design) -> Expansion:
    """The series for some times."""
    make = _expansion if times.size <= _MOST_CACHED else _expansion.__wrapped__
    return make(times.tobytes(), design)


@lru_cache(maxsize=16)
def _expansion(packed: bytes, design: Design) -> Expansion:
    (precision, epsilon, widest, steep) = design
    times = np.frombuffer(packed)
    stops = [times.size]
    while first := int(np.searchsorted(times, times[stops[0] - 1] / widest)):
        stops.insert(0, first)
    groups = list(map(slice, [0, *stops], stops))
    # Ratios are rounded up to half octaves, so that few truncations are ever worked out.
    octaves = [math.ceil(2 * math.log2(times[each][-1] / times[each][0])) / 2 for each in groups]
    poles, counts, errors = zip(*(_truncation(n, precision, steep) for n in octaves), strict=True)
    shifts = np.array(poles) / times[np.subtract(stops, 1)]
    weights = np.zeros((times.size, max(counts)))
    for at, (group, count) in enumerate(zip(groups, counts, strict=True)):
        for first in range(group.start, group.stop, _AT_ONCE):
            some = slice(first, min(first + _AT_ONCE, group.stop))
            weights[some, :count] = _coefficients(times[some] * shifts[at], count)
    bounds = np.array(errors) * (_GROWING if steep else 1) + _ROUNDING * epsilon
    return Expansion(shifts, np.array(counts), np.array(stops), weights, bounds)


def _decay(spans: Array) -> Array:
    """exp(−λt)/r at the nodes, for each t/γ."""
    return np.asarray(np.exp(-spans[:, None] * _RATES) * (1 + _RATES))


def _coefficients(spans: Array, count: int) -> Array:
    """For each t/γ. T_k has the value 1 and the slope k² at S = 1."""
    weights: Array = _decay(spans) @ _CHEBYSHEV[:count].T * (2 / _NODES)
    weights[:, 0] /= 2
    slopes = np.arange(count) ** 2
    weights[:, -1] += 1 - weights.sum(axis=1)
    tilt = ((spans - 1) / 2 - weights @ slopes) / (slopes[-1] - slopes[-2])
    weights[:, -1] += tilt
    weights[:, -2] -= tilt
    return weights


@lru_cache(maxsize=256)
def _truncation(octaves: float, precision: float, steep: bool) -> tuple[float, int, float]:
    """For times that span some octaves: the last one's t/γ, the terms to take, and their error."""
    digits = math.log(1 / precision)
    pole = digits * max(_POLE * 2 ** (octaves * _POLE_GROWTH), _STEEP_POLE * steep)
    spans = pole * 2 ** -np.linspace(0, octaves, _SAMPLES)
    wanted = _decay(spans)
    # Where rounding keeps the precision out of reach, the best that there is will do.
    best = (math.inf, _MOST_TERMS)
    for count in range(max(int(digits), 3), _MOST_TERMS + 1):
        error = float(np.abs(_coefficients(spans, count) @ _CHEBYSHEV[:count] - wanted).max())
        best = min(best, (error, count))
        if error <= precision:
            break
    return pole, best[1], best[0]


def expand(
    resolvent: Resolvent,
    start: Array,
    coefficients: Coefficients,
    series: Expansion,
    signed: Array,
    supplied: bool,
) -> tuple[Trajectory, Envelope]:
    """Sum the series from the masses `start`. Unless it is `supplied`, nothing feeds them."""
    kernels = resolvent.kernels
    grid = resolvent.grid
    members = resolvent.members
    terms = coefficients.map(kernels.upload).at_step(0)
    resolvent.assemble(terms)
    source = terms.source if supplied else None
    if not supplied:
        resolvent.generator = resolvent.generator.unfed()
    begin = State(
        kernels.filled(kernels.upload(start), (members, grid.size)), np.zeros((members, FLOWS + 2))
    )
    recorder = Recorder(resolvent, len(series.weights))
    first = 0
    for shift, count, stop, bound in zip(*series[:3], series.bounds, strict=True):
        resolvent.factor(float(shift), count)
        stack = _terms(resolvent, float(shift), count, begin, source)
        values = combined(series.weights[first:stop, :count], stack)
        sizes = State(*(np.abs(each[-2:]) for each in stack))
        recorder.record(slice(first, stop), values, combined(np.full((1, 2), bound), sizes), signed)
        first = stop
    return recorder.finished()


def _terms(
    resolvent: Resolvent, shift: float, count: int, start: State, source: Array | None
) -> State:
    """The stack of all w_k."""
    stack = State(*(np.empty((count, *each.shape), each.dtype) for each in start))
    older = last = start
    for k in range(count):
        term = resolved(resolvent, shift, last, source)
        for new, before, earlier, kept in zip(term, last, older, stack, strict=True):
            if k:
                new *= 2
                new -= before
            if k > 1:
                new *= 2
                new -= earlier
            kept[k] = new
        older = last
        last = term
    return stack
