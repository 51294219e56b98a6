"""The density over time, by the first integrator that accepts the equation."""

from typing import Protocol

from fpgpu.assembly.equation import Equation
from fpgpu.job.context import Context
from fpgpu.job.job import Job, Solved
from fpgpu.quantities.quantity import Answer
from fpgpu.solvers.over_time.bdf import GivenSteps, HalvedSteps, SharedSteps
from fpgpu.solvers.over_time.explicit import Explicit
from fpgpu.solvers.over_time.growth import with_short_steps
from fpgpu.solvers.over_time.multistep import Multistep
from fpgpu.solvers.over_time.series import Series


class Integrator(Protocol):
    """A way to advance in time."""

    def accepts(self, job: Job, equation: Equation) -> bool:
        """Whether it is the one for this job. The answer must be the same on every level."""

    def run(
        self, job: Job, context: Context, equation: Equation, previous: Solved | None
    ) -> Answer:
        """The answer at the job's times, with its own error in each quantity.

        That error is left out where it shrinks with the cells', and is measured with it.
        `previous` is the answer on the level before.
        """


INTEGRATORS: tuple[Integrator, ...] = (
    Explicit(),
    Series(),
    Multistep(),
    GivenSteps(),
    SharedSteps(),
    HalvedSteps(),
)


def evolve(
    job: Job, context: Context, equation: Equation, previous: Solved | None = None
) -> Answer:
    """The answer at the job's times, all of which lie after 0."""
    integrator = next(each for each in INTEGRATORS if each.accepts(job, equation))
    return integrator.run(with_short_steps(job, equation), context, equation, previous)
