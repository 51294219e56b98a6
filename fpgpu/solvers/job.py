"""A problem with all its options checked: everything that decides the numbers."""

import dataclasses
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from fpgpu import backends, limits
from fpgpu.arrays import Array
from fpgpu.errors import ProblemError
from fpgpu.model import checks, options
from fpgpu.model.edges import edges_for
from fpgpu.model.options import Cycle
from fpgpu.model.problem import Problem
from fpgpu.model.sweep import Sweep
from fpgpu.scheme.grid import Axis, Grid

_SHARED = ("cells", "edges", "backend", "threads")
_SOLVING = (*_SHARED, "cycle", "dtype")
# The options of each task. The tasks are named after the public functions.
OPTIONS = {
    "solve": ("times", "dt", "tol", "max_dt", "scheme", "estimate_error", *_SOLVING),
    "steady_state": ("estimate_error", *_SOLVING),
    "first_passage": _SOLVING,
    "relaxation_rates": ("count", *_SHARED),
}
DEFAULT_TOL = 1e-4
_LEAST_TOL = {"float64": 1e-10, "float32": 1e-5}


@dataclass(frozen=True)
class Job:
    """See `fpgpu.solve` for the meaning of the options."""

    task: str
    problem: Problem
    sweep: Sweep
    grid: Grid
    cycle: Cycle
    dtype: np.dtype[Any]
    backend: str
    threads: int | None
    estimate_error: bool
    times: Array  # Empty unless the task is "solve"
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
            if name in OPTIONS[self.task]:
                settings[name] = getattr(self, name)
        return settings


def task_name(given: object) -> str:
    """One of the tasks, typed with hyphens or underscores."""
    return checks.choice("task", given, [name.replace("_", "-") for name in OPTIONS]).replace(
        "-", "_"
    )


def make_job(task: str, problem: Problem, sweep: Any, given: dict[str, Any]) -> Job:
    """Check the options `given` for a task. No array as large as a result is made."""
    if not isinstance(problem, Problem):
        raise ProblemError(f"problem is {checks.brief(problem)}. Build one with fp.Problem(...).")
    for name in given:
        if name not in OPTIONS[task]:
            raise checks.unknown(f"option of {task}:", name, OPTIONS[task])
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
    times = _times(given, dt, max_dt) if task == "solve" else np.empty(0)
    edges = edges_for(problem, given.get("cells"), given.get("edges"))
    grid = _grid(tuple(each.tobytes() for each in edges), problem.walls)
    threads = given.get("threads")
    _check_task(task, problem, grid)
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
def _grid(edges: tuple[bytes, ...], walls: tuple[tuple[str, str], ...]) -> Grid:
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


def _check_task(task: str, problem: Problem, grid: Grid) -> None:
    if task != "solve" and problem.varies_in_time:
        raise ProblemError(
            f"{task} needs coefficients that do not depend on t, for otherwise nothing comes to "
            "rest. Remove t, or follow the density with solve."
        )
    needs_start = task == "first_passage" or (task == "solve" and problem.source is None)
    if needs_start and problem.initial is None:
        raise ProblemError(f"{task} needs a start. Give initial, such as fp.Gaussian(0, 0.2).")
    if task == "first_passage" and not problem.has_exit:
        raise ProblemError("No wall absorbs, so there is no passage. Set boundary='absorbing'.")
    if task == "first_passage" and problem.source is not None:
        raise ProblemError("first_passage follows the start alone. Remove the source.")
    if task == "relaxation_rates" and grid.ndim > 1:
        raise ProblemError("relaxation_rates works on a line only. Fit the decay of a solve.")
    too_long = grid.axes[0].periodic and grid.size > limits.RING_SPECTRUM_CELLS
    if task == "relaxation_rates" and too_long:
        raise ProblemError(
            f"Rates on a ring have a limit of {limits.RING_SPECTRUM_CELLS:,} cells. Use fewer."
        )
