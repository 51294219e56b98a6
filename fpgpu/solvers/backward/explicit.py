"""Values at finite horizons on several axes, by the series in the transposed operator."""

from collections.abc import Callable

import numpy as np

from fpgpu.arrays import Array
from fpgpu.job.context import Context
from fpgpu.job.job import Declined, Job
from fpgpu.linalg.explicit.propagator import BEST_PRECISION, Diverged
from fpgpu.quantities import declared as q
from fpgpu.quantities.quantity import Answer, worst
from fpgpu.solvers.backward.system import System
from fpgpu.solvers.explicit.marching import March, Marched, TooCostly
from fpgpu.solvers.explicit.systems import passes_of
from fpgpu.solvers.over_time.explicit import most_seconds
from fpgpu.stencil.equation import NodalEquation
from fpgpu.stepping.layout import coarsest_time_grid


def by_passes(
    job: Job,
    context: Context,
    system: System,
    finished: Callable[[Array], Answer],
    times: Array,
    finer: float,
) -> Answer | None:
    """None on cells for which that costs too much.

    If terms vary, the steps are `finer` as the nodes are, so their error shows in the rungs' gaps.
    """
    equation = system.equation
    passes = passes_of(context, equation)
    march = March(passes, BEST_PRECISION, most_seconds(job, equation), context.report_progress)
    try:
        if system.has_own_runs:
            runs = [_to_horizon(march, system, horizon, finer) for horizon in times.tolist()]
            run = Marched._make(np.concatenate(each, axis=1) for each in zip(*runs, strict=True))
        else:
            run = march.constant(system.linear(), system.final(0.0), times)
    except (Diverged, TooCostly) as failure:
        if isinstance(equation, NodalEquation):
            raise Declined(equation.block.index, isinstance(failure, TooCostly)) from None
        return None
    equation.seconds += march.seconds
    answer = finished(run.values)
    sizes = np.maximum(np.abs(answer[q.VALUE]), answer[q.VALUE.floor])[:, -len(times) :]
    # The sum of all cells' errors is spread as widely as the largest values are.
    cells = equation.grid.cell_axes
    largest = run.errors * np.abs(run.values).max(cells) / np.abs(run.values).sum(cells)
    error = worst(largest / np.nanmin(sizes, axis=cells))
    return answer | {each.error: error for each in q.DERIVATIVES}


def _to_horizon(march: March, system: System, horizon: float, finer: float) -> Marched:
    end = np.array([horizon])
    if not system.varies:
        return march.constant(system.linear(), system.final(horizon), end)
    steps = coarsest_time_grid(system.reversed(horizon), end, end, None, graded=False)
    steps = steps.with_counts(np.ceil(np.round(steps.counts * finer, 6)))
    return march.in_steps(lambda s: system.linear(horizon - s), system.final(horizon), steps)
