"""A task, and a job: the task with all its options, checked."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np

from fpgpu.arrays import Array
from fpgpu.assembly.equation import Equation
from fpgpu.grid.axes import Grid
from fpgpu.job.context import Context
from fpgpu.job.parts import Method, Purpose, Request, Resources, Target
from fpgpu.limits import LINE, SPACE
from fpgpu.model import options
from fpgpu.model.coefficient import Coefficient
from fpgpu.model.problem import Problem
from fpgpu.model.sweep import Block
from fpgpu.quantities import declared as q
from fpgpu.quantities.quantity import Answer, Quantity, take

DOUBLE: np.dtype[Any] = np.dtype(float)
# Free, by kind of grid: below this accuracy it is cheaper to refine
# the steps with the cells and to extrapolate both, than to control the steps on each grid.
EXTRAPOLATE_BELOW = {LINE: 1e-3, SPACE: 1e-4}
# Free, by kind of grid: the share of the accuracy that controlled steps may use
STEPS_SHARE = {LINE: 0.1, SPACE: 0.25}
_CHECKING_TOL = 4e-4  # Free: of steps that only check an answer
_PILOT_TOL = 1e-2  # Free: of steps that only show where the mass lies


class Declined(Exception):
    """A method gives up on some members, which are named by their index in the sweep.

    It `is_final` if a finer grid would not help.
    """

    def __init__(self, index: Array, is_final: bool = False) -> None:
        self.index = index
        self.is_final = is_final


class Solved(NamedTuple):
    """An equation and its answer, from which a solve on another grid may start."""

    equation: Equation
    answer: Answer

    def take(self, rows: Array) -> "Solved":
        """The same for some of the members."""
        return Solved(self.equation.take(rows), take(self.answer, rows))

    def masses(self) -> tuple[Array, Grid]:
        """Those in the cells, with their grid."""
        grid = self.equation.grid
        return self.answer[q.DENSITY] * grid.volumes, grid


class Pilot(NamedTuple):
    """A rough solve that shows where the domain and the flux matter.

    `masses` are shaped (member, time, *cells). `tail` is the share of them that must not be left
    out of the computational domain.
    """

    times: Array
    masses: Array
    tail: float


class Task(ABC):
    """A question about a problem. It solves on one grid, and `accuracy` does the rest."""

    name: ClassVar[str]  # That of its public function
    options: ClassVar[tuple[str, ...]]
    result: ClassVar[type[Any]]
    # Whether it follows mass. If not it solves with the transpose, on the host and a linear flux.
    is_forward: ClassVar[bool] = True
    # What it means if no computational domain holds the pilot's mass
    unconfined: ClassVar[str] = "Mass escapes to infinity. Give the domain finite ends."

    def asked(self, problem: Problem, given: Mapping[str, Any]) -> "Task":
        """The task with those of the options that are its own, checked."""
        return self

    @property
    def settings(self) -> dict[str, Any]:
        """Those options as plain data."""
        return {}

    @property
    def terms(self) -> list[Coefficient]:
        """The coefficients among them."""
        return []

    def with_cells(self, job: "Job", probes: Block) -> "Job":
        """The job on the cells to report on, if it has no mass for pilots to follow."""
        return job

    def places(self, job: "Job") -> list[Array]:
        """On each axis, where the answer is reported."""
        return [axis.centres for axis in job.request.user_grid.axes]

    @abstractmethod
    def pose(self, problem: Problem) -> Problem:
        """The problem as this question reads it. It refuses one of which it cannot be asked."""

    def reads_start(self, problem: Problem) -> bool:
        """Whether the answer depends on the start."""
        return True

    @abstractmethod
    def check(self, job: "Job", equation: Equation) -> None:
        """Raise for members with bad input, as `solve` would, but with no work done."""

    @abstractmethod
    def quantities(self, job: "Job") -> list[Quantity]:
        """What the result holds, beyond what every task reports."""

    @abstractmethod
    def solve(
        self, job: "Job", context: Context, equation: Equation, previous: Solved | None = None
    ) -> Answer:
        """The answer on the equation's own grid. `previous` is that on the level before."""

    def pilot(self, job: "Job", context: Context, equation: Equation, quick: bool) -> Pilot:
        """Where the mass lies that the answer depends on. A `quick` one only chooses the flux."""
        raise NotImplementedError(f"{self.name} follows mass, and must define pilot.")


class Job(NamedTuple):
    """A task with its request, target, method and resources."""

    task: Task
    request: Request
    target: Target
    method: Method
    resources: Resources

    @property
    def extrapolates(self) -> bool:
        """Whether all levels take the same steps, refined by three."""
        accuracy = self.target.accuracy
        if accuracy is None:
            return False
        return accuracy < EXTRAPOLATE_BELOW[self.request.grid.kind] or self.method.dt is not None

    @property
    def sums_series(self) -> bool:
        """Whether the density over time is first sought as a series, with no steps."""
        problem = self.request.problem
        changes = problem.varies_in_time or problem.state_names
        is_free = self.method.scheme == "auto" and self.method.max_dt is None
        return is_free and not changes and self.request.grid.kind == LINE

    @property
    def may_follow(self) -> bool:
        """Whether a frame could follow the mass: a packet on a line, from the start alone."""
        request = self.request
        problem = request.problem
        return bool(
            self.target.may_follow
            and self.task.is_forward
            and self.target.accuracy
            and self.method.scheme == "auto"
            and not (request.mapping or request.grid.can_circulate or problem.is_fed)
            and not isinstance(problem.start, np.ndarray)
            and "u" not in problem.state_names
            and problem.is_stencil
        )

    @property
    def is_fused(self) -> bool:
        """Whether a backend's fused kernels can take it. Otherwise it runs on the host."""
        return self.task.is_forward and self.request.problem.is_stencil

    @property
    def judged(self) -> list[Quantity]:
        """The quantities whose errors the result holds."""
        return [each for each in self.task.quantities(self) if each.norm]

    @property
    def measures_tails(self) -> bool:
        """At rest finite volumes keep the tails, and without a density nobody sees them."""
        request = self.request
        has_density = self.task.is_forward and request.keep != "moments"
        return self.target.measured and request.times.size > 0 and has_density

    def asking(self, **changes: Any) -> "Job":
        """The job with other fields of its request."""
        return self._replace(request=self.request._replace(**changes))

    def aiming(self, **changes: Any) -> "Job":
        """The job with other fields of its target."""
        return self._replace(target=self.target._replace(**changes))

    def using(self, **changes: Any) -> "Job":
        """The job with other fields of its method."""
        return self._replace(method=self.method._replace(**changes))

    def on_grid(self, grid: Grid) -> "Job":
        """The job on cells that the solver has chosen."""
        return self._replace(request=self.request.on_grid(grid))

    def _sure_cycle(self) -> options.Cycle:
        """The job's cycle, unless that could fail."""
        cycle = self.method.cycle
        return cycle if cycle.direct else options.cycle_for("auto", self.request.grid.shape)

    def for_refining(self) -> "Job":
        """The job on a finer grid, where float32 would waste the cells."""
        job = self.using(cycle=self._sure_cycle(), dtype=DOUBLE)
        if self.target.given_tol is not None:
            return job
        return job.aiming(tol=self.target.goal * STEPS_SHARE[self.request.grid.kind])

    def for_checking(self) -> "Job":
        """The job on the coarse level, whose error is several times that of the answer anyway."""
        tol = min(4 * self.target.tol, max(self.target.tol, _CHECKING_TOL))
        target = self.target._replace(tol=tol)
        method = self.method._replace(cycle=self._sure_cycle(), purpose=Purpose.CHECK)
        return Job(self.task, self.request, target, method, self.resources)

    def for_reference(self) -> "Job":
        """The same with automatic steps, to judge steps that were given."""
        scheme = "auto" if self.method.scheme == "auto" else "bdf2"
        return self.for_checking().using(dt=None, scheme=scheme).aiming(tol=_CHECKING_TOL)

    def for_piloting(self) -> "Job":
        """The job on a grid that only serves to see where the mass lies."""
        job = self.for_reference().aiming(tol=_PILOT_TOL, accuracy=None, measured=False)
        cycle = dataclasses.replace(job.method.cycle, settled=_PILOT_TOL**2)
        return job.using(scheme="bdf2", cycle=cycle, dtype=DOUBLE).asking(checked_outputs=None)

    def solved_directly(self) -> "Job":
        """The job without cycles."""
        return self.using(cycle=dataclasses.replace(self.method.cycle, iterate=None))
