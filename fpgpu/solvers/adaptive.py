"""Automatic steps: halve a graded plan until two runs agree at every output.

Comparing whole runs measures the error that the user gets, where a step-by-step controller
only bounds each step's share. It also keeps the fused loops busy on long spans of equal steps.
"""

import dataclasses
import math

import numpy as np

from fpgpu import limits
from fpgpu.arrays import Array
from fpgpu.errors import ConvergenceError
from fpgpu.model.options import SCHEME_ORDERS
from fpgpu.scheme.bdf import Trajectory
from fpgpu.solvers.context import Context
from fpgpu.solvers.forcing import forcing_nodes
from fpgpu.solvers.job import Job
from fpgpu.solvers.marching import follow
from fpgpu.solvers.sampling import Sampler
from fpgpu.solvers.steps import Plan, steps_within

# In the coarsest plan, the time since the start grows fourfold in each span of eight steps.
_SPAN_STEPS = 8
# Two runs accepted at this share of tol lie within tol of each other.
_SAFETY = 0.6
_MOST_STALLS = 3


def _checkpoints(sampler: Sampler, times: Array) -> Array:
    """Further times at which two runs must agree, where mass can circulate.

    Long steps damp a slow oscillation away, and two runs that both do so agree on the
    wrong answer. They differ while it is dying, so that is where to look.
    """
    grid = sampler.grid
    if grid.ndim == 1 and not grid.axes[0].periodic:
        return np.empty(0)
    velocities = sampler.coefficients(times[-1] * np.array([0.13, 0.57, 1.0])).velocity
    pace = max(np.abs(v).max() / axis.length for v, axis in zip(velocities, grid.axes, strict=True))
    count = math.floor(math.log(max(pace * times[-1], 1), 4))
    return np.setdiff1d(times[-1] / 4.0 ** np.arange(1, count + 1), times)


def coarsest_plan(job: Job, sampler: Sampler) -> tuple[Plan, int]:
    """Steps that grow with the time since the last sudden change, and the number of slots."""
    recorded = np.concatenate([job.times, _checkpoints(sampler, job.times)])
    slot_at = {time: slot for slot, time in enumerate(recorded.tolist())}
    features = jumps = np.empty(0)
    if job.problem.varies_in_time:
        features, jumps = forcing_nodes(sampler, job.times)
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
            age = (node - now) / 48
        if node - now <= 1e-12 * node:  # A jump on an output time, to within rounding
            spans.append((node, 1, slot_at.get(node, -1), jumped))
            now, jumped = node, jumped or jumps_here
            continue
        while now < node:
            age = max(min(age, feature * _SPAN_STEPS / 3), 1e-14 * node)
            end = node if now + 4.5 * age >= node else now + 3 * age
            count = math.ceil(_SPAN_STEPS * (end - now) / (3 * age) - 1e-6)
            spans.append((end, max(count, 1), slot_at.get(end, -1), jumped))
            now, age, jumped = end, age + end - now, False
        jumped = jumps_here

    plan = Plan(*map(np.array, zip(*spans, strict=True)))
    if job.max_dt is not None:
        counts = np.maximum(plan.counts, steps_within(plan.lengths, job.max_dt))
        plan = dataclasses.replace(plan, counts=counts)
    return plan, len(recorded)


def _distance(a: Trajectory, b: Trajectory) -> Array:
    """The L1 distance for each member and slot, relative to the most mass in play."""
    cell_axes = tuple(range(2, a.masses.ndim))
    gap = np.abs(a.masses - b.masses).sum(axis=cell_axes)
    gap = gap + np.abs(a.tallies - b.tallies)[..., :-1].sum(axis=2)
    size = np.abs(a.masses).sum(axis=cell_axes) + np.abs(a.tallies[..., :-1]).sum(axis=2)
    return np.asarray(gap / np.maximum(size.max(axis=1, keepdims=True), 1e-300))


def _rows(trajectory: Trajectory, rows: Array) -> Trajectory:
    return dataclasses.replace(
        trajectory, masses=trajectory.masses[rows], tallies=trajectory.tallies[rows]
    )


def follow_to_tolerance(
    job: Job, context: Context, sampler: Sampler
) -> tuple[Trajectory, dict[str, Array]]:
    """Solve a block to `job.tol`. Also returns its steps, mass error and time error."""
    base, slots = coarsest_plan(job, sampler)
    members, outputs = len(sampler.block), len(job.times)
    gain = 2 ** SCHEME_ORDERS[job.scheme]
    recorded_at = np.zeros(slots)
    recorded_at[base.slots[base.slots >= 0]] = base.ends[base.slots >= 0]

    earlier, _ = follow(job, context, sampler, base, slots)
    result = dataclasses.replace(
        earlier,
        masses=earlier.masses[:, :outputs].copy(),
        tallies=earlier.tallies[:, :outputs].copy(),
    )
    notes = {name: np.zeros(members) for name in ("steps", "mass_error", "time_error")}
    pending = np.arange(members)
    refinement = np.ones(len(base.ends), np.int64)
    horizon, last_distance, stalls = job.times[-1], np.zeros((members, slots)), np.zeros(members)
    while True:
        # Outputs past the horizon have settled. Their steps shrink only as far as needed to
        # keep the plan graded, which is why a long run costs little more than a short one.
        refinement[base.ends <= horizon] *= 2
        tapered = refinement[base.ends <= horizon][-1] * np.minimum(horizon / base.ends, 1)
        refinement = np.maximum(refinement, tapered.astype(np.int64))
        plan = dataclasses.replace(base, counts=base.counts * refinement)
        sampler.block.refuse(
            (stalls >= _MOST_STALLS) | (plan.steps > limits.STEPS),
            ConvergenceError,
            f"The time error is still above tol = {job.tol:g} with {plan.steps // 2:,} steps, and "
            "more do not help. Raise tol, use scheme='bdf2' and float64, or give dt.",
        )
        latest, mass_error = follow(job, context, sampler, plan, slots)
        distance = _distance(latest, earlier)
        # Believe the scheme's order only as far as the last halving has borne it out.
        shrinkage = np.clip(np.nan_to_num(last_distance / distance), 1.25, gain)
        error = distance / (shrinkage - 1)
        unsettled = error > _SAFETY * job.tol
        done = np.asarray(~unsettled.any(axis=1))

        rows = pending[done]
        result.masses[rows] = latest.masses[done, :outputs]
        result.tallies[rows] = latest.tallies[done, :outputs]
        result.cycles[rows], result.direct = latest.cycles[done], latest.direct
        notes["steps"][rows], notes["mass_error"][rows] = plan.steps, mass_error[done]
        notes["time_error"][rows] = error[done, :outputs].max(axis=1)
        context.reach(members - int((~done).sum()))
        if done.all():
            result.repaired[:] = 0  # Whatever the repair did is part of the measured error.
            return result, notes

        worst, worst_before = distance.max(axis=1), last_distance.max(axis=1)
        stalls = (stalls + ((worst < 1e-3) & (worst > 0.9 * worst_before) & (worst_before > 0)))[
            ~done
        ]
        horizon = recorded_at[unsettled.any(axis=0)].max()
        pending, earlier, last_distance = pending[~done], _rows(latest, ~done), distance[~done]
        if done.any():
            sampler = sampler.take(~done)
