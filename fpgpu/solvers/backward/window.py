"""The two windows of a value on an infinite domain.

There is no mass for a pilot to follow. So the value is reported around the landmarks of the
question: walls, kinks of a payoff, the start, and points of rest. It is solved on more cells, which
reach so far beyond that hardly any path gets from one window's end to the other's. The error of
that is measured, as for any window.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from fpgpu.arrays import Array
from fpgpu.assembly.equation import PROBES, Equation
from fpgpu.assembly.faces import drift_at
from fpgpu.assembly.jumps import as_diffusion, laws
from fpgpu.assembly.terms import NO_TIME
from fpgpu.grid.axes import Axis, Grid
from fpgpu.solvers.backward.payoffs import Payoffs

_SEARCHED = np.sinh(np.linspace(-28, 28, 5602)) / 1e3  # Free: out to 1e9, in steps of 1%
_SHARP = 30  # Free: a kink's fourth difference is so many times those beside it,
_ROUNDING = 1e-11  # Derived: and more than this share of the values.
_MOST_LANDMARKS = 12  # Free: of one kind. More belong to a lattice, which has no end.
_SPREADS = 4.0  # Free: the reported window ends so many standard deviations from its landmarks,
_LEAST_MARGIN = 0.25  # Free: and at least this share of their range.
_FAR_SPREADS = 7.0  # Derived: 1e-12 of all paths go further than so many.
_FAR_CLIMB = 40.0  # Free: and e^−this of them climb so high against the drift.
_ADDED_CELLS = 3  # Free: at an open end, one cell is added for so many on each axis.
_STRETCHES = np.arange(0.5, 22.5, 0.5)  # Free: the β of those cells, which lie at sinh(βs)/β
_LEAST_STRETCH = 3.0  # Free: on plain cells a wider margin does no harm.
_NUDGE = 1e-4  # Free: the share of a place's size over which slopes are taken


class _Motion(NamedTuple):
    """Along one axis, as (case, place). The cases are times, members and places across it."""

    drift: Array
    diffusion: Array
    forgetting: Array  # The rate of the loss and the resets together


def _scope(equation: Equation, index: int, places: Array) -> dict[str, Any]:
    across = {
        at: axis.centres[:: -(-axis.cells // 3)] for at, axis in enumerate(equation.grid.axes)
    }
    return equation.scope(PROBES * equation.scheme.horizon, across | {index: places})


def _by_case(values: Array, equation: Equation, index: int, count: int) -> Array:
    values = values.swapaxes(equation.grid.cell_axes[index], -1)
    return np.broadcast_to(values, (*values.shape[:-1], count)).reshape(-1, count)


def _motion(equation: Equation, index: int, places: Array) -> _Motion:
    """Terms that are not finite there give NaN, and raise nothing."""
    problem = equation.problem
    ndim = equation.grid.ndim + 2
    scope = _scope(equation, index, places)
    drift = drift_at(problem, index, scope)
    diffusion = problem.noises[index](scope, ndim) ** 2 / 2
    added = as_diffusion(equation, NO_TIME, scope)
    loss = problem.loss_term(scope, ndim) if problem.loss_term else 0
    parts = np.broadcast_arrays(
        drift + added[0], diffusion + added[1], np.maximum(loss, 0) + added[2]
    )
    return _Motion._make(_by_case(each, equation, index, len(places)) for each in parts)


def reported_axis(equation: Equation, payoffs: Payoffs, index: int, wanted: Array) -> Axis:
    """Equal cells around the landmarks, and around some `wanted` places."""
    axis = equation.grid.axes[index]
    ends = equation.problem.intervals[index]
    if np.isfinite(ends).all():
        return axis
    marks = np.concatenate([_landmarks(equation, payoffs, index), wanted])
    marks = marks[(marks >= ends[0]) & (marks <= ends[1])]
    marks = marks if marks.size else np.zeros(1)
    if not (margin := max(_spread(equation, index, marks), _LEAST_MARGIN * np.ptp(marks))):
        marks = np.clip(marks[0] + np.array([-1.0, 1.0]), *ends)  # Nothing sets a scale.
        margin = _spread(equation, index, marks)
    wide = np.array([marks.min() - margin, marks.max() + margin])
    unit = 10 ** (math.floor(math.log10(np.ptp(wide))) - 1)
    rounded = unit * np.array([np.floor(wide[0] / unit), np.ceil(wide[1] / unit)])
    lo, hi = np.where(np.isinf(ends), rounded, ends)
    return Axis(np.linspace(lo, hi, axis.cells + 1), axis.walls)


def _landmarks(equation: Equation, payoffs: Payoffs, index: int) -> Array:
    problem = equation.problem
    (lo, hi) = problem.intervals[index]
    finite = [end for end in (lo, hi) if np.isfinite(end)]
    places = _SEARCHED + sum(finite)
    places = places[(places > lo) & (places < hi)]
    scope = _scope(equation, index, places)
    drift = _motion(equation, index, places).drift
    is_resting = (drift[:, :-1] > 0) & (drift[:, 1:] <= 0)
    kinds = [(is_resting, places[1:])]
    for term in filter(None, (payoffs.final, payoffs.running)):
        values = _by_case(term(scope, equation.grid.ndim + 2), equation, index, len(places))
        bends = np.abs(np.diff(values, 4))
        is_kink = bends[:, 4:-4] > _SHARP * np.maximum(bends[:, :-8], bends[:, 8:])
        kinds.append(
            (is_kink & (bends[:, 4:-4] > _ROUNDING * np.abs(values[:, 6:-6])), places[6:-6])
        )
    marks = [np.array(finite)]
    for is_mark, own in kinds:
        is_few = is_mark.sum(axis=1, keepdims=True) <= _MOST_LANDMARKS
        marks.append(own[(is_mark & is_few).any(axis=0)])
    for jumps in (each for each in problem.jump_terms if each.is_reset):
        marks.append(np.array([each[index].mean for each in laws(equation, jumps, NO_TIME)[0]]))
    return np.concatenate(marks)


def _spread(equation: Equation, index: int, marks: Array) -> float:
    """How far paths from the landmarks go, before the horizon or before they forget their start."""
    marks = np.quantile(marks, [0, 0.5, 1])
    drift, diffusion, forgetting = _motion(equation, index, marks)
    step = _NUDGE * (np.abs(marks) + 1)
    pull = (drift - _motion(equation, index, marks + step).drift) / step
    rate = np.maximum(2 * pull, 0) + forgetting
    horizon = equation.scheme.horizon or np.where(
        drift != 0, _SPREADS * diffusion / drift**2, np.inf
    )
    time = np.minimum(horizon, 1 / rate)
    spreads = _SPREADS * np.sqrt(2 * diffusion * time) + np.abs(drift) * time
    return float(spreads[np.isfinite(spreads)].max(initial=0))


def with_margins(equation: Equation, is_gentle: bool = False) -> Equation:
    """The equation on its own cells, and on ever wider ones beyond each open end.

    If it `is_gentle`, as nodes need, there are more cells, which widen no more than they must.
    """
    if not equation.problem.unbounded:
        return equation
    axes = []
    for index, axis in enumerate(equation.grid.axes):
        count = math.ceil(axis.cells / _ADDED_CELLS / (1 if is_gentle else equation.grid.ndim))
        added = [np.empty(0), np.empty(0)]
        for upper in np.flatnonzero(np.isinf(equation.problem.intervals[index])):
            last, before = axis.widths[:-3:-1] if upper else axis.widths[:2]
            unit = count * last * math.sqrt(last / before) * (1 if upper else -1)
            stretch = _stretch(equation, index, float(axis.edges[-upper]), unit)
            stretch = stretch if is_gentle else max(stretch, _LEAST_STRETCH)
            shares = np.arange(1, math.ceil(count * equation.scheme.margin) + 1) / count
            offsets = unit * np.sinh(stretch * shares) / stretch
            added[upper] = axis.edges[-upper] + offsets
        edges = np.concatenate([added[0][::-1], axis.edges, added[1]])
        axes.append(Axis(edges, axis.walls, axis.stretch))
    return equation.on(Grid(tuple(axes)), equation.scheme.level)


def _stretch(equation: Equation, index: int, end: float, unit: float) -> float:
    """The least β that takes the added cells out of the paths' reach."""
    distances = np.sinh(_STRETCHES) / _STRETCHES * abs(unit)
    gaps = np.diff(distances, prepend=0)
    middles = distances - gaps / 2
    drift, diffusion, forgetting = _motion(equation, index, end + np.sign(unit) * middles)
    outward = drift * np.sign(unit)
    horizon = equation.scheme.horizon
    against = np.maximum(-outward, 0) if horizon else np.abs(outward)
    climbs = against / diffusion + np.sqrt(forgetting / diffusion) * (not horizon)
    progress = np.cumsum(np.nan_to_num(climbs * gaps), axis=1) / _FAR_CLIMB
    if horizon:
        # A payoff that grows favours the paths that go out.
        speed = np.maximum(outward, 0) + 2 * diffusion / (middles + abs(unit))
        speed = speed + _FAR_SPREADS * np.sqrt(2 * diffusion / horizon)
        progress = np.maximum(progress, np.cumsum(gaps / speed, axis=1) / horizon)
    is_far = (~(progress < 1)).all(axis=0)
    return float(_STRETCHES[is_far.argmax() if is_far.any() else -1])
