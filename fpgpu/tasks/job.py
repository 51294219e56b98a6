"""A job: a task with its problem and all its options, checked."""

import dataclasses
import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from fpgpu.arrays import Array
from fpgpu.assembly.equation import Equation
from fpgpu.assembly.feedback import with_typical_state
from fpgpu.flux.sampler import Sampler
from fpgpu.grid.axes import Grid
from fpgpu.mapping.moving_walls import MovingWalls
from fpgpu.model import options
from fpgpu.model.options import Cycle
from fpgpu.model.problem import Problem
from fpgpu.model.sweep import Block, Sweep
from fpgpu.stepping.time_grid import TimeGrid

if TYPE_CHECKING:
    from fpgpu.tasks.base import Task

# The options of every task, and of those that solve linear systems
SHARED_OPTIONS = ("accuracy", "estimate_error", "cells", "edges", "flux", "backend", "threads")
SOLVING_OPTIONS = (*SHARED_OPTIONS, "cycle", "dtype")
DEFAULT_TOL, DEFAULT_ACCURACY = 1e-4, 5e-3
# Below this accuracy, by number of axes, steps are refined with the cells and extrapolated.
# From it on they are controlled on each grid, and may cause the following share of the error.
EXTRAPOLATE_BELOW, STEPS_SHARE = {1: 1e-3, 2: 1e-4}, {1: 0.1, 2: 0.25}
# The tolerances of steps that only check an answer, and of those that only find its window
_CHECKING_TOL, _PILOT_TOL = 4e-4, 1e-2
# Of more outputs than these, those that are judged lie this factor apart in steps.
_MANY_OUTPUTS, _JUDGED_GROWTH = 48, 1.4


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
    time_grid: TimeGrid | None = (
        None  # The steps on the first level, where they are refined with the cells
    )
    counts: Array | None = None  # The steps to each output, where `dt` alone does not give them
    most_steps: float = np.inf  # Automatic steps stop short of `tol` here
    only_checks: bool = False  # Whether the solve serves to judge another, and may be rough
    frame: MovingWalls | None = None  # Of walls that move or are swept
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
        tight = self.goal < EXTRAPOLATE_BELOW[self.grid.ndim]
        return self.accuracy is not None and (tight or self.dt is not None)

    @property
    def measures_tails(self) -> bool:
        """At rest the flux is nearly exact in the tails, and without a density nobody sees them."""
        return self.estimate_error and len(self.times) > 0 and self.keep != "moments"

    @cached_property
    def fixed_time_grid(self) -> TimeGrid | None:
        """The steps on the first level, unless they are automatic."""
        if self.time_grid or self.dt is None:
            return self.time_grid
        time_grid = TimeGrid.fixed(self.times, min(self.dt, self.max_dt or np.inf))
        return time_grid if self.counts is None else time_grid.with_counts(self.counts)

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
            or self.fixed_time_grid is None
        ):
            return None
        taken = np.cumsum(self.fixed_time_grid.counts)
        picks = [0, 1, 2]
        while True:
            # Steps in threes, and six at least, can be thinned for the coarse level.
            gap = 3 * max(2, math.ceil((_JUDGED_GROWTH - 1) * taken[picks[-1]] / 3))
            if taken[picks[-1]] + gap > taken[-1] - 6:
                return np.unique([*picks, len(taken) - 1])
            picks.append(int(np.searchsorted(taken, taken[picks[-1]] + gap)))

    def equation(self, block: Block, sampler: Sampler, grid: Grid | None = None) -> Equation:
        """The equation to solve for some members, on the first level or on a pilot's `grid`."""
        job = self.inner or self
        block = job.frame.prepared(block) if job.frame else block
        return with_typical_state(Equation(job.problem, grid or job.grid, block, sampler=sampler))

    def framed(self, inner: "Job") -> "Job":
        """This job, solved as `inner`. Unless its edges were given, they follow those of that."""
        assert self.frame is not None
        grid = self.frame.covering_grid(inner.grid) if inner.grid.axes[0].stretch else self.grid
        return dataclasses.replace(self, inner=inner, grid=grid)

    def for_refining(self) -> "Job":
        """The job on a finer grid. Its cycle cannot fail, and float32 would waste the cells."""
        cycle = self.cycle if self.cycle.direct else options.cycle_for("auto", self.grid.shape)
        tol = self.goal * STEPS_SHARE[self.grid.ndim] if self.tol == DEFAULT_TOL else self.tol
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
