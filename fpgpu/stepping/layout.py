"""The coarsest time grid that follows an equation: graded after each sudden change."""

import math

import numpy as np

from fpgpu.arrays import Array, along, total
from fpgpu.assembly.equation import Equation
from fpgpu.flux.chang_cooper import currents
from fpgpu.stepping.breakpoints import breakpoints
from fpgpu.stepping.time_grid import TimeGrid, steps_within

_SPAN_STEPS = 8  # Free: in each span
_GROWTH = 3  # Free: a span is so many times as long as all time before it.
_STRETCHED = (
    1.5 * _GROWTH
)  # Free: it takes in what follows it, if that would be under half as long.
# Derived: the first span starts as if this much of the time to the first output had passed. Three
# spans then reach that output: 1/48 + 3/48 + 12/48 + 32/48.
_FIRST_AGE = 1 / 48
_SLOW_START = 16  # Free: a smooth start may be renewed so often, at its first pace, by an output.
_SAME_TIME = 1e-12  # Derived: times closer than this, relative to their size, differ by rounding.


def _changes_slowly(equation: Equation, until: float) -> bool:
    """Whether a start in the plane is so smooth that short first steps would be wasted."""
    grid = equation.grid
    problem = equation.problem
    if grid.ndim == 1 or problem.is_fed:
        return False
    terms = equation.coefficients(np.array([until * _FIRST_AGE])).at_step(0)
    density = equation.start.masses / grid.volumes
    change = 0 if terms.loss is None else terms.loss * density
    for flux, axis, position in zip(
        currents(terms, grid, density), grid.axes, grid.cell_axes, strict=True
    ):
        change = change + np.diff(flux, axis=position) / along(axis.widths, position)
    pace = total(np.abs(change) * grid.volumes) / total(np.abs(equation.start.masses))
    return bool(pace.max() * until < _SLOW_START)


def coarsest_time_grid(
    equation: Equation, times: Array, recorded: Array, max_dt: float | None, graded: bool = True
) -> TimeGrid:
    """Steps that grow with the time since the last sudden change, and end on each `recorded` time.

    Unless they are `graded`, they are equal from each such change to the next output.
    """
    index_at = {time: output_index for output_index, time in enumerate(recorded.tolist())}
    features = jumps = np.empty(0)
    if equation.problem.varies_in_time:
        features, jumps = breakpoints(equation, times)
    nodes = np.union1d(recorded[recorded > 0], features)
    feature_lengths = np.append(np.diff(features, prepend=0), np.inf)[
        np.searchsorted(features, nodes)
    ]

    spans = []
    now = 0.0
    age = 0.0
    jumped = True
    for node, feature, jumps_here in zip(
        nodes.tolist(), feature_lengths.tolist(), np.isin(nodes, jumps).tolist(), strict=True
    ):
        if jumped:
            graded_here = graded and not (now == 0 and _changes_slowly(equation, node))
            age = (node - now) * (_FIRST_AGE if graded_here else 1 / _GROWTH)
        if node - now <= _SAME_TIME * node:  # A jump on an output time, to within rounding
            spans.append((node, 1, index_at.get(node, -1), jumped))
            now = node
            jumped = jumped or jumps_here
            continue
        while now < node:
            age = max(min(age, feature * _SPAN_STEPS / _GROWTH), _SAME_TIME / 100 * node)
            end = node if now + _STRETCHED * age >= node else now + _GROWTH * age
            count = math.ceil(_SPAN_STEPS * (end - now) / (_GROWTH * age) - 1e-6)
            spans.append((end, max(count, 1), index_at.get(end, -1), jumped))
            age = age + end - now
            now = end
            jumped = False
        jumped = jumps_here

    time_grid = TimeGrid(*map(np.array, zip(*spans, strict=True)))
    if max_dt is not None:
        counts = np.maximum(time_grid.counts, steps_within(time_grid.lengths, max_dt))
        time_grid = time_grid.with_counts(counts)
    return time_grid
