"""The four parts of a job. An option that the user did not give is None."""

from enum import Enum
from typing import Any, NamedTuple

import numpy as np

from fpgpu.arrays import Array
from fpgpu.assembly.equation import Equation
from fpgpu.assembly.feedback import with_typical_state
from fpgpu.assembly.terms import SpatialScheme, with_regions
from fpgpu.flux.sampler import Sampler
from fpgpu.grid.axes import Grid
from fpgpu.mapping.frame import Frame
from fpgpu.mapping.moving_walls import MovingWalls
from fpgpu.model.options import Cycle
from fpgpu.model.problem import Problem
from fpgpu.model.sweep import Block, Sweep

DEFAULT_ACCURACY = 5e-3  # Free


class Request(NamedTuple):
    """What is asked.

    Attributes
    ----------
    problem, grid
        What is solved, and the cells of its answer. With a `mapping` both are in the fixed frame.
    user_problem, user_grid
        The same in the user's own x.
    times
        The outputs, or none for a task with no time in it.
    modes
        How many rates.
    checked_outputs
        The outputs at which levels are compared, where that is not all of them.
    given_edges, chooses_cells
        Whether the user fixed the edges, and whether the solver may grade the cells.
    cautions
        Warnings of input that is probably not what was meant.
    """

    problem: Problem
    grid: Grid
    user_problem: Problem
    user_grid: Grid
    mapping: Frame | None
    sweep: Sweep
    times: Array
    modes: int
    keep: str
    checked_outputs: Array | None
    given_edges: bool
    chooses_cells: bool
    cautions: tuple[str, ...] = ()

    def on_grid(self, grid: Grid) -> "Request":
        """The same on cells that the solver has chosen."""
        user_grid = grid = with_regions(grid, self.problem)
        if isinstance(self.mapping, MovingWalls):
            stretched = any(axis.stretch for axis in grid.axes)
            user_grid = self.mapping.covering_grid(grid) if stretched else self.user_grid
        return self._replace(grid=grid, user_grid=user_grid)

    def equation(self, block: Block, sampler: Sampler, grid: Grid | None = None) -> Equation:
        """The equation to solve for some members, on the first level or on a pilot's `grid`."""
        block = self.mapping.prepared(block) if self.mapping else block
        scheme = SpatialScheme(horizon=float(self.times[-1]) if self.times.size else 0.0)
        return with_typical_state(Equation(self.problem, grid or self.grid, block, scheme, sampler))


class Target(NamedTuple):
    """How good the answer must be, and what that may cost.

    Attributes
    ----------
    accuracy
        None if the grid and the steps are just those that were given.
    measured
        Whether the error is estimated at all.
    tol
        The error that automatic steps may cause in this solve. It follows from `given_tol`, if the
        user gave one.
    least_mass
        Below this share of the most mass, what is left is not followed.
    most_steps
        Automatic steps stop short of `tol` here.
    most_seconds
        The stencil of high order gives up a solve that should take longer.
    most_cells
        Finite volumes are not refined beyond these.
    may_follow
        Whether members that are far off may be solved in a frame that follows their mass.
    is_trial
        Whether this is such a solve. It gives up when it is far off too.
    """

    accuracy: float | None
    measured: bool
    tol: float
    given_tol: float | None
    least_mass: float
    most_steps: float = np.inf
    most_seconds: float = np.inf
    most_cells: float = np.inf
    may_follow: bool = True
    is_trial: bool = False

    @property
    def goal(self) -> float:
        """The accuracy, or its default."""
        return self.accuracy or DEFAULT_ACCURACY


class Purpose(Enum):
    """Why a solve is made."""

    ANSWER = "It is reported, or extrapolated to what is."
    CHECK = "It only serves to judge another, and may be rough."


class Method(NamedTuple):
    """How to solve. See `fpgpu.solve` for the options."""

    scheme: str
    dt: float | None
    max_dt: float | None
    flux: str
    cycle: Cycle
    dtype: np.dtype[Any]
    purpose: Purpose = Purpose.ANSWER

    @property
    def order(self) -> int:
        """That of the paper's steps, wherever they are taken."""
        return 1 if self.scheme == "bdf1" else 2


class Resources(NamedTuple):
    """Where to solve. This changes no number beyond rounding."""

    backend: str
    threads: int | None
