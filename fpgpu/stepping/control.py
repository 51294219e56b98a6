"""Automatic steps: halve a graded plan until two runs agree at every output.

Comparing whole runs measures the error that the user gets, where a step-by-step controller
only bounds each step's share. It also keeps the fused loops busy on long spans of equal steps.
"""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from fpgpu import limits
from fpgpu.arrays import Array, along, beside, total, typed
from fpgpu.assembly.equation import Equation
from fpgpu.errors import ConvergenceError, FpgpuError
from fpgpu.flux.chang_cooper import currents
from fpgpu.grid.axes import ADDED, Grid
from fpgpu.stepping.bdf import Trajectory
from fpgpu.stepping.breakpoints import breakpoints
from fpgpu.stepping.time_grid import TimeGrid, steps_within

# In the coarsest plan each span has eight steps, and is three times as long as all time before it.
# A span takes in what follows it if that would be under half as long.
_SPAN_STEPS, _GROWTH, _STRETCHED = 8, 3, 4.5
# The first span starts as if this much of the time to the first output had passed. Three spans
# then reach that output: 1/48 + 3/48 + 12/48 + 32/48.
_FIRST_AGE = 1 / 48
_SLOW_START = 16  # How often a smooth start may be renewed, at its first pace, before an output
# Times closer than this, relative to their size, are the same to rounding.
_SAME_TIME = 1e-12
# Shares of the run at which to look at the drift. They are irregular, to miss no periodic one.
_DRIFT_PROBES = (0.13, 0.57, 1.0)
# Two runs accepted at this share of tol lie within tol of each other.
_SAFETY = 0.6
# The least by which a halving is believed to shrink the error, whatever the runs show
_LEAST_GAIN = 1.25
# The first two runs are made unless the coarsest plan has this many times the steps allowed.
_MOST_OVERRUN = 2
# A halving has stalled if runs that nearly agree come no closer. That is rounding.
_NEARLY_AGREE, _NO_CLOSER, _MOST_STALLS = 1e-3, 0.9, 3
_LAGGING = 0.75  # Of the gain in theory
# Small numbers may err by this many times tol, relative to their own size.
_SMALL_NUMBER_SLACK = 10
# At an accuracy of 5e-3, a flow is followed down to 1e-5 of its last total and 1e-15 of the mass.
_TRICKLE, _RAREST, _LARGEST_SHARE = 5e-8, 5e-18, 0.1
_NET_SHARE = 1e-2  # Of the mass, below which a net flow is not followed
# Steps of a density-dependent problem: the most in one run, and how often the coarsest plan is cut
# fourfold if a run fails
MOST_FEEDBACK_STEPS, _RETRIES = 2**16, 3

# Takes a plan's steps, and returns the trajectory and each member's mass error
Run: TypeAlias = Callable[[Equation, TimeGrid, int], tuple[Trajectory, Array]]


class Unsettled(ConvergenceError):
    """More steps are not allowed, so there is no use in trying again."""


class Goal(NamedTuple):
    """How well the steps must do, and what they may cost."""

    tol: float
    accuracy: float | None  # If given, the flows' totals are followed relative to their own size.
    max_dt: float | None
    least_mass: float  # Below this share of the most mass, what is left is not followed.
    most_steps: float  # Past these, the last run is taken with the error that it has.


class Controlled(NamedTuple):
    """A trajectory to within a tolerance, and for each member what that took and left."""

    trajectory: Trajectory
    steps: Array
    mass_error: Array
    time_error: Array  # Relative to the mass that is left
    plans: list[tuple[Array, TimeGrid]]  # Rows, and the steps that they took


def _checkpoints(equation: Equation, times: Array) -> Array:
    """Further times at which two runs must agree, where mass can circulate.

    Long steps damp a slow oscillation away, and two runs that both do so agree on the
    wrong answer. They differ while it is dying, so that is where to look.
    """
    grid = equation.grid
    if grid.ndim == 1 and not grid.axes[0].periodic:
        return np.empty(0)
    velocities = equation.coefficients(times[-1] * np.array(_DRIFT_PROBES)).velocity
    pace = max(
        float(np.abs(v).max()) / axis.length for v, axis in zip(velocities, grid.axes, strict=True)
    )
    count = math.floor(math.log(max(pace * times[-1], 1), 4))
    return np.setdiff1d(times[-1] / 4.0 ** np.arange(1, count + 1), times)


def _changes_slowly(equation: Equation, until: float) -> bool:
    """Whether a start in the plane is so smooth that short first steps would be wasted."""
    grid, problem = equation.grid, equation.problem
    if grid.ndim == 1 or problem.is_fed:
        return False
    found = equation.coefficients(np.array([until * _FIRST_AGE])).at_step(0)
    density = equation.start.masses / grid.volumes
    change = 0 if found.loss is None else found.loss * density
    for flux, axis, position in zip(
        currents(found, grid, density), grid.axes, grid.cell_axes, strict=True
    ):
        change = change + np.diff(flux, axis=position) / along(axis.widths, position)
    pace = total(np.abs(change) * grid.volumes) / total(np.abs(equation.start.masses))
    return bool(pace.max() * until < _SLOW_START)


def coarsest_time_grid(
    equation: Equation, times: Array, max_dt: float | None, graded: bool = True
) -> tuple[TimeGrid, int]:
    """Steps that grow with the time since the last sudden change, and the number of slots.

    Unless they are `graded`, they are equal from each such change to the next output.
    """
    recorded = np.concatenate([times, _checkpoints(equation, times)])
    slot_at = {time: output_index for output_index, time in enumerate(recorded.tolist())}
    features = jumps = np.empty(0)
    if equation.problem.varies_in_time:
        features, jumps = breakpoints(equation, times)
    nodes = np.union1d(recorded[recorded > 0], features)
    feature_lengths = np.append(np.diff(features, prepend=0), np.inf)[
        np.searchsorted(features, nodes)
    ]

    spans = []
    now, age, jumped = 0.0, 0.0, True
    for node, feature, jumps_here in zip(
        nodes.tolist(), feature_lengths.tolist(), np.isin(nodes, jumps).tolist(), strict=True
    ):
        if jumped:
            graded_here = graded and not (now == 0 and _changes_slowly(equation, node))
            age = (node - now) * (_FIRST_AGE if graded_here else 1 / _GROWTH)
        if node - now <= _SAME_TIME * node:  # A jump on an output time, to within rounding
            spans.append((node, 1, slot_at.get(node, -1), jumped))
            now, jumped = node, jumped or jumps_here
            continue
        while now < node:
            age = max(min(age, feature * _SPAN_STEPS / _GROWTH), _SAME_TIME / 100 * node)
            end = node if now + _STRETCHED * age >= node else now + _GROWTH * age
            count = math.ceil(_SPAN_STEPS * (end - now) / (_GROWTH * age) - 1e-6)
            spans.append((end, max(count, 1), slot_at.get(end, -1), jumped))
            now, age, jumped = end, age + end - now, False
        jumped = jumps_here

    time_grid = TimeGrid(*map(np.array, zip(*spans, strict=True)))
    if max_dt is not None:
        counts = np.maximum(time_grid.counts, steps_within(time_grid.lengths, max_dt))
        time_grid = time_grid.with_counts(counts)
    return time_grid, len(recorded)


def flow_floors(totals: Array, mass: Array, accuracy: float, grid: Grid) -> Array:
    """The sizes below which totals, (member, output, flow), are not followed relative to their own.

    The first trickle into a wall takes far more work than all else. So it is measured against a
    share of what that wall takes in the end, which grows as more digits are asked for. The
    net flow of a wall that also feeds may be the small difference of two large ones.
    """
    largest = np.abs(totals).max(axis=1, keepdims=True)
    share = min(_TRICKLE / accuracy, _LARGEST_SHARE)
    floors = np.maximum(share * largest, _RAREST / accuracy * mass[:, None, None])
    for wall in (at for at, each in enumerate(grid.walls) if each.feeds):
        floors[..., wall] = np.maximum(largest[..., wall], _NET_SHARE * mass[:, None])
    return typed(floors)


def _distances(a: Trajectory, b: Trajectory, goal: Goal, grid: Grid) -> Array:
    """L1 distances, (kind, member, slot).

    The first kind is relative to the most mass in play, the second to the mass that is left, and
    with an `accuracy` the third is that of each flow's total.
    """
    cell_axes = tuple(range(2, a.masses.ndim))
    gap, left = (np.abs(each).sum(cell_axes) for each in (a.masses - b.masses, a.masses))
    gone, gone_gap = np.abs(a.totals[..., :ADDED]), np.abs(a.totals - b.totals)[..., :ADDED]
    most = np.maximum((left + gone.sum(axis=2)).max(axis=1, keepdims=True), 1e-300)
    flows = 0 * gap
    if goal.accuracy and gone.any():
        flows = (
            gone_gap / np.maximum(gone, flow_floors(gone, most[:, 0], goal.accuracy, grid))
        ).max(axis=2)
    return np.stack(
        [(gap + gone_gap.sum(2)) / most, gap / np.maximum(left, goal.least_mass * most), flows]
    )


def _index(rows: Array, values: Array) -> Array | slice:
    """Rising rows as the quickest index into arrays that are beside `values`."""
    if rows[-1] - rows[0] == len(rows) - 1:
        return slice(int(rows[0]), int(rows[-1]) + 1)
    return beside(rows, values)


def _part(trajectory: Trajectory, pick: Callable[[Array], Array]) -> Trajectory:
    picked: dict[str, Any] = {name: pick(each) for name, each in trajectory.recorded.items()}
    return dataclasses.replace(trajectory, **picked)


def integrate_to_tolerance(
    run: Run,
    equation: Equation,
    times: Array,
    order: int,
    goal: Goal,
    report: Callable[[float], None],
    graded: bool = True,
) -> Controlled:
    """Solve a block to the goal's `tol`. `report` gets the number of members that are done.

    If halving the steps shrinks the error g-fold, two runs that lie d apart leave the finer
    with the error d/(g − 1), as in Richardson's estimate. In theory g = 2^order.
    """
    base, output_count = coarsest_time_grid(equation, times, goal.max_dt, graded)
    if equation.problem.state_names:
        return _with_feedback(
            partial(_halving, run, equation, times, order, goal, report, output_count), base
        )
    return _halving(run, equation, times, order, goal, report, output_count, base)


def _with_feedback(solve: Callable[[TimeGrid], Controlled], base: TimeGrid) -> Controlled:
    """Steps that are too long for the feedback are unstable. A fault that outlasts them is real."""
    for _ in range(_RETRIES):
        try:
            return solve(base)
        except Unsettled:
            raise
        except FpgpuError:
            base = base.with_counts(4 * base.counts)
    return solve(base)


def _halving(
    run: Run,
    equation: Equation,
    times: Array,
    order: int,
    goal: Goal,
    report: Callable[[float], None],
    output_count: int,
    base: TimeGrid,
) -> Controlled:
    tol, most_steps = goal.tol, goal.most_steps
    if base.steps > _MOST_OVERRUN * most_steps:
        raise ConvergenceError("The terms change too quickly for the steps that are allowed.")
    grid, members, outputs = equation.grid, len(equation.block), len(times)
    gain = 2**order
    recorded_at = np.zeros(output_count)
    recorded_at[base.output_indices[base.output_indices >= 0]] = base.ends[base.output_indices >= 0]

    earlier, _ = run(equation, base, output_count)
    result = _part(earlier, lambda each: each[:, :outputs].copy())
    zeros = np.zeros_like(earlier.totals, shape=members)
    found = Controlled(result, np.zeros(members, int), zeros.copy(), zeros.copy(), [])
    pending = np.arange(members)
    refinement = np.ones(len(base.ends), np.int64)
    horizon, last_distance, stalls = times[-1], zeros[:, None], zeros
    while True:
        # Outputs past the horizon have settled. Their steps shrink only as far as needed to
        # keep the plan graded, which is why a long run costs little more than a short one.
        refinement[base.ends <= horizon] *= 2
        tapered = refinement[base.ends <= horizon][-1] * np.minimum(horizon / base.ends, 1)
        refinement = np.maximum(refinement, tapered.astype(np.int64))
        time_grid = base.with_counts(base.counts * refinement)
        equation.block.refuse(
            (stalls >= _MOST_STALLS) | (time_grid.steps > limits.STEPS),
            ConvergenceError,
            f"The time error is still above tol = {tol:g} with {time_grid.steps // 2:,} steps, and "
            "more do not help. Raise tol, use scheme='bdf2' and float64, or give dt.",
        )
        if equation.problem.state_names and time_grid.steps > MOST_FEEDBACK_STEPS:
            raise equation.block.error(
                np.ones(1, bool),
                Unsettled,
                f"The density blows up, or changes too quickly for {time_grid.steps // 2:,} steps "
                "to follow. Ask for earlier times, raise tol, or give dt.",
            )
        latest, mass_error = run(equation, time_grid, output_count)
        whole, of_left, of_flows = _distances(latest, earlier, goal, grid)
        small = np.maximum(of_left, of_flows) / _SMALL_NUMBER_SLACK
        small[:, outputs:] = 0
        affordable = 2 * time_grid.steps * grid.size <= limits.REFINED_WORK[grid.ndim]
        distance = np.maximum(whole, small) if affordable else whole
        # Believe the scheme's order only as far as the last halving has borne it out.
        shrinkage = np.clip(np.nan_to_num(last_distance / distance), _LEAST_GAIN, gain)
        error = distance / (shrinkage - 1)
        unsettled = (error > _SAFETY * tol) & (2 * time_grid.steps <= most_steps)
        if equation.scheme.corrected or equation.problem.correlation_term:
            # Such rates are not smooth in a density that is narrower than a cell. What that leaves
            # is small, hardly falls with the steps, and is reported as it is.
            lagging = (last_distance > 0) & (shrinkage < _LAGGING * gain)
            unsettled &= ~(lagging & (distance < _NEARLY_AGREE / 2))
        done = np.asarray(~unsettled.any(axis=1))

        if len(rows := pending[done]):
            to, own = _index(rows, zeros), _index(np.flatnonzero(done), zeros)
            for name, values in result.recorded.items():
                values[to] = latest.recorded[name][own, :outputs]
            result.cycles[to], result.direct[rows] = latest.cycles[own], latest.direct[done]
            found.steps[rows], found.mass_error[to] = time_grid.steps, mass_error[own]
            left = np.maximum(whole, of_left) / (shrinkage - 1)
            found.time_error[to] = left[own, :outputs].max(axis=1)
            found.plans.append((rows, time_grid))
        report(members - int((~done).sum()))
        if done.all():
            return found

        worst, worst_before = distance.max(axis=1), last_distance.max(axis=1)
        stalls = (
            stalls
            + ((worst < _NEARLY_AGREE) & (worst > _NO_CLOSER * worst_before) & (worst_before > 0))
        )[going := _index(np.flatnonzero(~done), zeros)]
        horizon = recorded_at[np.asarray(unsettled.any(axis=0))].max()
        pending, earlier, last_distance = (
            pending[~done],
            _part(latest, itemgetter(going)),
            distance[going],
        )
        if done.any():
            equation = equation.take(~done)
