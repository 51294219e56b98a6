"""From outputs with an envelope to an answer with the error of each quantity, and its verdict."""

import numpy as np

from fpgpu.arrays import Array
from fpgpu.assembly.equation import Equation
from fpgpu.grid.axes import Grid
from fpgpu.job.context import Context
from fpgpu.job.job import Job
from fpgpu.job.parts import Purpose
from fpgpu.quantities import declared as q
from fpgpu.quantities.quantity import Answer, worst
from fpgpu.solvers.answers import flows, over_time
from fpgpu.stepping.balance import ROUNDING, balance, credit_walls
from fpgpu.stepping.bdf import Trajectory
from fpgpu.stepping.envelope import Envelope

_NUMBER_SLACK = 10  # Free: a number may err by so many times tol, relative to its own size,
_NUMBER_SHARE = 0.3  # Free: but by no more than this share of the accuracy.


def bounded(
    job: Job,
    context: Context,
    equation: Equation,
    trajectory: Trajectory,
    envelope: Envelope,
    signed: Array,
) -> Answer:
    """The answer at all recorded times, with its errors. The trajectory is used up.

    A method that has gone wrong may lose its mass. That raises nothing, and shows in the errors.
    """
    grid = equation.grid
    solves = int(trajectory.cycles[0])
    if grid.has_open_wall:
        trajectory.totals += equation.start.totals[:, None]
    mass_error = balance(equation, trajectory, signed, None, clip=True)
    credit_walls(grid, trajectory.totals, trajectory.outflow)
    answer = over_time(job, context, equation, trajectory, mass_error)
    answer[q.STEPS] = trajectory.cycles
    answer[q.NEXT_WORK] = np.array([float(solves)])
    answer[q.TIME_TAIL_FLOOR] = envelope.tail_floor

    share = envelope.mass / answer[q.SIZE]
    rounding = ROUNDING * np.finfo(trajectory.masses.dtype).eps * (solves + grid.size)
    # NaN must count here, though `worst` passes over it in a mean that is undefined.
    lost = np.where(mass_error <= rounding, 0.0, np.inf)
    if equation.problem.jump_terms:  # Sparse factors subtract, and so drift further on fine cells.
        lost = np.fmin(lost, mass_error)
    answer[q.DENSITY.error] = answer[q.MASS.error] = share.max(axis=1) + lost
    if job.method.purpose is Purpose.ANSWER:
        _bound_moments(answer, envelope, share, grid)
    else:  # A check whose moments are off can only make the answer's errors seem larger.
        answer[q.MEAN.error] = answer[q.VARIANCE.error] = answer[q.DENSITY.error]
    if q.ABSORBED in answer:
        outputs = job.request.times.size
        credit_walls(grid, envelope.totals, envelope.outflow)
        errors = flows(envelope.totals) | {q.OUTFLOW: envelope.outflow}
        for each in q.judged(answer)[1 + len(q.MOMENTS) :]:
            size = np.maximum(np.abs(answer[each]), answer[each.floor])
            answer[each.error] = worst((np.abs(errors[each]) / size)[:, :outputs])
    return answer


def _bound_moments(answer: Answer, envelope: Envelope, share: Array, grid: Grid) -> None:
    """`share` is the envelope's mass over the density's."""
    # The envelope's mean square distance from the mean, in variances. Its root bounds the mean one.
    # A spread below that of the narrowest cell is the cells' to judge.
    variance = np.abs(answer[q.VARIANCE]) + grid.axes[0].least_variance
    reach = (envelope.variance + np.square(envelope.mean - answer[q.MEAN])) / variance
    share = np.abs(share * answer[q.MASS] / answer[q.SIZE])
    answer[q.MEAN.error] = worst(share * np.sqrt(reach))
    answer[q.VARIANCE.error] = worst(share * (reach + 1)) / 2


def excess(job: Job, answer: Answer, share: float, last_try: bool) -> Array:
    """Each member's largest error, over what is allowed if it may use this `share` of `tol`.

    On a `last_try` the numbers need only meet the accuracy, for BDF2 would do no better.
    """
    tol = share * job.target.tol
    for_numbers = max(_NUMBER_SHARE * job.target.goal, tol)
    if not last_try:
        for_numbers = min(_NUMBER_SLACK * tol, for_numbers)
    numbers = np.maximum(answer[q.MEAN.error], answer[q.VARIANCE.error])
    for each in q.FLOWS:
        if each.error in answer:
            numbers = np.maximum(numbers, answer[each.error])
    return np.asarray(np.maximum(answer[q.DENSITY.error] / tol, numbers / for_numbers))
