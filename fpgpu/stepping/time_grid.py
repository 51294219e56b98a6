"""Time grids, and how they are cut into batches for a backend."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from fpgpu.arrays import Array, typed
from fpgpu.assembly.equation import Equation
from fpgpu.assembly.feedback import Feedback
from fpgpu.flux.coefficients import Coefficients
from fpgpu.stepping import bdf
from fpgpu.stepping.bdf import StepBatch, Steps
from fpgpu.stepping.operators import Operators

# Free: a short step says little about a much longer one, so BDF2 restarts above this ratio,
_LARGEST_RATIO = 100
# Free: or above this one for a step that is longer than all time before it.
_LARGEST_EARLY_RATIO = 3
# Free: a start with this share of its mass in one cell makes the history negative at once.
_SHARP = 0.2
# Free: repairing that would be an error of first order, so these first steps go without.
_GRACE = 12


@dataclass(frozen=True, eq=False)
class TimeGrid:
    """Spans of equal steps, the first of which starts at t = 0.

    `output_indices` says where to record each span's end, or -1. A span in `restarts` follows a
    jump in the coefficients, so BDF2 must forget its history. Each of the `checkpoints` is recorded
    after the outputs, by the step that it falls in, and so changes no step.
    """

    ends: Array
    counts: Array
    output_indices: Array
    restarts: Array
    checkpoints: Array = field(default_factory=lambda: np.empty(0))

    @classmethod
    def fixed(cls, times: Array, dt: float) -> "TimeGrid":
        """The fewest equal steps of at most `dt` between each two output times."""
        output_indices = np.flatnonzero(times > 0)
        ends = times[output_indices]
        return cls(
            ends, steps_within(_lengths(ends), dt), output_indices, np.zeros(len(ends), bool)
        )

    @property
    def steps(self) -> int:
        """The number of steps in all."""
        return int(self.counts.sum())

    @property
    def output_count(self) -> int:
        """How many times are recorded."""
        return int(self.output_indices.max()) + 1 + self.checkpoints.size

    @property
    def recorded_times(self) -> Array:
        """Those times, in the order of their indices."""
        recorded = self.output_indices >= 0
        ends = self.ends[recorded][np.argsort(self.output_indices[recorded])]
        return np.concatenate([ends, self.checkpoints])

    def with_counts(self, counts: Array) -> "TimeGrid":
        """The same spans with other numbers of steps."""
        counts = counts.astype(np.int64)
        return TimeGrid(self.ends, counts, self.output_indices, self.restarts, self.checkpoints)

    def first_spans(self, count: int) -> "TimeGrid":
        """The grid up to the end of some span, without its checkpoints."""
        spans = (self.ends, self.counts, self.output_indices, self.restarts)
        return TimeGrid(*(each[:count] for each in spans))

    def ending_at(self, times: Array) -> "TimeGrid":
        """As many steps, in spans that end only at some of its ends."""
        counts = np.diff(np.cumsum(self.counts)[np.searchsorted(self.ends, times)], prepend=0)
        return TimeGrid(times, counts, np.arange(times.size), np.zeros(times.size, bool))

    def checkpoint_steps(self) -> Array:
        """The step that each checkpoint falls in, counted from 0."""
        span = np.searchsorted(self.ends, self.checkpoints)
        to_go = (self.ends[span] - self.checkpoints) / self.lengths[span] * self.counts[span]
        return typed(np.cumsum(self.counts)[span] - 1 - to_go.astype(np.int64))

    def step_ends(self) -> Array:
        """The time after each step."""
        return np.cumsum(np.repeat(self.lengths / self.counts, self.counts))

    @property
    def lengths(self) -> Array:
        """The length of each span."""
        return _lengths(self.ends)


def _lengths(ends: Array) -> Array:
    lengths = ends.copy()
    lengths[1:] -= ends[:-1]
    return lengths


def steps_within(lengths: Array, longest: float) -> Array:
    """How many steps cover each length. Rounding in 0.3/0.1 must not add one."""
    return np.asarray(np.maximum(np.ceil(lengths / longest * (1 - 1e-10)), 1), np.int64)


def sizes_and_ratios(time_grid: TimeGrid) -> tuple[Array, Array]:
    """Each span's step, and its ratio to the step before, or 0 where BDF2 must restart."""
    sizes = time_grid.lengths / time_grid.counts
    ratios = np.zeros(len(sizes))
    if len(sizes) > 1:
        # Evenly spaced outputs give steps that differ by rounding, and should share factors.
        differs = np.append(True, np.abs(sizes[1:] / sizes[:-1] - 1) > 1e-12)
        sizes = sizes[np.maximum.accumulate(np.where(differs, np.arange(len(sizes)), 0))]
        ratio = sizes[1:] / sizes[:-1]
        limit = np.where(sizes[1:] > time_grid.ends[:-1], _LARGEST_EARLY_RATIO, _LARGEST_RATIO)
        useless = (ratio > limit) | time_grid.restarts[1:]
        ratios[1:] = np.where(useless, 0, ratio)
    return sizes, ratios


def step_batches(
    time_grid: TimeGrid,
    equation: Equation,
    order: int,
    batch_steps: Callable[[bool, bool], int],
    signed: Array,
    repair: bool = True,
) -> Iterator[StepBatch]:
    """The time grid in batches, each of which asks `equation` for its operators.

    `batch_steps` gives the length of a batch, given whether any term varies, and only compactly.
    `signed` marks the members whose density may be negative at the start. Without `repair`, BDF2
    stays linear, and may leave small negative values.
    """
    problem = equation.problem
    feedback = Feedback(equation) if problem.state_names else None
    operators = Operators(equation, batch_steps)
    longest = operators.longest
    sizes, first_ratio = sizes_and_ratios(time_grid)
    beyond = np.cumsum(time_grid.counts)

    masses = equation.start.masses
    cell_axes = equation.grid.cell_axes
    sharp = np.asarray(
        masses.max(axis=cell_axes) > _SHARP**equation.grid.ndim * equation.start.mass
    )
    grace = _GRACE if sharp.any() and time_grid.counts[0] >= 2 * _GRACE else 0
    firsts = sorted({*range(0, grace, longest), *range(grace, time_grid.steps, longest)})

    def located(index: Array) -> tuple[Array, Array, Array]:
        """Each step's span, the steps that follow it there, and its end."""
        span = np.searchsorted(beyond, index, side="right")
        remaining = beyond[span] - 1 - index
        return span, remaining, time_grid.ends[span] - remaining * sizes[span]

    def runs() -> Iterator[tuple[Array, Coefficients | None]]:
        for first, stop in itertools.pairwise([*firsts, time_grid.steps]):
            index = np.arange(first, stop)
            found = [(slice(None), None)] if feedback else operators.at(located(index)[2])
            yield from ((index[some], coefficients) for some, coefficients in found)

    for index, coefficients in runs():
        first = int(index[0])
        stop = first + len(index)
        span, remaining, times = located(index)
        ratio = np.where(remaining == time_grid.counts[span] - 1, first_ratio[span], 1.0)
        gamma, beta = bdf.formula(sizes[span], ratio * (order - 1))
        repair_until = np.where(signed | (not repair) | (sharp & (first < grace)), 0, len(index))
        if problem.is_fed:
            source = coefficients.source if coefficients else equation.source(times)
            turns = equation.first_negative(times, source)
            repair_until = np.minimum(repair_until, turns)
            signed = signed | (turns < len(index))
        output_index = np.where(remaining == 0, time_grid.output_indices[span], -1)
        if time_grid.checkpoints.size:
            marks = time_grid.checkpoint_steps()
            here = np.flatnonzero((marks >= first) & (marks < stop))
            output_index[marks[here] - first] = time_grid.output_count - marks.size + here
        steps = Steps(gamma, 1 / gamma, beta, ratio, output_index, repair_until)
        if coefficients:
            yield StepBatch(
                steps, coefficients, first == 0 or equation.problem.operator_varies, signed
            )
        elif feedback:
            for at in range(len(index)):
                one = slice(at, at + 1)
                ahead = partial(feedback.next_step, times[one], float(ratio[at]) * (order - 1))
                alone = Steps(*(each[one] for each in steps[:-1]), np.maximum(repair_until - at, 0))  # type: ignore[call-arg]
                yield StepBatch(alone, ahead, True, signed)
