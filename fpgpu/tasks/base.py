"""What a task is."""

from abc import ABC, abstractmethod
from functools import partial
from typing import ClassVar

import numpy as np

from fpgpu.arrays import Array
from fpgpu.assembly.equation import Equation
from fpgpu.errors import ProblemError
from fpgpu.grid.axes import Grid
from fpgpu.model.problem import Problem
from fpgpu.results.base import Result
from fpgpu.storage.header import Variable
from fpgpu.tasks import checking, flux, refinement
from fpgpu.tasks.context import Context
from fpgpu.tasks.fields import Fields
from fpgpu.tasks.job import Job


class Task(ABC):
    """A question about a problem: its options, checks, fields and solve.

    The methods after `solve` tell `levels` how to measure the error, and `window` how far an
    infinite domain matters.
    """

    name: ClassVar[str]  # That of its public function
    options: ClassVar[tuple[str, ...]]
    result: ClassVar[type[Result]]
    numbers: ClassVar[tuple[str, ...]]  # The fields, but for a density, that refining improves

    def posed(self, problem: Problem) -> Problem:
        """The problem as this question reads it."""
        return problem

    def check(self, problem: Problem, grid: Grid) -> None:
        """Refuse a problem of which the question cannot be asked."""
        if problem.varies_in_time:
            raise ProblemError(
                f"{self.name} needs coefficients and walls that do not depend on t, for "
                "otherwise nothing comes to rest. Remove t, or follow the density with solve."
            )

    def check_members(self, job: Job, equation: Equation) -> None:
        """Raise for members with bad input, as `solve` would, but with no work done."""
        equation.coefficients()

    def require_linear(self, problem: Problem) -> None:
        """Refuse a problem that depends on its own density."""
        if problem.state_names:
            raise ProblemError(
                f"{self.name} needs a linear equation, but this one depends on the density through "
                f"{min(problem.state_names)}. Follow it with solve, or ask for its steady_state."
            )

    def require_start(self, problem: Problem) -> None:
        """Refuse a problem with no start."""
        if problem.initial is None:
            raise ProblemError(
                f"{self.name} needs a start. Give initial, such as fp.Gaussian(0, 0.2)."
            )

    @abstractmethod
    def variables(self, job: Job) -> dict[str, Variable]:
        """The fields of the result, beyond those that every task has."""

    def answer(self, job: Job, context: Context, equation: Equation) -> Fields:
        """The fields of one block of members, with their error measured and made small."""
        measured = checking.checked if job.accuracy is None else refinement.refined
        solved = partial(measured if job.estimate_error else checking.unchecked, job, context)
        if equation.grid.ndim == 1:
            return solved(equation)
        return flux.with_chosen_flux(solved, job, context, equation)

    @abstractmethod
    def solve(self, job: Job, context: Context, equation: Equation) -> Fields:
        """The fields on the equation's own grid. More than `variables` may be returned."""

    def judged(self, job: Job, fields: Fields) -> tuple[Job, Fields]:
        """The part of a solve on a fixed grid whose error is measured, and the job for it."""
        return job, fields

    @abstractmethod
    def distances(self, job: Job, fine: Fields, coarse: Fields) -> list[Array]:
        """How far apart two solves' `numbers` are: relative sizes, one for each member."""

    @abstractmethod
    def expected_gain(self, job: Job, coarse: Equation, fields: Fields) -> Array | float:
        """By how much refining a solve by three should shrink its error, before that is seen."""

    def unseen_error(self, job: Job, equation: Equation) -> Array | float:
        """An error that comparing this grid's solve with the coarser one's can miss."""
        return 0.0

    def cohorts(self, job: Job, context: Context, equation: Equation) -> list[tuple[Array, Job]]:
        """Rows of the block that can be refined together, and the job for each."""
        return [(np.arange(len(equation.block)), job)]

    def work(self, job: Job, finer: Grid, fields: Fields) -> Array | float:
        """The cell updates that a member would take on the next grid, given its last fields."""
        return finer.size

    @abstractmethod
    def occupation(self, job: Job, context: Context, equation: Equation) -> Array:
        """Masses, (member, any, *cells), that lie wherever the domain matters to the answer."""

    def sketch(self, job: Job, context: Context, equation: Equation) -> tuple[Array, Array]:
        """Some times, and a rough `occupation` at each, from which the flux is chosen."""
        return np.zeros(1), self.occupation(job, context, equation)

    def tail(self, job: Job) -> float:
        """The share of the `occupation` that must not be left out of a window."""
        return job.goal

    def unconfined(self) -> str:
        """What it means if no window holds the `occupation`."""
        return "Mass escapes to infinity. Give the domain finite ends."
