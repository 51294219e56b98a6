"""The answer that follows from some masses and flows."""

import numpy as np

from fpgpu.arrays import Array, beside
from fpgpu.assembly.equation import Equation
from fpgpu.grid.axes import ADDED, LOST, Grid
from fpgpu.job.context import Context
from fpgpu.job.job import Job
from fpgpu.quantities import declared as q
from fpgpu.quantities.flags import Flag, raise_flag
from fpgpu.quantities.quantity import Answer, Quantity
from fpgpu.stepping.bdf import Trajectory

# The first trickle into a wall takes far more work than all else. So at an accuracy a, a flow is
# followed down to a share of its last total and a share of the mass, which grow as a shrinks.
_TRICKLE = 5e-8  # Free: over a, the share of its last total
_LARGEST_SHARE = 0.1  # Free: the most that this share becomes
_RAREST = 5e-18  # Free: over a, the share of the mass
_NET_SHARE = 1e-2  # Free: the same for the net flow of a wall that feeds, which may be a difference
_NEGLIGIBLE = 1e-10  # Free: a flow below this share of the whole raises no alarm.
_CHEAP_CELLS = 10_000  # Free: on a line of fewer cells it is still refined, as that costs little,
_UNREACHED = 1e-100  # Free: unless it is below this share too.
# Free: shares of the run at which a source is looked at. They are irregular, to miss no period.
_PROBES = np.array([0.03, 0.13, 0.29, 0.44, 0.57, 0.71, 0.89, 1.0])
_REAL_DRIFT = 1e-3  # Free: rounding that moves the mass by this share is flagged.
_FLOAT32_DECADES = 30  # Derived: float32 can divide by volumes within so many decades of 1.


def effort(trajectory: Trajectory) -> Answer:
    """What the linear solves took."""
    return {q.CYCLES: trajectory.cycles, q.DIRECT: trajectory.direct}


def flows(totals: Array) -> Answer:
    """The flows' totals or rates, from an array with the flows on its last axis."""
    return {q.ABSORBED: totals[..., :LOST], q.LOST: totals[..., LOST], q.ADDED: totals[..., ADDED]}


def open_flows(equation: Equation) -> list[Quantity]:
    """Those of them that need not be zero."""
    problem = equation.problem
    adds = problem.is_fed or equation.grid.takes_mass_at_walls
    pairs = (q.ABSORBED, problem.has_exit), (q.LOST, problem.loss_term), (q.ADDED, adds)
    return [quantity for quantity, is_open in pairs if is_open]


def floor_unless_negligible(job: Job, grid: Grid, flow: Array, whole: Array | float) -> Array:
    """The size that a flow's error is measured against, at the least: the `whole`, or none.

    A rare exit may be just what was asked for. So it is followed to its own digits while that is
    cheap, and only then let go.
    """
    cheap = job.target.accuracy and grid.ndim == 1 and grid.size < _CHEAP_CELLS
    return np.where(np.abs(flow) <= (_UNREACHED if cheap else _NEGLIGIBLE) * whole, whole, 0.0)


def with_moments(
    context: Context, equation: Equation, density: Array, moments: Answer | None = None
) -> Answer:
    """A density with its moments, and the size that its errors are measured against."""
    moments = moments or context.backend.moments(density, equation.grid)
    size = moments[q.MASS]
    if equation.problem.is_fed and not (moments[q.LEAST_DENSITY] >= 0).all():
        size = q.l1_norm(density, equation.grid.volumes)
    return moments | {q.DENSITY: density, q.SIZE: np.maximum(size, 1e-300)}


def over_time(
    job: Job, context: Context, equation: Equation, trajectory: Trajectory, mass_error: Array
) -> Answer:
    """The answer at all times that a run recorded. It uses up the trajectory's masses."""
    density = trajectory.masses
    if not trajectory.holds_density:
        volumes = equation.grid.volumes
        in_range = density.dtype == float or np.abs(np.log10(volumes)).max() < _FLOAT32_DECADES
        density = np.divide(density, volumes, out=density if in_range else None)
    answer = with_moments(context, equation, density, trajectory.moments) | effort(trajectory)
    most = np.maximum(answer[q.SIZE].max(axis=1), np.abs(equation.start.mass))
    answer[q.SIZE] = np.maximum(answer[q.SIZE], job.target.least_mass * most[:, None])
    answer[q.MOST_MASS] = most
    answer[q.MASS_ERROR] = mass_error
    if not trajectory.holds_density:  # Otherwise the method's own error holds any drift.
        raise_flag(answer, Flag.MASS_DRIFT, mass_error > _REAL_DRIFT)
    if not equation.problem.is_closed:
        moving = open_flows(equation)
        floors = _flow_floors(job, equation, trajectory.totals, most)
        answer |= flows(trajectory.totals)
        answer |= {each.floor: floor for each, floor in flows(floors).items() if each in moving}
    if equation.problem.has_exit:
        # A wall's outflow is measured against its largest, or else against its mean.
        outputs = job.request.times.size
        absorbed = np.abs(answer[q.ABSORBED][:, outputs - 1 : outputs])
        mean = np.maximum(absorbed, answer[q.ABSORBED.floor]) / job.request.times[-1]
        largest = np.abs(trajectory.outflow[:, :outputs]).max(axis=1, keepdims=True)
        answer[q.OUTFLOW] = trajectory.outflow
        answer[q.OUTFLOW.floor] = np.maximum(largest, mean)
    return answer


def trickle_share(accuracy: float) -> float:
    """The share of its last total down to which a flow is followed."""
    return min(_TRICKLE / accuracy, _LARGEST_SHARE)


def _flow_floors(job: Job, equation: Equation, totals: Array, mass: Array) -> Array:
    """The sizes, (member, 1, flow), below which totals are not followed relative to their own."""
    largest = np.abs(totals).max(axis=1, keepdims=True)
    accuracy = job.target.goal
    whole = mass[:, None, None]
    floors: Array = np.maximum(trickle_share(accuracy) * largest, _RAREST / accuracy * whole)
    floors = np.maximum(floors, floor_unless_negligible(job, equation.grid, largest, whole))
    if equation.problem.source_term:
        floors = np.maximum(floors, beside(_cancelling(equation), floors)[:, None, None])
    for index, wall in enumerate(equation.grid.walls):
        if wall.feeds:
            floors[..., index] = np.maximum(largest[..., index], _NET_SHARE * mass[:, None])
    if equation.may_grow:  # Gains and losses may cancel altogether.
        floors[..., LOST] = np.maximum(largest[..., LOST], mass[:, None])
    return floors


def _cancelling(equation: Equation) -> Array:
    """How much of what the source gives during the run it also takes. Flows are what is left."""
    horizon = equation.scheme.horizon
    source = equation.source(_PROBES * horizon)
    assert source is not None
    given, taken = (
        np.asarray(np.maximum(sign * source, 0).sum(axis=equation.grid.cell_axes)).mean(axis=0)
        for sign in (1, -1)
    )
    return np.asarray(np.minimum(given, taken) * horizon)
