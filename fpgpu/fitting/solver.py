"""Trial points as members of a sweep, on fixed cells and steps. One that fails gets NaN."""

import threading
from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np

from fpgpu.arrays import Array
from fpgpu.assembly.equation import Equation
from fpgpu.backends.base import Backend, Integration
from fpgpu.errors import ConvergenceError, ProblemError
from fpgpu.model.options import EXACT
from fpgpu.model.sweep import Block
from fpgpu.run.runner import on_threads
from fpgpu.stepping.bdf import Trajectory
from fpgpu.stepping.time_grid import TimeGrid, step_batches

# Values by name, with one entry for each point or member
Points: TypeAlias = dict[str, Array]

_BLOCK_STEPS = 128  # A block does as much work as one of a sweep with so many steps.
_FEWEST_MEMBERS, _MOST_CELLS = 16, 2**19


def size_of(points: Points) -> int:
    """How many there are. No names at all stand for the problem's own values."""
    return max(map(len, points.values()), default=1)


def picked(points: Points, rows: Array | slice) -> Points:
    """Some of the points."""
    return {name: each[rows] for name, each in points.items()}


def crossed(points: Points, nodes: Points) -> Points:
    """Each point with each node, of which the nodes run fastest."""
    outer = {name: np.repeat(each, size_of(nodes)) for name, each in points.items()}
    return outer | {name: np.tile(each, size_of(points)) for name, each in nodes.items()}


class Solver:
    """Runs blocks on a backend. `reason` says why a member last failed."""

    def __init__(
        self, backend: Backend, threads: int | None, tick: Callable[[], None] = lambda: None
    ) -> None:
        self.backend, self._threads, self._tick = backend, backend.threads(threads), tick
        self.reason = ""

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
        found, cancel = np.full((count, width), np.nan), threading.Event()
        room = self.backend.capacity.block_cells
        size = max(room * _BLOCK_STEPS // (cells * steps), _FEWEST_MEMBERS)
        size = max(min(size, max(room, _MOST_CELLS) // cells), 1)

        def work(first: int) -> None:
            pending = [np.arange(first, min(first + size, count))]
            while pending and not cancel.is_set():
                index = pending.pop()
                try:
                    with np.errstate(all="ignore"):
                        found[index] = compute(
                            Block(index, picked(members, index), frozenset(members))
                        )
                except (ProblemError, ConvergenceError) as error:
                    self.reason = str(error)
                    pending += _to_retry(index, count // points, list(error.reasons))
            self._tick()

        firsts = range(0, count, size)
        if min(self._threads, len(firsts)) > 1:
            on_threads(work, firsts, self._threads, cancel)
        else:
            for first in firsts:
                work(first)
        return found.reshape(points, -1)

    def evolve(self, equation: Equation, time_grid: TimeGrid, densities: bool = True) -> Trajectory:
        """Linear BDF2, with no repair, so that the answer is smooth in the parameters."""
        members, output_count = len(equation.block), int(time_grid.output_indices.max()) + 1
        kept = None if densities else np.array([output_count - 1])
        job = Integration(
            equation.grid,
            equation.start.masses,
            members,
            output_count,
            EXACT,
            np.dtype(float),
            kept,
        )
        longest, signed = partial(self.backend.batch_steps, job), np.zeros(members, bool)
        return self.backend.integrate(
            job, step_batches(time_grid, equation, 2, longest, signed, repair=False)
        )


def _to_retry(index: Array, per_point: int, failed: list[int]) -> list[Array]:
    """The members of the points that may be sound. If the error names none, in two halves."""
    point = index // per_point
    if failed:
        parts = [index[~np.isin(point, np.array(failed) // per_point)]]
    else:
        early = point <= (point[0] + point[-1]) // 2
        parts = [] if early.all() else [index[early], index[~early]]
    return [each for each in parts if len(each)]
