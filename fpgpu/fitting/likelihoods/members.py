"""Trial points as members of a sweep, on fixed cells and steps. One that fails gets NaN."""

from collections.abc import Callable
from functools import partial
from typing import Literal, TypeAlias

import numpy as np

from fpgpu import backends
from fpgpu.arrays import Array
from fpgpu.assembly.equation import Equation
from fpgpu.backends.base import Backend, Integration
from fpgpu.errors import FpgpuError, ProblemError
from fpgpu.job.context import Context
from fpgpu.model.options import EXACT
from fpgpu.model.problem import Problem
from fpgpu.model.sweep import Block
from fpgpu.run.runner import Runner
from fpgpu.stepping.bdf import Trajectory
from fpgpu.stepping.time_grid import TimeGrid, step_batches

# Values by name, with one entry for each point or member
Points: TypeAlias = dict[str, Array]
Keep: TypeAlias = Literal["densities", "moments", "flows"]  # Of each step

_BLOCK_STEPS = 128  # Free: a block does as much work as one of a sweep with so many steps.
_FEWEST_MEMBERS = 16  # Derived: a block should fill the vector lanes.
_MOST_CELLS = 2**19  # Free: in one block


def size_of(points: Points) -> int:
    """How many there are. No names at all stand for the problem's own values."""
    return max(map(len, points.values()), default=1)


def picked(points: Points, rows: Array | slice) -> Points:
    """Some of the points."""
    return {name: each[rows] for name, each in points.items()}


def mixed(logs: Array, weights: Array) -> Array:
    """The logarithm of a weighted sum, from logarithms whose second axis runs over its terms."""
    top = logs.max(axis=1)
    return np.asarray(
        top + np.log(np.einsum("ij...,j->i...", np.exp(logs - top[:, None]), weights))
    )


def crossed(points: Points, nodes: Points) -> Points:
    """Each point with each node, of which the nodes run fastest."""
    outer = {name: np.repeat(each, size_of(nodes)) for name, each in points.items()}
    return outer | {name: np.tile(each, size_of(points)) for name, each in nodes.items()}


class Solver:
    """Runs blocks on a backend. `reason` says why a member last failed."""

    def __init__(
        self, backend: Backend, threads: int | None, tick: Callable[[float], None] | None = None
    ) -> None:
        self.backend = backend
        self._threads = backend.threads(threads)
        self._tick = tick
        self.reason = ""

    def fall_silent(self) -> None:
        """Report no more progress."""
        self._tick = None

    def suited(self, problem: Problem) -> "Solver":
        """Itself, on the host's reference loops if no fused kernel takes the problem."""
        if not problem.is_stencil:
            on_card = self.backend.capacity.device_bytes
            self.backend = (backends.on_cpu() if on_card else self.backend).unfused()
        return self

    def tables(
        self,
        members: Points,
        points: int,
        cells: int,
        steps: int,
        width: int,
        compute: Callable[[Block], Array],
    ) -> Array:
        """The `width` values that `compute` gives for each member, with a row for each point."""
        count = size_of(members)
        table = np.full((count, width), np.nan)
        room = self.backend.capacity.block_cells
        size = max(room * _BLOCK_STEPS // (cells * steps), _FEWEST_MEMBERS)
        size = max(min(size, max(room, _MOST_CELLS) // cells), 1)
        whole = Block(np.arange(count), members, frozenset(members))

        def work(block: Block, context: Context) -> tuple[()]:
            table[block.index] = compute(block)
            return ()

        def recovery(block: Block, error: FpgpuError) -> list[Block]:
            self.reason = str(error)
            return _to_retry(block, count // points, list(error.reasons))

        runner = Runner(self.backend, self._threads, size, recovery)
        runner.run(lambda *ends: whole.take(slice(*ends)), 0, count, work, self._tick)
        return table.reshape(points, -1)

    def evolve(
        self, equation: Equation, time_grid: TimeGrid, keep: Keep = "densities"
    ) -> Trajectory:
        """Linear BDF2, with no repair, so that the answer is smooth in the parameters."""
        members = len(equation.block)
        if equation.problem.loss_term:  # A longer step would damp what should grow.
            steps = float((time_grid.lengths / time_grid.counts).max())
            reason = "The loss is so negative that no steps follow the growth. Narrow the bounds."
            equation.block.refuse(equation.growth * steps >= 1, ProblemError, reason)
        output_count = time_grid.output_count
        kept = None if keep == "densities" else np.array([output_count - 1])
        job = Integration(
            equation.grid,
            equation.start.masses,
            members,
            output_count,
            EXACT,
            np.dtype(float),
            kept,
            keep == "moments",
        )
        longest = partial(self.backend.batch_steps, job)
        signed = np.zeros(members, bool)
        return self.backend.integrate(
            job, step_batches(time_grid, equation, 2, longest, signed, repair=False)
        )


def _to_retry(block: Block, per_point: int, failed: list[int]) -> list[Block]:
    """The members of the points that may be sound. If the error names none, in two halves."""
    point = block.index // per_point
    if failed:
        return [block.take(~np.isin(point, np.array(failed) // per_point))]
    early = point <= (point[0] + point[-1]) // 2
    return [] if early.all() else [block.take(early), block.take(~early)]
