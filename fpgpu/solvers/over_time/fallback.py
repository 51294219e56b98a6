"""Members that a quick method cannot vouch for are solved again with BDF2, on all their levels."""

from collections.abc import Callable, Iterable

import numpy as np

from fpgpu.assembly.equation import Equation
from fpgpu.job.context import Context
from fpgpu.job.job import Declined, Job
from fpgpu.quantities.quantity import Part


def with_fallback(
    answers: Callable[[Job, Context, Equation], Iterable[Part]],
    job: Job,
    context: Context,
    equation: Equation,
) -> list[Part]:
    """The `answers` of a block, for each member by the first method that vouches for it."""
    parts: list[Part] = []
    rows = np.arange(len(equation.block))
    declined = rows[:0]
    own = equation
    while rows.size:
        done = np.zeros(rows.size, bool)
        try:
            for some, answer in answers(job, context, own):
                parts.append((rows[some], answer))
                done[some] = True
            break
        except Declined as error:
            refused = np.isin(own.block.index, error.index)
            declined = np.union1d(declined, rows[refused])
            rows = rows[~(done | refused)]
            own = equation.take(rows)
    if declined.size:
        again = answers(job.using(scheme="bdf2"), context, equation.take(declined))
        parts += [(declined[some], answer) for some, answer in again]
    return parts
