"""A job: a task with its problem and all its options, checked."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from fpgpu import backends, checks, limits
from fpgpu.arrays import Array, beside, spaced_evenly
from fpgpu.discretization.edges import edges_for
from fpgpu.discretization.equation import DiscreteEquation
from fpgpu.discretization.feedback import with_typical_state
from fpgpu.discretization.frame import Frame
from fpgpu.discretization.grid import Axis, Grid
from fpgpu.discretization.sampler import Sampler
from fpgpu.discretization.start import wrong_shape
from fpgpu.errors import ProblemError
from fpgpu.model import options
from fpgpu.model.options import Cycle, RedBlack
from fpgpu.model.problem import Problem
from fpgpu.model.sweep import Block, Sweep
from fpgpu.model.walls import Walls
from fpgpu.stepping.plan import Plan

if TYPE_CHECKING:
    from fpgpu.tasks.base import Task

# The options of every task, and of those that solve linear systems
SHARED_OPTIONS = ("accuracy", "estimate_error", "cells", "edges", "flux", "backend", "threads")
SOLVING_OPTIONS = (*SHARED_OPTIONS, "cycle", "dtype")
DEFAULT_TOL, DEFAULT_ACCURACY = 1e-4, 5e-3
# The least accuracy that the levels can verify, and that a result's float type can hold
_LEAST_ACCURACY = {"float64": 1e-11, "float32": 1e-6}
# Below this accuracy, by number of axes, steps are refined with the cells and extrapolated.
# From it on they are controlled on each grid, and may cause the following share of the error.
_EXTRAPOLATE_BELOW, _STEPS_SHARE = {1: 1e-3, 2: 1e-4}, {1: 0.1, 2: 0.25}
# The tolerances of steps that only check an answer, and of those that only find its window
_CHECKING_TOL, _PILOT_TOL = 4e-4, 1e-2
# Where the solver chooses the grid, a cycle in the plane goes on until its residual is this share
# of the accuracy in a step, and this small at rest, where nothing else would mend its tails.
_CYCLE_SHARE, _CYCLE_TOL_AT_REST = 1e-3, 1e-12
# Of more outputs than these, those that are judged lie this factor apart in steps.
_MANY_OUTPUTS, _JUDGED_GROWTH = 48, 1.4
_LEAST_MASS_BETWEEN_WALLS = 1e-8  # As walls meet, the mass falls faster than any steps can follow.
KEEPS = ("all", "density", "moments")
# Below these, rounding outweighs the difference between two runs.
_LEAST_TOL = {"float64": 1e-10, "float32": 1e-5}

# A block's results by name, with one row for each member or one for all
Fields: TypeAlias = dict[str, Array]


def take(fields: Fields, rows: Array) -> Fields:
    """The fields of some members."""
    placed = _by_place(rows)
    return {name: each[placed(each)] if len(each) > 1 else each for name, each in fields.items()}


def _by_place(rows: Array) -> Callable[[Array], Array]:
    """A function that gives `rows` beside an array. They go to a device only once."""
    known: dict[type, Array] = {}

    def placed(values: Array) -> Array:
        if type(values) not in known:
            known[type(values)] = beside(rows, values)
        return known[type(values)]

    return placed


def merged(parts: list[tuple[Array, Fields]], members: int) -> Fields:
    """The fields of a block, from those of its rows. A field that some rows lack is 0 in them."""
    if len(parts) == 1:
        return parts[0][1]
    found: Fields = {}
    for rows, fields in parts:
        placed = _by_place(rows)
        for name, values in fields.items():
            if name not in found:
                given = [each[name] for _, each in parts if name in each]
                kind = np.result_type(*(each.dtype for each in given))
                like = min(given, key=lambda each: isinstance(each, np.ndarray))  # A device's
                found[name] = np.zeros_like(like, kind, "C", shape=(members, *values.shape[1:]))
            found[name][placed(found[name])] = values
    return found


@dataclass(frozen=True)
class Job:
    """See `fpgpu.solve` for the meaning of the options."""

    task: "Task"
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
    keep: str
    flux: str
    accuracy: float | None  # None if the grid and the steps are just those that were given
    given_edges: bool
    chooses_cells: bool
    plan: Plan | None = None  # The steps on the first level, where they are refined with the cells
    counts: Array | None = None  # The steps to each output, where `dt` alone does not give them
    most_steps: float = np.inf  # Automatic steps stop short of `tol` here
    only_checks: bool = False  # Whether the solve serves to judge another, and may be rough
    frame: Frame | None = None  # Of walls that move or are swept
    inner: "Job | None" = None  # The same job in that frame, which is the one that is solved
    least_mass: float = 1e-30  # Below this share of the most mass, what is left is not followed.
    memo: dict[Any, Any] = dataclasses.field(default_factory=dict)  # What all blocks share

    @property
    def goal(self) -> float:
        """The accuracy, or its default."""
        return self.accuracy or DEFAULT_ACCURACY

    @property
    def extrapolates(self) -> bool:
        """Whether all levels take the same steps, refined by three."""
        tight = self.goal < _EXTRAPOLATE_BELOW[self.grid.ndim]
        return self.accuracy is not None and (tight or self.dt is not None)

    @property
    def measures_tails(self) -> bool:
        """At rest the flux is nearly exact in the tails, and without a density nobody sees them."""
        return self.estimate_error and len(self.times) > 0 and self.keep != "moments"

    @cached_property
    def fixed_plan(self) -> Plan | None:
        """The steps on the first level, unless they are automatic."""
        if self.plan or self.dt is None:
            return self.plan
        plan = Plan.fixed(self.times, min(self.dt, self.max_dt or np.inf))
        return plan if self.counts is None else plan.with_counts(self.counts)

    @cached_property
    def judged(self) -> Array | None:
        """The outputs at which the error is measured, where that is not all of them.

        With constant coefficients the error changes smoothly, on the scale of the time that has
        passed. So a long series of moments needs densities at only a few of its outputs.
        """
        problem = self.problem
        if (
            len(self.times) <= _MANY_OUTPUTS
            or (self.keep, self.accuracy, self.cycle.iterate) != ("moments", None, None)
            or problem.varies_in_time
            or problem.is_fed
            or problem.state_names
            or self.grid.takes_mass_at_walls
            or self.fixed_plan is None
        ):
            return None
        taken = np.cumsum(self.fixed_plan.counts)
        picks = [0, 1, 2]
        while True:
            # Steps in threes, and six at least, can be thinned for the coarse level.
            gap = 3 * max(2, math.ceil((_JUDGED_GROWTH - 1) * taken[picks[-1]] / 3))
            if taken[picks[-1]] + gap > taken[-1] - 6:
                return np.unique([*picks, len(taken) - 1])
            picks.append(int(np.searchsorted(taken, taken[picks[-1]] + gap)))

    def equation(
        self, block: Block, sampler: Sampler, grid: Grid | None = None
    ) -> DiscreteEquation:
        """The equation to solve for some members, on the first level or on a pilot's `grid`."""
        job = self.inner or self
        block = job.frame.prepared(block) if job.frame else block
        return with_typical_state(
            DiscreteEquation(job.problem, grid or job.grid, block, sampler=sampler)
        )

    def framed(self, inner: "Job") -> "Job":
        """This job, solved as `inner`. Unless its edges were given, they follow those of that."""
        assert self.frame is not None
        (axis,), (lo, hi) = inner.grid.axes, self.frame.span
        lo = self.frame.offsets[0] + axis.edges[0] if np.isinf(lo) else lo
        hi = self.frame.offsets[1] + axis.edges[-1] if np.isinf(hi) else hi
        edges = lo + (axis.edges - axis.edges[0]) * ((hi - lo) / axis.length)
        edges[-1] = hi
        grid = Grid((Axis(edges, axis.walls),)) if axis.stretch else self.grid
        return dataclasses.replace(self, inner=inner, grid=grid)

    def for_refining(self) -> "Job":
        """The job on a finer grid. Its cycle cannot fail, and float32 would waste the cells."""
        cycle = self.cycle if self.cycle.direct else options.cycle_for("auto", self.grid.shape)
        tol = self.goal * _STEPS_SHARE[self.grid.ndim] if self.tol == DEFAULT_TOL else self.tol
        return dataclasses.replace(self, cycle=cycle, tol=tol, dtype=np.dtype(float))

    def solved_directly(self) -> "Job":
        """The job without cycles."""
        return dataclasses.replace(self, cycle=dataclasses.replace(self.cycle, iterate=None))

    def for_checking(self, automatic_steps: bool = False) -> "Job":
        """The job on a grid that only serves to measure an error."""
        tol = _CHECKING_TOL if automatic_steps else min(4 * self.tol, max(self.tol, _CHECKING_TOL))
        job = dataclasses.replace(self.for_refining(), tol=tol, dtype=self.dtype, only_checks=True)
        return dataclasses.replace(job, dt=None, scheme="bdf2") if automatic_steps else job

    def for_piloting(self) -> "Job":
        """The job on a grid that only serves to see where the mass lies."""
        job = self.for_refining().for_checking(automatic_steps=True)
        cycle = dataclasses.replace(job.cycle, settled=_PILOT_TOL**2)
        return dataclasses.replace(job, tol=_PILOT_TOL, accuracy=None, cycle=cycle)

    def settings(self) -> dict[str, Any]:
        """The options that decide the numbers, as plain data. Times and edges are coordinates."""
        iterate = self.cycle.iterate
        settings: dict[str, Any] = {
            "cells": list(self.grid.shape),
            "cycle": self.cycle.name,
            "red_black": iterate and dataclasses.asdict(iterate),
            "dtype": self.dtype.name,
        }
        if self.grid.ndim > 1:
            settings["flux"] = self.flux
        if self.frame:
            settings["moving_walls"] = True
        if any(axis.stretch for axis in self.grid.axes):
            maps = (axis.stretch for axis in self.grid.axes)
            settings["stretch"] = [
                each and [*dataclasses.astuple(each)[:-1], [*each.graded]] for each in maps
            ]
        for name in ("dt", "tol", "max_dt", "scheme", "estimate_error", "accuracy", "count"):
            if name in self.task.options:
                settings[name] = getattr(self, name)
        return settings


def make_job(task: "Task", problem: Problem, sweep: Any, given: dict[str, Any]) -> Job:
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
    frame = Frame.of(problem, checked_sweep, times)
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
        share = max(accuracy * _STEPS_SHARE[grid.ndim], _LEAST_TOL[dtype.name])
        # Steps are so dear in the plane that they get their whole share of the error.
        tol = share if grid.ndim > 1 and given.get("tol") is None else min(tol, share)
        if cycle.iterate and cycle.direct:
            limit = min(cycle.iterate.tol, accuracy * _CYCLE_SHARE)
            cycle = Cycle(RedBlack(tol=limit if len(times) else _CYCLE_TOL_AT_REST), direct=True)
        # Extrapolation needs the steps' own error, with none of the solver's mixed in.
        lenient = accuracy >= _EXTRAPOLATE_BELOW[grid.ndim]
        settled = min(cycle.settled, accuracy * _CYCLE_SHARE)
        cycle = dataclasses.replace(cycle, lenient=lenient, settled=settled)
    flux = checks.choice("flux", given.get("flux", "auto"), options.FLUXES)
    if flux == "corrected" and grid.ndim == 1:
        raise ProblemError("flux='corrected' is for the plane. On a line, give accuracy instead.")
    if flux == "chang-cooper":  # Whoever names the paper's scheme gets its steps solved in full.
        cycle = dataclasses.replace(cycle, lenient=False)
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


def _in_frame(job: Job, frame: Frame) -> Job:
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
        problem=frame.mapped(axis.edges),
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
