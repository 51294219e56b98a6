"""Every resolvent, with transfers and transposed, against a dense matrix."""

import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fpgpu as fp
from fpgpu import backends
from fpgpu.assembly.equation import Equation
from fpgpu.flux.generator import Transfer
from fpgpu.grid.axes import Axis, Grid
from fpgpu.linalg.adjoint import adjoint
from fpgpu.model.options import EXACT, Cycle
from fpgpu.model.sweep import Sweep
from tests.dense import matrix_of

LINE = fp.Problem("1 - x", 0.7, (-1, 1), loss="x^2")
PLANE = fp.Problem(("y - x", "-x"), 1, ((-1, 1), (-1, 1)), boundary=("absorbing", "periodic"))
ITERATE = Cycle(fp.RedBlack(tol=1e-13), direct=False)
CASES = {
    "line": (LINE, EXACT),
    "ring": (LINE.replace(boundary="periodic"), EXACT),
    "red-black": (LINE.replace(boundary="absorbing"), ITERATE),
    "reinjecting": (LINE.replace(boundary=(fp.Reinjecting(0.3), fp.Reinjecting(-0.5))), EXACT),
    "plane": (PLANE, ITERATE),
    "plane, direct": (PLANE, EXACT),
}


def assembled(problem, cycle, backend="numpy", cells=18):
    edges = np.linspace(-1, 1, cells + 1)
    grid = Grid(tuple(Axis(edges, walls) for walls in problem.walls))
    loaded = backends.load(backend)
    resolvent = (loaded if backend == "cupy" else loaded.unfused()).resolvent(
        grid, 1, cycle, np.dtype(float)
    )
    coefficients = Equation(problem, grid, Sweep({}).block(0, 1)).coefficients()
    resolvent.assemble(coefficients.at_step(0).map(resolvent.kernels.upload))
    return resolvent


def minus_generator(generator):
    return matrix_of(generator) - sum(np.outer(t.landing, t.rates) for t in generator.transfers)


def check(resolvent, transpose):
    kernels = resolvent.kernels
    rhs = np.random.default_rng(0).random((1, *resolvent.grid.shape))
    matrix = 3 * np.eye(rhs.size) + minus_generator(resolvent.generator.map(kernels.download))
    resolvent.factor(3.0)
    solve = adjoint(kernels, resolvent.generator, 3.0) if transpose else resolvent.solve
    solution = kernels.download(solve(kernels.upload(rhs.copy())))
    expected = np.linalg.solve(matrix.T if transpose else matrix, rhs.ravel())
    assert_allclose(solution.ravel(), expected, rtol=1e-9)


@pytest.mark.parametrize("name", CASES)
def test_solves(name, backend):
    check(assembled(*CASES[name], backend), False)


@pytest.mark.parametrize("backend", ["numpy", "numba"])
@pytest.mark.parametrize("cells", [2, 18, 20])
@pytest.mark.parametrize("name", CASES)
def test_transposed_solves(name, cells, backend):
    check(assembled(CASES[name][0], EXACT, backend, cells), True)


@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize("name", ["ring", "plane", "plane, direct"])
def test_any_resolvent_takes_any_transfers(name, transpose):
    resolvent = assembled(*CASES[name])
    plain = resolvent.generator
    rates, landings = np.random.default_rng(1).random((2, 3, *plain.sink.shape))
    transfers = [Transfer(a, b / b.sum()) for a, b in zip(rates, landings, strict=True)]
    resolvent.generator = dataclasses.replace(
        plain, sink=plain.sink + rates.sum(axis=0), transfers=transfers, final_sink=plain.sink
    )
    check(resolvent, transpose)


def test_the_transpose_keeps_a_tiny_committor():
    """From a deep well the right wall's odds are e^−50, which plain LU would lose."""
    well = fp.Problem("-100*(x + 0.125)", 1, (-1, 1), fp.Point(0), boundary="absorbing")
    resolvent = assembled(well, EXACT, cells=81)
    into_right_wall = resolvent.generator.sink * (np.arange(81) == 80)
    committor = adjoint(resolvent.kernels, resolvent.generator, 0.0)(into_right_wall)
    forward = fp.first_passage(well, cells=81, estimate_error=False).probability[1]
    assert forward < 1e-20
    assert committor[0, 40] == pytest.approx(forward, rel=1e-7, abs=0)
