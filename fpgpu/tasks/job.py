"""A task, and a job: a task with its problem and all its options, checked."""

import dataclasses
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, ClassVar, TypeAlias

import numpy as np

from fpgpu import backends, checks, limits
from fpgpu.arrays import Array
from fpgpu.discretization.edges import edges_for
from fpgpu.discretization.equation import DiscreteEquation
from fpgpu.discretization.grid import Axis, Grid
from fpgpu.errors import ProblemError
from fpgpu.model import options
from fpgpu.model.options import Cycle
from fpgpu.model.problem import Problem
from fpgpu.model.sweep import Sweep
from fpgpu.model.walls import Walls
from fpgpu.results.base import Result
from fpgpu.storage.header import Variable
from fpgpu.tasks.context import Context

# The options of every task, and of those that solve linear systems
SHARED_OPTIONS = ("cells", "edges", "backend", "threads")
SOLVING_OPTIONS = (*SHARED_OPTIONS, "cycle", "dtype")
DEFAULT_TOL = 1e-4
# Below these, rounding outweighs the difference between two runs.
_LEAST_TOL = {"float64": 1e-10, "float32": 1e-5}

# A block's results by name, with one row for each member or one for all
Fields: TypeAlias = dict[str, Array]


class Task(ABC):
    """A question about a problem: its options, checks, fields and solve."""

    name: ClassVar[str]  # That of its public function
    options: ClassVar[tuple[str, ...]]
    result: ClassVar[type[Result]]

    def check(self, problem: Problem, grid: Grid) -> None:
        """Refuse a problem of which the question cannot be asked."""
        if problem.varies_in_time:
            raise ProblemError(
                f"{self.name} needs coefficients that do not depend on t, for otherwise nothing "
                "comes to rest. Remove t, or follow the density with solve."
            )

    def check_members(self, job: "Job", equation: DiscreteEquation) -> None:
        """Raise for members with bad input, as `solve` would, but with no work done."""
        equation.coefficients()

    @abstractmethod
    def variables(self, job: "Job") -> dict[str, Variable]:
        """The fields that `solve` returns, but for `warnings`, which every task does."""

    @abstractmethod
    def solve(self, job: "Job", context: Context, equation: DiscreteEquation) -> Fields:
        """The answer for one block of members."""

    def require_start(self, problem: Problem) -> None:
        """Refuse a problem with no start."""
        if problem.initial is None:
            raise ProblemError(
                f"{self.name} needs a start. Give initial, such as fp.Gaussian(0, 0.2)."
            )


@dataclass(frozen=True)
class Job:
    """See `fpgpu.solve` for the meaning of the options."""

    task: Task
    problem: Problem
    sweep: Sweep
    grid: Grid
    cycle: Cycle
    dtype: np.dtype[Any]
    backend: str
    threads: int | None
    estimate_error: bool
    times: Array  # Empty for a task with no time in it
    dt: float | None
    tol: float
    max_dt: float | None
    scheme: str
    count: int

    def settings(self) -> dict[str, Any]:
        """The options that decide the numbers, as plain data. Times and edges are coordinates."""
        iterate = self.cycle.iterate
        settings = {
            "cells": list(self.grid.shape),
            "cycle": self.cycle.name,
            "red_black": iterate and dataclasses.asdict(iterate),
            "dtype": self.dtype.name,
        }
        for name in ("dt", "tol", "max_dt", "scheme", "estimate_error", "count"):
            if name in self.task.options:
                settings[name] = getattr(self, name)
        return settings


def make_job(task: Task, problem: Problem, sweep: Any, given: dict[str, Any]) -> Job:
    """Check the options `given` for a task. No array as large as a result is made."""
    if not isinstance(problem, Problem):
        raise ProblemError(f"problem is {checks.brief(problem)}. Build one with fp.Problem(...).")
    for name in given:
        if name not in task.options:
            raise checks.unknown(f"option of {task.name}:", name, task.options)
    checked_sweep = Sweep.of(sweep, problem.values)
    dtype = options.float_type(given.get("dtype", "float64"))
    dt, max_dt = (
        None if given.get(name) is None else checks.positive(name, given[name])
        for name in ("dt", "max_dt")
    )
    tol = checks.positive("tol", given.get("tol", DEFAULT_TOL))
    if dt is None and tol < _LEAST_TOL[dtype.name]:
        raise ProblemError(
            f"tol = {tol:g} is below what {dtype.name} can verify. "
            f"Give at least {_LEAST_TOL[dtype.name]:g}, or a fixed dt."
        )
    times = _times(given, dt, max_dt) if "times" in task.options else np.empty(0)
    edges = edges_for(problem, given.get("cells"), given.get("edges"))
    grid = _grid(tuple(each.tobytes() for each in edges), problem.walls)
    threads = given.get("threads")
    task.check(problem, grid)
    return Job(
        task=task,
        problem=problem,
        sweep=checked_sweep,
        grid=grid,
        cycle=options.cycle_for(given.get("cycle", "auto"), grid.shape),
        dtype=dtype,
        backend=backends.check_name(given.get("backend", "auto")),
        threads=None if threads is None else checks.whole("threads", threads, 1, limits.WORKERS),
        estimate_error=checks.flag("estimate_error", given.get("estimate_error", False)),
        times=times,
        dt=dt,
        tol=tol,
        max_dt=max_dt,
        scheme=checks.choice("scheme", given.get("scheme", "bdf2"), options.SCHEME_ORDERS),
        count=checks.whole("count", given.get("count", 1), 1, grid.size - 1),
    )


@lru_cache(maxsize=1)  # A loop of small solves spends a third of its time on grid tables.
def _grid(edges: tuple[bytes, ...], walls: tuple[Walls, ...]) -> Grid:
    return Grid(tuple(map(Axis, map(np.frombuffer, edges), walls)))


def _times(given: dict[str, Any], dt: float | None, max_dt: float | None) -> Array:
    checks.require("The solve", given, "times")
    times = checks.rising("times", checks.vector("times", given["times"], limits.OUTPUT_TIMES))
    if times[0] < 0:
        raise ProblemError(f"times start at {times[0]:g}. The run starts at 0: give none before.")
    for name, step in (("dt", dt), ("max_dt", max_dt)):
        if step is not None and float(times[-1]) > limits.STEPS * step:
            raise ProblemError(
                f"{name} = {step:g} takes {float(times[-1]) / step:.3g} steps, over the limit of "
                f"{limits.STEPS:,}. Lengthen it, or leave it out for automatic steps."
            )
    return times
