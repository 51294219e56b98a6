"""Check the arguments of a call, and make its job."""

import dataclasses
from functools import lru_cache
from typing import Any

import numpy as np

from fpgpu import backends, checks, limits
from fpgpu.arrays import Array, spaced_evenly
from fpgpu.assembly.start import wrong_shape
from fpgpu.errors import ProblemError
from fpgpu.grid.axes import Axis, Grid
from fpgpu.grid.edges import edges_for
from fpgpu.mapping.moving_walls import MovingWalls
from fpgpu.model import options
from fpgpu.model.options import Cycle, RedBlack
from fpgpu.model.problem import Problem
from fpgpu.model.sweep import Sweep
from fpgpu.model.walls import Walls
from fpgpu.tasks.base import Task
from fpgpu.tasks.job import DEFAULT_ACCURACY, DEFAULT_TOL, EXTRAPOLATE_BELOW, STEPS_SHARE, Job

# The least accuracy that the levels can verify, and that a result's float type can hold
_LEAST_ACCURACY = {"float64": 1e-11, "float32": 1e-6}
# Where the solver chooses the grid, a cycle in the plane goes on until its residual is this share
# of the accuracy in a step, and this small at rest, where nothing else would mend its tails.
_CYCLE_SHARE, _CYCLE_TOL_AT_REST = 1e-3, 1e-12
_LEAST_MASS_BETWEEN_WALLS = 1e-8  # As walls meet, the mass falls faster than any steps can follow.
KEEPS = ("all", "density", "moments")
# Below these, rounding outweighs the difference between two runs.
_LEAST_TOL = {"float64": 1e-10, "float32": 1e-5}


def make_job(task: Task, problem: Problem, sweep: Any, given: dict[str, Any]) -> Job:
    """Check the options `given` for a task. No array as large as a result is made."""
    if not isinstance(problem, Problem):
        raise ProblemError(f"problem is {checks.brief(problem)}. Build one with fp.Problem(...).")
    for name in given:
        if name not in (*task.options, "keep"):
            raise checks.unknown(f"option of {task.name}:", name, task.options)
    checked_sweep = Sweep.of(sweep, problem.values)
    dtype = options.float_type(given.get("dtype", "float64"))
    dt, max_dt = (
        None if given.get(name) is None else checks.positive(name, given[name])
        for name in ("dt", "max_dt")
    )
    tol = DEFAULT_TOL if given.get("tol") is None else checks.positive("tol", given["tol"])
    if dt is None and tol < _LEAST_TOL[dtype.name]:
        raise ProblemError(
            f"tol = {tol:g} is below what {dtype.name} can verify. "
            f"Give at least {_LEAST_TOL[dtype.name]:g}, or a fixed dt."
        )
    times = _times(given, dt, max_dt) if "times" in task.options else np.empty(0)
    problem = task.posed(problem)
    frame = MovingWalls.of(problem, checked_sweep, times)
    wide = frame.wide if frame else problem
    edges = edges_for(wide, given.get("cells"), given.get("edges"))
    grid = _grid(tuple(each.tobytes() for each in edges), problem.walls)
    threads = given.get("threads")
    task.check(problem, grid)
    cycle = options.cycle_for(given.get("cycle", "auto"), grid.shape)
    estimates = checks.flag("estimate_error", given.get("estimate_error", True))
    fixed = any(given.get(name) is not None for name in ("cells", "edges", "dt"))
    fixed |= isinstance(problem.start, np.ndarray) or not (cycle.direct and estimates)
    accuracy = _accuracy(given.get("accuracy"), dtype, estimates) or (
        None if fixed else DEFAULT_ACCURACY
    )
    if accuracy:
        share = max(accuracy * STEPS_SHARE[grid.ndim], _LEAST_TOL[dtype.name])
        # Steps are so dear in the plane that they get their whole share of the error.
        tol = share if grid.ndim > 1 and given.get("tol") is None else min(tol, share)
        if cycle.iterate and cycle.direct:
            limit = min(cycle.iterate.tol, accuracy * _CYCLE_SHARE)
            cycle = Cycle(RedBlack(tol=limit if len(times) else _CYCLE_TOL_AT_REST), direct=True)
        # Extrapolation needs the steps' own error, with none of the solver's mixed in.
        inexact = accuracy >= EXTRAPOLATE_BELOW[grid.ndim]
        settled = min(cycle.settled, accuracy * _CYCLE_SHARE)
        cycle = dataclasses.replace(cycle, inexact=inexact, settled=settled)
    flux = checks.choice("flux", given.get("flux", "auto"), options.FLUXES)
    if flux == "corrected" and grid.ndim == 1:
        raise ProblemError("flux='corrected' is for the plane. On a line, give accuracy instead.")
    if flux == "chang-cooper":  # Whoever names the paper's scheme gets its steps solved in full.
        cycle = dataclasses.replace(cycle, inexact=False)
    most_rates = min(grid.size - 1, limits.PLANE_RATES if grid.ndim > 1 else grid.size)
    job = Job(
        task=task,
        problem=problem,
        sweep=checked_sweep,
        grid=grid,
        cycle=cycle,
        dtype=dtype,
        backend=backends.check_name(given.get("backend", "auto")),
        threads=None if threads is None else checks.whole("threads", threads, 1, limits.WORKERS),
        estimate_error=estimates,
        times=times,
        dt=dt,
        tol=tol,
        max_dt=max_dt,
        scheme=checks.choice("scheme", given.get("scheme", "bdf2"), options.SCHEME_ORDERS),
        count=checks.whole("count", given.get("count", 1), 1, most_rates),
        keep=keep_name(given.get("keep", "all")),
        flux=flux,
        accuracy=accuracy,
        given_edges=given.get("edges") is not None,
        chooses_cells=bool(accuracy)
        and given.get("cells") is None
        and not isinstance(problem.start, np.ndarray),
        frame=frame,
    )
    return job.framed(_in_frame(job, frame)) if frame else job


def _in_frame(job: Job, frame: MovingWalls) -> Job:
    """The job between fixed walls, on cells that are graded as the reported ones are."""
    (axis,), (lo, hi) = job.grid.axes, frame.span
    edges = axis.edges - axis.edges[-1 if np.isinf(lo) else 0]
    if np.isfinite(hi - lo):
        edges = edges / axis.length if job.given_edges else spaced_evenly((0.0, 1.0), axis.cells)
    start = job.problem.start
    if isinstance(start, np.ndarray) and start.shape != job.grid.shape:
        raise wrong_shape(start, job.grid)
    return dataclasses.replace(
        job,
        problem=frame.to_reference(axis.edges),
        grid=Grid((Axis(edges, axis.walls),)),
        least_mass=_LEAST_MASS_BETWEEN_WALLS if frame.meet else job.least_mass,
    )


def _accuracy(given: object, dtype: np.dtype[Any], estimates: bool) -> float | None:
    if given is None:
        return None
    accuracy, least = checks.positive("accuracy", given), _LEAST_ACCURACY[dtype.name]
    if not least <= accuracy < 1:
        raise ProblemError(
            f"accuracy is {accuracy:g}. It is a relative error: give less than 1, and in "
            f"{dtype.name} at least {least:g}."
        )
    if not estimates:
        raise ProblemError("accuracy needs the error estimate. Leave out estimate_error=False.")
    return accuracy


def keep_name(given: object) -> str:
    """One of KEEPS, from a word or from a list of fields."""
    if not isinstance(given, list | tuple):
        return checks.choice("keep", given, KEEPS)
    wanted = {
        checks.choice(
            "keep",
            each,
            (*KEEPS, "mass", "mean", "variance", "covariance", "absorbed", "outflow", "current"),
        )
        for each in given
    }
    if not wanted:
        raise ProblemError(f"keep is empty. Choose from: {', '.join(KEEPS)}.")
    if wanted & {"all", "current"}:
        return "all"
    return "density" if "density" in wanted else "moments"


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
