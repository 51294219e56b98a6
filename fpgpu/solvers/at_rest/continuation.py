"""The state at which a density-dependent equation comes to rest, by pseudo-transient continuation.

There may be several, and some may be unstable. So the density is followed in time, over horizons
that grow fourfold. Once it moves little, a fixed-point iteration on one long implicit step finds
the state nearby (Kelley and Keyes, SIAM Journal on Numerical Analysis 35, 1998). That is the answer
if the density has stayed near it for a whole horizon, and is not moving away.
"""

import dataclasses

import numpy as np

from fpgpu.arrays import Array
from fpgpu.assembly.equation import Equation
from fpgpu.assembly.feedback import Feedback
from fpgpu.assembly.terms import NO_TIME
from fpgpu.errors import ConvergenceError, ProblemError, Restless
from fpgpu.flux.coefficients import Coefficients
from fpgpu.grid.axes import ADDED
from fpgpu.grid.moments import marginal
from fpgpu.grid.resampling import regroup
from fpgpu.job.context import Context
from fpgpu.job.job import DOUBLE, Job, Solved
from fpgpu.limits import SPACE
from fpgpu.linalg.fixed_point import Iterate, fixed_point
from fpgpu.model.options import EXACT, cycle_for
from fpgpu.quantities import declared as q
from fpgpu.quantities.quantity import Answer
from fpgpu.solvers.at_rest.stationary import LEAST_SHIFT, implicit_step
from fpgpu.solvers.over_time.halving import by_halving
from fpgpu.stepping.bdf import Trajectory

_GROWTH = 4  # Free: from one horizon to the next
_OUTPUTS = 4  # Free: in each horizon
_MOST_HORIZONS = 60  # Free
_TOL = 2e-3  # Free: of the steps in one horizon
_MOST_STEPS = 2**11  # Free: a density that needs more in one horizon never settles.
_NEAR = 2e-2  # Free: the L1 distance, over the mass, that counts as near a state
_CONVERGED = 1e-12  # Derived: the change at which the iteration has reached rounding
_ROUNDING = 1e-9  # Free: a smaller growth of the distance is rounding.
_RECEDING = 1.001  # Free: a density moves away if its distance grows by this between outputs.
_MOST_FOLLOWED = 20_000  # Free: cells. On several axes, a larger grid starts from a coarser one.
_DEPTH = 8  # Free: of Anderson's mix
_LONGEST_STEP = 1 / LEAST_SHIFT
_NEVER = (
    "The density never settles: it still moves after t = {time:.3g}. It may oscillate, travel, "
    "grow for ever or die out. Follow it with solve."
)


def continued(
    job: Job, context: Context, equation: Equation, previous: Solved | None
) -> tuple[Trajectory, Coefficients, Answer]:
    """The state as the one output of a trajectory, its coefficients, and the step that found it.

    The first grid that a member is solved on finds its state, and the others start from that.
    """
    job = job.using(cycle=EXACT, dtype=DOUBLE)
    job = job.aiming(accuracy=None, tol=_TOL, most_steps=_MOST_STEPS)
    grid = equation.grid
    members = len(equation.block)
    if previous is None and grid.kind == SPACE and grid.size > _MOST_FOLLOWED:
        coarse = equation.coarsened()
        trajectory, _, answer = continued(job, context, coarse, None)
        previous = Solved(
            coarse, answer | {q.DENSITY: trajectory.masses[:, 0] / coarse.grid.volumes}
        )
    if previous is None:
        masses = equation.start.masses.reshape(-1, grid.size)
        masses = np.array(np.broadcast_to(masses, (members, grid.size)))
        lengths = np.full(members, _LONGEST_STEP)
        at_rest = np.zeros(members, bool)
    else:
        source = previous.equation.grid
        masses = regroup(np.asarray(previous.answer[q.DENSITY]) * source.volumes, source, grid)
        masses = masses.reshape(-1, grid.size)
        lengths = np.array(np.broadcast_to(previous.answer[q.PSEUDO_STEP], members))
        states, at_rest = _fixed_points(job, context, equation, masses, float(lengths.min()))
        masses[at_rest] = states[at_rest]
    if not at_rest.all():
        rows = np.flatnonzero(~at_rest)
        masses[rows], lengths[rows] = _followed(job, context, equation.take(rows), masses[rows])
    answer = {q.PSEUDO_STEP: lengths}
    if (
        equation.may_grow
        and "u" not in equation.problem.state_names
        and not equation.problem.is_fed
    ):
        # Any multiple of such a state is one too, and the mass is that of the whole way there.
        is_kept = _keeps_mass(equation)
        masses *= np.where(is_kept, equation.start.mass / masses.sum(axis=1), 1)[:, None]
        answer |= dict.fromkeys((q.DENSITY.error, q.MASS.error), _TOL * ~is_kept)
    coefficients = _terms(equation, masses).expanded()
    trajectory = _step(job, context, equation, masses, float(lengths.min()))
    trajectory.totals[..., ADDED] -= masses.sum(axis=1, keepdims=True) / lengths.min()
    if not (equation.problem.is_fed or equation.may_grow):
        trajectory.totals[..., ADDED] = trajectory.totals[..., :ADDED].sum(axis=-1)
    return trajectory, coefficients, answer


def _keeps_mass(equation: Equation) -> Array:
    """Whether the loss makes just as much as it takes from any density, as in selection."""
    masses = np.random.default_rng(0).random((len(equation.block), *equation.grid.shape))
    flows = (np.asarray(_terms(equation, masses).loss) * masses).reshape(1, len(masses), -1)
    is_balanced = np.abs(flows.sum(axis=2)) <= _ROUNDING * np.abs(flows).sum(axis=2)
    return np.asarray(is_balanced[0] & (not equation.problem.has_exit))


def _followed(job: Job, context: Context, equation: Equation, masses: Array) -> tuple[Array, Array]:
    """The states that `masses` lead to, and the lengths of step with which they were found."""
    states = masses.copy()
    lengths = np.empty(len(masses))
    rows = np.arange(len(masses))
    horizon = _first_horizon(equation, masses)
    time = 0.0
    receded = np.zeros(len(masses))  # How far from its state each was, if it was moving away
    for count in range(_MOST_HORIZONS):
        timed = job.asking(times=horizon * np.arange(1, _OUTPUTS + 1) / _OUTPUTS)
        grid = equation.grid
        timed = timed.using(cycle=cycle_for("auto", grid.shape))
        restarted = equation.restarted(masses.reshape(-1, *grid.shape))
        run = by_halving(timed, context.silent(), restarted, graded=not count)
        path = (np.asarray(run[q.DENSITY]) * grid.volumes).reshape(len(masses), _OUTPUTS, -1)
        time += horizon
        size = np.maximum(np.abs(path[:, -1]).sum(axis=1), 1e-300)
        slow = np.abs(path - path[:, -1:]).sum(axis=2).max(axis=1) < _NEAR * size
        done = np.zeros(len(rows), bool)
        # A step of any length has the same fixed points. The longest finds them soonest.
        for length in _lengths(equation, horizon) if count else ():
            if not len(some := np.flatnonzero(slow)):
                break
            state, fixed = _fixed_points(job, context, equation.take(some), path[some, -1], length)
            distance = np.abs(path[some] - state[:, None]).sum(axis=2) / size[some, None]
            recedes = distance[:, -1] > _RECEDING * distance[:, -2] + _ROUNDING
            # Long steps may spiral in. Then a whole horizon ends nearer than the one before.
            recedes &= distance[:, -1] >= receded[rows[some]]
            done[some] = fixed & (distance.max(axis=1) < _NEAR) & ~recedes
            receded[rows[some[fixed]]] = (distance[:, -1] * recedes)[fixed]
            states[rows[some]] = state
            lengths[rows[some]] = length
            slow[some] = ~fixed
        if done.all():
            return states, lengths
        restless = ~done & ((run[q.STEPS] > _MOST_STEPS / 2) | (count + 1 == _MOST_HORIZONS))
        equation.block.refuse(restless, Restless, _NEVER.format(time=time))
        rows = rows[~done]
        masses = path[~done, -1]
        equation = equation.take(~done)
        horizon *= _GROWTH
    raise AssertionError("The last horizon refuses all that are left.")


def _lengths(equation: Equation, horizon: float) -> list[float]:
    """The steps to try. Where mass can grow, a long one overshoots."""
    return [horizon, horizon / _GROWTH**2] if equation.may_grow else [_LONGEST_STEP, horizon]


def _first_horizon(equation: Equation, masses: Array) -> float:
    """The least time in which drift or noise carries some member's mass over its own width."""
    grid = equation.grid
    terms = _terms(equation, masses).expanded()
    weights = np.where(masses.any(axis=1, keepdims=True), np.abs(masses), grid.volumes.ravel())
    weights = (weights / weights.sum(axis=1, keepdims=True)).reshape(-1, *grid.shape)

    def mean(values: Array) -> Array:
        in_cells = np.abs(np.asarray(values))[0][
            (..., *(slice(-cells, None) for cells in grid.shape))
        ]
        return np.asarray((weights * in_cells).sum(axis=grid.cell_axes))

    pace = mean(terms.loss) if equation.may_grow and terms.loss is not None else np.zeros(1)
    for index, axis in enumerate(grid.axes):
        shares = marginal(weights / grid.volumes, grid, index)
        offsets = axis.centres - np.vecdot(shares, axis.centres)[:, None]
        width = np.sqrt(np.vecdot(shares, offsets**2)) + np.vecdot(shares, axis.widths)
        pace = pace + mean(terms.velocity[index]) / width + mean(terms.diffusion[index]) / width**2
    return float(1 / max(pace.max(), LEAST_SHIFT**0.5))


def _terms(equation: Equation, masses: Array) -> Coefficients:
    """Given each member's masses, which this file keeps in one row."""
    return Feedback(equation).coefficients(NO_TIME, masses.reshape(1, -1, *equation.grid.shape))


def _step(
    job: Job, context: Context, equation: Equation, masses: Array, length: float
) -> Trajectory:
    """One implicit step with the coefficients of `masses`."""
    terms = _terms(equation, masses)
    source = masses.reshape(1, -1, *equation.grid.shape) / length + (
        0 if terms.source is None else terms.source
    )
    terms = dataclasses.replace(terms, source=source)
    return implicit_step(job, context, equation.grid, len(masses), terms, 1 / length)


def _fixed_points(
    job: Job, context: Context, equation: Equation, masses: Array, length: float
) -> tuple[Array, Array]:
    """The fixed points of a step that are reached from `masses`, and which members have one."""
    states = masses.copy()
    converged = np.zeros(len(masses), bool)

    def iterate(point: Array, going: Array, count: int) -> Iterate:
        context.report_progress()
        if count > 1 and not equation.problem.is_fed:  # A mix may lose the sign, but not the mass.
            point = np.maximum(point, 0)
            if not (equation.may_grow and "u" in equation.problem.state_names):
                kept = masses if equation.may_grow else states
                point *= kept.sum(axis=1, keepdims=True) / point.sum(axis=1, keepdims=True)
        while going.any():
            members = equation if going.all() else equation.take(going)
            try:
                step = _step(job, context, members, point[going], length)
            except (ProblemError, ConvergenceError) as error:  # It has left the terms' range.
                failed = np.isin(equation.block.index, list(error.reasons))
                going = going & ~failed & bool(error.reasons)
            else:
                states[going] = np.asarray(step.masses).reshape(-1, states.shape[1])
                break
        size = np.maximum(np.abs(states).sum(axis=1), 1e-300)
        change = np.abs(states - point).sum(axis=1) / size
        converged[going] = change[going] < _CONVERGED
        going = going & (change >= _CONVERGED)
        return Iterate(point, np.where(going[:, None], states, point), going)

    fixed_point(iterate, masses, np.ones(len(masses), bool), _DEPTH)
    return states, converged
