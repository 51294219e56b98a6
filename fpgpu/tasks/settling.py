"""The state at which a density-dependent equation comes to rest, from its own start.

There may be several, and some may be unstable. So the density is followed in time, over horizons
that grow fourfold. Once it moves little, a fixed-point iteration finds the state nearby. That is
the answer if the density has stayed near it for a whole horizon, and is not moving away.
"""

import dataclasses

import numpy as np

from fpgpu.arrays import Array
from fpgpu.assembly.equation import Equation
from fpgpu.assembly.feedback import Feedback
from fpgpu.errors import ConvergenceError, ProblemError
from fpgpu.flux.coefficients import Coefficients
from fpgpu.grid.axes import ADDED
from fpgpu.grid.resampling import regroup
from fpgpu.linalg.fixed_point import Iterate, fixed_point
from fpgpu.model.options import EXACT
from fpgpu.stepping.bdf import Trajectory
from fpgpu.stepping.control import Unsettled
from fpgpu.tasks.context import Context
from fpgpu.tasks.integration import FOR_EVER, implicit_step
from fpgpu.tasks.job import Job
from fpgpu.tasks.transient import controlled

_GROWTH, _OUTPUTS, _MOST_HORIZONS = 4, 4, 60
_TOL, _MOST_STEPS = 2e-3, 2**11  # Of one horizon
# In the L1 norm, over the mass: what counts as near, as converged, and as mere rounding
_NEAR, _CONVERGED, _ROUNDING = 2e-2, 1e-12, 1e-9
_RECEDING = 1.001  # A density moves away if its distance grows by this factor between outputs.
_DEPTH = 8
_NO_TIME = np.zeros(1)
_NEVER = (
    "The density never settles: it still moves after t = {time:.3g}. It may oscillate, travel or "
    "grow for ever. Follow it with solve."
)


def settled(job: Job, context: Context, equation: Equation) -> tuple[Trajectory, Coefficients]:
    """The state as the one slot of a trajectory, and the coefficients that hold there.

    The first grid that a member is solved on finds its state, and the others start from that.
    """
    job = dataclasses.replace(job, cycle=EXACT, dtype=np.dtype(float), accuracy=None)
    job = dataclasses.replace(job, tol=_TOL, most_steps=_MOST_STEPS)
    grid, members, known = equation.grid, equation.block.index.tolist(), equation.notes
    lengths, found = np.full(len(members), FOR_EVER), np.zeros(len(members), bool)
    masses = np.array(np.broadcast_to(equation.start.masses, (len(members), grid.size)))
    if all(member in known for member in members):
        source = known[members[0]][0]
        masses = regroup(np.stack([known[member][1] for member in members]), source, grid)
        lengths = np.array([known[member][2] for member in members])
        polished, found = _polished(job, context, equation, masses, float(lengths.min()))
        masses[found] = polished[found]
    if not found.all():
        rest = np.flatnonzero(~found)
        masses[rest], lengths[rest] = _followed(job, context, equation.take(rest), masses[rest])
    if members[0] not in known:
        known |= {member: (grid, masses[row], lengths[row]) for row, member in enumerate(members)}
    coefficients = Feedback(equation).coefficients(_NO_TIME, masses[None]).expanded()
    trajectory = _step(job, context, equation, masses, float(lengths.min()))
    trajectory.totals[..., ADDED] -= masses.sum(axis=1, keepdims=True) / lengths.min()
    if not equation.problem.is_fed:
        trajectory.totals[..., ADDED] = trajectory.totals[..., :ADDED].sum(axis=-1)
    return trajectory, coefficients


def _followed(job: Job, context: Context, equation: Equation, masses: Array) -> tuple[Array, Array]:
    """The states that `masses` lead to, and the lengths of step with which they were found."""
    states, lengths, rows = masses.copy(), np.empty(len(masses)), np.arange(len(masses))
    horizon, time = _first_horizon(equation, masses), 0.0
    receded = np.zeros(len(masses))  # How far from its state each was, if it was moving away
    for count in range(_MOST_HORIZONS):
        timed = dataclasses.replace(job, times=horizon * np.arange(1, _OUTPUTS + 1) / _OUTPUTS)
        run = controlled(timed, context.silent(), equation.restarted(masses), not count)
        path, time = np.asarray(run.trajectory.masses), time + horizon
        size = np.maximum(np.abs(path[:, -1]).sum(axis=1), 1e-300)
        slow = np.abs(path - path[:, -1:]).sum(axis=2).max(axis=1) < _NEAR * size
        done = np.zeros(len(rows), bool)
        # A step of any length has the same fixed points. The longest finds them soonest.
        for length in (FOR_EVER, horizon) if count else ():
            if not len(some := np.flatnonzero(slow)):
                break
            state, found = _polished(job, context, equation.take(some), path[some, -1], length)
            distance = np.abs(path[some] - state[:, None]).sum(axis=2) / size[some, None]
            recedes = distance[:, -1] > _RECEDING * distance[:, -2] + _ROUNDING
            # Long steps may spiral in. Then a whole horizon ends nearer than the one before.
            recedes &= distance[:, -1] >= receded[rows[some]]
            done[some] = found & (distance.max(axis=1) < _NEAR) & ~recedes
            receded[rows[some[found]]] = (distance[:, -1] * recedes)[found]
            states[rows[some]], lengths[rows[some]], slow[some] = state, length, ~found
        if done.all():
            return states, lengths
        restless = ~done & ((run.steps > _MOST_STEPS / 2) | (count + 1 == _MOST_HORIZONS))
        equation.block.refuse(restless, Unsettled, _NEVER.format(time=time))
        rows, masses, equation = rows[~done], path[~done, -1], equation.take(~done)
        horizon *= _GROWTH
    raise AssertionError("The last horizon refuses all that are left.")


def _first_horizon(equation: Equation, masses: Array) -> float:
    """The least time in which drift or noise carries some member's mass over its own width."""
    (axis,), found = (
        equation.grid.axes,
        Feedback(equation).coefficients(_NO_TIME, masses[None]).expanded(),
    )
    weights = np.where(masses.any(axis=1, keepdims=True), np.abs(masses), axis.widths)
    weights /= weights.sum(axis=1, keepdims=True)
    width = np.sqrt(
        np.vecdot(weights, (axis.centres - np.vecdot(weights, axis.centres)[:, None]) ** 2)
    )
    width = width + np.vecdot(weights, axis.widths)
    speed, diffusion = (
        np.vecdot(
            weights,
            np.broadcast_to(np.abs(np.asarray(each[0][0])), (len(masses), axis.cells + 1))[:, 1:],
        )
        for each in (found.velocity, found.diffusion)
    )
    return float(1 / max((speed / width + diffusion / width**2).max(), 1 / FOR_EVER**0.5))


def _step(
    job: Job, context: Context, equation: Equation, masses: Array, length: float
) -> Trajectory:
    """One implicit step with the coefficients of `masses`."""
    found = Feedback(equation).coefficients(_NO_TIME, masses[None])
    source = masses[None] / length + (0 if found.source is None else found.source)
    found = dataclasses.replace(found, source=source)
    return implicit_step(job, context, equation.grid, len(masses), found, 1 / length)


def _polished(
    job: Job, context: Context, equation: Equation, masses: Array, length: float
) -> tuple[Array, Array]:
    """The fixed points of a step that are reached from `masses`, and which members have one."""
    states = masses.copy()
    converged = np.zeros(len(masses), bool)

    def iterate(point: Array, going: Array, count: int) -> Iterate:
        context.report_progress()
        if count > 1 and not equation.problem.is_fed:  # A mix may lose the sign, but not the mass.
            point = np.maximum(point, 0)
            point *= states.sum(axis=1, keepdims=True) / point.sum(axis=1, keepdims=True)
        while going.any():
            members = equation if going.all() else equation.take(going)
            try:
                step = _step(job, context, members, point[going], length)
            except (ProblemError, ConvergenceError) as error:  # It has left the terms' range.
                failed = np.isin(equation.block.index, list(error.reasons))
                going = going & ~failed & bool(error.reasons)
            else:
                states[going] = np.asarray(step.masses[:, 0])
                break
        size = np.maximum(np.abs(states).sum(axis=1), 1e-300)
        change = np.abs(states - point).sum(axis=1) / size
        converged[going] = change[going] < _CONVERGED
        going = going & (change >= _CONVERGED)
        return Iterate(point, np.where(going[:, None], states, point), going)

    fixed_point(iterate, masses, np.ones(len(masses), bool), _DEPTH)
    return states, converged
