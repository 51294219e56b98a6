"""What several questions share: their options, their refusals, and the fields of a density."""

from typing import Any

import numpy as np

from fpgpu.assembly.equation import Equation
from fpgpu.errors import ProblemError
from fpgpu.job.job import Job
from fpgpu.model.problem import Problem
from fpgpu.quantities import declared as q
from fpgpu.quantities.quantity import Quantity

# The options of every task, and of those that solve linear systems
SHARED_OPTIONS = ("accuracy", "estimate_error", "cells", "edges", "flux", "backend", "threads")
SOLVING_OPTIONS = (*SHARED_OPTIONS, "cycle", "dtype")


def require_constant(task: str, problem: Problem) -> None:
    """Refuse a problem that depends on t."""
    if problem.varies_in_time:
        raise ProblemError(
            f"{task} needs coefficients and walls that do not depend on t, for "
            "otherwise nothing comes to rest. Remove t, or follow the density with solve."
        )


def require_linear(task: str, problem: Problem) -> None:
    """Refuse a problem that depends on its own density."""
    if problem.state_names:
        raise ProblemError(
            f"{task} needs a linear equation, but this one depends on the density through "
            f"{min(problem.state_names)}. Follow it with solve, or ask for its steady_state."
        )


def require_start(task: str, problem: Problem) -> None:
    """Refuse a problem with no start."""
    if problem.initial is None:
        raise ProblemError(f"{task} needs a start. Give initial, such as fp.Gaussian(0, 0.2).")


def density_quantities(job: Job) -> list[Quantity]:
    """A density with its moments and flows, over time or at rest."""
    quantities = [q.CYCLES, q.DIRECT, q.LOST, q.ADDED, q.MASS]
    quantities += [q.COVARIANCE] * (job.request.grid.ndim > 1)
    quantities += [q.MASS_ERROR, q.LEAST_DENSITY]
    quantities += [q.MOMENT_ERROR, q.FLOW_ERROR] * job.target.measured
    quantities += [q.MEAN, q.VARIANCE, q.ABSORBED, q.OUTFLOW, q.WALL_MASS, q.CELL_MEANS]
    may_take_stencil = job.request.grid.ndim > 1 and job.target.accuracy is not None
    quantities += [q.TAIL_FLOOR] * (
        job.measures_tails or (may_take_stencil and job.request.keep != "moments")
    )
    return [*quantities, q.DENSITY]


def frames_at_start(job: Job, equation: Equation) -> list[tuple[Any, Any]]:
    """For each axis, the offset and the length of the walls' frame at t = 0."""
    frames: list[tuple[Any, Any]] = [(0.0, 1.0)] * equation.grid.ndim
    for change in job.request.mapping.changes if job.request.mapping else ():
        scope = equation.parameters((-1, 1)) | {"t": np.zeros((1, 1))}
        offset, length = (np.atleast_2d(each(scope)) for each in change[:2])
        frames[change.axis] = offset, length
    return frames
