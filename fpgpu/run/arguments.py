"""Check the arguments of a call, and make its job."""

import dataclasses
import math
from functools import lru_cache
from typing import Any

import numpy as np

from fpgpu import backends, checks, limits
from fpgpu.arrays import Array
from fpgpu.assembly.start import wrong_shape
from fpgpu.assembly.terms import with_regions
from fpgpu.errors import ProblemError
from fpgpu.grid.axes import Axis, Grid
from fpgpu.grid.edges import edges_for
from fpgpu.job import cautions
from fpgpu.job.job import EXTRAPOLATE_BELOW, STEPS_SHARE, Job, Task
from fpgpu.job.parts import DEFAULT_ACCURACY, Method, Request, Resources, Target
from fpgpu.limits import kind_of
from fpgpu.mapping.moving_walls import MovingWalls
from fpgpu.model import options
from fpgpu.model.options import Cycle, RedBlack
from fpgpu.model.problem import Problem
from fpgpu.model.sweep import Sweep
from fpgpu.model.walls import Walls
from fpgpu.stepping.time_grid import TimeGrid

KEEPS = ("all", "density", "moments")
_KEPT_FIELDS = ("mass", "mean", "variance", "covariance", "absorbed", "outflow", "current")
DEFAULT_TOL = 1e-4  # Free
# Derived: the least accuracy that the levels can verify, and that a result's float type can hold
_LEAST_ACCURACY = {"float64": 1e-11, "float32": 1e-6}
# Derived: below these, rounding outweighs the difference between two runs.
_LEAST_TOL = {"float64": 1e-10, "float32": 1e-5}
_CYCLE_SHARE = 1e-3  # Free: of the accuracy, for the residual that a cycle in the plane may leave
_CYCLE_TOL_AT_REST = 1e-12  # Free: at rest nothing else would mend the cycle's tails.
_LEAST_MASS = 1e-30  # Free: below this share of the most mass, what is left is not followed.
# Free: the same where walls meet, for the mass then falls faster than any steps can follow.
_LEAST_MASS_BETWEEN_WALLS = 1e-8
_MANY_OUTPUTS = 48  # Free: of more outputs than these, only some may be checked.
_CHECKED_GROWTH = 1.4  # Free: those then lie this factor apart in steps.


def make_job(task: Task, problem: Problem, sweep: Any, given: dict[str, Any]) -> Job:
    """Check the options `given` for a task. No array as large as a result is made."""
    if not isinstance(problem, Problem):
        raise ProblemError(f"problem is {checks.brief(problem)}. Build one with fp.Problem(...).")
    for name in given:
        if name not in task.options and name != "keep":
            raise checks.unknown(f"option of {task.name}:", name, task.options)
    checked_sweep = Sweep.of(sweep, problem.settable)
    # What is left out, and what is None where that is allowed, is not given.
    given = {name: each for name, each in given.items() if each is not None or name in _NEVER_NONE}
    steps = {name: checks.positive(name, given[name]) for name in _LENGTHS if name in given}
    if not task.is_forward and given.get("times") is None:  # It then runs until the exit.
        given.pop("times", None)
    task = task.asked(problem, given)
    if problem.spreads and ("count" in task.options or task.settings.get("surviving")):
        raise ProblemError(
            "Each value of a varying parameter has modes of its own, which have no average. Sweep "
            "it in place of varying."
        )
    is_timed = "times" in task.options and (task.is_forward or "times" in given)
    times = _times(given, steps) if is_timed else np.empty(0)
    request = _request(task.pose(problem), checked_sweep, times, given)
    method = _method(task, request.grid, times.size > 0, steps, given)
    if method.flux == "corrected" and not (problem.is_stencil and task.is_forward):
        raise ProblemError(
            "flux='corrected' works with neither jumps nor backward, and with no region or "
            "reinjecting wall. Leave it out."
        )
    if problem.region_terms and not method.cycle.direct:
        raise ProblemError("The red-black cycle cannot coarsen a region. Use cycle='auto'.")
    target = _target(request, method, steps.get("tol"), given)
    if target.accuracy:
        method = method._replace(cycle=_cycle_for_accuracy(request, method, target.accuracy))
    elif method.dt and task.is_forward and request.keep == "moments" and len(times) > _MANY_OUTPUTS:
        request = request._replace(checked_outputs=_checked_outputs(request, method))
    if not problem.start_arguments and task.reads_start(problem):
        doubts = cautions.flat_start(problem)
        if not (request.mapping or {"cells", "edges"} & given.keys()):
            doubts += cautions.bare_array(problem, request.grid, checked_sweep)
        request = request._replace(cautions=tuple(doubts))
    threads = given.get("threads")
    resources = Resources(
        backends.check_name(given.get("backend", "auto")),
        None if threads is None else checks.whole("threads", threads, 1, limits.WORKERS),
    )
    return Job(task, request, target, method, resources)


_LENGTHS = ("dt", "max_dt", "tol")
_NEVER_NONE = frozenset(
    {"times", "count", "estimate_error", "scheme", "flux", "backend", "cycle", "dtype", "keep"}
)


def _request(problem: Problem, sweep: Sweep, times: Array, given: dict[str, Any]) -> Request:
    mapping = MovingWalls.of(problem, sweep, times)
    edges = edges_for(mapping.wide if mapping else problem, given.get("cells"), given.get("edges"))
    grid = _grid(tuple([each.tobytes() for each in edges]), problem.walls)
    if not (mapping or {"cells", "edges"} & given.keys()):
        grid = _cells_of_start(problem) or grid
    grid = with_regions(grid, problem) if problem.region_terms else grid
    modes = _modes(given["count"], grid) if "count" in given else 1
    is_array = isinstance(problem.start, np.ndarray)
    request = Request(
        problem=problem,
        grid=grid,
        user_problem=problem,
        user_grid=grid,
        mapping=mapping,
        sweep=sweep,
        times=times,
        modes=modes,
        keep=keep_name(given.get("keep", "all")),
        checked_outputs=None,
        given_edges="edges" in given,
        chooses_cells="cells" not in given and not is_array,
    )
    return _between_fixed_walls(request, mapping) if mapping else request


def _cells_of_start(problem: Problem) -> Grid | None:
    """Those of an earlier result that is the start, if they fill the same domain."""
    own: Grid | None = getattr(problem.start, "own_grid", None)
    if own is None or problem.intervals != tuple((a.edges[0], a.edges[-1]) for a in own.axes):
        return None
    pairs = zip(own.axes, problem.walls, strict=True)
    return Grid(tuple(Axis(axis.edges, walls, axis.stretch) for axis, walls in pairs))


def _modes(count: object, grid: Grid) -> int:
    if grid.ndim > 1 and grid.size > limits.PLANE_SPECTRUM_CELLS:
        raise ProblemError(
            f"Rates on several axes take at most {limits.PLANE_SPECTRUM_CELLS:,} cells. Use fewer."
        )
    if grid.ndim == 1 and grid.axes[0].periodic and grid.size > limits.RING_SPECTRUM_CELLS:
        raise ProblemError(
            f"Rates on a ring have a limit of {limits.RING_SPECTRUM_CELLS:,} cells. Use fewer."
        )
    most = min(grid.size - 1, limits.PLANE_RATES if grid.ndim > 1 else grid.size)
    return checks.whole("count", count, 1, most)


def _between_fixed_walls(request: Request, mapping: MovingWalls) -> Request:
    """The request in the walls' own frame, on cells that are graded as the reported ones are."""
    start = request.problem.start
    if isinstance(start, np.ndarray) and start.shape != request.grid.shape:
        raise wrong_shape(start, request.grid)
    grid = mapping.reference_grid(request.grid, request.given_edges)
    return request._replace(problem=mapping.to_reference(request.grid), grid=grid)


def _method(
    task: Task, grid: Grid, timed: bool, steps: dict[str, float], given: dict[str, Any]
) -> Method:
    cycle = options.cycle_for(given.get("cycle", "auto"), grid.shape)
    flux = checks.choice("flux", given.get("flux", "auto"), options.FLUXES)
    if flux == "corrected" and grid.ndim != 2:
        raise ProblemError("flux='corrected' is for the plane. Here, give accuracy instead.")
    if flux == "chang-cooper":  # Whoever names the paper's scheme gets its steps solved in full.
        cycle = dataclasses.replace(cycle, inexact=False)
    scheme = checks.choice("scheme", given.get("scheme", "auto"), options.SCHEMES)
    # On several axes, whoever names a cycle or a cap on the steps wants implicit ones.
    names_solver = cycle.name != "auto" or "max_dt" in steps
    needs_steps = task.is_forward and (cycle.iterate if grid.ndim == 1 else names_solver)
    needs_steps = needs_steps or (grid.ndim == 1 and task.is_forward and bool(grid.regions))
    if scheme == "auto" and ("dt" in steps or needs_steps or not timed):
        scheme = "bdf2"
    dtype = options.float_type(given.get("dtype", "float64"))
    return Method(scheme, steps.get("dt"), steps.get("max_dt"), flux, cycle, dtype)


def _target(
    request: Request, method: Method, given_tol: float | None, given: dict[str, Any]
) -> Target:
    float_type = options.FLOAT_NAMES[method.dtype]
    least_tol = _LEAST_TOL[float_type]
    tol = given_tol or DEFAULT_TOL
    if method.dt is None and tol < least_tol:
        raise ProblemError(
            f"tol = {tol:g} is below what {float_type} can verify. "
            f"Give at least {least_tol:g}, or a fixed dt."
        )
    measured = checks.flag("estimate_error", given.get("estimate_error", True))
    accuracy = None
    if "accuracy" in given:
        accuracy = _accuracy(given["accuracy"], float_type, measured)
    elif request.chooses_cells and not request.given_edges and method.dt is None:
        accuracy = DEFAULT_ACCURACY if method.cycle.direct and measured else None
    if accuracy:
        ndim = request.grid.ndim
        share = max(accuracy * STEPS_SHARE[kind_of(ndim)], least_tol)
        # Steps cost so much in the plane that they get their whole share of the error.
        tol = share if ndim > 1 and given_tol is None else min(tol, share)
    meet = request.mapping and request.mapping.meet
    least_mass = _LEAST_MASS_BETWEEN_WALLS if meet else _LEAST_MASS
    return Target(accuracy, measured, tol, given_tol, least_mass)


def _cycle_for_accuracy(request: Request, method: Method, accuracy: float) -> Cycle:
    """The iterations of the plane go on until their error is a small share of the accuracy."""
    cycle = method.cycle
    if request.grid.ndim == 1:
        return cycle
    iterate = cycle.iterate
    if iterate and cycle.direct:
        limit = min(iterate.tol, accuracy * _CYCLE_SHARE)
        iterate = RedBlack(tol=limit if request.times.size else _CYCLE_TOL_AT_REST)
    # Extrapolation needs the steps' own error, with none of the solver's mixed in.
    inexact = cycle.inexact and accuracy >= EXTRAPOLATE_BELOW[request.grid.kind]
    return Cycle(iterate, cycle.direct, inexact, min(cycle.settled, accuracy * _CYCLE_SHARE))


def _checked_outputs(request: Request, method: Method) -> Array | None:
    """Where a long series of moments is checked, counted among the outputs after t = 0.

    With constant coefficients the error changes smoothly, on the scale of the time that has passed.
    So densities are needed at only a few of the outputs.
    """
    problem = request.problem
    changes = problem.varies_in_time or problem.is_fed or problem.state_names
    if changes or method.cycle.iterate or request.grid.takes_mass_at_walls:
        return None
    assert method.dt is not None
    taken = np.cumsum(TimeGrid.fixed(request.times, min(method.dt, method.max_dt or np.inf)).counts)
    picks = [0, 1, 2]
    while True:
        # Steps in threes, and six at least, can be thinned for the coarse level.
        gap = 3 * max(2, math.ceil((_CHECKED_GROWTH - 1) * taken[picks[-1]] / 3))
        if taken[picks[-1]] + gap > taken[-1] - 6:
            return np.unique([*picks, len(taken) - 1])
        picks.append(int(np.searchsorted(taken, taken[picks[-1]] + gap)))


def _accuracy(given: object, float_type: str, measured: bool) -> float:
    accuracy = checks.positive("accuracy", given)
    least = _LEAST_ACCURACY[float_type]
    if not least <= accuracy < 1:
        raise ProblemError(
            f"accuracy is {accuracy:g}. It is a relative error: give less than 1, and in "
            f"{float_type} at least {least:g}."
        )
    if not measured:
        raise ProblemError("accuracy needs the error estimate. Leave out estimate_error=False.")
    return accuracy


def keep_name(given: object) -> str:
    """One of KEEPS, from a word or from a list of fields."""
    if not isinstance(given, list | tuple):
        return checks.choice("keep", given, KEEPS)
    wanted = {checks.choice("keep", each, (*KEEPS, *_KEPT_FIELDS)) for each in given}
    if not wanted:
        raise ProblemError(f"keep is empty. Choose from: {', '.join(KEEPS)}.")
    if wanted & {"all", "current"}:
        return "all"
    return "density" if "density" in wanted else "moments"


@lru_cache(maxsize=1)  # A loop of small solves spends a third of its time on grid tables.
def _grid(edges: tuple[bytes, ...], walls: tuple[Walls, ...]) -> Grid:
    return Grid(tuple(map(Axis, map(np.frombuffer, edges), walls)))


def _times(given: dict[str, Any], steps: dict[str, float]) -> Array:
    checks.require("The solve", given, "times")
    times = checks.rising("times", checks.vector("times", given["times"], limits.OUTPUT_TIMES))
    if times[0] < 0:
        raise ProblemError(f"times start at {times[0]:g}. The run starts at 0: give none before.")
    for name in steps.keys() - {"tol"}:
        count = float(times[-1]) / steps[name]
        if count > limits.STEPS:
            raise ProblemError(
                f"{name} = {steps[name]:g} takes {count:.3g} steps, over the limit of "
                f"{limits.STEPS:,}. Lengthen it, or leave it out for automatic steps."
            )
    return times
