"""Which members try the stencil of high order, and for how long, before finite volumes."""

from collections.abc import Callable, Iterable, Iterator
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
from fpgpu.quantities.flags import Flag, flagged
from fpgpu.quantities.quantity import Part, take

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
    falls_short: dict[int, bool] = {}  # By the member's index, as far as it has been asked

    def deserves(own: Equation) -> Array:
        marks = ~(plain_errors(job, context, own) <= job.target.goal)
        falls_short.update(zip(own.block.index.tolist(), marks.tolist(), strict=True))
        return marks

    most = _MOST_SECONDS * max(DEFAULT_ACCURACY / job.target.goal, 1) ** _PATIENCE
    insists = not job.task.is_forward and equation.problem.correlation_term is not None
    budget = Budget(_CELL_SECONDS * job.request.user_grid.size, most, deserves, insists)
    whole_budget = budget._replace(deserves=lambda own: np.ones(len(own.block), bool))
    parts: list[Part] = []
    left = np.ones(len(equation.block), bool)

    def attempt(answers: Callable[[Equation], Iterable[Part]], marks: Array) -> None:
        rows = np.flatnonzero(left & marks)
        own = equation if len(rows) == len(left) else equation.take(rows)
        for some, answer in answers(own) if rows.size else ():
            parts.append((rows[some], answer))
            left[rows[some]] = False

    on_nodes = partial(vouched, job, context.silent())
    if job.request.times.size:
        attempt(partial(on_nodes, budget=budget), left)
    else:  # At rest the plain flux is as quick, and keeps far tails and rare exits to their digits.
        attempt(partial(on_nodes, budget=whole_budget), deserves(equation))
    # The others seem to suit the plain flux. If they need finer cells, nodes cost less.
    untried = np.array([not falls_short.get(each) for each in equation.block.index.tolist()])
    attempt(partial(_without_refining, otherwise, job, context), untried)
    attempt(partial(on_nodes, budget=whole_budget), untried)
    attempt(partial(otherwise, job, context), left)
    return parts


def _without_refining(
    answers: Callable[[Job, Context, Equation], Iterable[Part]],
    job: Job,
    context: Context,
    equation: Equation,
) -> Iterator[Part]:
    """Of the members for which no more cells than those that are reported will do."""
    for rows, answer in answers(
        job.aiming(most_cells=job.request.user_grid.size), context, equation
    ):
        if (kept := np.flatnonzero(~flagged(answer, Flag.OUT_OF_BUDGET, len(rows)))).size:
            yield rows[kept], take(answer, kept)
