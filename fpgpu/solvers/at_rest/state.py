"""The state at rest of any equation."""

import numpy as np

from fpgpu.arrays import Array
from fpgpu.assembly.equation import Equation
from fpgpu.assembly.feedback import Feedback
from fpgpu.assembly.terms import NO_TIME
from fpgpu.errors import ProblemError
from fpgpu.grid.axes import ADDED
from fpgpu.job.context import Context
from fpgpu.job.job import Job, Solved
from fpgpu.quantities import declared as q
from fpgpu.quantities.quantity import Answer
from fpgpu.solvers.answers import effort, floor_unless_negligible, flows, open_flows
from fpgpu.solvers.at_rest.continuation import continued
from fpgpu.solvers.at_rest.null_vector import null_vector
from fpgpu.solvers.at_rest.stationary import drains, refuse_outrun, stationary, supply

# Free: the net flow of a wall that feeds is a difference, followed down to this share of all.
_NET_SHARE = 1e-7
_SPARSE = 1e-9  # Free: of the start


def _limits_itself(equation: Equation) -> bool:
    """Whether the loss holds the density, and makes mass at the start or while there is little."""
    problem = equation.problem
    if not (problem.loss_term and problem.loss_term.names & problem.state_names):
        return False
    masses = equation.start.masses
    terms = Feedback(equation).coefficients(NO_TIME, np.stack([masses, _SPARSE * masses]))
    return terms.loss is not None and bool(terms.loss.min() < 0)


def refuse_unbalanced(equation: Equation) -> None:
    """Raise for members that have a source and no sink, or the reverse."""
    if _limits_itself(equation):
        return
    if not equation.problem.is_fed:
        if not equation.problem.state_names:
            refuse_outrun(equation)
        equation.block.refuse(
            drains(equation),
            ProblemError,
            "There is no steady state: absorbing walls or a loss drain all mass, and no source "
            "replaces it. Add a source, or surviving=True for the density of what is left.",
        )
    else:
        equation.block.refuse(
            ~drains(equation) & (not equation.problem.state_names),
            ProblemError,
            "There is no single steady state: with a source and no sink the mass either grows for "
            "ever or depends on the start. Add a loss or an absorbing wall, or remove the source.",
        )


def state_at_rest(
    job: Job, context: Context, equation: Equation, previous: Solved | None = None
) -> Answer:
    """The density, and the rates of its flows.

    A linear equation has one: a null vector, or with a source one solve. Any other is followed from
    its start, or from the `previous` level's state.
    """
    refuse_unbalanced(equation)
    problem = equation.problem
    grid = equation.grid
    if not (problem.state_names or problem.is_fed):
        answer = null_vector(job, context, equation)
        return _with_balance(job, equation, answer, answer[q.ADDED]) if problem.has_exit else answer
    if problem.state_names:
        trajectory, coefficients, answer = continued(job, context, equation, previous)
    else:
        coefficients = equation.coefficients()
        source = equation.source(NO_TIME)
        trajectory = stationary(job, context, equation, None if source is None else source[0])
        answer = {}
    totals = trajectory.totals[:, 0]
    answer |= effort(trajectory) | flows(totals)
    answer[q.DENSITY] = trajectory.masses[:, 0] / grid.volumes
    fed = supply(grid, coefficients) if problem.is_fed else np.abs(totals[:, ADDED])
    if equation.may_grow:  # What is made counts as fed.
        made = np.maximum(-coefficients.loss[0], 0) * np.abs(trajectory.masses[:, 0])  # type: ignore[index]
        fed = fed + made.sum(axis=grid.cell_axes)
    return _with_balance(job, equation, answer, fed)


def _with_balance(job: Job, equation: Equation, answer: Answer, fed: Array) -> Answer:
    """Add how well the flows balance what is `fed`, and how far down they are followed."""
    imbalance = np.abs(answer[q.ABSORBED].sum(axis=1) + answer[q.LOST] - answer[q.ADDED])
    answer[q.MASS_ERROR] = imbalance / np.maximum(fed, 1e-300)
    answer[q.OUTFLOW] = answer[q.ABSORBED]
    if equation.problem.is_fed or equation.problem.has_exit:
        net = any(wall.feeds and wall.leaks for wall in equation.grid.walls)
        # The flows of a density of either sign are differences, with no digits of their own.
        signed = answer[q.DENSITY].min(axis=equation.grid.cell_axes) < 0
        least = np.where(signed, np.inf, fed * _NET_SHARE * net)
        for each in open_flows(equation):
            floor = floor_unless_negligible(job, equation.grid, answer[each].T, fed)
            answer[each.floor] = np.maximum(floor, least).T
        if equation.may_grow:
            answer[q.LOST.floor] = np.maximum(answer[q.LOST.floor], fed)
    return answer
