"""Steps for an equation whose mass can grow.

An implicit step with the shift 1/γ keeps its sign only while that exceeds the quickest growth. A
longer one damps the very modes that should grow, and two such runs would agree.
"""

import math

from fpgpu.assembly.equation import Equation
from fpgpu.errors import ProblemError
from fpgpu.job.job import Job

# Free: an automatic step, in times in which mass grows e-fold. Checks take longer ones.
_STEP = 0.25
_WINDOW = 4.0  # Derived: the same for a series, whose shift is at least 12 over its length


def longest_step(equation: Equation) -> float:
    """For automatic steps."""
    growth = float(equation.growth.max()) if equation.problem.loss_term else 0.0
    return _STEP / growth if growth else math.inf


def longest_window(equation: Equation) -> float:
    """For one series."""
    return longest_step(equation) * (_WINDOW / _STEP)


def with_short_steps(job: Job, equation: Equation) -> Job:
    """The job with steps that follow the growth. Given ones that cannot are refused."""
    if not (equation.problem.loss_term and equation.growth.any()):
        return job
    longest = job.method.max_dt or math.inf
    if job.method.dt is None or job.target.accuracy:
        return job.using(max_dt=min(longest, longest_step(equation)))
    equation.block.refuse(
        equation.growth * min(job.method.dt, longest) >= 1,
        ProblemError,
        f"dt = {job.method.dt:g} is too long for a negative loss, which makes mass at a rate of up "
        f"to {equation.growth.max():.3g}. Give a far shorter dt, or leave it out.",
    )
    return job
