"""Which members try the stencil of high order, and for how long, before finite volumes."""

from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

from fpgpu.accuracy.flux import plain_errors
from fpgpu.accuracy.high_order.ladder import Budget, vouched
from fpgpu.accuracy.high_order.smoothness import has_stencil
from fpgpu.arrays import Array
from fpgpu.assembly.equation import Equation
from fpgpu.job.context import Context
from fpgpu.job.job import Job
from fpgpu.job.parts import DEFAULT_ACCURACY
from fpgpu.quantities.quantity import Part

_CELL_SECONDS = 3e-6  # Measured by benchmarks.space: what finite volumes take for a reported cell
_MOST_SECONDS = 9.0  # Free: for a member that they do not suit, at the default accuracy.
_PATIENCE = 0.2  # Free: that grows as this power of the accuracy's reciprocal.


def may_try(job: Job, equation: Equation) -> bool:
    """Whether the options leave the stencil free, and it has a term for everything."""
    method = job.method
    is_free = method.flux == "auto" and method.cycle.name == "auto" and method.max_dt is None
    is_free &= method.scheme == "auto" or not job.request.times.size
    return bool(
        is_free and job.target.accuracy and equation.grid.ndim > 1 and has_stencil(equation)
    )


def with_stencil(
    otherwise: Callable[[Job, Context, Equation], Iterable[Part]],
    job: Job,
    context: Context,
    equation: Equation,
) -> list[Part]:
    """The answers of a block: on the stencil where that vouches for them, and else `otherwise`."""
    if not may_try(job, equation):
        return list(otherwise(job, context, equation))
    members = len(equation.block)
    deserves = partial(_plain_falls_short, job, context)
    most = _MOST_SECONDS * max(DEFAULT_ACCURACY / job.target.goal, 1) ** _PATIENCE
    insists = not job.task.is_forward and equation.problem.correlation_term is not None
    budget = Budget(_CELL_SECONDS * job.request.user_grid.size, most, deserves, insists)
    rows = np.arange(members)
    if not job.request.times.size:
        # At rest the plain flux is as quick, and keeps far tails and rare exits to their digits.
        rows = np.flatnonzero(deserves(equation))
        budget = budget._replace(deserves=lambda own: np.ones(len(own.block), bool))
    parts = []
    left = np.ones(members, bool)
    if rows.size:
        for some, answer in vouched(job, context.silent(), equation.take(rows), budget):
            parts.append((rows[some], answer))
            left[rows[some]] = False
    if left.any():
        rest = np.flatnonzero(left)
        own = equation if left.all() else equation.take(rest)
        parts += [(rest[some], answer) for some, answer in otherwise(job, context, own)]
    return parts


def _plain_falls_short(job: Job, context: Context, equation: Equation) -> Array:
    return ~(plain_errors(job, context, equation) <= job.target.goal)
