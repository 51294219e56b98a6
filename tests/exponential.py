"""The exact solution in time on given cells, by a method that shares nothing with the integrators.

Every entry of the matrices is a sum of positive terms, so far tails and tiny flows are right too.
"""

from typing import NamedTuple

import numpy as np

from fpgpu.assembly.terms import HOST
from fpgpu.linalg.kernels import Kernels, build_generator
from fpgpu.run.arguments import make_job
from fpgpu.tasks import TASKS
from tests.dense import matrix_of


class Truth(NamedTuple):
    density: np.ndarray  # (time, cell)
    absorbed: np.ndarray  # (time, wall), before anything that a wall feeds is taken off
    lost: np.ndarray


def equation_of(problem, times, **options):
    job = make_job(TASKS["solve"], problem, None, {"times": times, **options})
    return job.request.equation(job.request.sweep.block(0, 1), HOST)


def augmented(equation, time=0.0):
    """The generator of the cells, both walls, the loss, and a constant 1 that supplies mass."""
    grid = equation.grid
    cells = grid.size
    with np.errstate(all="ignore"):
        terms = equation.coefficients(np.array([time])).at_step(0)
        generator = build_generator(Kernels(np.dtype(float)), grid, terms, (1,))
    matrix = np.zeros((cells + 4, cells + 4))
    matrix[:cells, :cells] = -matrix_of(generator)
    for rates, landing in generator.transfers:
        matrix[:cells, :cells] += np.outer(landing[0], rates[0])
    for wall, cell in enumerate((0, cells - 1)):
        if generator.exits[wall] is not None:
            matrix[cells + wall, cell] = generator.exits[wall].item()
        if generator.feeds[wall] is not None:
            matrix[cell, -1] += generator.feeds[wall].item()
    if generator.loss is not None:
        matrix[cells + 2, :cells] = generator.loss[0]
    if terms.source is not None:
        matrix[:cells, -1] += terms.source[0]
    return matrix


def exponential(matrix):
    """By squaring Taylor's series of the matrix, shifted so that no entry is negative."""
    matrix = (
        matrix.astype(np.longdouble) if len(matrix) < 60 or np.abs(matrix).max() > 1e5 else matrix
    )
    shift = max(-matrix.diagonal().min(), 1e-300)
    squarings = max(int(np.ceil(np.log2(max(shift, np.abs(matrix).sum(axis=0).max())))), 0) + 4
    small = (matrix + shift * np.eye(len(matrix))) / 2**squarings
    whole = term = np.eye(len(matrix), dtype=matrix.dtype)
    for k in range(1, 20):
        term = term @ small / k
        whole = whole + term
    whole *= np.exp(-shift / 2**squarings)
    for _ in range(squarings):
        whole = whole @ whole
    return whole.astype(float)


def first_state(equation):
    masses, totals, _ = equation.start
    return np.concatenate([masses[0], totals[0, :3], [1]])


def truth_of(equation, states):
    cells = equation.grid.size
    states = np.array(states)
    density = states[:, :cells] / equation.grid.volumes
    return Truth(density, states[:, cells : cells + 2], states[:, cells + 2])


def exact(problem, times, **options):
    """For terms that do not vary in time."""
    equation = equation_of(problem, times, **options)
    matrix = augmented(equation)
    return truth_of(equation, [exponential(matrix * t) @ first_state(equation) for t in times])
