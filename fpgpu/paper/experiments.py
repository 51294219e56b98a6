"""The paper's four problems, which are bundled examples, and their exact solutions."""

from typing import Any

import numpy as np

from fpgpu.arrays import Array
from fpgpu.batch.runfile import read_run_file
from fpgpu.results.solution import Solution
from fpgpu.run.api import solve, steady_state

_CENTRES = {"linear-drift": 0, "mohammadi-borzi": 5}


def stationary(cells: int, backend: str) -> tuple[Solution, Array]:
    """The red-black steady state, and the exact one."""
    problem = read_run_file("stationary").problem
    solution = steady_state(problem, cells=cells, backend=backend, cycle="red-black")
    return solution, np.exp(-(solution.x**2)) / np.sqrt(np.pi)


def decaying(
    example: str, cells: int, steps: int, scheme: str, backend: str
) -> tuple[Solution, Array]:
    """One of the two examples with a source, after every step to T = 1, and the exact solution."""
    times = np.arange(1, steps + 1) / steps
    # The quoted Mohammadi–Borzì grids do not coarsen by three. Both cycles solve one system.
    options: dict[str, Any] = {"cycle": "exact" if cells % 3 else "red-black", "backend": backend}
    solution = solve(
        read_run_file(example).problem, times, dt=1 / steps, scheme=scheme, cells=cells, **options
    )
    return solution, np.exp(-((solution.x - _CENTRES[example]) ** 2) - times[:, None])


def double_well(end: float, backend: str) -> Solution:
    """The paper's 81 cells and its step of T/81²."""
    problem = read_run_file("double-well").problem
    return solve(problem, [end], dt=end / 81**2, cells=81, cycle="red-black", backend=backend)
